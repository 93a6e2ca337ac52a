"""The tall matrix of a reduced model: its rows are distributed like the state."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from spin_hpc.errors import SolveError
from spin_hpc.rom import kernels
from spin_hpc.rom.dense import padded
from spin_hpc.rom.isvd import leading_modes
from spin_hpc.runtime.parallel import Comm, field_norms
from spin_hpc.runtime.petsc import MPI, Vec, tall_matrix

BLOCK_VALUES = 36000  # of a block of rows, so that it stays in the second-level cache
ROUND_OFF = 1e-13  # of a snapshot; a smaller residual is no direction
SKEW = 264  # values between columns, or those of 2^n rows would share cache sets
REFRESH = 32  # rotations between measurements of the Gram matrix and the largest row


class Basis:
    """Stores W, of `width` columns, in a SLEPc `BV`. The basis is Φ = W mix for a small `mix`.

    `columns` is Wᵀ, on the same memory, for the fused kernels. The `BV` has more rows, of zeros.

    A correction appends one column and leaves the others alone, so the old basis survives until
    `rotate` makes the new one explicit. That is what lets a rejected interval start again.

    `lineage` tells a file writer what happened since `mark`: W[:, :k] = W_marked lineage, and
    the other columns are new. `peaks` bounds the squared norm of Φ's rows in each block.
    Within one `epoch`, columns are only appended.
    """

    def __init__(self, comm: Comm, like: Vec, capacity: int, reserved: int | None = None) -> None:
        """For `capacity` columns, of which only so many may be `reserved` at first."""
        self.comm, self._petsc_comm, self._capacity = comm, like.getComm(), capacity
        size, fields = like.getLocalSize(), like.getBlockSize()
        self.bv: Any = None
        self.columns = np.zeros((0, size))
        self.width = self.rotations = self.epoch = 0
        self.reserve(reserved or capacity)
        self.lineage, self.changed = np.zeros((0, 0)), True
        block = fields * max(
            256, BLOCK_VALUES // (min(capacity, kernels.WIDEST) * fields)
        )  # whole points
        self.blocks = [slice(at, min(at + block, size)) for at in range(0, size, block)]
        self.peaks = self._settled_peaks = np.zeros(len(self.blocks))

    def close(self) -> None:
        self.columns = np.zeros((0, self.columns.shape[1]))
        if self.bv is not None:
            self.bv.destroy()
        self.bv = None

    def reserve(self, count: int) -> None:
        """Have so many columns, within the capacity. A `BV` takes all its memory at once."""
        count, size = min(count, self._capacity), self.columns.shape[1]
        if count > len(self.columns):
            bv, columns = tall_matrix(self._petsc_comm, self.comm, size + -size % 8 + SKEW, count)
            columns[: self.width, :size] = self.columns[: self.width]
            self.close()
            self.bv, self.columns = bv, columns[:, :size]

    def mark(self) -> None:
        self.lineage, self.changed = np.eye(self.width), False

    def combine(self, coordinates: np.ndarray, out: np.ndarray) -> None:
        """out = W coordinates"""
        self.combine_all(coordinates[None], [out])

    def combine_all(self, coordinates: np.ndarray, targets: Sequence[np.ndarray]) -> None:
        """The same for each row and its target, in one pass."""
        kernels.multiply(self.columns[: self.width], coordinates, targets, self.blocks)

    def rotate(
        self,
        mix: np.ndarray,
        wanted: Sequence[tuple[np.ndarray, np.ndarray]] = (),
        refresh: bool = True,
    ) -> None:
        """W ← W mix in place, and in the same pass out = W c for each (c, out) that is `wanted`.

        Rounding wears down orthonormality over thousands of rotations. So now and then this is
        collective: it measures the Gram matrix, and folds the remedy into `mix`.
        """
        self.rotations += 1
        if refresh and self.rotations % REFRESH == 0:
            mix = mix @ inverse_root(self._gram(mix))
        small = np.vstack([mix.T, *(c for c, _ in wanted)])
        targets = [*self.columns[: mix.shape[1]], *(out for _, out in wanted)]
        kernels.multiply(self.columns[: self.width], small, targets, self.blocks)
        self._note_rotation(mix)

    def _note_rotation(self, mix: np.ndarray) -> None:
        known = self.lineage.shape[1]
        kept = np.argmax(np.append(mix[known:].any(axis=0), True))  # lie in the known columns
        self.lineage = self.lineage @ mix[:known, :kept]
        self.width, self.changed, self._settled_peaks = mix.shape[1], True, self.peaks
        self.epoch += 1

    def extend(
        self, frame: np.ndarray | None = None, measured: tuple[np.ndarray, float] | None = None
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """Split the snapshot y in the first free column as y = Φ w + ρ r̂. Collective.

        Φ is W, or W `frame`. Returns w, ρ and the matrix A with W A = [Φ, r̂]. Of the two
        Gram-Schmidt passes, the second subtraction is left to A. ρ is 0 for round-off.
        """
        rank = self.width
        both = self.columns[: rank + 1]
        first, unit = measured or self._products()
        old = np.eye(rank) if frame is None else frame
        along = first[:rank] @ old
        second, largest = kernels.deflate(both, old @ along, self.blocks)
        self.comm.Allreduce(MPI.IN_PLACE, second)
        again = second[:rank] @ old
        leftover = np.linalg.norm(again)
        rho = float(np.sqrt(max(second[rank] - leftover**2, 0.0)))
        frame = padded(old, 1, 1)
        if rho > max(ROUND_OFF * np.sqrt(first[rank]), leftover):
            frame[:, rank] = np.append(-old @ again, 1.0) / rho
            self.peaks = self.peaks + ((largest + leftover * np.sqrt(self.peaks)) / rho) ** 2
        else:
            rho = 0.0
        self.width, self.changed = rank + 1, True
        return unit * (along + again), unit * rho, frame

    def dot_column(self, number: int) -> np.ndarray:
        """Its products with the columns up to itself. Collective."""
        self.bv.setActiveColumns(0, number + 1)
        column = self.bv.getColumn(number)
        sums = np.array(self.bv.dotVec(column))
        self.bv.restoreColumn(number, column)
        return sums

    def _products(self) -> tuple[np.ndarray, float]:
        """Of the first free column with the others and itself, and the unit that it is now in."""
        column, sums, unit = self.columns[self.width], self.dot_column(self.width), 1.0
        if not 1e-200 < sums[-1] < 1e200:  # its squares would leave floating point
            unit = float(field_norms(self.comm, column, 1)[0]) or 1.0
            column /= unit
            sums = self.dot_column(self.width)
        if not np.isfinite(sums).all():
            raise SolveError("the full-order query gave NaN or infinity")
        return sums, unit

    def retract(self, rank: int) -> None:
        """Undo `extend`, if it got that far."""
        self.width, self.peaks, self.epoch = rank, self._settled_peaks, self.epoch + 1

    def narrowed(self, like: Vec, capacity: int) -> Basis:
        """This basis in storage for `capacity` columns. It replaces the old one."""
        if capacity >= len(self.columns):
            return self
        narrow = type(self)(self.comm, like, capacity)
        narrow.columns[: self.width], narrow.width = self.columns[: self.width], self.width
        narrow.measure_peak(np.eye(self.width))
        self.close()
        return narrow

    def pod(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """Replace the columns X by their leading left singular vectors Φ. Collective.

        Returns σ and the coordinates Φᵀ X. X = Q R by tall-skinny QR, of which only R is formed;
        a Gram matrix of X would lose the weak modes. X V Σ⁻¹ is then orthonormal to
        ε σ_1 / σ_r, which is close enough for one Cholesky step to finish.
        """
        triangle = np.zeros((0, self.width))
        stack = [_triangle(self.columns[: self.width, rows].T) for rows in self.blocks]
        triangle = self.comm.allreduce(
            _triangle(np.vstack([triangle, *stack])), op=lambda a, b: _triangle(np.vstack([a, b]))
        )
        right, values = self.comm.bcast(leading_modes(triangle.T, rank))
        self.lineage, self.rotations = self.lineage[:, :0], 0
        self.rotate(right / values)
        correction = inverse_root(self._gram(np.eye(self.width)))
        coordinates = np.linalg.solve(correction, values[:, None] * right.T)
        left, values = self.comm.bcast(leading_modes(coordinates, rank))
        self.rotate(correction @ left)
        if correction.size:
            self.peaks = self._settled_peaks = self.peaks * np.linalg.norm(correction, 2) ** 2
        return values, left.T @ coordinates

    def measure_peak(self, mix: np.ndarray) -> None:
        self._gram(mix, reduce=False)
        self._settled_peaks = self.peaks

    def _gram(self, mix: np.ndarray, reduce: bool = True) -> np.ndarray:
        """Φᵀ Φ; it also makes `peaks` exact."""
        gram, peaks = np.zeros((mix.shape[1],) * 2), []
        for rows in self.blocks:
            block = mix.T @ self.columns[: self.width, rows]
            gram += block @ block.T
            peaks.append(np.einsum("ij,ij->j", block, block).max())
        self.peaks = 1.1 * np.array(peaks)  # room for the remedy that the caller folds in
        if reduce:
            self.comm.Allreduce(MPI.IN_PLACE, gram)
        return gram


def _triangle(tall: np.ndarray) -> np.ndarray:
    if tall.size == 0:
        return tall[:0]
    packed = scipy.linalg.lapack.dgeqrf(tall)[0]
    return np.triu(packed[: min(tall.shape)])


def inverse_root(gram: np.ndarray) -> np.ndarray:
    """R⁻¹ for Rᵀ R = gram."""
    return np.linalg.inv(np.linalg.cholesky(gram).T) if gram.size else gram
