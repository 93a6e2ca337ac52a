"""The cases of the accuracy suite, at their own size or at one where seconds count."""

import math
from collections.abc import Callable
from typing import Any

from spin_hpc.bench import accuracy, suite
from spin_hpc.bench.measure import measure
from spin_hpc.errors import SpinError
from spin_hpc.grid.problem import Problem
from spin_hpc.runtime.parallel import Comm

UNKNOWNS = 100_000
# An adaptive integrator's steps on a wave shrink with the grid, so this one would take hours.
SHORTENED = {"telegraph": {"t_end": 0.02}}


def all_cases(load: Callable[[str], Any]) -> dict[str, Problem]:
    """`load` gives a driver's problem by its name."""
    cases = {
        accuracy.label(name, changes): load(name).replace(**changes)
        for name, changes in [*accuracy.SUITE, suite.CUBE]
    }
    return (
        cases | suite.TUNED_ON | {f"held out: {name}": one for name, one in suite.HELD_OUT.items()}
    )


def enlarged(problem: Problem) -> Problem:
    unknowns = math.prod(problem.shape) * len(problem.fields)
    factor = (UNKNOWNS / unknowns) ** (1 / len(problem.shape))
    shape = tuple(math.ceil(factor * points) for points in problem.shape)
    return problem.replace(nx=shape, **SHORTENED.get(problem.name, {}))


def against_its_fom(problem: Problem, tol: float, repeats: int, comm: Comm) -> dict[str, Any]:
    """Under the problem's own scheme. A TS needs about a tenth of SPIN's tol for the same error."""
    try:
        options = {"tol": tol, "fom_tol": tol / 10}
        return measure(enlarged(problem), ("fom", "spin"), repeats, options, comm)
    except SpinError as error:
        return {"message": str(error)}
