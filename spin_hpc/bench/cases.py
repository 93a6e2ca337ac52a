"""The cases of the accuracy suite, at their own size or at one where seconds count."""

import math
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from spin_hpc.bench import accuracy, suite
from spin_hpc.bench.measure import measure
from spin_hpc.bench.unseen import UNSEEN
from spin_hpc.errors import SolveError, SpinError
from spin_hpc.fom.settings import Integration
from spin_hpc.grid.problem import Problem
from spin_hpc.runs.presets import choose_methods
from spin_hpc.runs.recorded import Comparison, simulate
from spin_hpc.runs.systems import check_laid_out, lay_out
from spin_hpc.runtime.parallel import Comm

UNKNOWNS, OUTPUTS = 100_000, 20
# The share of SPIN's tol that gives about its error, and the order by which the rest is made up:
# seconds go as error^(-1 / order). RKC's stages grow with the step, which doubles its own.
FULL_MODELS = {"fom": (0.03, 5), "explicit": (3.0, 4)}
# An adaptive integrator's steps on a wave shrink with the grid, so this one would take hours.
SHORTENED = {"telegraph": {"t_end": 0.02}}


def all_cases(load: Callable[[str], Any]) -> dict[str, Problem]:
    """`load` gives a driver's problem by its name."""
    cases = {
        accuracy.label(name, changes): load(name).replace(**changes)
        for name, changes in [*accuracy.SUITE, suite.CUBE]
    }
    unseen = {f"unseen: {name}": one for name, one in UNSEEN.items()}
    return cases | suite.TUNED_ON | suite.MORE | unseen


def enlarged(problem: Problem) -> Problem:
    unknowns = math.prod(problem.shape) * len(problem.fields)
    factor = (UNKNOWNS / unknowns) ** (1 / len(problem.shape))
    shape = tuple(math.ceil(factor * points) for points in problem.shape)
    return problem.replace(nx=shape, **SHORTENED.get(problem.name, {}))


def against_full_models(problem: Problem, tol: float, repeats: int, comm: Comm) -> dict[str, Any]:
    """Under its own scheme: SPIN's report, and the best full model's seconds at its error."""
    try:
        if problem.scheme == "beuler":
            models = measure(problem, ("fom", "spin"), repeats, {"tol": tol}, comm)["models"]
            return _with_best(models["spin"], {"fom": models["fom"]["seconds"]})
        with (
            closing(
                lay_out(problem.replace(t_end=problem.final_time, steps=OUTPUTS), comm)
            ) as system,
            closing(Comparison(system)) as study,
        ):
            check_laid_out(system, {})
            return _at_equal_error(study, tol, repeats)
    except SpinError as error:
        return {"message": str(error)}


def _at_equal_error(study: Comparison, tol: float, repeats: int) -> dict[str, Any]:
    system: Any = study.system
    truth: dict[str, Any] = {"reference": Integration(1e-4 * tol, prefix="reference_")}

    def point(model: str, tol: float) -> dict[str, Any]:
        methods = choose_methods(system.problem, [model], tol=tol)
        report = study.summary(truth | methods)["models"][model]
        if report["status"] != "ok":
            raise SolveError(report["message"])
        more = (simulate(system, methods)["models"][model]["seconds"] for _ in range(repeats - 1))
        return report | {"seconds": float(np.median([report["seconds"], *more]))}

    spin, best = point("spin", tol), {}
    for model, (share, order) in FULL_MODELS.items():
        # Explicit steps need so many stages at least, for diffusion alone.
        least = math.sqrt(4 * system.coupling * system.clock.end * OUTPUTS) * system.stage_seconds
        if model == "fom" or least < spin["fom_solves"] * system.solve_seconds:
            found = point(model, share * tol)
            ratio = found["mean_error"] / spin["mean_error"]
            best[model] = found["seconds"] * ratio ** (1 / order)
    return _with_best(spin, best)


def _with_best(spin: dict[str, Any], seconds: dict[str, float]) -> dict[str, Any]:
    best = min(seconds, key=seconds.__getitem__)
    return spin | {"best": best, "best_seconds": seconds[best], "full_seconds": seconds}
