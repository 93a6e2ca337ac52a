"""All figures of one run; those of its histories and diagnostics are drawn here."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from spin_hpc.plots.fields import state_figures
from spin_hpc.plots.style import (
    LABELS,
    Figures,
    legend,
    line,
    literal,
    log_axis,
    marked,
    panels,
    positive,
)
from spin_hpc.plots.view import View

MOST_MARKS, MOST_OUTPUTS = 150, 24


def draw_run(view: View, folder: str, prefix: str = "") -> None:
    run_figures(view).save(folder, prefix)


def run_figures(view: View) -> Figures:
    figures = Figures(state_figures(view))
    if view.outputs:
        figures["outputs"] = outputs(view)
    if view.histories:
        figures["error"] = error_history(view)
    if any(history["interval"].any() for history in view.histories.values()):
        figures["interval"] = intervals(view)
    if view.tol and any("rank" in history for history in view.histories.values()):
        figures["work"] = work(view)
    if adaptive := [model for model in ("baseline", "spin") if model in view.diagnostics]:
        figures["diagnostics"] = diagnostics(view, adaptive)
        figures["corrections"] = corrections(view, adaptive)
    return figures


def outputs(view: View) -> Any:
    names = list(next(iter(view.outputs.values())))
    shown = names[:MOST_OUTPUTS]
    title = view.title("outputs") + f", {len(shown)} of {len(names)}" * (shown != names)
    columns = min(len(shown), 3)
    figure, grid = panels(-(-len(shown) // columns), columns, title, (4, 2.8))
    for axes, name in zip(grid.flat, shown):
        for model, series in view.outputs.items():
            style = line(model, linewidth=2.6 if model == view.truth else 1.6)
            axes.plot(view.time(np.arange(len(series[name]))), series[name], **style)
        axes.set(xlabel="t", ylabel=literal(name))
    for axes in grid.flat[len(shown) :]:
        axes.set_axis_off()
    legend(grid[0, 0])
    return figure


def error_history(view: View) -> Any:
    is_measured = any(np.isfinite(history["error"]).any() for history in view.histories.values())
    title = f"error against the {LABELS[view.truth]}" if is_measured else "estimated error"
    figure, ((axes,),) = panels(1, 1, view.title(title), (8, 3.8))
    for model, history in view.histories.items():
        times = view.time(history["steps"][1:])
        if np.isfinite(history["error"]).any():
            axes.plot(times, positive(history["error"][1:]), **line(model, linewidth=2))
        thin = line(
            model,
            linestyle="-",
            linewidth=0.7 if is_measured else 1.6,
            label=f"{LABELS[model]}, estimate",
        )
        axes.plot(times, positive(history["estimate"][1:]), **thin)
    log_axis(axes)
    if axes.get_yscale() == "log":  # the first steps are exact, and would flatten the rest
        finals = [np.nanmax(c.get_ydata()) for c in axes.lines if np.isfinite(c.get_ydata()).any()]
        axes.set_ylim(max(axes.get_ylim()[0], 1e-4 * min(finals)), 3 * max(*finals, view.tol or 0))
    marks = view.time(history["steps"][history["interval"] > 0])
    if 0 < len(marks) <= MOST_MARKS:
        label = f"corrections of {LABELS[model]}"
        height = axes.get_xaxis_transform()  # from 0 to 1 is the whole of it
        axes.vlines(marks, 0, 1, "0.88", linewidth=0.6, zorder=0, transform=height, label=label)
    if view.tol:
        axes.axhline(view.tol, color="0.3", linewidth=1, label="tolerance")
    axes.set(xlabel="t", ylabel="relative $L_2$ error")
    legend(axes, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def intervals(view: View) -> Any:
    figure, ((axes,),) = panels(1, 1, view.title("steps between corrections"), (7, 3.2))
    for model, history in view.histories.items():
        if (at := history["interval"] > 0).any():
            times, lengths = view.time(history["steps"][at] - 1), history["interval"][at]
            times = np.append(times, view.time(history["steps"][-1]))
            axes.step(times, np.append(lengths, lengths[-1]), where="post", **line(model))
    axes.set(xlabel="t", ylabel="interval, in steps or outputs", ylim=(0, None))
    legend(axes)
    return figure


def work(view: View) -> Any:
    figure, (row,) = panels(1, 2, view.title("rank and solves"), (4.2, 3.2))
    for axes, key, title in zip(row, ("rank", "solves"), ("rank", "linear solves so far")):
        for model, history in view.histories.items():
            axes.step(view.time(history["steps"]), history[key], where="post", **line(model))
        axes.set(xlabel="t", ylabel=title, ylim=(0, None))
    legend(row[1])
    return figure


def diagnostics(view: View, models: list[str]) -> Any:
    """The paper's six panels: four singular values, reorientation and subspace motion."""
    figure, grid = panels(2, 3, view.title("spectrum and basis"))
    for model in models:
        tables = view.diagnostics[model]
        times = view.time(np.arange(len(tables["reorientation"])))
        for mode, axes, values in zip((1, 2, 3, 4), grid[:, :2].flat, tables["singular_values"].T):
            axes.plot(times, positive(values), **line(model, linestyle="-", linewidth=1))
            axes.set(ylabel=rf"$\sigma_{mode}$")
        dots = marked(model, linestyle="none", markersize=2.5)
        grid[0, 2].plot(times, positive(tables["reorientation"]), **dots)
        grid[1, 2].plot(times, positive(tables["subspace_motion"]), **dots)
    grid[0, 2].set(ylabel=r"reorientation $\|I - \Phi_{n+1}^T \Phi_n\|_F$")
    grid[1, 2].set(ylabel=r"subspace motion $\max_i \sin\theta_i$")
    for axes in grid.flat:
        axes.set(xlabel="t")
        log_axis(axes)
    grid[0, 2].set_title("zeros are not drawn", fontsize="small")
    legend(grid[0, 0])
    return figure


