"""The time loop of the static, baseline and SPIN models: Algorithm 1 of the paper."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from spin_hpc.case import Case
from spin_hpc.errors import ProblemError, SolveError, SpinError
from spin_hpc.method import Method
from spin_hpc.rom.controller import FULL_STEP, LONGEST, Controller
from spin_hpc.rom.diagnostics import Diagnostics
from spin_hpc.rom.interval import Interval
from spin_hpc.rom.isvd import Update
from spin_hpc.rom.lspg import norm
from spin_hpc.rom.sampling import Samples
from spin_hpc.rom.space import Anchor, Space
from spin_hpc.rom.training import capacity
from spin_hpc.timing import phases

BLOW_UP = 100  # times the largest state that the estimate still vouched for


@dataclass
class Step:
    """An accepted step. Its state is q_ref + D⁻¹ W `weights`."""

    weights: np.ndarray
    estimate: float  # of the error, summed over the run so far
    learned: np.ndarray | None = None  # the coordinates that the in-span update took
    update: Update | None = None  # the out-of-span update within this step
    length: int = 0  # with `update`, of the interval that it served


class ReducedModel:
    """Creating, closing, `check` and a step that `communicates` are collective.

    Between corrections a failure may be one rank's alone. That rank holds still, and all raise
    it at the next collective call. `saved` and `read` continue from what `save` returned.
    """

    def __init__(
        self,
        case: Case,
        method: Method,
        saved: dict[str, Any] | None = None,
        read: Callable[[int, np.ndarray], None] | None = None,
    ) -> None:
        self.case, self.method, self.phases = case, method, phases()
        self.index, self._dt = 0, case.problem.dt
        self._spent = self._trusted = self._lost = 0.0
        self._failure: SpinError | None = None
        self._foreseen: SpinError | None = None
        self._ahead: deque[Step] = deque()
        self._controller = None
        if method.tol is not None and method.corrects:
            self._controller = Controller(method.tol, case.problem.steps)
        self.space = Space(case, method, self.phases, saved["reference"] if saved else None)
        try:
            if saved and read:
                self._load(saved, read)
            else:
                self._train()
        except SpinError as error:
            self.close()
            if isinstance(error, SolveError):
                raise SolveError(f"{error}; try a smaller --dt") from error
            raise
        if not method.corrects:
            self.space.stop_querying()

    @property
    def solves(self) -> int:
        return self.space.solver.solves

    @property
    def has_failed(self) -> bool:
        """Whether this rank is holding a failure back."""
        return self._failure is not None

    @property
    def communicates(self) -> bool:
        """Whether the next step is collective."""
        if self._controller:
            return not self._ahead
        due = (self.index + (self.method.query == "step")) % self.method.interval == 0
        return self.method.corrects and due

    def close(self) -> None:
        self.space.close()

    def state(self, scratch: np.ndarray) -> np.ndarray:
        """This rank's values of the full state, built in `scratch`."""
        self.space.state(self.last.weights, scratch)
        return scratch

    def step(self) -> None:
        with np.errstate(all="ignore"):
            if not self._ahead and self._controller:
                self._plan(self._controller)
            elif not self._ahead:
                self._ahead.append(self._scheduled_step())
                self._run_ahead()
        self.last = self._ahead.popleft()
        self.index += 1

    def check(self) -> None:
        """Raise what any rank has held back."""
        self._agree(None)

    def new_diagnostics(self) -> Diagnostics:
        """For a model that has not stepped yet."""
        rank = capacity(self.case, self.method) - 1
        values = self._interval.spectrum.merged.diagonal().copy()
        return Diagnostics(values, rank, self.method.gamma_in)

    def _train(self) -> None:
        method = self.method
        # Under a tolerance the first steps are full-order ones anyway, and they do the training.
        count = 1 if self._controller else min(method.train, self.case.problem.steps + 1)
        with self.phases["training"]:
            trained = self.space.train(count)
        if self._controller and method.snapshots is None:
            self._controller.wait = method.train - 1
        anchor = Anchor(trained.factor, trained.initial, trained.initial)
        is_needed = not self._controller and (method.query == "step" or not method.corrects)
        residual = self.space.sample() if is_needed else None
        self._interval = Interval(anchor, method.gamma_in, trained.lost, residual)
        self._trusted = norm(trained.factor.ravel())
        self.last = Step(trained.initial, 0.0)

    def _scheduled_step(self) -> Step:
        """One step at a fixed interval."""
        method, update, corrects = self.method, None, self.communicates
        self._failure = self._failure or self._foreseen
        if corrects and method.query == "lookahead":
            update = self._correct(self._open(self._reach(method.interval)), method.interval)
        elif not method.corrects and self.index % method.interval == 0:
            self._spent += self._interval.estimate()
            self._interval.restart_estimate()
        is_replaced = corrects and method.query == "step"
        step = self._advance(self.index + 1, learn=method.learns_in_span and not is_replaced)
        if is_replaced:
            anchor = self._open(0)
            update = self._correct(anchor, method.interval, self.index + 1)
            step.weights = np.append(anchor.state, 0.0)
        step.update, step.length = update, method.interval * corrects
        if self._failure and self.case.comm.size == 1:
            raise self._failure
        return step

    def _run_ahead(self) -> None:
        """Take the interval's other reduced steps now: the caller's work would chill the caches."""
        method = self.method
        end = (self.index // method.interval + 1) * method.interval - (method.query == "step")
        last = min(end, self.case.problem.steps, self.index + LONGEST)
        for index in range(self.index + 2, last + 1):
            if self._failure:
                return
            step = self._advance(index, method.learns_in_span)
            if self._failure:  # it counts only when the caller gets there
                self._failure, self._foreseen = None, self._failure
                return
            self._ahead.append(step)

    def _plan(self, controller: Controller) -> None:
        """Take the next interval, again and shorter until the controller keeps it."""
        anchor = self._open(self._reach(controller.propose(self.index, self.solves)))
        while (length := controller.propose(self.index, self.solves)) > FULL_STEP:
            steps = []
            try:
                update = self._correct(anchor, length)
                for index in range(self.index + 1, self.index + length + 1):
                    steps.append(self._advance(index, self.method.learns_in_span))
                estimate = self._agree(self._interval.estimate())
            except (
                SolveError,
                ProblemError,
            ):  # if the solution itself leads there, so will a full step
                estimate, self._failure = np.inf, None
            if controller.judge(self.index, length, estimate):
                steps[0].update, steps[0].length = update, length
                self._ahead.extend(steps)
                return
            self.space.undo(len(anchor.state))
        controller.note_full_step()
        self._ahead.append(self._full_step(anchor))

    def _advance(self, index: int, learn: bool) -> Step:
        """The reduced step that arrives at `index`."""
        interval = self._interval
        with self.phases["reduced_steps"]:
            if not self._failure:
                try:
                    problem = self.case.problem
                    interval.advance(problem.time(index), learn, problem.steps - index)
                except ProblemError as error:
                    self._failure = error
                except SolveError as error:
                    self._failure = self._diverged(index, str(error))
            estimate, size = self._spent + interval.estimate(), norm(interval.state)
            if estimate < 0.5:
                self._trusted = max(self._trusted, size)
            elif not self._failure and not size <= BLOW_UP * self._trusted:
                self._failure = self._diverged(index, "the state has blown up")
            return Step(
                self.space.mix @ interval.state, estimate, interval.state if learn else None
            )

    def _reach(self, length: int) -> float:
        """The query's size in steps. Half an interval ahead, it holds the slope at the middle."""
        reach = max(1, length / 2) if self.method.query == "lookahead" else 1
        left = self.case.problem.steps - self.index
        return min(reach, left) if left > 0 else reach

    def _open(self, reach: float) -> Anchor:
        """End the interval: agree on its outcome, and make its basis explicit."""
        interval = self._interval
        anchor, self._spent, self._lost = self._agree(
            (interval.anchor(), self._spent + interval.estimate(), 0.0)
        )
        if interval.residual is None:  # the state is exact, and not yet projected
            self._lost, start = interval.lost, self.last.weights
        elif self.method.query == "step" and not self._controller:
            start = self.space.mix @ anchor.older
        else:
            start = self.space.mix @ anchor.state
        self.space.open(start, anchor.ahead(reach))
        return anchor

    def _correct(self, anchor: Anchor, length: int, arrival: int | None = None) -> Update:
        """Query, out-of-span update, projection and resampling."""
        method, space = self.method, self.space
        try:
            if arrival is not None:
                space.query(self.case.problem.time(arrival), self._dt, anchor.state, converge=True)
            else:
                reach = self._reach(length)
                time, guess = self.case.problem.time(self.index + reach), anchor.ahead(reach)
                space.query(time, reach * self._dt, guess, converge=method.query == "step")
            update, _ = space.absorb(anchor, method.gamma_out)
        except SolveError as error:
            raise self._diverged(self.index + 1, f"its query failed: {error}") from error
        state, lost = update.transfer(anchor.state)
        older = update.transfer(anchor.older)[0]
        moved = Anchor(np.diag(update.singular_values), state, older)
        self._interval = Interval(moved, method.gamma_in, self._lost + lost, space.sample())
        return update

    def _full_step(self, anchor: Anchor) -> Step:
        """A step of the full model, which the basis learns from."""
        method, space, time = self.method, self.space, self.case.problem.time(self.index + 1)
        try:
            try:
                space.query(time, self._dt, anchor.ahead(1), converge=True)
            except (SolveError, ProblemError):
                if not (self._spent and (trimmed := space.trim_start())):
                    raise
                self._spent += trimmed
                space.query(time, self._dt, anchor.state, converge=True)
        except SolveError as error:
            raise SolveError(
                f"a full-order step failed at step {self.index + 1}: {error}; try a smaller --dt"
            ) from error
        is_training = self.index + 1 < method.train
        update, frame = space.absorb(anchor, 1.0 if is_training else method.gamma_out)
        state = update.snapshot @ update.rotation
        lost = norm(update.snapshot - update.rotation @ state)
        older = update.transfer(anchor.state)[0]
        moved = Anchor(np.diag(update.singular_values), state, older)
        self._interval = Interval(moved, method.gamma_in, lost, None)
        self._trusted = max(self._trusted, norm(state))
        return Step(frame @ update.snapshot, self._spent, None, update, FULL_STEP)

    def _agree(self, value: Any) -> Any:
        """Rank 0's value, or the first failure of any rank."""
        failure, value = self.case.comm.allreduce(
            (self._failure, value), op=lambda a, b: (a[0] or b[0], a[1])
        )
        if failure:
            self._failure = failure
            raise failure
        return value

    def _diverged(self, index: int, cause: str) -> SolveError:
        advice = "try --tol, a shorter --interval or more --samples"
        if not self.method.corrects:
            advice = "try a longer --train, or an adaptive model"
        elif self.method.preset == "paper":
            advice = "try --preset robust or a shorter --interval"
        return SolveError(f"diverged at step {index}: {cause}; {advice}")

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        """The small data, and this rank's part of the tall vectors."""
        space, ansatz = self.space, self.space.ansatz
        steps = [self.last, *self._ahead]
        small = {
            "index": self.index,
            "solves": self.solves,
            "spent": self._spent,
            "trusted": self._trusted,
            "mix": space.mix,
            "rotations": space.basis.rotations,
            "reference": ansatz.default_reference,
            "units": ansatz.units,
            "spread": ansatz.spread,
            "interval": self._interval.save(),
            "controller": self._controller and asdict(self._controller),
            "weights": np.array([step.weights for step in steps]),
            "estimates": np.array([step.estimate for step in steps]),
            "learned": np.array([step.learned for step in steps[1:] if step.learned is not None]),
        }
        return small, list(space.basis.columns[: space.basis.width])

    def _load(self, saved: dict[str, Any], read: Callable[[int, np.ndarray], None]) -> None:
        space = self.space
        self.index, space.solver.solves = saved["index"], saved["solves"]
        self._spent, self._trusted, space.mix = saved["spent"], saved["trusted"], saved["mix"]
        space.ansatz.spread = saved["spread"]
        space.ansatz.set_units(saved["units"])
        space.allocate(len(space.mix))
        for number in range(len(space.mix)):
            read(number, space.basis.columns[number])
        space.basis.rotations = saved["rotations"]
        space.basis.measure_peak(space.mix)
        samples = saved["interval"]["samples"]
        residual = space.sample(Samples(**samples)) if samples else None
        self._interval = Interval.load(saved["interval"], self.method.gamma_in, residual)
        if saved["controller"]:
            self._controller = Controller(
                **saved["controller"] | {"steps": self.case.problem.steps}
            )
        self.last, *ahead = map(Step, saved["weights"], saved["estimates"].tolist())
        for step, learned in zip(ahead, saved["learned"]):
            step.learned = learned
        self._ahead.extend(ahead)
