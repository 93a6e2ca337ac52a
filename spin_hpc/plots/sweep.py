"""Curves and maps of the error over a sweep's settings, and over initial states."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from spin_hpc.description import FULL_MODELS
from spin_hpc.plots.fields import draw_profile
from spin_hpc.plots.style import (
    ERROR,
    LABELS,
    legend,
    literal,
    log_axis,
    marked,
    panels,
    positive,
    save,
)
from spin_hpc.plots.view import View
from spin_hpc.runs.summaries import Run, reduced_models, score, setting, varied

SETTINGS = {
    "gamma_in": r"$\gamma_{in}$",
    "gamma_out": r"$\gamma_{out}$",
    "interval": "interval z",
    "rank": "rank r",
    "nx": "points per axis",
    "initial": "initial state",
}


def draw_sweep(runs: Sequence[Run], folder: str, prefix: str = "") -> None:
    if not reduced_models(runs):
        return
    names = varied(runs)
    for name in names or ["interval"]:
        save(curves(runs, name), folder, prefix + f"sweep_{name}".replace("=", ""))
    for across, up in itertools.combinations(names, 2):
        save(heat_map(runs, across, up), folder, prefix + f"map_{across}_{up}".replace("=", ""))


def curves(runs: Sequence[Run], name: str) -> Any:
    others = ", best over the other settings" * (len(varied(runs)) > 1)
    figure, ((axes,),) = panels(1, 1, runs[0]["problem"] + others, (5.5, 3.6))
    values, models = _values(runs, name), reduced_models(runs)
    is_numeric = all(isinstance(value, int | float) for value in values)
    for at, model in enumerate(models):
        errors = positive([_best(runs, model, {name: value}) for value in values])
        style = marked(model)
        if is_numeric:
            axes.plot(values, errors, **style)
        else:
            places = np.arange(len(values)) + 0.8 * ((at + 0.5) / len(models) - 0.5)
            colours = {key: style[key] for key in ("color", "label")}
            axes.bar(places, errors, 0.8 / len(models), log=np.isfinite(errors).any(), **colours)
    if not is_numeric:
        axes.set_xticks(range(len(values)), map(_label, values))
    elif max(values) > 30 * min(values):
        axes.set_xscale("log")
    log_axis(axes)
    axes.set(xlabel=_title(name), ylabel=_measure(runs))
    legend(axes, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def heat_map(runs: Sequence[Run], across: str, up: str) -> Any:
    models, xs, ys = reduced_models(runs), _values(runs, across), _values(runs, up)
    title = f"{runs[0]['problem']}: {LABELS[models[-1]]}"
    if "baseline" in models[:-1]:
        title += f" (best baseline: {_best(runs, 'baseline', {}):.2e})"
    figure, ((axes,),) = panels(1, 1, title, (6, 4.2))
    errors = positive([[_best(runs, models[-1], {across: x, up: y}) for x in xs] for y in ys])
    if np.isfinite(errors).any():
        image = axes.imshow(errors, "viridis_r", norm=LogNorm(), origin="lower", aspect="auto")
        bar = figure.colorbar(image, label=f"{_measure(runs)} (white: diverged; star: best)")
        bar.set_ticks(np.geomspace(np.nanmin(errors), np.nanmax(errors), 5))
        bar.ax.yaxis.set_major_formatter("{x:.1e}")
        bar.minorticks_off()
        row, column = np.unravel_index(np.nanargmin(errors), errors.shape)
        axes.plot(column, row, "k*", markersize=12)
    axes.set_xticks(range(len(xs)), map(_label, xs))
    axes.set_yticks(range(len(ys)), map(_label, ys))
    axes.set(xlabel=_title(across), ylabel=_title(up))
    return figure


def final_profiles(views: Mapping[str, View]) -> Any:
    title = f"{next(iter(views.values())).name}: final profiles from several initial states"
    figure, (row,) = panels(1, len(views), title, (3.2, 2.8))
    for axes, (initial, view) in zip(row, views.items()):
        draw_profile(axes, view, max(view.frames["fom"]))
        axes.set(title=literal(initial), ylabel=literal(view.fields[0]))
    legend(row[0])
    return figure


def _values(runs: Sequence[Run], name: str) -> list[Any]:
    values = list(dict.fromkeys(setting(run, name) for run in runs))
    return sorted(values) if all(isinstance(value, int | float) for value in values) else values


def _best(runs: Sequence[Run], model: str, fixed: Mapping[str, Any]) -> float:
    matching = (run for run in runs if all(setting(run, k) == v for k, v in fixed.items()))
    return min((score(run, model) for run in matching), default=np.inf)


def _measure(runs: Sequence[Run]) -> str:
    return ERROR if {*FULL_MODELS} & set(runs[0]["models"]) else "estimated error"


def _title(name: str) -> str:
    return SETTINGS.get(name, literal(name[1:]))


def _label(value: Any) -> str:
    is_shape = isinstance(value, tuple)
    return "x".join(map(str, value)) if is_shape else literal(str(value).rpartition("/")[2])
