"""The benchmark's figures: scaling, SPIN's time by phase, and the work-precision diagram."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.plots.study import cost_figure
from spin_hpc.plots.style import ERROR, OTHERS, legend, line, marked, panels, positive, save

SCALINGS = {"strong": "ranks", "weak": "ranks", "growth": "unknowns"}
INTEGRATORS = {
    "fom": marked("fom", label="PETSc's TS"),
    "explicit": marked("explicit"),
    "cvode": marked("fom", color=OTHERS[0], marker="D", label="CVODE"),
}
SERIES = {
    "spin": marked("spin", label="SPIN, --tol"),
    "baseline": marked("baseline", label="baseline, --tol"),
    "paper": marked("spin", color=OTHERS[1], marker="D", label="SPIN, paper preset"),
    "backward_euler": marked("fom", label="FOM, larger backward-Euler steps"),
    "crank_nicolson": marked(
        "fom", color=OTHERS[3], marker="P", label="FOM, larger Crank-Nicolson steps"
    ),
}


def draw_benchmark(results: Mapping[str, Any], folder: str) -> None:
    title = results["problem"] + f" in {results['dim']}-D" * bool(results["dim"])
    for study in SCALINGS.keys() & results.keys():
        save(scaling(results[study], study, title), folder, study)
    if "integrators" in results:
        save(integrators(results["integrators"], title), folder, "integrators")
    if "learning" in results:
        save(learning(results["learning"], title), folder, "learning")
    if found := results.get("study"):
        runs, others = found["runs"][:-1], {"PETSc's TS": found["fom"], "solve": found["cold"]}
        seconds, solves = (
            np.array([run[key] for run in runs]) for key in ("seconds", "linear_solves")
        )
        save(cost_figure(f"{title}: a study", seconds, solves, others), folder, "study")
    if "precision" in results:
        save(work_precision(results["precision"], title), folder, "work_precision")


def scaling(runs: list[dict], study: str, title: str) -> Any:
    name = "growth with N" if study == "growth" else f"{study} scaling"
    guide = "proportional to N" if study == "growth" else "ideal"
    figure, ((total, split),) = panels(1, 2, f"{title}: {name}", (5, 3.5))
    x = np.array([run[SCALINGS[study]] for run in runs])
    for at, model in enumerate(runs[0]["models"]):
        seconds = [run["models"][model]["seconds"] for run in runs]
        ideal = seconds[0] * (x / x[0]) ** {"strong": -1.0, "weak": 0, "growth": 1}[study]
        total.loglog(x, ideal, color="0.75", linewidth=1, label=None if at else guide)
        total.loglog(x, seconds, **marked(model))
    total.set(xlabel=SCALINGS[study], ylabel="seconds")
    total.set_xticks(x, map(str, x))
    total.set_xticks([], minor=True)
    legend(total)
    timed = [run["models"][model]["phases"] for run in runs]
    phases = [key for key in timed[0] if any(entry[key] for entry in timed)]
    times = np.array([[entry[key] for entry in timed] for key in phases])
    shares, ticks = times / times.sum(axis=0), list(map(str, x))
    for key, share, top, colour in zip(phases, shares, shares.cumsum(axis=0), [*OTHERS, "#F0E442"]):
        split.bar(ticks, share, bottom=top - share, color=colour, label=key.replace("_", " "))
    split.set(xlabel=SCALINGS[study], ylabel=f"share of the time of {line(model)['label']}")
    legend(split, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def work_precision(found: Mapping[str, Any], title: str) -> Any:
    figure, ((axes,),) = panels(1, 1, f"{title}: error against the FOM at its own step", (8.5, 4.2))
    for name, points in found["series"].items():
        errors = positive([point["mean_error"] for point in points])
        axes.loglog([point["seconds"] for point in points], errors, **SERIES[name])
    axes.axvline(found["fom_seconds"], color="k", linestyle=":", label="the FOM itself")
    axes.set(xlabel="seconds", ylabel=ERROR)
    legend(axes, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def integrators(found: Mapping[str, Any], title: str) -> Any:
    figure, (row,) = panels(1, 2, f"{title}: error against the time-exact solution", (4.6, 3.6))
    for axes, key in zip(row, ("linear_solves", "seconds")):
        for name, points in found.items():
            work, errors = (positive([point[k] for point in points]) for k in (key, "mean_error"))
            if np.isfinite(work).any():
                axes.loglog(work, errors, **INTEGRATORS.get(name) or marked(name))
        axes.set(xlabel=key.replace("_", " "), ylabel=ERROR)
    legend(row[0], loc="lower center")
    return figure


def learning(found: Mapping[str, Any], title: str) -> Any:
    figure, ((axes,),) = panels(1, 1, f"{title}: what in-span learning saves", (5.5, 3.6))
    for name, points in found.items():
        ranks = [point["max_rank"] for point in points]
        axes.plot(ranks, [point["linear_solves"] for point in points], **marked(name))
    axes.set(xlabel="--max-rank", ylabel="linear solves", xticks=ranks, ylim=(0, None))
    legend(axes)
    return figure
