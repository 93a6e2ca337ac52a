"""When to query, how far to step, and whether to keep the steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spin_hpc.errors import SpinError
from spin_hpc.rom.fixed.controller import FULL_STEP, LONGEST, Controller
from spin_hpc.rom.fixed.euler import BackwardEuler
from spin_hpc.rom.fixed.queries import FullStep, Lookahead, Repeat
from spin_hpc.rom.isvd import Truncation
from spin_hpc.rom.method import Method
from spin_hpc.rom.model import agree
from spin_hpc.system import System


@dataclass(frozen=True)
class Plan:
    """One pass of the loop: a query if there is one, then reduced steps up to `end`."""

    end: int
    query: Any = None
    truncation: Any = None
    length: int = 0  # of the interval that the query serves
    is_trial: bool = False  # if so, a failure is for `keeps` to judge


class Fixed:
    """A correction every `interval` steps, or for the static model none. It never communicates."""

    def __init__(self, system: System, method: Method) -> None:
        self._system, self._method, self._steps = system, method, system.clock.steps
        self._truncation = Truncation(method.rank, method.gamma_out)
        self._early = int(method.query == "step")  # the paper corrects an interval's last step

    def is_due(self, index: int) -> bool:
        return self._method.corrects and (index + self._early) % self._method.interval == 0

    def propose(self, index: int, solves: int) -> Plan:
        """An interval's steps are taken together: the caller's work would chill the caches."""
        length, early = self._method.interval, self._early
        boundary = ((index + early) // length + 1) * length - early
        end = max(index + 1, min(boundary, self._steps, index + LONGEST))
        if not self.is_due(index):
            return Plan(end)
        query = Repeat() if early else self._lookahead(index, length)
        return Plan(end, query, self._truncation, length)

    def keeps(self, plan: Plan, scheme: BackwardEuler, failure: SpinError | None) -> bool:
        return True

    def rewind(self, spent: float) -> None:
        """To an earlier step, which had this estimate."""

    def save(self) -> dict[str, Any] | None:
        return None

    def _lookahead(self, index: int, length: int) -> Lookahead:
        reach, left = self._method.reach(length), self._steps - index
        return Lookahead(min(reach, left) if left > 0 else reach, self._method.query == "step")


class Controlled(Fixed):
    """Intervals as long as a tolerance allows, and full-order steps where none does."""

    def __init__(self, system: System, method: Method, saved: dict[str, Any] | None) -> None:
        super().__init__(system, method)
        # The first steps are full-order ones anyway, and they do the training.
        fresh = {"tol": method.tol, "wait": (method.train - 1) * (method.snapshots is None)}
        self._controller = Controller(**(saved or fresh) | {"steps": self._steps})

    def is_due(self, index: int) -> bool:
        return True

    def propose(self, index: int, solves: int) -> Plan:
        length, method = self._controller.propose(index, solves), self._method
        if length > FULL_STEP:
            query = self._lookahead(index, length)
            return Plan(index + length, query, self._truncation, length, is_trial=True)
        self._controller.note_full_step()
        gamma = 1.0 if index + 1 < method.train else method.gamma_out
        return Plan(index + 1, FullStep(), Truncation(method.rank, gamma), FULL_STEP)

    def keeps(self, plan: Plan, scheme: BackwardEuler, failure: SpinError | None) -> bool:
        """Collective. If the solution itself leads to a failure, a full-order step will meet it."""
        if not plan.is_trial:
            return True
        try:
            estimate = agree(self._system.comm, failure or scheme.failure, scheme.estimate())
        except SpinError:
            estimate = np.inf
        return self._controller.judge(plan.end - plan.length, plan.length, estimate)

    def rewind(self, spent: float) -> None:
        self._controller.spent = min(self._controller.spent, spent)

    def save(self) -> dict[str, Any]:
        return vars(self._controller)
