"""The time loop of the static, baseline and SPIN models: Algorithm 1 of the paper."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from spin_hpc.errors import ProblemError, SolveError
from spin_hpc.rom.diagnostics import Diagnostics
from spin_hpc.rom.isvd import Update
from spin_hpc.rom.method import Method
from spin_hpc.rom.readout import Readout
from spin_hpc.rom.start import Saved, save, start
from spin_hpc.rom.track import Step, agree
from spin_hpc.rom.training import capacity
from spin_hpc.system import System


def _never() -> bool:
    return False


class ReducedModel:
    """Creating, closing, `check` and a step that `communicates` are collective.

    Between corrections a failure may be one rank's alone. All raise it at the next collective
    call. `saved` continues from what `save` returned. `last` is the step at `index`.
    """

    def __init__(self, system: System, method: Method, saved: Saved | None = None) -> None:
        self.system, self.method = system, method
        self.space, self.scheme, self.schedule, steps = start(system, method, saved)
        self.phases, self.last, self._ahead = self.space.phases, steps[0], deque(steps[1:])
        kept = saved[0] if saved else {}
        self.index, self._sum = kept.get("index", 0), kept.get("estimate_sum", 0.0)
        self.largest_rank = kept.get("largest_rank", self.rank)
        self._updates: list[Update] = []
        self.after_interval: Callable[[], None] = lambda: None  # it may be collective
        self._corrected_at = kept.get("corrected_at", 0)
        self._readout = system.outputs and Readout(self.space, system.outputs)

    def _take_interval(self, is_urgent: Callable[[], bool] = _never) -> list[Step]:
        """From one correction to the next. Nothing is returned of an interval that is rejected."""
        space, scheme, schedule = self.space, self.scheme, self.schedule
        self.system.refresh()
        plan, failure = schedule.propose(self.index, self.solves), None
        scheme.taken, scheme.nodes = [], []
        try:
            if plan.query:
                anchor = plan.query.ask(space, scheme)  # one full-order query
                update = space.absorb(anchor, plan.truncation)  # out-of-span iSVD
                plan.query.settle(space, scheme, update)  # transfer the state, and sample
                self._updates.append(update)
            schedule.begin()
            for coordinates in scheme.steps(plan.end):  # sampled LSPG steps
                if self.method.learns_in_span:
                    scheme.learn(coordinates)  # in-span iSVD
                if is_urgent():  # at the check that follows, all ranks take rank 0's steps
                    break
        except (SolveError, ProblemError) as error:
            if not plan.is_trial:
                raise
            failure = error
        if not schedule.keeps(plan, scheme, failure):
            space.undo(self._updates)
            return []
        space.is_open, self._length = False, plan.length
        self.after_interval()
        return scheme.taken

    def advance(self) -> None:
        """One step of an opaque system's own length. The clock's states are passed over."""
        time = self.scheme.time
        while self.scheme.time == time:
            self._take_interval()
            self.largest_rank = max(self.largest_rank, self.rank)
        self._updates = []

    def approach(self, is_urgent: Callable[[], bool] = _never) -> bool:
        """Work until the next step can be handed out. False if any rank `is_urgent` before."""
        may_stop = is_urgent is not _never and self.method.scheme == "adaptive"
        with np.errstate(all="ignore"):
            while not self._ahead:
                self._ahead.extend(self._take_interval(is_urgent if may_stop else _never))
                self.largest_rank = max(self.largest_rank, self.rank)
                if self._readout:
                    self._readout.refresh()
                is_between = may_stop and not (self._ahead or self.space.is_open)
                if is_between and self.system.comm.allreduce(is_urgent()):
                    return False
        return True

    def halt(self) -> list[Update]:
        """Between two outputs. The last may have left the basis, so the latest state stands in.

        Returns the updates since that output.
        """
        if self.method.scheme == "adaptive":
            self.last.weights = self.space.mix @ self.scheme.now.stepper.states[0]
        updates, self._updates = self._updates, []
        return updates

    def step(self) -> None:
        if not self._ahead:
            self.approach()
        if (failure := self._ahead[0].failure) and self.system.comm.size == 1:
            self.last.failure = failure
            raise failure
        self.last = self._ahead.popleft()
        self.index, self._sum = self.index + 1, self._sum + self.last.estimate
        if self._updates:
            self.last.updates, self._updates = self._updates, []
            self.last.length = self._length or self.index - self._corrected_at
            self._corrected_at = self.index

    def check(self) -> None:
        """Raise what any rank has held back."""
        agree(self.system.comm, self.last.failure)

    @property
    def solves(self) -> int:
        return self.space.solver.solves

    @property
    def linear_solves(self) -> int:
        return self.space.solver.linear_solves

    @property
    def reached(self) -> float:
        """The time up to which its steps stand."""
        taken = self.system.clock.time(self.index + len(self._ahead))
        return max(taken, self.scheme.time) if self.method.adapts_rank else taken

    @property
    def rank(self) -> int:
        return self.space.mix.shape[1]

    @property
    def estimate(self) -> float:
        """Of the run's error so far: a mean of the states' own, or a sum over the intervals."""
        return self._sum / (self.index + 1) if self.method.adapts_rank else self.last.estimate

    @property
    def communicates(self) -> bool:
        """Whether the next step is collective."""
        return not self._ahead and self.schedule.is_due(self.index)

    def close(self) -> None:
        self.space.close()

    def state(self, scratch: np.ndarray) -> np.ndarray:
        """This rank's values of the full state, built in `scratch`."""
        self.space.state(self.last.weights, scratch)
        return scratch

    def outputs(self) -> np.ndarray:
        """Collective if there are extremes among them, which need the state."""
        if not (self._readout and (outputs := self.system.outputs)):
            return np.zeros(0)
        time, layout = self.system.clock.time(self.index), self.system.layout
        values = outputs.finished(self._readout(self.last.weights), time)
        if not outputs.extremes:
            return values
        state = self.state(np.empty(self.system.initial.getLocalSize()))
        return np.append(values, outputs.peaks(state, layout))

    def new_diagnostics(self) -> Diagnostics:
        """For a model that has not stepped yet."""
        values = self.scheme.spectrum.merged.diagonal().copy()
        return Diagnostics(
            values, capacity(self.system, self.method) - self.method.spare, self.method.gamma_in
        )

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        """The small data, and this rank's part of the tall vectors."""
        steps = [self.last, *(step for step in self._ahead if not step.failure)]
        small, tall = save(self.space, self.scheme, self.schedule, steps)
        counts = {"index": self.index, "largest_rank": self.largest_rank}
        counts |= {"estimate_sum": self._sum, "corrected_at": self._corrected_at}
        return small | counts, tall
