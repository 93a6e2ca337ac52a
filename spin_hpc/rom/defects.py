"""The queries of an adaptive rank. All is collective; `queries.py` says what a query is."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from spin_hpc.errors import ProblemError, SolveError
from spin_hpc.fom.solver import failing_as
from spin_hpc.rom.bdf import Bdf
from spin_hpc.rom.dormant import FOLDS
from spin_hpc.rom.growing import GrowingSpace, Point
from spin_hpc.rom.isvd import Memory, Update
from spin_hpc.rom.lspg import norm

FAINT = 0.01  # of a query's direction; so small a state has yet to begin
WILD = 0.1  # of a forecast's defect; if the state at rest has less, the forecast has caused it
UNSTABLE = 2.0  # a direction that grows more than this within the query's step says nothing
USUAL = 0.8  # the quantile of the points' rates of growth that stands for them all
LONGEST = 1 / 55, 1 / 10  # full steps, of the horizon: if f reads the time, and if not


@dataclass
class Defect:
    """One linear solve for the defect of a forecast, or of a `point` that the samples missed."""

    point: Point | None = None
    solves: bool = True
    seen: tuple[float, float] | None = None  # the step and the norm of the defect that is at hand
    step: float = 0.0  # of the solve, if its size can be believed

    def look(self, space: GrowingSpace, scheme: Bdf) -> Point | None:
        """All that comes before the solve."""
        if not self.point:
            if not scheme.residual:
                scheme.resample()
            self.point, scheme.count = space.system.comm.bcast((scheme.forecast(), scheme.count))
        if (point := self.point) and not self.seen:
            h = space.rough.step_for(_reach(scheme, point), scheme.is_fixed)
            defect, state = space.defect(point, h, solve=True), scheme.now.stepper.states[0]
            if FAINT * h * defect > norm(state) > 0 and point.rate.any():
                # Either a source dwarfs the state, or the forecast is near a pole of the equation.
                resting = Point(point.time, state, 0 * state)
                if space.defect(resting, h, solve=False) < WILD * defect:
                    self.point = point = resting
                defect = space.defect(point, h, solve=True)
            self.seen = h, defect
        return point

    def ask(self, space: GrowingSpace, scheme: Bdf) -> Memory:
        point = self.look(space, scheme) if self.solves else None
        if not (point and self._solve(space, scheme, point)):
            space.skip()
        return memory(space, scheme, point.state if point else scheme.now.stepper.states[0])

    def settle(self, space: GrowingSpace, scheme: Bdf, update: Update) -> None:
        scheme.move(update, space.direction)
        residual, now, clock = scheme.resample(), scheme.now, scheme.clock
        state, left = now.stepper.states[0], max(clock.end - scheme.time, 0)
        if self.step and norm(state) < FAINT * (size := norm(space.direction)):
            now.floor = max(now.floor, size * min(1, clock.dt / self.step))
            now.floor_ends = scheme.time + max(clock.dt, self.step)
        time, rate = scheme.time or min(clock.dt, clock.end), 0.0
        with suppress(ProblemError):
            residual.begin_step(state, time, 1.0)
            leading = residual.growth(state)
            rates = residual.patch.instability() if state.size else np.zeros(1)
            rate = max(float(np.quantile(rates, USUAL)), 0.0)
            if not now.budget.is_coupled:  # else the leading modes say little
                rate = max(rate, leading)
            now.budget.note_growth(rate * left)
            rate = max(rate, float(rates.max()))  # a small part may come to rest on a level
        is_first = now.budget.queries <= 1 or now.budget.is_dormant
        seed = 0.0 if is_first else now.budget.current
        is_suspect, seed = space.system.comm.bcast((is_first or rate * left > FOLDS, seed))
        found = is_suspect and space.dormant(state, time, left, seed)
        if found:
            now.budget.note_dormant(found.departure, found.noise)
        now.is_over = now.budget.is_dormant = bool(found)

    def _solve(self, space: GrowingSpace, scheme: Bdf, point: Point) -> bool:
        clock, now = scheme.clock, scheme.now
        assert self.seen is not None
        reach, (h, defect) = _reach(scheme, point), self.seen
        for is_retry in (False, True):
            if is_retry:
                reach = h = reach / 8
                defect = space.defect(point, h, solve=True)
            if not 0 < defect < math.inf:
                space.rough.forget()
                return False
            if (found := space.solve_defect(h)) and (found[0] < UNSTABLE * h * defect or is_retry):
                size, decay, coupling = found
                is_amplified = size >= UNSTABLE * h * defect
                if is_amplified and now.budget.is_coupled:  # as a rough displacement's velocity is
                    coupling = size / (h * defect)
                if whole := norm(point.state):  # an error must decay faster than the state to fade
                    decay += min(point.state / whole @ point.rate / whole, 0)
                now.budget.measure(decay, coupling, clock.end - scheme.time, clock.end)
                now.reach, self.step = reach, h * (not is_amplified)
                return True
        return False


class FullStep:
    """A step of the same formula, solved in full. The basis takes in what the guess lacked."""

    def ask(self, space: GrowingSpace, scheme: Bdf) -> Memory:
        stepper, clock = scheme.now.stepper, scheme.clock
        # At a high order the guess is good and f is smooth, so one Newton iteration will do.
        # An opaque system checks that for itself.
        is_exact = scheme.is_fixed or (stepper.order <= 2 and not space.system.is_opaque)
        longest = min(clock.end * LONGEST[space.is_steady], scheme.longest)
        while True:
            self._trial = trial = stepper.propose(clock, longest)
            where = f"t = {clock.t0 + trial.time:.6g}"
            where = f"step {scheme.now.index + 1}" if scheme.is_fixed else where
            try:
                with failing_as(f"a full-order step failed at {where}", scheme.is_fixed):
                    space.step(trial.when, trial.base, trial.guess, trial.h, is_exact)
                break
            except (SolveError, ProblemError):
                if not stepper.shorten(trial, clock):
                    raise
        return memory(space, scheme, trial.guess)

    def settle(self, space: GrowingSpace, scheme: Bdf, update: Update) -> None:
        now, clock, trial = scheme.now, scheme.clock, self._trial
        scheme.close_interval(trial.guess)
        now.budget.outside += space.take_trimmed()
        now.stride = min(now.stride, 2 * trial.length)
        now.budget.forget()
        scheme.move(update, 0 * space.direction)
        stepper, count = now.stepper, len(trial.weights)
        trial.base = trial.weights @ stepper.states[:count]
        trial.guess = (
            stepper.propose(clock, trial.length).guess
            if scheme.is_fixed
            else stepper.at(trial.time, count + 1)
        )
        state = trial.guess + space.direction
        allowed = now.budget.for_step(trial.length, clock.end, is_full=True) * scheme.size(state)
        made = norm(stepper.error(trial, state)) / scheme.size(state)
        if stepper.judge(trial, state, allowed, clock):
            now.budget.outside += made
            scheme.accept(trial, state, stepper.errors[0], 0.0)
            if scheme.method.learns_in_span:
                scheme.learn(state)
        now.is_over = True


def _reach(scheme: Bdf, point: Point) -> float:
    return max(point.time - scheme.time, 1e-14 * scheme.clock.end)


def memory(space: GrowingSpace, scheme: Bdf, state: np.ndarray) -> Memory:
    """What the basis is to hold, after the fields' scales are fitted to the query."""
    if (matrix := space.renew()) is not None:
        scheme.transform(matrix)
        state = matrix @ state
    return Memory(scheme.spectrum.factor(), scheme.now.stepper.states, state)
