"""The runs of a study: each is predicted and checked, and learnt only if that falls short."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from spin_hpc.description import Description
from spin_hpc.errors import SpinError, closing_on_failure
from spin_hpc.rom.method import LINEAR_RANK, MAX_RANK, Method
from spin_hpc.rom.model import Counts, ReducedModel
from spin_hpc.rom.study.attempt import Case, Prediction, predict_all, prepare
from spin_hpc.rom.study.kept import Kept
from spin_hpc.rom.study.linear import LinearRun
from spin_hpc.rom.study.outputs import outputs_of, states_of
from spin_hpc.rom.study.replay import Replay, sampled_replay
from spin_hpc.rom.study.verdict import CaseSolver, Verdict
from spin_hpc.runs.attempts import Attempt, Hopeless
from spin_hpc.runs.driver import Run
from spin_hpc.runs.presets import error_in_time
from spin_hpc.runs.report import final_figures, plain, summarise, summary_of
from spin_hpc.runs.systems import system_for
from spin_hpc.runtime.memory import own_share
from spin_hpc.runtime.parallel import Comm

MOST_MODES = 256  # by default. Beyond, a reduced step's r³ costs as much as a large grid's query
COPIES = 3  # of the basis that must fit into memory: itself, a backup, and one while it grows
MOST_FULL = 100  # steps of the full model in a run with queries
CATCHING_ON = 0.7  # of the first run's solves
Values = Mapping[str, float]
Runner = Callable[[ReducedModel], tuple[dict[str, Any], Any]]  # a model's summary and outputs


@dataclass(frozen=True)
class Outcome:
    """`outputs` and each of the `slopes`, by parameter, are [step, output].

    It has a `prediction` unless it comes from a run with queries, whose states are gone.
    """

    summary: dict[str, Any]
    outputs: Any
    slopes: dict[str, np.ndarray] = field(default_factory=dict)
    prediction: Prediction | LinearRun | None = None


class Futile(Hopeless):
    """Nothing is to be learnt from a run that the full model takes, either."""

    def reason(self, comm: Any) -> str:
        return "futile" if self.model.counts.full_steps > MOST_FULL else super().reason(comm)


class Series:
    """All is collective. Where `solve` gives None, the caller must run the case on its own."""

    def __init__(
        self, problem: Description, method: Method, comm: Comm, times: Sequence[float] = ()
    ) -> None:
        """Without a `max_rank`, the cap is what memory allows."""
        self.name, self.tol = method.model, method.tol or 0.0
        self.system = system_for(problem, {self.name: method}, comm, times=times, is_long=True)
        with closing_on_failure(self.system):
            fit = int(own_share(comm) / (COPIES * 8 * self.system.initial.getLocalSize() + 1))
            most = method.max_rank or max(min(comm.allreduce(fit, op=min), MOST_MODES), MAX_RANK)
            cap = LINEAR_RANK if self.system.is_linear and not method.max_rank else most
            if self.system.is_quadratic and self.system.bound.any() and not method.max_rank:
                cap = method.rank
            self.methods = {self.name: replace(method, rank=cap, max_rank=cap)}
            self.noise_tol = error_in_time(self.methods)  # as `System.simplify` takes it
            self.system.simplify(self.noise_tol)
            # A query serves all later runs, so it is worth more than a full model's step.
            own = replace(method, rank=cap, max_rank=None, gamma_out=1.0, handover=False)
            self.kept = Kept(self.system, own, most)
        self._nominal, self._work = problem.values, Counts()
        self.last_work: dict[str, Any] = {}  # of the last case, also if that gave None
        self._latest: tuple[Any, Any] = None, None  # by parameters and version
        self._pause, self._next_pause, self._first_solves = 0, 1, 0

    def close(self) -> None:
        self.kept.close()
        self.system.close()

    def solve(
        self, values: Values, wanted: Sequence[str] = (), runner: Runner | None = None
    ) -> Outcome | None:
        """With the slopes in the `wanted` parameters, unless the model cannot give them."""
        began, self._work = perf_counter(), Counts()
        outcome = self._solve(values, wanted, runner or self._run, began)
        self.last_work = self._work_since(began)
        return outcome

    def _solve(
        self, values: Values, wanted: Sequence[str], runner: Runner, began: float
    ) -> Outcome | None:
        typical = {name: abs(self._nominal[name]) for name in wanted}
        if self.kept.linear and (run := self._linear(values, typical)):
            return self._linear_outcome(run, began)
        if self.kept.space.quadratic:
            return self._quadratic(values, runner, began)
        if self.kept.linear or not (case := prepare(self.kept, values)):
            return None
        solver = CaseSolver(self.kept, values, typical)
        solver.add_work(**vars(self._work))
        verdict, looped = solver.mended(solver.attempt(case)), None
        if not solver.is_right(verdict) and not self._pause:
            looped = self._run_loop(solver, runner)
            if self._is_whole(looped) and solver.work.full_steps <= solver.work.solves / 2:
                verdict = solver.mended(solver.attempt())
        if verdict and solver.is_right(verdict):
            verdict = solver.trimmed(verdict) if solver.work.solves else verdict
            self._work, self._next_pause = solver.work, 1
            return self._outcome(verdict, began)
        self._work, self._pause = solver.work, max(self._pause - 1, 0)
        return self._after_loop(looped, began) if looped else None

    def try_all(self, cases: Sequence[Values]) -> list[Outcome | None]:
        """Each rank predicts its share. None for each that needs more than the kept model."""
        began, prepared = perf_counter(), list[Case | None]([None] * len(cases))
        for at, values in enumerate(cases if self.kept.surrogate else ()):
            with suppress(SpinError):  # `solve` will say so
                prepared[at] = prepare(self.kept, values)
        predictions, outcomes = predict_all(self.kept, prepared), list[Outcome | None]()
        share = (perf_counter() - began) / len(cases)
        for values, prediction in zip(cases, predictions):
            began, solver = perf_counter() - share, CaseSolver(self.kept, values, {})
            verdict, self._work = solver.judged(prediction), solver.work
            is_right = solver.is_right(verdict)
            outcomes.append(self._outcome(verdict, began) if verdict and is_right else None)
        return outcomes

    def prediction(self, values: Values) -> Prediction | LinearRun | None:
        """Of an earlier case, if the model as it is now has it within the tolerance."""
        if self._latest[0] != (dict(values), self.kept.version):
            found: Any = None
            if self.kept.linear:
                found = self._linear(values, {})
            elif (solver := CaseSolver(self.kept, values, {})).is_right(
                verdict := solver.attempt()
            ):
                found = verdict and verdict.prediction
            self._latest = (dict(values), self.kept.version), found
        return self._latest[1]

    def state(self, prediction: Prediction | LinearRun, time: float) -> np.ndarray:
        """This rank's values, while the kept model is as it was."""
        if isinstance(prediction, Prediction):
            return states_of(self.kept, prediction.side, [time])[0]
        basis = self.kept.space.basis
        return prediction.segment.at(np.array([time]))[0] @ basis.columns[: basis.width]

    def replay(self, prediction: Prediction | LinearRun) -> Replay:
        """The same as a whole run."""
        if isinstance(prediction, Prediction):
            self.system.recall(prediction.case.variant)
            return sampled_replay(self.kept, prediction.trial, prediction.errors, self._work)
        self.system.recall(prediction.variant)
        return Replay(self.kept.space, prediction.segment, prediction.estimate, self._work)

    def _linear(self, values: Values, typical: Values) -> LinearRun | None:
        if not (variant := self.system.vary(values)):
            return None
        run, solves = self.kept.solve_linear(variant, typical)
        steps = len(run.segment.verdict.trial.steps) - 1 if run else 0
        self._work = Counts(solves, solves, steps)
        return run

    def _quadratic(self, values: Values, runner: Runner, began: float) -> Outcome | None:
        """The loop alone: while the kept basis does, its steps are the tensor's."""
        if not self.system.vary(values):
            return None
        with self.kept.quadratic_run() as model:
            outcome = Outcome(*runner(model))
        self._work = model.counts
        return self._if_right(outcome, began)

    def _linear_outcome(self, run: LinearRun, began: float) -> Outcome:
        assert self.kept.linear
        outputs, end = self.kept.linear.outputs(run), run.variant.clock.end
        slopes = {
            name: (self.kept.linear.outputs(other) - outputs) / nudge
            for name, (nudge, other) in run.nudged.items()
        }
        self.system.recall(run.variant)
        self._latest = (run.variant.problem.values, self.kept.version), run
        return self._finished(run, run.estimate, self.state(run, end), outputs, slopes, began)

    def _work_since(self, began: float) -> dict[str, Any]:
        """By the summary's names."""
        counts = dict(vars(self._work))
        counts["fom_solves"] = counts.pop("solves")
        return counts | {"seconds": self.system.comm.allreduce(perf_counter() - began, op=max)}

    def _run_loop(self, solver: CaseSolver, runner: Runner) -> Outcome:
        """The adaptive loop, from the kept basis."""
        self.system.vary(solver.values)
        with self.kept.learning() as model:
            outcome = Outcome(*runner(model))
        solver.add_work(**vars(model.counts))
        solver.is_checked = True
        self.kept.trust = self.kept.trust.after(solver.values, has_agreed=True)
        return outcome

    def _run(self, model: ReducedModel) -> tuple[dict[str, Any], Any]:
        with closing(Run(self.system, self.methods, made={self.name: model})) as run:
            run.advance(stop=Futile(Attempt(model.method, self.tol, {}), model))
            return summarise(run), self.system.comm.bcast(run.outputs().get(self.name))

    def _is_whole(self, outcome: Outcome) -> bool:
        is_ok = outcome.summary["models"][self.name]["status"] == "ok"
        return is_ok and outcome.summary["steps"] == self.system.clock.steps

    def _after_loop(self, outcome: Outcome, began: float) -> Outcome | None:
        """The model cannot repeat this run. If it is not even catching on, it rests ever longer."""
        report = outcome.summary["models"][self.name]
        if report["status"] != "ok":  # which says nothing of the next case
            return None
        if report["full_steps"] or report["fom_solves"] > CATCHING_ON * self._first_solves > 0:
            self._pause, self._next_pause = self._next_pause, 2 * self._next_pause
        self._first_solves = self._first_solves or report["fom_solves"]
        return self._if_right(outcome, began)

    def _if_right(self, outcome: Outcome, began: float) -> Outcome | None:
        report = outcome.summary["models"][self.name]
        if not (self._is_whole(outcome) and report["estimated_error"] <= self.tol):
            return None
        report |= self._work_since(began)
        return outcome

    def _outcome(self, verdict: Verdict, began: float) -> Outcome:
        assert verdict.final is not None
        system, found = self.system, replace(verdict.prediction, errors=verdict.errors[0])
        slopes = verdict.slopes if verdict.worst <= self.tol else {}
        tables = {name: outputs_of(self.kept, one.side) for name, one in slopes.items()}
        outputs = outputs_of(self.kept, found.side)
        tables = {name: (tables[name] - outputs) / one.nudge for name, one in slopes.items()}
        self.kept.note(verdict.used())
        self._latest = (found.case.variant.problem.values, self.kept.version), found
        final = system.shown(verdict.final)
        return self._finished(found, verdict.estimate, final, outputs, tables, began)

    def _finished(
        self,
        found: Prediction | LinearRun,
        estimate: float,
        final: np.ndarray,
        outputs: np.ndarray,
        tables: dict[str, np.ndarray],
        began: float,
    ) -> Outcome:
        system = self.system
        report = {"status": "ok"} | final_figures(system, final)
        report |= {"final_outputs": outputs[-1]} if system.outputs else {}
        report |= {"estimated_error": estimate, "largest_rank": self.kept.rank}
        report = system.comm.bcast(plain(report | self._work_since(began)))
        summary = summary_of(system, self.methods, system.clock.steps, {self.name: report})
        return Outcome(summary, system.comm.bcast(outputs), system.comm.bcast(tables), found)
