"""A quadratic model against `fom`, and against a loop with one factorisation. Collective.

The loop has the longest stable step. That is so short that its states stand in for the true ones.
"""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.bench.linear import error_of, timed
from spin_hpc.bench.loops import Extrapolated
from spin_hpc.description import Description
from spin_hpc.errors import SolveError
from spin_hpc.fom.settings import Integration
from spin_hpc.runs.driver import Run
from spin_hpc.runs.presets import Choice, choose_method
from spin_hpc.runtime.parallel import Comm

REFINED, MOST_PARTS = 1.15, 1000  # from one try of the loop to the next; its steps for an output
AGREES = 10.0  # times the tolerance: a loop that is further from SPIN has not been stable


def quadratic_runs(
    problem: Description, tol: float, fom_tol: float | None, comm: Comm
) -> dict[str, Any]:
    """Seconds and errors by name. `fom` runs only if it has a tolerance."""
    work: list[dict[str, Any]] = []
    method = choose_method(problem, "spin", tol=tol)
    runs = {"spin": timed(problem, comm, partial(_model, "spin", method, work))}
    parts = 0
    while "loop" not in runs:
        if (parts := max(parts + 1, math.floor(REFINED * parts))) > MOST_PARTS:
            raise SolveError("no step makes the extrapolated loop agree with SPIN")
        with suppress(SolveError), np.errstate(all="ignore"):
            outcome = timed(problem, comm, partial(_loop, parts))
            if error_of(runs["spin"][1], outcome[1], comm) < AGREES * tol:
                runs["loop"] = outcome
    if fom_tol:
        runs["fom"] = timed(problem, comm, partial(_model, "fom", Integration(fom_tol), []))
    found: dict[str, Any] = {
        name: {"seconds": seconds, "error": error_of(states, runs["loop"][1], comm)}
        for name, (seconds, states) in runs.items()
    }
    found["loop"]["step"], (middle, last) = problem.dt / parts, work
    found["spin"] |= last | {"late_changes": last["changes"] - middle["changes"]}
    return found


@contextmanager
def _model(name: str, choice: Choice, work: list, system: Any) -> Iterator[tuple]:
    """`work` gets SPIN's in the middle of the run, and at its end."""

    def step() -> None:
        run.step()
        model: Any = run.models[name]
        if name == "spin" and model.index in (system.clock.steps // 2, system.clock.steps):
            changes = model.space.quadratic.budget.changes if model.space.quadratic else math.nan
            work.append({"estimate": model.estimate, "changes": changes, "rank": model.rank})

    with closing(Run(system, {name: choice})) as run:
        yield step, partial(run.state, name)


@contextmanager
def _loop(parts: int, system: Any) -> Iterator[tuple]:
    with closing(Extrapolated(system, parts)) as loop:
        yield loop.step, lambda: loop.state
