"""Where an interval starts, and what is said if it fails."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spin_hpc.errors import SolveError
from spin_hpc.rom.isvd import Update
from spin_hpc.rom.method import Method


@dataclass
class Anchor:
    """Where an interval starts, in the coordinates of the current basis."""

    index: int
    factor: np.ndarray  # of the covariance
    state: np.ndarray
    older: np.ndarray  # the state one step before
    spent: float = 0.0  # the estimate so far
    lost: float = 0.0  # the norm of what the state lost when it was projected

    def ahead(self, steps: float) -> np.ndarray:
        return self.state + steps * (self.state - self.older)

    def transform(self, matrix: np.ndarray) -> None:
        self.factor, self.state, self.older = (
            matrix @ entry for entry in (self.factor, self.state, self.older)
        )

    def moved(self, update: Update, snapshot: np.ndarray | None = None) -> Anchor:
        """In the updated basis; with `snapshot`, one step on, at that state."""
        factor, (state, lost) = np.diag(update.singular_values), update.transfer(self.state)
        if snapshot is None:
            older = update.transfer(self.older)[0]
            return Anchor(self.index, factor, state, older, self.spent, self.lost + lost)
        new, lost = update.transfer(snapshot)
        return Anchor(self.index + 1, factor, new, state, self.spent, lost)


def diverged(method: Method, index: int, cause: object) -> SolveError:
    advice = "try --tol, a shorter --interval or more --samples"
    if not method.corrects:
        advice = "try a longer --train, or an adaptive model"
    elif method.preset == "paper":
        advice = "try --preset robust or a shorter --interval"
    return SolveError(f"diverged at step {index}: {cause}; {advice}")
