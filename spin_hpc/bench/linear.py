"""Linear models against the better of `fom` and a factorised loop, at equal error. Collective.

An error here is the mean norm of the difference, over the mean norm of the state's change. Each
time includes laying the problem out.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from spin_hpc.bench.loops import SCHEMES, Loop
from spin_hpc.description import Description, with_values
from spin_hpc.fom.settings import Integration
from spin_hpc.runs.driver import Run
from spin_hpc.runs.presets import Choice, choose_method
from spin_hpc.runs.series import Series
from spin_hpc.runs.systems import lay_out
from spin_hpc.runtime.parallel import Comm

COMPARED = 50  # outputs
LATE = 10  # runs at the end of a study
Point = dict[str, Any]  # seconds, an error, and what gave them
Outcome = tuple[float, np.ndarray]  # seconds; this rank's block of each compared state


def compared_steps(problem: Description) -> range:
    return range(0, problem.steps + 1, max(problem.steps // COMPARED, 1))


def error_of(states: np.ndarray, truth: np.ndarray, comm: Comm) -> float:
    squares = comm.allreduce(np.square([states - truth, truth - truth[0]]).sum(axis=2))
    error, change = np.sqrt(squares).sum(axis=1)
    return float(error / change)


def timed(problem: Description, comm: Comm, stepper: Callable[[Any], Any]) -> Outcome:
    """`stepper` opens a run on a system, and gives the functions that step it and read it."""
    began, states, chosen = perf_counter(), [], compared_steps(problem)
    with closing(lay_out(problem, comm)) as system, stepper(system) as (step, state):
        for index in range(problem.steps + 1):
            if index:
                step()
            if index in chosen:
                paused = perf_counter()
                states.append(system.layout.users_block(state()).ravel())
                began += perf_counter() - paused
        return comm.allreduce(perf_counter() - began, op=max), np.array(states)


@contextmanager
def _model(name: str, choice: Choice, system: Any) -> Iterator[tuple]:
    with closing(Run(system, {name: choice})) as run:
        yield run.step, partial(run.state, name)


@contextmanager
def _loop(scheme: str, parts: int, system: Any) -> Iterator[tuple]:
    with closing(Loop(system, scheme, parts)) as loop:
        yield partial(loop.step, loop.linear.inputs), lambda: loop.state.array_r


def cheapest(full: Mapping[str, Callable[[float], Point]], errors: Sequence[float]) -> list[Point]:
    """For each error, the fastest run that reaches it. `full` has a run for each refinement.

    A loop's is its steps for an output, and that of `fom` is tol over its own tolerance. Each is
    refined until it is within 20 % of the error, or would take longer than the best so far.
    """
    points = {name: [run(1.0)] for name, run in full.items()}
    found = []
    for error in errors:

        def foreseen(name: str, error: float = error) -> tuple[float, float]:
            last = points[name][-1]
            more = max(last["error"] / error, 1) ** (1 if name == "fom" else 0.5)
            return last["seconds"] * more ** (0.2 if name == "fom" else 1), last[
                "refinement"
            ] * more

        while True:
            done = [one for some in points.values() for one in some if one["error"] <= 1.2 * error]
            best = min(done, key=lambda one: one["seconds"], default=None)
            left = [name for name in full if points[name][-1] not in done and len(points[name]) < 6]
            name = min(left, key=foreseen, default="")
            if not name or (best and foreseen(name)[0] > best["seconds"]):
                break
            points[name].append(full[name](foreseen(name)[1]))
        found.append(
            best or min((some[-1] for some in points.values()), key=lambda one: one["error"])
        )
    return found


def yardsticks(
    run: Callable[[str, Any], Outcome],
    names: Sequence[str],
    truth: np.ndarray,
    comm: Comm,
    tol: float,
) -> dict[str, Callable[[float], Point]]:
    """`run` takes a name, with the tolerance of `fom` or a loop's steps for an output."""

    def point(name: str, refinement: float) -> Point:
        refinement = refinement if name == "fom" else math.ceil(refinement)
        seconds, states = run(name, tol / refinement if name == "fom" else refinement)
        return {
            "name": name,
            "refinement": refinement,
            "seconds": seconds,
            "error": error_of(states, truth, comm),
        }

    return {name: partial(point, name) for name in names}


def linear_runs(
    problem: Description, cases: Sequence[Mapping[str, float]], tol: float, repeats: int, comm: Comm
) -> dict[str, Any]:
    """A first run of the last case, and a study of all; yardsticks at their errors and at tol."""
    last, method = with_values(problem, cases[-1]), choose_method(problem, "spin", tol=tol)
    reference = Integration(tol, is_reference=True)
    truth = timed(last, comm, partial(_model, "reference", reference))[1]
    firsts = [timed(last, comm, partial(_model, "spin", method)) for _ in range(repeats + 1)][1:]
    first = {
        "seconds": float(np.median([one[0] for one in firsts])),
        "error": error_of(firsts[0][1], truth, comm),
    }
    with closing(Series(problem, replace(method, max_rank=None), comm)) as series:
        runs = []
        for values in cases:
            outcome = series.solve(values)
            runs.append(series.last_work | {"rank": series.kept.rank})
        assert outcome and outcome.prediction
        times = map(series.system.clock.time, compared_steps(problem))
        blocks = (
            series.system.layout.users_block(series.state(outcome.prediction, t)) for t in times
        )
        late = {"error": error_of(np.array([one.ravel() for one in blocks]), truth, comm)}
    late["seconds"] = float(np.mean([one["seconds"] for one in runs[-LATE:]]))

    def run(name: str, setting: Any) -> Outcome:
        stepper = (
            partial(_model, name, Integration(setting))
            if name == "fom"
            else partial(_loop, name, setting)
        )
        return timed(last, comm, stepper)

    errors = {"tol": tol, "first": first["error"], "late": late["error"]}
    order = sorted(errors, key=lambda name: -errors[name])
    best = cheapest(
        yardsticks(run, ("fom", *SCHEMES), truth, comm, tol), [errors[name] for name in order]
    )
    return {"first": first, "late": late, "runs": runs, "yardsticks": dict(zip(order, best))}
