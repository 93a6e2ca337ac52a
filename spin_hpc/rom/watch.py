"""The schedule of an adaptive rank: it checks all rows, and hands over to the full model."""

import math
from dataclasses import replace
from typing import Any

from spin_hpc.errors import SpinError
from spin_hpc.rom.bdf import CHECKS, Bdf
from spin_hpc.rom.controller import MOST_SOLVES
from spin_hpc.rom.defects import Defect, FullStep
from spin_hpc.rom.given import Given
from spin_hpc.rom.growing import Point
from spin_hpc.rom.isvd import ByTolerance
from spin_hpc.rom.method import FINEST_MODE
from spin_hpc.rom.schedules import Plan
from spin_hpc.rom.track import agree

UNSEEN = 5.0  # a whole defect this many times the sampled one has escaped the samples
FORETOLD = 2.0  # the same at a forecast, where a known defect could hide a new one
STEADY = 6  # times the gap between looks, for one field whose equation never reads the time
PRICE, DEAR = 1.5, 6.0  # of a query, in the steps that the full model would take
CREDIT, RETRY = 16.0, 3.0  # in such steps: at most, and after a hand-over
MOST_OUTPUTS = 1000  # of a pass: they wait in memory, and a signal waits for them
LONGEST_WAIT = 512
RELEARNT = 8  # the last full-order steps of a hand-over, from which a wide basis grows again
GOLDEN = (5**0.5 - 1) / 2


class Watched:
    """Each pass of the loop ends with a look at all rows, and is taken back if that shows news.

    A query costs `credit`, and reduced steps earn what the full model would have spent on them.
    Without credit the full model takes `wait` steps.
    """

    def __init__(self, scheme: Bdf, saved: dict[str, Any] | None) -> None:
        self._scheme = scheme
        self.credit, self.wait, self.patience, self.passes = CREDIT, 0, 4, 0
        self.is_outgrown = False
        self.ahead: dict[str, Any] | None = None  # the forecast that stood in for the last look
        self._next: Defect | None = None
        self._given: Given | None = None
        self._unseen = 0.0
        vars(self).update(saved or {})

    def is_due(self, index: int) -> bool:
        return True

    def give(self, given: Given) -> None:
        """The next pass starts from this state."""
        self._given, self._next, self.ahead = given, None, None

    def propose(self, index: int, solves: int) -> Plan:
        scheme, clock = self._scheme, self._scheme.clock
        query: Defect | Given | None = None
        self.passes += 1
        prepared = self._next or Defect(Point(**self.ahead) if self.ahead else None)
        self._next = self.ahead = None
        # What is cut off the history is noise in a step's error, and a dormant field allows little.
        threshold = FINEST_MODE if scheme.now.budget.is_dormant else scheme.method.threshold
        truncation = ByTolerance(scheme.space.cap, scheme.method.gamma_out, threshold)
        if self._given:
            query, self._given = self._given, None
        elif scheme.now.is_over:
            if self.credit < 1 and not self.wait:
                self.wait, self.patience = self.patience, self._next_wait()
            # Even if this query is in vain and the full model does all the rest, stay in bounds.
            most = MOST_SOLVES * max(clock.steps, 10 * CREDIT)
            is_capped = solves + 1 + clock.steps - index > most
            if self.wait or (scheme.is_fixed and is_capped and index < clock.steps):
                self.wait, self.credit = max(self.wait - 1, 0), RETRY
                if scheme.space.is_lean and self.wait > RELEARNT:  # no pass is worth its time
                    truncation = replace(truncation, rank=scheme.now.stepper.highest + 2)
                return Plan(scheme.time, FullStep(), truncation, 1)
            self.credit, query = self.credit - self._price(), prepared
        elif self.is_outgrown:
            query = Defect(solves=False)
        # Uneven gaps, so that no periodic source can fall between all the looks.
        gap = (0.95 - 0.25 * (self.passes * GOLDEN % 1)) * clock.end / CHECKS
        gap = min(gap * (STEADY if self._is_steady() else 1), MOST_OUTPUTS * clock.dt)
        return Plan(scheme.time + gap, query, truncation, is_trial=True)

    def begin(self) -> None:
        """Note where the steps of this pass start."""
        self._start = self._scheme.now.copy()

    def keeps(self, plan: Plan, scheme: Bdf, failure: SpinError | None) -> bool:
        """Collective."""
        shared = scheme.now, scheme.taken, scheme.states, scheme.count
        scheme.now, scheme.taken, states, scheme.count = agree(
            scheme.space.system.comm, failure, shared
        )
        scheme.states, steps = [], scheme.now.budget.steps - self._start.budget.steps
        credit = min(self.credit + scheme.now.earned - self._start.earned, CREDIT)
        may_query = scheme.now.is_over and credit >= 1 and not self.wait
        if steps and not (may_query and self._sees_ahead(scheme)) and self._has_missed(scheme):
            self._next, scheme.now = Defect(scheme.now.last), self._start
            scheme.now.is_over = True
            return False
        for state in states:
            scheme.spectrum.learn(state)
        if isinstance(plan.query, Defect) and scheme.now.budget.is_dormant:
            credit = 0.0
        self.credit = credit
        if credit == CREDIT:
            self.patience = 4
        return True

    def save(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name[0] != "_"}

    def _next_wait(self) -> int:
        """Where each reduced step evaluates all rows, a try that fails has cost more."""
        space = self._scheme.space
        if space.system.is_opaque:
            return min((16 if self._price() == DEAR else 4) * self.patience, 8 * LONGEST_WAIT)
        return min((4 if space.is_lean else 2) * self.patience, LONGEST_WAIT)

    def _price(self) -> float:
        """More where the basis is full and errors stay, as in a wave: no query mends that."""
        scheme, budget = self._scheme, self._scheme.now.budget
        is_full = scheme.space.mix.shape[1] >= scheme.method.rank - 1 or self.patience > 4
        is_stuck = is_full and budget.is_coupled and not budget.fade and not scheme.is_fixed
        return DEAR if is_stuck else PRICE

    def _is_steady(self) -> bool:
        return self._scheme.space.is_steady and not self._scheme.now.budget.is_coupled

    def _sees_ahead(self, scheme: Bdf) -> bool:
        """Under steady conditions the next query's defect will do, if the samples foretold it."""
        query = Defect()
        if not (self._is_steady() and (point := query.look(scheme.space, scheme))):
            return False
        if query.seen and query.seen[1] <= FORETOLD * point.claimed:
            self._next, self.ahead = query, vars(point)
        return self._next is not None

    def _has_missed(self, scheme: Bdf) -> bool:
        space, point = scheme.space, scheme.now.last
        span = scheme.time - self._start.stepper.times[0]
        assert point is not None
        defect = space.defect(point, span, solve=False)
        self.is_outgrown = space.is_outgrown()
        space.is_steady = space.is_steady and space.system.is_autonomous()
        unseen = span * (defect - UNSEEN * point.claimed) / scheme.size(point.state)
        # An opaque system is looked at after every step, so what one step may hide adds up.
        is_adding = space.system.is_opaque and scheme.now.fresh > 1
        self._unseen = unseen + (max(0.0, self._unseen) if is_adding else 0.0)
        if self._unseen <= max(scheme.allowance(scheme.time), 1e-14):
            scheme.now.budget.outside += max(unseen, 0) * scheme.now.budget.coupling
            return False
        if math.isfinite(defect):
            space.watch_defect()
        return True
