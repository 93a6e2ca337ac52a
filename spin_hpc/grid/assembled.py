"""The Jacobian as an AIJ matrix. Its pattern is built once, and its values are written in place."""

import numpy as np
import scipy.sparse

from spin_hpc.grid.residual import Residual, leaving
from spin_hpc.runtime.petsc import PETSc


class AssembledJacobian:
    def __init__(self, residual: Residual) -> None:
        self._coefficients, grid = residual.coefficients.reshape(-1), residual.grid
        fields = grid.geometry.fields
        sizes = (grid.local_points * fields, grid.geometry.points * fields)
        first = grid.comm.scan(sizes[0]) - sizes[0]
        columns, sources = _entries(residual)
        own = (columns >= first) & (columns < first + sizes[0])
        parts = [_compress(columns - first, sources, own)]
        if grid.comm.size > 1:
            parts.append(_compress(columns, sources, (columns >= 0) & ~own))
        self._sources = [sources for _, _, sources in parts]
        arrays = [(starts, columns, np.zeros(len(columns))) for starts, columns, _ in parts]
        self._values = [values for _, _, values in arrays]
        csr, comm = tuple(arrays) if len(arrays) > 1 else arrays[0], grid.dm.getComm()
        self.matrix = PETSc.Mat().createAIJWithArrays((sizes, sizes), csr, fields, comm)
        self.matrix.setBlockSize(fields)  # which that call drops

    def close(self) -> None:
        self.matrix.destroy()

    def update(self) -> None:
        for values, sources in zip(self._values, self._sources):
            np.take(self._coefficients, sources, out=values, mode="clip")
        self.matrix.assemble()


def _entries(residual: Residual) -> tuple[np.ndarray, np.ndarray]:
    """Per row, the global columns (-1 beyond a wall) and their places in the coefficients."""
    grid, geometry, halo = residual.grid, residual.grid.geometry, residual.halo
    offsets, fields = geometry.offsets, geometry.fields
    numbers = grid.dm.getLGMap().getIndices().reshape(*halo.shape, fields)
    whole = tuple(slice(0, n) for n in grid.block_shape)
    columns = np.stack([numbers[grid.shifted(whole, offset)] for offset in offsets], axis=-2)
    columns = columns.reshape(grid.local_points, len(offsets), fields)
    for slot, offset in enumerate(offsets):
        for field in range(fields):
            columns[grid.owned(geometry.natural(leaving(grid, field, offset)))[1], slot, field] = -1
    places = np.arange(residual.coefficients.size, dtype=PETSc.IntType)
    places = places.reshape(len(offsets), fields, fields, -1).transpose(3, 1, 0, 2)
    rows = grid.local_points * fields
    return np.repeat(columns, fields, axis=0).reshape(rows, -1), places.reshape(rows, -1)


def _compress(
    columns: np.ndarray, sources: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row starts, sorted columns and sources of the kept entries."""
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(PETSc.IntType)
    shape = (len(columns), max(1, int(columns.max()) + 1))
    pattern = scipy.sparse.csr_matrix((sources[kept], columns[kept], starts), shape=shape)
    pattern.sort_indices()
    return starts, pattern.indices.astype(PETSc.IntType), pattern.data.astype(np.intp)
