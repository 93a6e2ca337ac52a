"""The damping of a Newton iteration that has gone astray, unknown by unknown. Pure NumPy.

One step length for all would not do: a thousand points may reach a kink or a pole in the same
time step, each at its own distance.
"""

from collections.abc import Sequence

import numpy as np

from spin_hpc.equations.bounds import Bounds

APPROACH = 0.01  # of the distance to a barrier that an update leaves
PATIENCE = 8  # updates in a row that may press against a barrier before it yields


class Damping:
    """Tables are [point, field]. A barrier is a field and a level; bounds never yield."""

    def __init__(
        self, start: np.ndarray, barriers: Sequence[tuple[int, float]], bounds: Bounds
    ) -> None:
        self._barriers, self._bounds = barriers, bounds
        self._factors, self._last = np.ones(start.shape), np.zeros(start.shape)
        self._pressed = np.zeros((len(barriers), len(start)), dtype=int)

    def trial(self, state: np.ndarray, update: np.ndarray, is_last: bool) -> np.ndarray:
        """The next iterate, in place of state - update."""
        swings = (update * np.sign(self._last) < 0) & (abs(update) > 0.5 * abs(self._last))
        self._factors = np.where(swings, 0.5 * self._factors, np.minimum(1, 1.5 * self._factors))
        self._last = update.copy()
        trial = state - (update if is_last else self._factors * update)
        for (field, level), pressed in zip(self._barriers, self._pressed):
            here, there = state[:, field], trial[:, field]
            crosses = ((here >= level) != (there >= level)) & (is_last | (pressed < PATIENCE))
            there[crosses] = level + APPROACH * (here[crosses] - level)
            pressed[:] = crosses * (pressed + 1)
        low, high = (
            one.reshape(-1, state.shape[1]) for one in (self._bounds.low, self._bounds.high)
        )
        for ends, outside in ((low, trial < low), (high, trial > high)) if self._bounds else ():
            trial = np.where(outside, ends + APPROACH * (state - ends), trial)
        return trial
