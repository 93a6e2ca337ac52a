"""Error against work, for the time-exact solution: SPIN, the baseline and the full models."""

from contextlib import closing
from importlib.util import find_spec
from typing import Any

import numpy as np

from spin_hpc.bench.cvode import cvode
from spin_hpc.description import Description
from spin_hpc.runs.presets import choose_methods
from spin_hpc.runs.recorded import Comparison, simulate
from spin_hpc.runs.systems import lay_out
from spin_hpc.runtime.parallel import Comm

TOLERANCES = {
    "fom": (1e-3, 1e-4, 1e-5, 1e-6, 1e-7),
    "explicit": (1e-1, 1e-2, 1e-3, 1e-4),
    "spin": (1e-2, 1e-3, 1e-4, 1e-5),
    "baseline": (1e-2, 1e-3, 1e-4, 1e-5),
}
CVODE_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
CVODE_UNKNOWNS = 70_000  # it runs on one rank, with a sparse LU
KEYS = ("mean_error", "seconds", "linear_solves")


def against_integrators(
    problem: Description, models: list[str], repeats: int, comm: Comm
) -> dict[str, Any]:
    """Each series is a list of points with their tolerance, error, seconds and linear solves.

    The seconds are medians of runs that are made in turns, alone, and measure no error.
    """
    truth = choose_methods(problem, ["reference"], tol=1e-3)
    series: dict[str, list] = {}
    with closing(lay_out(problem, comm)) as system, closing(Comparison(system)) as study:
        timed = []
        for model in filter(models.__contains__, TOLERANCES):
            for tol in TOLERANCES[model]:
                methods = choose_methods(problem, [model], scheme="adaptive", tol=tol)
                report = study.summary(truth | methods)["models"][model]
                point: dict[str, Any] = {"tol": tol, "all_seconds": []}
                point |= {key: report[key] for key in KEYS}
                series.setdefault(model, []).append(point)
                timed.append((point, model, methods))
        for point, model, methods in timed * repeats:
            point["all_seconds"].append(simulate(system, methods)["models"][model]["seconds"])
            point["seconds"] = float(np.median(point["all_seconds"]))
        is_small = problem.shape and system.initial.getSize() <= CVODE_UNKNOWNS
        if comm.size == 1 and is_small and find_spec("sksundae"):
            exact = study.recording("reference", truth["reference"]).all_states()
            sizes = np.linalg.norm(exact, axis=1)
            for tol in CVODE_TOLERANCES:
                states, solves = cvode(system, tol)
                errors = np.linalg.norm(states - exact, axis=1) / np.where(sizes, sizes, 1)
                point = dict(zip(KEYS, (float(errors.mean()), None, solves)))
                series.setdefault("cvode", []).append({"tol": tol} | point)
    return series


def at_error(points: list[dict], key: str, error: float) -> float | None:
    """A series' seconds or solves at this error, between its points on logarithmic axes."""
    known = sorted((p["mean_error"], p[key]) for p in points if p["mean_error"] and p[key])
    if not known or not known[0][0] <= error <= known[-1][0]:
        return None
    return float(np.exp(np.interp(np.log(error), *np.log(known).T)))
