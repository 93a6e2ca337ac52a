"""What the parts of the time loop hand to each other, and how the ranks agree on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spin_hpc.errors import SolveError, SpinError
from spin_hpc.rom.isvd import Update
from spin_hpc.rom.method import Method
from spin_hpc.runtime.parallel import Comm


@dataclass
class Step:
    """A state for the caller, q_ref + D⁻¹ W `weights`."""

    weights: np.ndarray
    estimate: float  # of the error, summed over the run so far
    learned: np.ndarray | None = None  # the coordinates that the in-span update took
    updates: Sequence[Update] = ()  # the out-of-span updates within this step
    length: int = 0  # with `updates`, of the interval that they served, or of the one before
    failure: SpinError | None = None  # perhaps this rank's alone; it counts once the step is taken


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


def agree(comm: Comm, failure: SpinError | None, value: Any = None) -> Any:
    """Rank 0's value, so that round-off cannot split decisions; or any rank's failure, raised."""
    if comm.size > 1:
        failure, value = comm.allreduce((failure, value), op=lambda a, b: (a[0] or b[0], a[1]))
    if failure:
        raise failure
    return value


def diverged(method: Method, index: int, cause: object) -> SolveError:
    advice = "try --tol, a shorter --interval or more --samples"
    if not method.corrects:
        advice = "try a longer --train, or an adaptive model"
    elif method.preset == "paper":
        advice = "try --preset robust or a shorter --interval"
    return SolveError(f"diverged at step {index}: {cause}; {advice}")
