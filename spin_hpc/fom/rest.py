"""A state that has come to rest, in a run that goes far beyond.

Over a step of 1e16 of the fastest time scales, round-off in the rate adds up to the state itself,
and nothing restores a total that is conserved. So once only round-off moves it, it stays.
"""

from collections.abc import Callable

import numpy as np

from spin_hpc.runtime.layout import uniform_hash
from spin_hpc.system import System

ROUND_OFF, NUDGE = 1e-15, 1e-7
LONG, STILL = 1e-9, 1e-6  # of the state: the round-off of a step that counts; a change worth a look


class Rest:
    """`rate(values, time)` gives this rank's du/dt, with the lumped mass. All is collective."""

    def __init__(self, system: System, rate: Callable[[np.ndarray, float], np.ndarray]) -> None:
        self._system, self._norms, self._rate = system, system.layout.groups.norms, rate
        self._at_rest: np.ndarray | None = None  # the rate, once it is
        self._trend = self._noise = np.zeros(0)

    def __bool__(self) -> bool:
        return self._at_rest is not None

    def wake(self) -> None:
        self._at_rest, self._trend = None, np.zeros(0)

    def watch(self, state: np.ndarray, old: np.ndarray, time: float, h: float) -> bool:
        """After a step of the length h from the `old` state. Whether that has hardly changed."""
        changes, sizes = self._norms(state - old), self._norms(state)
        if not (changes <= STILL * sizes).all():
            self.wake()
            return False
        rate, draws = self._rate(state, time), uniform_hash(np.arange(len(state))) - 0.5
        nudged = self._rate(state * (1 + 4 * NUDGE * draws), time)
        self._noise = ROUND_OFF / NUDGE * self._norms(nudged - rate)
        if not ((changes <= h * self._noise).all() and (h * self._noise > LONG * sizes).any()):
            self.wake()
            return True
        # Differences of fluxes have no bias, so a drift that keeps its direction is a slow process.
        trend = np.sign(self._norms(state) - self._norms(old)) * self._system.is_unbiased
        self._trend = trend * (trend == self._trend) if self._trend.size else trend
        self._at_rest = None if self._trend.any() else rate
        return True

    def lasts(self, state: np.ndarray, time: float) -> bool:
        """Whether the equation is still the same at this time. If not, the rest has ended."""
        if self and not (self._norms(self._rate(state, time) - self._at_rest) <= self._noise).all():
            self.wake()
        return bool(self)
