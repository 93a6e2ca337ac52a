"""The direct solver of 1-D problems: a LAPACK band on each rank, and a small interface system.

With A the rank's own band and B its coupling to the neighbours' nearest unknowns x_n,
x = A⁻¹ b - (A⁻¹ B) x_n. The first and last entries of this on all ranks form a small system
for x_n (the SPIKE algorithm). The periodic corners are one more such coupling.
"""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import lapack

from spin_hpc.grid.residual import Residual
from spin_hpc.runtime import compiled
from spin_hpc.runtime.petsc import PETSc, Vec

NEGLIGIBLE = 1e-8  # the columns of A⁻¹ B decay away from their end, and are cut off here
SHORT = 2048  # points; up to here one solve gives A⁻¹ b and A⁻¹ B together
KEPT = 0.5  # of the points; longer spikes of a tridiagonal matrix are not worth their memory
DENSE_INTERFACE = 200  # unknowns


class BandedJacobian:
    """The Python context of both the shell `Mat` and its `PC`."""

    def __init__(self, residual: Residual) -> None:
        self._residual, grid = residual, residual.grid
        self._comm, self._points = grid.comm, grid.local_points
        self._width, self._fields = grid.geometry.width, grid.geometry.fields
        self._reach = self._width * self._fields  # unknowns that a neighbour sees
        self._band = self._reach + self._fields - 1
        size = self._points * self._fields
        self._work = np.empty((3, size) if self._band == 1 else (size, 3 * self._band + 1))
        sizes = (size, grid.geometry.points * self._fields)
        self.matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=grid.dm.getComm())
        self.matrix.setUp()
        self._solved = -1  # the linearisation that the spikes, and the factors of a band, are of
        self._spikes: tuple[np.ndarray, ...] = ()

    def close(self) -> None:
        self.matrix.destroy()

    def update(self) -> None:
        self.matrix.assemble()

    def mult(self, matrix: Any, vector: Vec, out: Vec) -> None:
        self._residual.multiply(vector, out.array)

    def apply(self, pc: Any, rhs: Vec, solution: Vec) -> None:
        x, reach, points = solution.array, self._reach, self._points
        if points <= SHORT:
            columns = [rhs.array_r[:, None], self._coupling(0, points), self._coupling(1, points)]
            solved = self._solve(slice(0, points), np.asfortranarray(np.hstack(columns)))
            x[:], left, right = solved[:, 0], solved[:, 1 : 1 + reach], solved[:, 1 + reach :]
        else:
            left, right = self._solve_long(rhs.array_r[:, None], x[:, None])
        tips = np.zeros((2 * reach, 1 + 2 * reach))
        tips[:reach, 0], tips[reach:, 0] = x[:reach], x[-reach:]
        tips[:reach, 1 : 1 + reach], tips[reach:, 1 + reach :] = left[:reach], right[-reach:]
        if len(left) == len(x):
            tips[reach:, 1 : 1 + reach] = left[-reach:]
        if len(right) == len(x):
            tips[:reach, 1 + reach :] = right[:reach]
        before, after = self._interface(tips)
        x[: len(left)] -= left.dot(before)
        x[-len(right) :] -= right.dot(after)

    def _solve_long(self, rhs: np.ndarray, out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """out = A⁻¹ rhs. Returns A⁻¹ B for both ends."""
        is_new = self._solved != self._residual.linearisations
        # New spikes come first, as they use the same work space.
        left, right = (self._spike(0), self._spike(1)) if is_new else self._spikes
        if self._band == 1 or is_new:
            self._solve_into(slice(0, self._points), rhs, out)
        elif self._factors:
            (packed, pivots), out[:] = self._factors, rhs
            lapack.dgbtrs(packed, self._band, self._band, out, pivots, overwrite_b=1)
        else:
            out[:] = np.nan
        self._solved, self._spikes = -1, ()
        if self._band > 1 or len(left) + len(right) < KEPT * self._points:
            self._solved, self._spikes = self._residual.linearisations, (left, right)
        return left, right

    def _solve_into(self, part: slice, rhs: np.ndarray, out: np.ndarray) -> None:
        if compiled.library and self._band == 1:
            arrays = (*self._residual.coefficients[:, 0, 0, part], rhs, out, self._work)
            if compiled.library.tridiagonal(*(array.ctypes.data for array in arrays), len(out)):
                return
        out[:] = rhs
        self._solve(part, out)

    def _solve(self, part: slice, columns: np.ndarray) -> np.ndarray:
        """Solve in place with the diagonal block of these points; NaN if that is singular."""
        coefficients, size = self._residual.coefficients[..., part], len(columns)
        if self._band == 1 and size > 1:
            lower, diagonal, upper = work = self._work[:, :size]
            work[:] = coefficients[:, 0, 0]
            info = lapack.dgtsv(lower[1:], diagonal, upper[:-1], columns, 1, 1, 1, 1)[-1]
        else:
            packed = self._pack(coefficients)
            packed, pivots, _, info = lapack.dgbsv(self._band, self._band, packed, columns, 1, 1)
            self._factors = () if info else (packed, pivots)
        if info:
            columns[:] = np.nan
        return columns

    def _pack(self, coefficients: np.ndarray) -> np.ndarray:
        """LAPACK's band storage: entry (i, j) in row 2 band + i - j of column j."""
        points, fields, band = coefficients.shape[-1], self._fields, self._band
        packed = self._work[: points * fields] if band > 1 else np.empty((points, 4))
        packed[:] = 0
        for slot, row, column in np.ndindex(coefficients.shape[:3]):
            step = slot - self._width
            first, last = max(0, -step), points - max(0, step)
            if first < last:
                columns = slice((first + step) * fields + column, (last + step) * fields, fields)
                diagonal = 2 * band + row - column - step * fields
                packed[columns, diagonal] = coefficients[slot, row, column, first:last]
        return packed.T

    def _coupling(self, end: int, points: int) -> np.ndarray:
        """The rows of B for the `points` nearest to the left (0) or right (1) end."""
        width, fields, coefficients = self._width, self._fields, self._residual.coefficients
        block = np.zeros((width, fields, width, fields))
        for inner in range(width):
            for outer in range(inner + 1) if end else range(inner, width):
                point = inner - width if end else inner
                block[inner, :, outer] = coefficients[2 * width * end + outer - inner, ..., point]
        coupling = np.zeros((points * fields, self._reach), order="F")
        rows = slice(-self._reach, None) if end else slice(self._reach)
        coupling[rows] = block.reshape(self._reach, self._reach)
        return coupling

    def _spike(self, end: int) -> np.ndarray:
        """A⁻¹ B for one end, over as many points as it takes to decay."""
        # Under diffusion alone it falls by a factor e over sqrt(dt ν / h²) points.
        outward = self._residual.coefficients[self._width + 2 * end - 1, ..., -end].diagonal()
        length = np.sqrt(np.nan_to_num(abs(outward) / self._residual.weights).max())
        points = int(min(self._points, SHORT // 4 - 1.15 * np.log(NEGLIGIBLE) * length))
        while True:
            part = slice(self._points - points, self._points) if end else slice(0, points)
            coupling = self._coupling(end, points)
            self._solve_into(part, coupling, spike := np.empty_like(coupling))
            if points == self._points:
                return spike
            # Fields differ in their units, so each entry is measured against its own kind.
            profile = spike.reshape(points, self._fields, self._reach)[:: -1 if end else 1]
            near = abs(profile[:8]).max(axis=0)
            far = abs(profile[points * 15 // 16 :][:8]).max(axis=0)
            decay = (far / np.maximum(near, 1e-300)).max()
            if not decay > NEGLIGIBLE:
                return spike
            # Until the spike feels its own decay, the cut-off end makes it fall linearly.
            growth = 1.1 * np.log(NEGLIGIBLE) / np.log(decay) if decay < 0.02 else 6
            points = min(self._points, int(points * max(growth, 1.3)))

    def _interface(self, tips: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last unknowns of the rank before and the first of the rank after. Collective."""
        ranks, reach = self._comm.size, self._reach
        gathered = np.empty((ranks, *tips.shape))
        self._comm.Allgather(tips, gathered)
        size = 2 * reach * ranks
        unknowns = np.arange(size).reshape(ranks, 2 * reach)
        seen = np.hstack([unknowns[:, :reach] - reach, unknowns[:, reach:] + reach]) % size
        where = tuple(
            index.ravel() for index in np.broadcast_arrays(unknowns[..., None], seen[:, None])
        )
        entries, rhs = gathered[..., 1:].ravel(), gathered[..., 0].ravel()
        if not np.isfinite(gathered).all():
            solution = np.full(size, np.nan)
        elif size <= DENSE_INTERFACE:
            system = np.eye(size)
            system[where] += entries
            *_, solution, info = lapack.dgesv(system, rhs)
            solution = np.full(size, np.nan) if info else solution
        else:
            sparse = scipy.sparse.csc_matrix((entries, where), shape=(size, size))
            solution = scipy.sparse.linalg.spsolve(sparse + scipy.sparse.identity(size), rhs)
        neighbours = solution[seen[self._comm.rank]]
        return neighbours[:reach], neighbours[reach:]
