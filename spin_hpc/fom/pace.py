"""Noticing that steps make no progress. It counts steps, not seconds, so runs can be repeated."""

import math

from spin_hpc.clock import Clock

WINDOW = 100  # steps
# Further steps, at the present pace: so many are slow if that lasts for so many windows.
MANY, LASTING = 3e5, 6
# So many are endless; and if each is rejected so often, they follow nothing.
ENDLESS, CHATTER = 1e8, 0.2
SLOW = "; a larger tol, a shorter run or a smoother equation would help"


class Pace:
    """It compares each window of steps with the one before, since a sharp start speeds up.

    `needed` are the steps up to the next breakpoint, by the last window.
    """

    def __init__(self, window: int = WINDOW) -> None:
        self._window, self._covered, self._streak = window, 0.0, 0
        self._first = 0.0  # the steps for each unit of time, when this streak began
        self._mark: tuple[float, int, int] | None = None
        self.needed, self.is_endless, self.is_stuck = 0.0, False, False
        self.is_in_doubt = False  # whether it may be stuck; that shows before it turns slow

    def __str__(self) -> str:
        return f"at this pace it needs {self.needed:.0e} more steps"

    def turns_slow(self, clock: Clock, time: float, steps: int, rejections: int = 0) -> bool:
        """After any number of steps. It is true once for each slow phase."""
        began, before, rejected = self._mark = self._mark or (time, steps, rejections)
        if steps < before + self._window:
            return False
        earlier, self._covered, self._mark = self._covered, time - began, (time, steps, rejections)
        end = min([clock.stop_after(time), *(one for one in clock.breakpoints if one > time)])
        pace = (steps - before) / (self._covered or 1e-99)
        self.needed = (end - time) * pace
        growth = math.inf if clock.stops_within(began, time) else self._covered / (earlier or 1e-99)
        self._first = self._first if self._streak else pace  # single windows differ by chance
        is_slow = (
            clock.last_breakpoint(time) <= began and self.needed > MANY and 3 * pace > self._first
        )
        self._streak = (self._streak + 1) * is_slow
        self.is_endless = growth < 3 and (clock.next_stop(time) - time) * pace > ENDLESS
        self.is_in_doubt = self.is_endless or self._streak == LASTING // 3
        self.is_stuck = self.is_endless and rejections - rejected > CHATTER * (steps - before)
        return self._streak == LASTING
