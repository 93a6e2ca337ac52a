"""An equation and a tolerance in, the solution out."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, nullcontext
from typing import Any, NamedTuple

import numpy as np

from spin_hpc.description import Description, with_horizon
from spin_hpc.errors import InputError, OutputError, SolveError, finite_number
from spin_hpc.formats import paths
from spin_hpc.formats.journal import remove_journal
from spin_hpc.formats.result import Result, by_field, times_of
from spin_hpc.formats.trajectory import time_reader
from spin_hpc.runs.attempts import Attempt, Hopeless
from spin_hpc.runs.presets import TOL, choose_method
from spin_hpc.runs.summaries import sources_line
from spin_hpc.runtime.layout import AXES
from spin_hpc.runtime.parallel import on_root, together, warn
from spin_hpc.runtime.progress import Progress

MODEL = "spin"
WORK = ("seconds", "fom_solves", "linear_solves", "reduced_steps", "full_steps")


def solve(
    problem: Description,
    tol: float = TOL,
    *,
    basis: Solution | str | os.PathLike[str] | None = None,
    comm: Any = None,
    progress: bool = True,
    times: Any = None,
    events: Any = None,
    **options: Any,
) -> Solution:
    """Run SPIN to the end, within the relative error `tol`. All ranks of `comm` call it together.

    A run whose estimated error ends above `tol` is taken again, more strictly.
    `basis` is an earlier solution or result file on the same grid, to start from what that has
    learnt. `times` are those of the outputs, in rising order. `events` are functions of the time
    and the outputs, as in SciPy's solve_ivp: they may have a `direction`, and be `terminal`.
    `options` are those of `Rom`, such as t_end, scheme and max_rank.
    """
    from spin_hpc.runs.events import event_functions
    from spin_hpc.runtime.petsc import MPI  # these start PETSc

    if not isinstance(problem, Description):
        raise InputError(f"solve takes a Problem or a MatrixProblem, not {type(problem).__name__}")
    comm = MPI.COMM_WORLD if comm is None else comm
    if (t_end := options.pop("t_end", None)) is not None:
        problem = with_horizon(problem, t_end=t_end)
    # Only its name is passed on, so that nothing of this run keeps the earlier one's file alive.
    earlier = os.fspath(basis) if isinstance(basis, Solution) else basis
    method = choose_method(problem, MODEL, tol=tol, basis=earlier, **options)
    attempt = Attempt(method, method.tol, dict.fromkeys(WORK, 0))
    asked = Asked(_checked_times(times, problem), event_functions(events), progress)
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


def _checked_times(given: Any, problem: Description) -> list[float]:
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

    methods, progress, times = {MODEL: attempt.method}, asked.progress, list[float]()
    if asked.times and attempt.method.scheme == "adaptive":  # else they lie between steps of dt
        first, last = problem.t0, problem.final_time
        times = [
            first,
            *(one for one in asked.times if first < one < last - 1e-12 * (last - first)),
            last,
        ]
    system = system_for(problem, methods, comm, times=times, is_long=attempt.number > 1)
    with ExitStack() as files, closing(system):
        path = on_root(comm, lambda: _temporary_path(files))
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
        return Solution(path, files, layout, summary, comm.bcast(outputs))


def _temporary_path(files: ExitStack) -> str:
    try:
        return os.path.join(files.enter_context(tempfile.TemporaryDirectory()), "solution.h5")
    except OSError as error:
        raise OutputError(f"cannot make a temporary folder ({error}): set TMPDIR") from None


def _restored(content: bytes, summary: dict[str, Any], outputs: Any) -> Solution:
    """What a pickle calls. It needs neither MPI nor PETSc."""
    with ExitStack() as files:
        with paths.whole_file(path := _temporary_path(files)) as name, open(name, "wb") as file:
            file.write(content)
        return Solution(path, files, None, summary, outputs)


class Solution:
    """What `solve` returns. All ranks call its methods together.

    Its states wait in a temporary result file, until it is closed or no longer used. That of a
    run on one rank has no `layout`, and can be pickled.

    Attributes:
        times: the output times.
        axes: the coordinates of the points along x, y, z; for matrices, the unknowns' numbers.
        outputs: the probes or outputs by name, each at `times`.
        t_events, y_events: for each of the `events`, its times, and the outputs then.
        estimated_error, linear_solves, fom_solves, reduced_steps, full_steps, largest_rank,
            seconds: the counts and the time are sums over all attempts.
        summary: all this and the settings, as in the JSON summary.
    """

    def __init__(
        self, path: str, files: ExitStack, layout: Any, summary: dict[str, Any], outputs: Any
    ) -> None:
        self._path, self._layout, self.summary = path, layout, summary
        self._result: Any = None

        def open_result() -> tuple[np.ndarray, ...]:
            self._result = files.enter_context(Result(path))
            return self._result.axes

        self.axes, report = self._on_root(open_result), summary["models"][MODEL]
        self._cleaner = weakref.finalize(self, files.pop_all().close)
        self._settings = settings = summary["settings"]
        self._all_times, self._table = times_of(settings, np.arange(summary["steps"] + 1)), outputs
        self.times = np.array(settings.get("asked_times", self._all_times))
        names = settings.get("outputs", ())
        self.outputs = {
            name: np.interp(self.times, self._all_times, outputs[:, at])
            for at, name in enumerate(names)
        }
        events = [np.reshape(rows, (-1, 1 + len(names))) for rows in report.get("events", ())]
        self.t_events, self.y_events = [one[:, 0] for one in events], [one[:, 1:] for one in events]
        self._unknowns = self._on_root(lambda: self._result._unknowns)
        self.estimated_error: float = report["estimated_error"]
        self.linear_solves: int = report["linear_solves"]
        self.fom_solves: int = report["fom_solves"]
        self.reduced_steps: int = report["reduced_steps"]
        self.full_steps: int = report.get("full_steps", 0)
        self.largest_rank: int = report["largest_rank"]
        self.seconds: float = report["seconds"]

    def __enter__(self) -> Solution:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def __fspath__(self) -> str:
        """So it can stand wherever a result file can."""
        self._require_open()
        return self._path

    def __reduce__(self) -> tuple[Any, ...]:
        if self._layout:
            raise InputError("a Solution on several ranks cannot be pickled: save it as a file")
        with open(self, "rb") as file:
            return _restored, (file.read(), self.summary, self._table)

    def __repr__(self) -> str:
        end = self._all_times[-1]
        return (
            f"<Solution of {self.summary['problem']} to t = {end:g}: estimated error "
            f"{self.estimated_error:.1e}, {self.linear_solves} solves, "
            f"{f'{self.full_steps} full steps, ' * bool(self.full_steps)}{self.seconds:.2f} s>"
        )

    def close(self) -> None:
        self._cleaner()

    @property
    def local_x(self) -> tuple[np.ndarray, ...]:
        """The coordinates of this rank's points, each shaped like a field of a `local` state."""
        if self._layout:
            return self._layout.positions()
        if self._settings.get("kind") == "matrices":
            return (np.arange(len(self.axes[0])),)
        return tuple(np.meshgrid(*self.axes[::-1], indexing="ij", copy=False)[::-1])

    def state(self, t: float | None = None, *, local: bool = False) -> dict[str, np.ndarray]:
        """The fields by name, indexed [z, y, x], at any time of the run or else at its end.

        Every rank gets them whole, or with `local` only its own block.
        """
        self._require_open()
        layout, (first, last) = self._layout, self._all_times[[0, -1]]
        time = last if t is None else finite_number("t", t)
        if not -1e-9 <= (time - first) / (last - first) <= 1 + 1e-9:
            raise InputError(f"t = {time:g} is outside the run, from {first:g} to {last:g}")
        with together(layout.comm) if layout else nullcontext():
            read = self._result and time_reader(self._result, MODEL, time - first)
        if local and layout:
            layout.scatter(read, values := np.empty(layout.local_points * layout.fields))
            block = layout.users_block(values)
        else:
            block = self._on_root(lambda: read(tuple(slice(None) for _ in self.axes)))
        start = self.local_x[0][0] if local and self._unknowns else 0
        return by_field(block, self._settings["fields"], self._unknowns, start)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """As a result file, for `Result`, `basis`, and ``spin-hpc plot`` and ``export``."""
        source, target = os.fspath(self), os.fspath(path)

        def copy() -> None:
            if os.path.exists(target) and not overwrite:
                raise InputError(f"{target} exists: give another name, or overwrite=True")
            with paths.whole_file(target) as name:
                shutil.copyfile(source, name)
            remove_journal(target)  # of a job that was killed while it wrote the old file

        self._on_root(copy)

    def plot(self, folder: str | os.PathLike[str] | None = None) -> dict[str, Any]:
        """Matplotlib figures by name, on rank 0, which a notebook shows. PNGs go into `folder`."""
        from spin_hpc.plots.run import run_figures
        from spin_hpc.plots.style import Figures
        from spin_hpc.plots.view import view_of

        self._require_open()
        figures = Figures()

        def draw() -> None:
            figures.update(run_figures(view_of(self._result)))
            if folder is not None:
                paths.check_folder("the folder", os.fspath(folder))
                figures.save(os.fspath(folder))

        self._on_root(draw)
        return figures

    def to_xarray(self, times: Sequence[float] | None = None) -> Any:
        """A Dataset of the fields over (t, z, y, x): at these times, or else with the outputs."""
        if self._settings.get("kind") == "matrices":
            raise InputError("to_xarray needs a grid: for matrices, use state and outputs")
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray needs the package xarray: pip install xarray") from None
        at = self.times if times is None else np.atleast_1d(times)
        states, fields = [self.state(t) for t in at.tolist()], self._settings["fields"]
        # Nothing may replace another thing of its name. The fields choose first.
        taken = set(fields)
        clock, *names = (_unique(name, taken) for name in ("t", *AXES[: len(self.axes)]))
        tables: dict[str, tuple] = {
            name: ((clock, *names[::-1]), np.array([state[name] for state in states]))
            for name in fields
        }
        for name, values in self.outputs.items() if times is None else ():
            tables[_unique(f"{name}_probe" if name in taken else name, taken)] = clock, values
        facts = {"problem": self.summary["problem"], "estimated_error": self.estimated_error}
        taken = set(facts)
        facts |= {_unique(name, taken): one for name, one in self._settings["parameters"].items()}
        return xarray.Dataset(tables, {clock: at} | dict(zip(names, self.axes)), facts)

    def _on_root(self, action: Callable[[], Any]) -> Any:
        return on_root(self._layout.comm, action) if self._layout else action()

    def _require_open(self) -> None:
        if not self._cleaner.alive:
            raise InputError("this Solution is closed")


def _unique(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name
