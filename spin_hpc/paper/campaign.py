"""The PDE runs behind the paper's figures, as independent tasks, and the tables made of them."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.grid.problem import Problem
from spin_hpc.paper import published
from spin_hpc.plots.recorder import simulate_for_plots
from spin_hpc.rom.method import REDUCED_MODELS, Method
from spin_hpc.runs.presets import choose_method
from spin_hpc.runs.recorded import Comparison
from spin_hpc.runs.summaries import score
from spin_hpc.runs.systems import lay_out
from spin_hpc.runtime.petsc import MPI

PDES = ("burgers", "fisher_kpp")
NX = 256  # the grid on which the published errors come out
GRIDS = (256, 1000, 4096, 65536)
GAMMAS_IN = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 1.0)
GAMMAS_OUT = (0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 1.0)
INTERVALS = (2, 5, 10, 15, 20, 25, 35, 50)
INITIAL_STATES = ("gaussian", "narrow", "two_bumps", "sine")
PRESETS = ("paper", "robust")
Rows = list[list[str]]


def methods(problem: Problem, models: Sequence[str], **options: Any) -> dict[str, Method | None]:
    return {"fom": None} | {name: choose_method(problem, name, **options) for name in models}


def tasks(
    problems: Mapping[str, Problem], quick: bool
) -> Iterator[tuple[tuple, Callable[[], Any]]]:
    """(key, work). `quick` keeps two values of each list, to try the command in seconds."""
    grids, gammas_in, gammas_out, intervals, states = (
        values[:2] if quick else values
        for values in (GRIDS, GAMMAS_IN, GAMMAS_OUT, INTERVALS, INITIAL_STATES)
    )
    presets = [{"preset": preset} for preset in PRESETS]
    pairs = itertools.product(gammas_in, gammas_out)
    sweeps: dict[str, list[dict]] = {
        "factors": [{"preset": "paper", "gamma_in": a, "gamma_out": b} for a, b in pairs],
        "gamma_in": [{"preset": "paper", "gamma_in": gamma} for gamma in gammas_in],
        "interval": [{"preset": "paper", "interval": interval} for interval in intervals],
    }
    for nx, name in itertools.product(grids[::-1], PDES):
        yield (name, "grid", nx), partial(_runs, problems[name].replace(nx=nx), presets)
    for (kind, options), name in itertools.product(sweeps.items(), PDES):
        problem = problems[name].replace(nx=NX)
        yield (name, kind), partial(_runs, problem, options, REDUCED_MODELS[1:])
    for initial, name in itertools.product(states, PDES):
        problem = problems[name].replace(nx=NX, initial=initial)
        yield (name, "initial", initial), partial(_viewed, problem)
    for name in () if quick else [name for name in problems if name not in PDES]:
        yield (name, "grid", problems[name].shape[0]), partial(_runs, problems[name], presets)


def _runs(
    problem: Problem, options: list[dict], models: Sequence[str] = REDUCED_MODELS
) -> list[dict]:
    with closing(lay_out(problem, MPI.COMM_SELF)) as system, closing(Comparison(system)) as study:
        return [study.summary(methods(problem, models, **entry)) for entry in options]


def _viewed(problem: Problem) -> tuple:
    with closing(lay_out(problem, MPI.COMM_SELF)) as system:
        return simulate_for_plots(system, methods(problem, REDUCED_MODELS, preset="paper"))


def spiral_table(summary: Mapping[str, Any]) -> Rows:
    rows = [["spiral", "published", "reproduced"]]
    for key, values in published.SPIRAL.items():
        rows.append(_compared(key, values, np.atleast_1d(summary[key]).tolist()))
    for name, entries in published.SPIRAL_COMPETITION.items():
        found = [summary["updates"][name][key] for key in entries]
        rows.append(_compared(f"{name}: λ_r, η", list(entries.values()), found))
    for name, values in published.SPIRAL_UPDATES.items():
        found = [summary["updates"][name][key] for key in published.MEASURES]
        rows.append(_compared(f"{name} (*)", values, found))
    return rows


def pde_table(results: Mapping[tuple, Any]) -> Rows:
    rows = [[f"paper preset, nx = {NX}", "published", "reproduced"]]
    for name in PDES:
        run = results[name, "grid", NX][0]
        for model, value in published.MEAN_ERRORS[name].items():
            rows.append(_compared(f"{name}: error of {model}", [value], [score(run, model)]))
        runs = results[name, "factors"]
        baseline, spin = (min(runs, key=partial(score, model=m)) for m in ("baseline", "spin"))
        gamma_out, *gammas = published.BEST_FACTORS[name]
        found = f"{baseline['settings']['gamma_out']:g} (error {score(baseline, 'baseline'):.3g})"
        rows.append([f"{name}: best γ_out of baseline", gamma_out, found])
        found = "{gamma_in:g}, {gamma_out:g}".format(**spin["settings"])
        found += f" (error {score(spin, 'spin'):.3g})"
        rows.append([f"{name}: best γ_in, γ_out of spin", ", ".join(gammas), found])
    return rows


def grid_table(results: Mapping[tuple, Any]) -> Rows:
    """`gain` is the baseline's error over SPIN's: what in-span learning adds."""
    titles = [f"{preset}: {what}" for preset in PRESETS for what in ("baseline", "spin", "gain")]
    rows = [["problem", "nx", *titles]]
    grids = [key for key in results if key[1] == "grid"]
    for key in sorted(grids, key=lambda key: (key[0] not in PDES, key)):
        rows.append([key[0], str(key[2])])
        for run in results[key]:
            errors = [score(run, model) for model in ("baseline", "spin")]
            rows[-1] += [f"{error:.1e}" if error < np.inf else "diverged" for error in errors]
            rows[-1].append(f"{errors[0] / errors[1]:.1f}" if max(errors) < np.inf else "-")
    return rows


def _compared(title: str, printed: Sequence[str], values: Sequence[float]) -> list[str]:
    """Our values with as many digits as the published ones have."""
    ours = []
    for text, value in zip(printed, values):
        digits = len(text.partition("e")[0].partition(".")[2])
        style = "e" if "e" in text or text == "0" else "f"
        ours.append(f"{value:.{digits}{style}}".replace("e-0", "e-") if value else "0")
    return [title, ", ".join(printed), ", ".join(ours)]