def corrections(view: View, models: list[str]) -> Any:
    """How each correction was absorbed, and which modes the in-span updates reinforce."""
    figure, grid = panels(2, 3, view.title("corrections and in-span updates"))
    titles = {
        "capture": "residual capture",
        "plane_angle": "plane angle (degrees)",
        "correction_error": "correction error",
        "eta": r"$\eta = \rho^2 / \lambda_r$",
    }
    for axes, (key, title) in zip(grid[:, :2].flat, titles.items()):
        is_log = key in ("correction_error", "eta")
        for model in models:
            tables = view.diagnostics[model]
            values = positive(tables[key]) if is_log else tables[key]
            axes.plot(view.time(tables["correction_steps"]), values, **marked(model, linewidth=0.8))
        axes.set(xlabel="t", ylabel=title)
        if is_log:
            log_axis(axes)
    legend(grid[0, 0])
    grid[1, 2].set_axis_off()
    _reinforcement(grid[0, 2], view, models[-1])
    return figure


def _reinforcement(axes: Any, view: View, model: str) -> None:
    change = np.sign(view.diagnostics[model]["energy_change"]).T
    modes, steps = change.shape
    place = {
        "extent": (view.t0, view.time(steps), 0.5, modes + 0.5),
        "origin": "lower",
        "aspect": "auto",
    }
    colours = colormaps["PuOr"].resampled(3)
    image = axes.imshow(change, colours, interpolation="nearest", vmin=-1.5, vmax=1.5, **place)
    ticks = range(1, modes + 1, 1 + modes // 10)
    axes.set(xlabel="t", ylabel=f"mode of {LABELS[model]}", yticks=ticks)
    bar = axes.figure.colorbar(image, ax=axes, ticks=[-1, 0, 1])
    bar.set_ticklabels(["suppressed", "no update", "reinforced"])
