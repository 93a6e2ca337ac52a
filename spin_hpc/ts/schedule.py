"""How far each TSStep goes. Nothing here communicates.

PETSc destroys the program's own type before SPIN's is made, so nothing tells whether that type
was adaptive. The first step, the step limit and the final time have to.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.ts import native

# PETSc's adaptive types take about ten steps for each decade from the first step to the final time
# (43 for the 4 of petsc4py's heat demo). A smaller limit cannot be meant as a safety cap.
PER_DECADE = 10
NEVER, PER_DECADE_TO_NEVER = 1e9, 100  # programs write such a final time when they mean none
MOST_MERGED = 100  # steps in a TSStep, under a cap: no other type would get further with one
SAME = 1e-9  # of a step, between two times
BACKWARDS = "SPIN needs a positive time step, and cannot integrate backwards"
BY_HAND = (
    "SPIN chooses the length of each TSStep. If the program counts on steps of {:g}, give "
    "-ts_adapt_type none; if it reads the time, -ts_adapt_type basic ends this warning"
)


@dataclass(frozen=True)
class Reach:
    """One TSStep. It ends with SPIN's first step, or else at `least`, and never beyond `most`."""

    least: float
    most: float
    longest: float  # of SPIN's steps
    count: float  # of them, at most
    goal: float  # where the solve is expected to end


def limits(ts: Any) -> tuple:
    """A change of these starts a new `Schedule`."""
    return ts.getMaxTime(), ts.getMaxSteps(), native.run_steps(ts), native.adapter(ts)


class Schedule:
    """That of one solve. `dt` is the time step that the program has given."""

    def __init__(self, ts: Any, dt: float) -> None:
        if not dt > 0:
            raise InputError(BACKWARDS)
        self.dt, self.limits = dt, limits(ts)
        last, most, each, adapter = self.limits
        now, self._first = ts.getTime(), ts.getStepNumber()
        steps = min(
            n - done if 0 < n - done < 2**31 - 1 - done else math.inf
            for n, done in ((most, self._first), (each, 0))
        )
        self._steps, self._meant = steps, now + steps * dt
        self._has_end = now < last < 1e300
        self._falls_short = self._has_end and self._meant < last - SAME * dt * steps
        self._is_tight = not self._falls_short and self._meant < last + dt
        self._is_guess = adapter == native.ADAPTER and self._falls_short
        self.is_fixed = adapter == "none" or (adapter == native.ADAPTER and last >= 1e300)
        if self._is_guess:
            needed = PER_DECADE_TO_NEVER if last >= NEVER else PER_DECADE
            self.is_fixed = steps < needed * math.log10((last - now) / dt)
        self.may_count_steps = adapter == native.ADAPTER and not self.is_fixed

    def reach(self, ts: Any, is_set: bool) -> Reach:
        """`is_set`: the program, or PETSc's event handler, has set the time step of this one."""
        now, dt, left = ts.getTime(), ts.getTimeStep(), self._left(ts.getStepNumber())
        if dt < -SAME * self.dt:
            raise InputError(f"{BACKWARDS}: at t = {now:.6g} it has been set to {dt:.3g}")
        last = ts.getMaxTime() if now < ts.getMaxTime() < 1e300 else math.inf
        outputs, (shortest, longest) = native.output_times(ts), ts.getStepLimits()
        later = outputs[
            np.searchsorted(outputs, now + SAME * min(dt, self.dt) + 4e-16 * abs(now)) :
        ]
        most, count = min([last, *later[:1]]), math.inf
        goal = min(last, now + max(left, 1) * self.dt) if self.is_fixed else last
        if self.is_fixed or (is_set and ts.getStepNumber() > self._first):
            least = most = most if most < now + dt * (1 + 1e3 * SAME) else now + dt
            return Reach(least, most, longest, count, goal)
        if self._has_end and left > 0 and (self._is_tight or 2 * left <= self._steps < math.inf):
            left = max(left - len(later), 1)  # each of those times may take one more
            shortest = max(shortest, min((last - now) / left, longest))
            count = MOST_MERGED if self._falls_short else count
        least = most if most <= now + shortest * (1 + SAME) else now + shortest
        return Reach(least, most, min(longest, dt) if is_set else longest, count, goal)

    def is_over(self, ts: Any) -> bool:
        """After a step, which the TS has not counted yet."""
        return self._left(ts.getStepNumber() + 1) <= 0 or ts.getTime() >= ts.getMaxTime()

    def doubt(self, ts: Any) -> str | None:
        """What the user must be told after a step: the solve ends early, or perhaps late."""
        time, last = ts.getTime(), ts.getMaxTime()
        steps = f"{self._steps:g} steps of {self.dt:g}"
        if self._is_guess and not self.is_fixed and time > self._meant:
            self._is_guess = False
            return (
                f"{steps} would end at t = {self._meant:.6g}. SPIN takes their number for a cap on "
                f"adaptive steps, and goes on to t = {last:.6g}; for fixed steps give "
                "-ts_adapt_type none"
            )
        if not (self._has_end and self.is_over(ts) and time < last):
            return None
        early = f"the solve ends at t = {time:.6g}, before its final time of {last:.6g}"
        if not self.is_fixed:
            return f"{early}: its {self._steps:g} steps are used up"
        hint = "; if their number is only a cap, give -ts_adapt_type basic"
        return f"{early}: SPIN has taken {steps}{hint}" if self._is_guess else None

    def _left(self, taken: int) -> float:
        return self._steps - (taken - self._first)
