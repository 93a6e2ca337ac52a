"""The tall matrix of an adaptive rank: one pass takes in a column, and a rare one compresses."""

import math

import numpy as np

from spin_hpc.rom.basis import Basis, inverse_root
from spin_hpc.rom.lspg import norm, padded
from spin_hpc.runtime.parallel import Comm
from spin_hpc.runtime.petsc import MPI, Vec

OBLIQUE = 30.0  # the most that unit columns may have to cancel, to give an orthonormal one


class AppendedBasis(Basis):
    """Its columns have unit length, but are orthogonal only after `compress`. All is collective.

    `scores` are the squared norms of the points' rows. They stand in for the leverage scores.
    """

    def __init__(self, comm: Comm, like: Vec, capacity: int) -> None:
        super().__init__(comm, like, capacity)
        self._fields = like.getBlockSize()
        self._scores, self._scored = np.zeros(self.columns.shape[1] // self._fields), (0, 0)

    def scores(self) -> np.ndarray:
        """Not collective. Summed column by column, so that a restart finds the same."""
        known = self._scored[1] if self._scored[0] == self.epoch else 0
        run = 2**14
        for at in range(0, len(self._scores), run):
            part = self._scores[at : at + run]
            if not known:
                part.fill(0)
            rows = slice(at * self._fields, (at + run) * self._fields)
            for column in self.columns[known : self.width, rows]:
                for field in range(self._fields):
                    part += np.square(column[field :: self._fields])
        self._scored = self.epoch, self.width
        return self._scores

    def append(self, frame: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """As `extend`. A column that is well off the others' span is kept as it is."""
        rank, (sums, unit) = self.width, self._products()
        size, along = math.sqrt(sums[rank]), sums[:rank] @ frame
        rho = math.sqrt(max(sums[rank] - along @ along, 0))
        rest = np.append(-frame @ along, size)
        if norm(rest) < OBLIQUE * rho:
            frame = np.column_stack([padded(frame), rest / rho])
            along, rho, self.width, self.changed = unit * along, unit * rho, rank + 1, True
        else:
            along, rho, frame = self.extend(frame, (sums, unit))
            size = rho / unit or 1.0
            frame[rank] *= size
        self.columns[rank] *= 1 / size
        return along, rho, frame

    def compress(self, mix: np.ndarray) -> np.ndarray:
        """W ← W mix. Returns the frame that makes it orthonormal again, as the pass measured it."""
        rank, small = mix.shape[1], mix.T.copy()
        gram = np.zeros((rank, rank))
        for rows in self.blocks:
            self.columns[:rank, rows] = block = small @ self.columns[: self.width, rows]
            gram += block @ block.T
        self.comm.Allreduce(MPI.IN_PLACE, gram)
        self._note_rotation(mix)
        return inverse_root(gram)
