"""The times of a run: its outputs, and those at which steps must stop."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spin_hpc.description import Description
from spin_hpc.equations.symbols import Scalar
from spin_hpc.equations.timeline import Timeline

SHORTEST = 2e-14  # step, of the time that has passed
NEAR = 16  # last digits of a breakpoint, within which the user's function may put it


@dataclass(frozen=True)
class Clock:
    """All times count from `t0`; only `absolute` and `stated` are the user's."""

    dt: float
    steps: int
    breakpoints: tuple[float, ...] = ()  # in order; the equation jumps at them
    t0: float = 0.0
    stated: tuple[float, ...] = ()  # the breakpoints and then the final time
    stops: tuple[float, ...] = ()  # in order; the equation is smooth there, but changes fast
    times: tuple[float, ...] = ()  # of the outputs, from 0 on, if they are not dt apart
    onset: float = 1e-10  # of the run: at first, steps may be as short as if this had passed

    @classmethod
    def of(
        cls, problem: Description, found: Timeline | None = None, times: Sequence[float] = ()
    ) -> Clock:
        """With what was `found` in its functions, and other output `times`: all the user's."""
        t0, last, found = problem.t0, problem.final_time, found or Timeline()
        jumps = _with_apart(
            problem.breakpoints, [one for one in found.jumps if t0 < one < last], t0, last
        )
        brief = sorted({*_with_apart(jumps, found.stops, t0, last)} - {*jumps})
        counted, stops, outputs = (
            tuple(one - t0 for one in some) for some in (jumps, brief, times)
        )
        steps = len(outputs) - 1 if outputs else problem.steps
        return cls(problem.dt, steps, counted, t0, (*jumps, last), stops, outputs)

    def until(self, time: float) -> Clock:
        """With its last output at this time."""
        times = (*(one for one in map(self.time, range(self.steps)) if one < time), time)
        return replace(self, steps=len(times) - 1, times=times)

    def with_jump(self, time: float | None) -> Clock:
        """With a breakpoint at exactly this time, in place of any within round-off of it."""
        if not time:
            return self
        pairs = zip(self.breakpoints, self.stated)
        apart = [pair for pair in pairs if abs(pair[0] - time) > NEAR * math.ulp(time + self.t0)]
        jumps, stated = zip(*sorted([*apart, (time, time + self.t0)]))
        return replace(self, breakpoints=jumps, stated=(*stated, self.stated[-1]))

    def absolute(self, time: Any) -> Any:
        """Round-off carries it neither across a breakpoint, nor past the end."""
        if not self.t0:
            return time
        if isinstance(time, Scalar):
            return Scalar(time.tracer, time.node, self.absolute(time.value))
        jumps, plain, shifted = self.breakpoints, float(time), time + self.t0
        at = bisect.bisect_left(jumps, plain)
        if at < len(jumps) and jumps[at] == plain:
            return self.stated[at]
        low = _beside(self.stated[at - 1], 1) if at else -math.inf
        high = _beside(self.stated[at], -1) if at < len(jumps) else math.inf
        return min(max(shifted, low), high, self.stated[-1] if plain <= self.end else high)

    def absolutes(self, times: np.ndarray) -> np.ndarray:
        """The same for many."""
        is_plain = not (self.t0 and self.breakpoints)
        if is_plain and not (self.t0 and times.size and times.max() > 0.999999 * self.end):
            return times + self.t0
        return np.array(list(map(self.absolute, times.tolist())))

    def outputs_by(self, time: float) -> int:
        """The number of the last output that is not after this time."""
        if self.times:
            return bisect.bisect_right(self.times, time) - 1
        near = round(time / self.dt)
        return near - (self.time(near) > time)

    def outputs_within(self, start: float, end: float) -> np.ndarray:
        """The times of those after the start, up to the end."""
        first, last = self.outputs_by(start) + 1, self.outputs_by(end)
        if self.times:
            return np.array(self.times[first : last + 1])
        times = np.arange(first, last + 1) * self.dt
        if first <= self.steps <= last:
            times[self.steps - first] = self.end
        return times

    def stops_between(self, start: float, end: float) -> list[float]:
        stops = self._all_stops
        return stops[bisect.bisect_right(stops, start) : bisect.bisect_left(stops, end)]

    @cached_property
    def end(self) -> float:
        return self.time(self.steps)

    @property
    def sight(self) -> float:
        """The time by which a field's change sets its scale. Uneven outputs each have their own."""
        return self.time(1) if self.times else self.end

    @property
    def stretches(self) -> list[float]:
        """The user's times: just after the start, at each breakpoint in the run, and at its end."""
        times = [*(time for time in self.breakpoints if 0 < time < self.end), self.end]
        first = max(self.t0 + 1e-9 * times[0], math.nextafter(self.t0, math.inf))
        return [first, *map(self.absolute, times)]

    def shortest(self, time: float) -> float:
        """The step at this time."""
        return SHORTEST * max(time, min(self.onset * self.end, self.next_stop(0.0), self.time(1)))

    def stop_after(self, time: float) -> float:
        """The final time; beyond it, where a caller may go on, the next state's."""
        if time < self.end or self.times:
            return self.end
        return self.time(math.floor(time / self.dt + 1e-9) + 1)

    def next_stop(self, time: float) -> float:
        """The next time that no step may pass."""
        ahead = bisect.bisect_right(self._all_stops, time)
        return min([self.stop_after(time), *self._all_stops[ahead : ahead + 1]])

    def stops_within(self, before: float, after: float) -> bool:
        stops = self._all_stops
        return bisect.bisect_left(stops, before) < bisect.bisect_right(stops, after)

    def last_breakpoint(self, time: float) -> float:
        """Up to this time; or the start."""
        passed = bisect.bisect_right(self.breakpoints, time)
        return max(self.breakpoints[passed - 1], 0.0) if passed else 0.0

    def before(self, time: float) -> float:
        """Where a step that ends at this time reads the equation: short of a breakpoint."""
        return _beside(time, -1) if time in self._jumps else time

    def after(self, time: float) -> float:
        return _beside(time, 1) if time in self._jumps else time

    def time(self, step: float) -> float:
        """At the last step, round-off does not carry the time past the end of a user's table."""
        if self.times:
            return self.times[round(step)] if step <= self.steps else math.inf
        time = step * self.dt
        if step != self.steps or step == 1:
            return time
        meant = float(f"{time:.12g}")
        return min(time, meant) if abs(meant - time) < 1e-15 * time else math.nextafter(time, 0)

    @cached_property
    def _all_stops(self) -> list[float]:
        return sorted(self.breakpoints + self.stops)

    @cached_property
    def _jumps(self) -> frozenset[float]:
        return frozenset(self.breakpoints)


def _beside(time: float, side: int) -> float:
    return time + side * NEAR * math.ulp(time)


def _with_apart(given: Sequence[float], more: Sequence[float], *ends: float) -> list[float]:
    """With those further times that are more than round-off away from all others."""
    kept = sorted([*given, *ends])
    for time in sorted(more):
        at = bisect.bisect_left(kept, time)
        gaps = [abs(time - one) for one in kept[max(at - 1, 0) : at + 1]]
        if min(gaps) >= NEAR * math.ulp(time) and time - ends[0] > 1e-28 * (ends[1] - ends[0]):
            kept.insert(at, time)
    return sorted({*given, *({*kept} - {*ends})})
