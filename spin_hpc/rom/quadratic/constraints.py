"""Making vectors meet the algebraic rows. All is collective."""

from collections.abc import Callable

import numpy as np
import scipy.sparse.csgraph

from spin_hpc.errors import SolveError
from spin_hpc.quadratic import Quadratic
from spin_hpc.runtime.compiled import product
from spin_hpc.runtime.parallel import Comm

MET, MOST_SOLVES = 1e-9, 5  # a residual, over its row's terms
Solve = Callable[[np.ndarray], np.ndarray]  # extended values without multipliers, for right sides


class Constraints:
    """`members` marks each group's values here. `tied` tells which groups share a constraint."""

    def __init__(self, comm: Comm, equation: Quadratic, members: np.ndarray) -> None:
        self._comm, self._members, self._is_own = comm, members, equation.shares == 0
        self._rows, self._loads = equation.linear[self._is_own], equation.loads[self._is_own]
        self._sums = abs(self._rows) @ equation.extended(members).T
        ties = comm.allreduce(1.0 * (self._sums > 0).T @ (self._sums > 0))
        parts = scipy.sparse.csgraph.connected_components(ties)[1]
        self.tied = parts[:, None] == parts

    def are_broken(self, block: np.ndarray, inputs: np.ndarray, slack: float) -> bool:
        return bool(self._residuals(block, inputs, slack)[1].any())

    def meet(self, block: np.ndarray, solve: Solve, inputs: np.ndarray | None = None) -> None:
        """Change these extended vectors, so that they do under their inputs, or else under none."""
        for _ in range(MOST_SOLVES):
            residuals, is_off = self._residuals(block, inputs)
            if not is_off.any():
                return
            sides = np.zeros((is_off.sum(), len(self._is_own)))
            sides[:, self._is_own] = residuals.T[is_off]
            block[is_off] += solve(sides)
        raise SolveError("no direction meets the constraints")

    def _residuals(
        self, block: np.ndarray, inputs: np.ndarray | None, slack: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """[row, vector], and which vectors have too large ones."""
        own = abs(block[:, : len(self._is_own)])
        peaks = np.array([(own * one).max(axis=1, initial=0) for one in self._members])
        peaks = (self.tied[..., None] * self._comm.allreduce(peaks, op=np.maximum)).max(axis=1)
        loads = 0.0 if inputs is None else self._loads @ inputs.T
        residuals = product(self._rows, block.T) + loads
        is_off = (abs(residuals) > slack * MET * (self._sums @ peaks + abs(loads))).any(axis=0)
        return residuals, self._comm.allreduce(is_off, op=np.logical_or)
