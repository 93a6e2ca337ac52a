"""One run from nothing, which is taken again if its estimate ends above the tolerance."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np

from spin_hpc.api.solution import Solution
from spin_hpc.api.states import MODEL, Filed, temporary_path
from spin_hpc.description import Description
from spin_hpc.errors import InputError, SolveError, finite_number
from spin_hpc.formats.result import times_of
from spin_hpc.rom.method import Method
from spin_hpc.runs.attempts import Attempt, Hopeless
from spin_hpc.runs.summaries import sources_line
from spin_hpc.runtime.parallel import on_root, warn
from spin_hpc.runtime.progress import Progress

WORK = ("seconds", "fom_solves", "linear_solves", "reduced_steps", "full_steps")


def solve_once(
    problem: Description,
    method: Method,
    comm: Any,
    asked: Asked,
    spent: dict[str, float] | None = None,
) -> Solution:
    """`spent` is the `WORK` that has gone into this case before. Collective."""
    attempt = Attempt(method, method.tol, spent or dict.fromkeys(WORK, 0))
    while isinstance(outcome := _take(problem, attempt, comm, asked), Attempt):
        attempt = outcome
    if attempt.tol and outcome.estimated_error > attempt.tol:
        text = f"the estimated error, {outcome.estimated_error:.1e}, is above tol = {attempt.tol:g}"
        warn(
            comm, text + f", even after {attempt.number} ever stricter runs" * (attempt.number > 1)
        )
    return outcome


class Asked(NamedTuple):
    times: list[float]
    events: list[Callable[..., Any]]
    progress: bool

    def outputs(self, problem: Description, method: Method) -> list[float]:
        """The clock's times, if they are uneven. Under beuler, `times` lie between steps of dt."""
        first, last = problem.t0, problem.final_time
        inner = (one for one in self.times if first < one < last - 1e-12 * (last - first))
        return [first, *inner, last] if self.times and method.scheme == "adaptive" else []


def checked_times(given: Any, problem: Description) -> list[float]:
    if given is None:
        return []
    if np.ndim(given) != 1 or not len(given):
        raise InputError(f"times must be a list of output times, not {given!r}")
    times, first, last = (
        [finite_number("a time", one) for one in given],
        problem.t0,
        problem.final_time,
    )
    if not all(np.diff(times) > 0):
        raise InputError("times must rise")
    for time in (times[0], times[-1]):
        if not -1e-9 <= (time - first) / (last - first) <= 1 + 1e-9:
            raise InputError(
                f"the time {time:g} is outside the run, from {first:g} to t_end = {last:g}"
            )
    return times


def _take(problem: Description, attempt: Attempt, comm: Any, asked: Asked) -> Solution | Attempt:
    """One run: its solution, or else the next attempt."""
    from spin_hpc.output.writer import ResultWriter
    from spin_hpc.runs.driver import Run
    from spin_hpc.runs.events import Events
    from spin_hpc.runs.systems import system_for

    methods, progress = {MODEL: attempt.method}, asked.progress
    times = asked.outputs(problem, attempt.method)
    system = system_for(problem, methods, comm, times=times, is_long=attempt.number > 1)
    with ExitStack() as files, closing(system):
        path = on_root(comm, lambda: temporary_path(files))
        with (
            closing(Run(system, methods)) as run,
            closing(ResultWriter(path, run, 0, is_dense=True)) as writer,
            closing(Progress("step", 0, system.clock.steps, progress and comm.rank == 0)) as bar,
        ):
            if progress and attempt.number == 1 and (sources := system.settings().get("sources")):
                on_root(comm, lambda: print(sources_line(sources), file=sys.stderr, flush=True))
            run.observers += [writer.record, lambda: bar.update(run.index)]
            model: Any = run.models.get(MODEL)
            if events := model and asked.events and Events(asked.events, model):
                model.after_pass.append(events)
            run.advance(stop=Hopeless(attempt, model))
            estimate = comm.bcast(model.estimate) if model else 0.0
            summary, outputs = writer.summary(), run.outputs().get(MODEL)
            report, failure = summary["models"][MODEL], run.tallies[MODEL].failure
            report |= {name: report[name] + attempt.spent[name] for name in WORK}
            if again := attempt.after(estimate, {name: report[name] for name in WORK}):
                return again
            if failure:
                raise SolveError(failure)
            report["attempts"], summary["settings"]["tol"] = attempt.number, attempt.tol
            if events:
                report["events"] = [[row.tolist() for row in rows] for rows in events.found]
            if asked.times:
                end, has_stopped = (
                    times_of(summary["settings"], run.index),
                    events and events.has_stopped,
                )
                kept = [one for one in asked.times if one < end or not has_stopped]
                summary["settings"]["asked_times"] = kept + [float(end)] * bool(has_stopped)
            writer.commit(summary)
        layout = system.layout if comm.size > 1 else None
        return Solution(Filed(path, files, layout), summary, comm.bcast(outputs))
