"""The equations of one implicit step, and how near a state is to their root."""

import numpy as np

from spin_hpc.errors import ProblemError
from spin_hpc.runtime.petsc import Vec
from spin_hpc.system import Barrier, Operator, System

RESIDUAL = 1e-6  # of the state; above this, a small update may only mean a steep slope


class StepEquations:
    """R(q) = q - previous - dt f(q, time). All methods are collective.

    `error` is what the user's function raised on this rank at the last state evaluated.
    """

    def __init__(self, system: System, operator: Operator) -> None:
        self.system, self.operator = system, operator
        self.previous, self.time, self.dt = system.initial, 0.0, 0.0
        self.error: ProblemError | None = None

    def evaluate(self, state: Vec, rows: Vec, linearise: bool) -> None:
        """A user's exception becomes NaN, which stops PETSc on all ranks together."""
        self.error = None
        try:
            with np.errstate(all="ignore"):
                self.operator.evaluate(state, self.previous, self.time, self.dt, rows, linearise)
        except ProblemError as error:
            self.error, rows.array[:] = error, np.nan

    def norms(self, vector: Vec) -> np.ndarray:
        return self.system.layout.groups.norms(vector.array_r)

    def is_balanced(self, residual_norm: float, sizes: np.ndarray) -> bool:
        """Whether the residual is small, or as small as round-off on this grid lets it be."""
        allowed = RESIDUAL + 1e-14 * self.dt * self.system.coupling
        return bool(residual_norm <= allowed * (sizes * self.operator.weights).sum())

    def doubts(self, root: Vec, start: Vec, origin: Vec, is_evaluated: bool) -> list[Barrier]:
        with np.errstate(all="ignore"):
            found = self.operator.doubts(root, start, origin, self.time, self.dt, is_evaluated)
        return self.system.comm.allreduce(found)


class Settling:
    """Round-off bounds the residual from below on fine grids, so Newton is judged by its updates.

    `updates` holds, per iteration and field, their size relative to the state.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self.updates: list[np.ndarray] = []

    def is_reached(self, changes: np.ndarray, sizes: np.ndarray) -> bool:
        if not np.isfinite(changes.sum() + sizes.sum()):
            return False
        with np.errstate(all="ignore"):
            relative = changes / np.maximum(sizes, 1e-300)
            settled = relative <= self._tolerance
            if self.updates:
                # What is left after an update δ that shrank by the factor θ is about θ δ.
                shrink = relative / np.maximum(self.updates[-1], 1e-300)
                settled |= (shrink < 0.01) & (shrink * relative <= 1e-3 * self._tolerance)
                settled |= (shrink > 0.5) & (changes <= 1e-13 * sizes.max())  # a field of round-off
        self.updates.append(relative)
        return bool(settled.all())

    @property
    def has_wandered(self) -> bool:
        """Whether a large update was not much smaller than the one before: Newton was searching."""
        sizes = [update.max() for update in self.updates]
        return any(after > max(0.5 * before, 1e-3) for before, after in zip(sizes, sizes[1:]))
