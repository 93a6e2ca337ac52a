"""Many runs of one problem, of which each learns from those before it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from spin_hpc.api.cases import Cases, blank, fill, finished, take_over, values_of
from spin_hpc.api.deferred import Deferred
from spin_hpc.api.single import WORK, Asked, checked_times, solve_once
from spin_hpc.api.solution import Solution
from spin_hpc.api.states import MODEL, Filed, temporary_path
from spin_hpc.description import Description, with_horizon, with_values
from spin_hpc.errors import InputError, ProblemError, SolveError, closing_on_failure
from spin_hpc.formats import paths
from spin_hpc.readers.design import read_design
from spin_hpc.runs.presets import TOL, choose_method
from spin_hpc.runtime.parallel import on_root
from spin_hpc.runtime.progress import Progress

SAVING = 0.05  # of the time that `run` takes, at most, goes to saving cases that needed no query
# Where the kept model cannot give a slope, it is a difference of whole runs: their step, as a share
# of the parameter, and their tolerance, as a share of the study's.
WIDE, STRICT = 0.01, 0.01
NEAR = 1e-3  # of each parameter: a case within this of the last one is taken for a difference


class Study:
    """A problem, to be solved for many values of its parameters. All ranks call it together.

    It keeps one reduced model, and queries the full model only where that falls short. Use it in a
    `with` block, or `close` it.

    Args:
        problem: a `Problem` or a `MatrixProblem`, with `parameters`.
        tol: the relative error of each run, as for `solve`.
        comm: an mpi4py communicator; by default all ranks.
        times: the output times, as for `solve`.
        progress: whether `run` shows a progress bar.
        **options: `t_end`, `scheme`, `basis` and `max_rank`. The last is 256 by default, or 400 for
            linear matrices, if the memory allows.

    Examples:
        >>> study = Study(burgers(probes=[0.7]), tol=1e-3)
        >>> peaks = [study.solve(nu=nu).outputs["u(0.7)"].max() for nu in (0.01, 0.012)]
    """

    def __init__(
        self,
        problem: Description,
        tol: float = TOL,
        *,
        comm: Any = None,
        times: Any = None,
        progress: bool = True,
        **options: Any,
    ) -> None:
        from spin_hpc.runs.fingerprint import fingerprint
        from spin_hpc.runs.series import Series
        from spin_hpc.runtime.petsc import MPI  # these start PETSc

        if not isinstance(problem, Description):
            kind = type(problem).__name__
            raise InputError(f"a Study takes a Problem or a MatrixProblem, not {kind}")
        self._comm = MPI.COMM_WORLD if comm is None else comm
        if (t_end := options.pop("t_end", None)) is not None:
            problem = with_horizon(problem, t_end=t_end)
        if isinstance(options.get("basis"), Solution):
            options["basis"] = os.fspath(options["basis"])
        self._problem, self._method = problem, choose_method(problem, MODEL, tol=tol, **options)
        if not self._method.adapts_rank:
            raise InputError("a study needs an adaptive rank: give no rank, query or preset")
        self._asked, self._progress = Asked(checked_times(times, problem), [], False), progress
        own = replace(self._method, max_rank=options.get("max_rank"))
        self._series = series = Series(problem, own, self._comm, self._asked.outputs(problem, own))
        self._is_open, self._nominal = True, problem.values
        setup = {"tol": tol, "t_end": t_end, "times": self._asked.times or None}
        setup |= {"scheme": own.scheme, "max_rank": own.max_rank}
        self._identity: dict[str, Any] = {"setup": setup, "parameters": self._nominal}
        with closing_on_failure(self):
            self._identity["problem"] = fingerprint(series.system, problem.identity())
        self._anchor: tuple[Description, np.ndarray] | None = None  # the last case, and its outputs
        self._last: Cases | None = None  # that `run` has given
        self._loaded: dict[str, Any] | None = None  # the cases of a file

    def __enter__(self) -> Study:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def close(self) -> None:
        """Free the kept model. Its solutions stay usable."""
        if self._is_open:
            self._is_open = False
            self._series.close()

    @property
    def rank(self) -> int:
        """The number of modes that it keeps."""
        return self._series.kept.rank

    def solve(
        self,
        values: Mapping[str, float] | None = None,
        /,
        *,
        sensitivities: Sequence[str] = (),
        **parameters: float,
    ) -> Solution:
        """One run. If it needs no query, it leaves the model as it was.

        Its states are built on request, from the study's latest model, or by a new run once that is
        closed.

        Args:
            values: the parameters' values as a dict. Those left out are the problem's.
            sensitivities: the names of the parameters in which the outputs' derivatives are wanted.
            **parameters: the values by name, in place of the dict.
        """
        self._require_open()
        given = {**(values or {}), **parameters}
        if len({*self._comm.allgather(repr(sorted(given.items())))}) > 1:
            raise InputError("the ranks differ in their parameters: seed the random numbers")
        problem = with_values(self._problem, given)
        wanted = self._checked_names(sensitivities)
        if not wanted and (found := self._beside_last(problem)):
            return found
        found = self._solve(problem, wanted)
        self._anchor = problem, found._table
        return found

    def run(
        self,
        cases: Any,
        *,
        names: Sequence[str] | None = None,
        save: str | os.PathLike[str] | None = None,
    ) -> Cases:
        """The outputs of many cases. One that fails has its message, and the others go on.

        The ranks share each query, and divide the runs that need none among themselves.

        Args:
            cases: a dict of columns, a list of dicts, a data frame, a structured array or a CSV
                file with a header; or an array with a row for each case, such as a scaled sample of
                `scipy.stats.qmc`. Those of rank 0 are used.
            names: the parameters in that array's columns; by default all, in the problem's order.
            save: a file for the study, which is renewed as the cases end. If it exists, the study
                goes on from it.
        """
        self._require_open()
        known, comm = self._problem.values, self._comm
        table = on_root(comm, lambda: read_design(cases, list(known), names))
        if not (outputs := self._series.system.outputs):
            raise InputError("run returns the outputs, and there are none: give probes or outputs")
        path = "" if save is None else os.fspath(save)
        if save is not None:
            on_root(comm, lambda: paths.check_file("save", path, may_exist=True))
            if on_root(comm, lambda: os.path.exists(path)):
                self._read(path)
        self._last = found = blank(table, known, self._output_times(), outputs.names)
        waiting = take_over(found, self._loaded)
        count, version, due = len(found), self._series.kept.version, 0.0
        speaks = self._progress and comm.rank == 0
        with closing(Progress("case", count - len(waiting), count, speaks)) as bar:
            for first in range(0, len(waiting), comm.size):
                self._run_some(found, some := waiting[first : first + comm.size])
                bar.update(count - len(waiting) + first + len(some))
                is_due = version != self._series.kept.version or perf_counter() > due
                if path and (comm.bcast(is_due) or some[-1] == waiting[-1]):
                    began, version = perf_counter(), self._series.kept.version
                    self.save(path)
                    due = perf_counter() + (perf_counter() - began) / SAVING
        return found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with the loaded cases and those of the last `run`.

        Args:
            path: the file. An existing one is replaced only if it is a study.
        """
        from spin_hpc.output.study import write_study

        self._require_open()
        cases = finished(self._last, self._loaded) if self._last else self._loaded
        write_study(os.fspath(path), self._series.kept, self._identity | {"cases": cases})

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        problem: Description,
        *,
        comm: Any = None,
        progress: bool = True,
    ) -> Study:
        """Open a saved study, on any number of ranks. Its `run` skips the saved cases.

        Args:
            path: the file.
            problem: the same as before. Another equation, mesh, initial state, outputs or times are
                refused.
            comm: an mpi4py communicator; by default all ranks.
            progress: whether `run` shows a progress bar.
        """
        from spin_hpc.output.study import read_setup
        from spin_hpc.runtime.petsc import MPI

        comm = MPI.COMM_WORLD if comm is None else comm
        if not isinstance(problem, Description):
            raise InputError(
                f"load takes a path and then its problem, not {type(problem).__name__}"
            )
        setup, nominal = read_setup(os.fspath(path), comm, problem)
        study = cls(with_values(problem, nominal), comm=comm, progress=progress, **setup)
        with closing_on_failure(study):
            study._read(os.fspath(path))
        study._problem = with_values(study._problem, problem.values)
        return study

    def _solve(self, problem: Description, wanted: Sequence[str] = ()) -> Solution:
        outcome = self._series.solve(problem.values, wanted)
        found = (
            self._solution(problem, outcome)
            if outcome
            else self._alone(problem, self._series.last_work)
        )
        slopes = dict(outcome.slopes) if outcome else {}
        slopes |= self._differences(problem, [name for name in wanted if name not in slopes], found)
        return Solution(found._states, found.summary, found._table, {n: slopes[n] for n in wanted})

    def _beside_last(self, problem: Description) -> Solution | None:
        """A case so near the last is a caller's finite difference, which the tolerance would not
        vouch for. So its outputs are the last one's, plus its sensitivities times the step.
        """
        if not (self._anchor and self._series.system.outputs):
            return None
        (last, outputs), tol = self._anchor, self._series.tol
        near, old = min(NEAR, tol**0.5 / 10), last.values
        steps = {name: new - old[name] for name, new in problem.values.items() if new != old[name]}
        sizes = {name: abs(old[name]) or abs(self._nominal[name]) or 1.0 for name in steps}
        if not steps or any(abs(step) > near * sizes[name] for name, step in steps.items()):
            return None
        found, spread = self._solve(last, list(steps)), np.ptp(outputs, axis=0).max()
        change = sum(step * found._slopes[name] for name, step in steps.items())
        # A value that a function captures may have changed since.
        is_same = abs(found._table - outputs).max() <= 3 * tol * spread
        if not (is_same and np.abs(change).max() <= 3 * near * spread):
            return None
        found.summary["settings"]["parameters"] = problem.values
        states = Deferred(self, problem, found.summary, is_predicted=True)
        return Solution(states, found.summary, outputs + change)

    def _read(self, path: str) -> None:
        from spin_hpc.output.study import read_study

        self._loaded = read_study(path, self._series.kept, self._identity)

    def _run_some(self, found: Cases, numbers: list[int]) -> None:
        """Each rank predicts one of these cases. All together then take those that need more."""
        rows = [values_of(found, at) for at in numbers]
        outcomes = self._series.try_all(rows) if len(rows) > 1 else [None]
        for at, values, outcome in zip(numbers, rows, outcomes):
            began = perf_counter()
            try:
                problem = with_values(self._problem, values)
                one = self._solution(problem, outcome) if outcome else self._solve(problem)
            except (InputError, ProblemError, SolveError) as error:
                found.messages[at] = str(error)
                found.seconds[at] = self._comm.bcast(perf_counter() - began)
            else:
                with one:
                    fill(found, at, one, self._series.tol)

    def _solution(self, problem: Description, outcome: Any) -> Solution:
        outcome.summary["models"][MODEL]["attempts"] = 1
        if self._asked.times:
            outcome.summary["settings"]["asked_times"] = self._asked.times
        states = Deferred(self, problem, outcome.summary, bool(outcome.prediction))
        return Solution(states, outcome.summary, outcome.outputs)

    def _alone(self, problem: Description, spent: Any = None, share: float = 1.0) -> Solution:
        """As `solve` takes it, at this share of the tolerance, with the work `spent` before."""
        method = replace(self._method, tol=share * self._series.tol, basis=None)
        return solve_once(problem, method, self._comm, self._asked, spent)

    def _filed(self, prediction: Any, summary: dict[str, Any]) -> Filed:
        """A run on the kept model, as a result file."""
        from spin_hpc.output.writer import ResultWriter
        from spin_hpc.runs.driver import Run

        model, system = self._series.replay(prediction), self._series.system
        with ExitStack() as files:
            path = on_root(self._comm, lambda: temporary_path(files))
            with (
                closing(Run(system, {MODEL: model.method}, made={MODEL: model})) as run,
                closing(ResultWriter(path, run, 0, is_dense=True)) as writer,
            ):
                run.observers.append(writer.record)
                run.advance()
                writer.commit(summary)
            return Filed(path, files, system.layout if self._comm.size > 1 else None)

    def _differences(self, problem: Description, names: list[str], found: Solution) -> dict:
        """Of second order, and one-sided, since a parameter may be at its least value."""

        def outputs(values: Mapping[str, float]) -> np.ndarray:
            with self._alone(with_values(problem, values), share=STRICT) as one:
                ours, theirs = (run.summary["models"][MODEL] for run in (found, one))
                ours |= {name: ours[name] + theirs[name] for name in WORK}
                return one._table

        base, slopes = outputs({}) if names else np.zeros(0), {}
        for name, value in ((name, problem.values[name]) for name in names):
            size = abs(value or self._nominal[name] or self._series.kept.sizes.get(name, 0.0))
            near = outputs({name: value + (step := WIDE * (size or 1.0))})
            for _ in range(0 if size else 4):  # its unit is unknown, so its effect sets the step
                effect = abs(near - base).max() / (abs(base).max() or 1)
                if WIDE / 10 < effect < 10 * WIDE:
                    break
                near = outputs({name: (step := step * WIDE / max(effect, WIDE * STRICT**2))})
            far = outputs({name: value + 2 * step})
            slopes[name] = (4 * near - far - 3 * base) / (2 * step)
        return slopes

    def _checked_names(self, given: Any) -> list[str]:
        names = [given] if isinstance(given, str) else list(() if given is None else given)
        for name in (name for name in names if name not in self._nominal):
            known = ", ".join(self._nominal) or "none"
            raise InputError(f"sensitivities: there is no parameter {name!r}, only {known}")
        if names and not self._series.system.outputs:
            raise InputError("sensitivities are those of the outputs: give probes or outputs")
        return list(dict.fromkeys(names))

    def _output_times(self) -> np.ndarray:
        problem = self._problem
        return np.array(self._asked.times or problem.t0 + problem.dt * np.arange(problem.steps + 1))

    def _require_open(self) -> None:
        if not self._is_open:
            raise InputError("this Study is closed")
