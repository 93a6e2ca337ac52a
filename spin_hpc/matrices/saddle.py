"""Preconditioners that need to know which unknown is which: for saddle points, and by fields."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.runtime.petsc import PETSc, Vec, has_suitesparse

SOUND = 1e-6  # a solve's residual, over its row's terms


@dataclass(frozen=True, eq=False)
class Blocks:
    """Marks of this rank's unknowns: of each of the `fields`, and of those that have no mass."""

    fields: Mapping[str, np.ndarray]
    bound: np.ndarray
    names: tuple[str, str]  # of the others, and of those

    def split(self, pc: Any, in_two: bool) -> None:
        """For `fieldsplit`, whose options then have these names. Collective."""
        matrix = pc.getOperators()[0]
        first, comm = matrix.getOwnershipRange()[0], matrix.getComm()
        marks = dict(zip(self.names, (~self.bound, self.bound))) if in_two else self.fields
        pc.setType("fieldsplit")
        for name, own in marks.items():
            numbers = (first + np.flatnonzero(own)).astype(PETSc.IntType)
            pc.setFieldSplitIS((name, indices := PETSc.IS().createGeneral(numbers, comm=comm)))
            indices.destroy()


NO_BLOCKS = Blocks({}, np.zeros(0, bool), ("0", "1"))


class OrderedFactors:
    """LU without pivots, whose solves are several times faster than the packages'. A Python PC.

    Each `bound` unknown is eliminated after all that its row reads, so its pivot is that of a Schur
    complement. Each rank factors the whole matrix.
    """

    _factors: Any

    def __init__(self, bound: np.ndarray) -> None:
        self._bound, self._owned = bound, list[Any]()

    def setUp(self, pc: Any) -> None:
        matrix = pc.getOperators()[1]
        comm = matrix.getComm().tompi4py()
        starts, columns, values = matrix.getValuesCSR()
        values = np.concatenate(comm.allgather(values))
        if not self._owned:
            counts, columns, bound = (
                np.concatenate(comm.allgather(one))
                for one in (np.diff(starts), columns, self._bound)
            )
            self._make(
                scipy.sparse.csr_matrix((values, columns, np.append(0, counts.cumsum()))), bound
            )
            self._gather, self._whole = PETSc.Scatter.toAll(like := matrix.createVecRight())
            self._own = np.argsort(self._order)[slice(*like.getOwnershipRange())]
            self._owned += [self._gather, self._whole, like]
        np.take(values, self._sources, out=self._values)
        self._matrix.assemble()
        self._factors.setOperators(self._matrix)
        if not self._is_sound():
            self._owned.append(pivoted := PETSc.PC().create(PETSc.COMM_SELF))
            pivoted.setType("lu")
            pivoted.setFactorSolverType("umfpack" if has_suitesparse() else "petsc")
            pivoted.setOperators(self._matrix)
            self._factors = pivoted

    def apply(self, pc: Any, side: Vec, out: Vec) -> None:
        self._gather.scatter(side, self._whole)
        np.take(self._whole.array_r, self._order, out=self._side.array)
        self._factors.apply(self._side, self._solution)
        np.take(self._solution.array_r, self._own, out=out.array)

    def destroy(self, pc: Any) -> None:
        while self._owned:
            self._owned.pop().destroy()

    def _is_sound(self) -> bool:
        """Whether the factors are those of the matrix, but for round-off. Else it needs pivots."""
        if self._factors.getFactorSolverType() != "petsc" or not np.isfinite(self._values).all():
            return True
        side, rows = self._side.array, self._rows
        side[:] = rows @ np.cos(np.arange(len(side)))
        self._factors.apply(self._side, self._solution)
        found = self._solution.array_r
        return bool((abs(rows @ found - side) <= SOUND * (abs(rows) @ (1 + abs(found)))).all())

    def _make(self, rows: Any, bound: np.ndarray) -> None:
        plain = _sequential(rows)[0]
        orders = plain.getOrdering("amd" if has_suitesparse() else "nd")
        places = np.argsort(orders[0].getIndices()).astype(float)
        for owned in (plain, *orders):
            owned.destroy()
        reads = (rows[bound] != 0).multiply(np.where(bound, 0, places + 0.5)).tocsr()
        places[bound] = np.maximum(places[bound], reads.max(axis=1).toarray().ravel())
        self._order = order = np.argsort(places, kind="stable")
        rows = scipy.sparse.csr_matrix((np.arange(rows.nnz) + 1.0, rows.indices, rows.indptr))
        (rows := rows[order][:, order]).sort_indices()
        self._sources = rows.data.astype(np.intp) - 1
        self._matrix, self._values = _sequential(rows)
        self._rows, rows.data = rows, self._values
        self._solution, self._side = self._matrix.createVecs()
        self._factors = PETSc.PC().create(PETSc.COMM_SELF)
        self._factors.setType("lu")
        self._factors.setFactorOrdering("natural")
        self._factors.setFactorPivot(zeropivot=1e-200)
        self._owned += [self._matrix, self._solution, self._side, self._factors]


def schur_options(names: tuple[str, str], multigrid: Mapping[str, Any]) -> dict[str, Any]:
    """One cycle for each block. The complement is that of the first block's diagonal."""
    options = {"ksp_gmres_restart": 100, "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    options |= {
        "pc_fieldsplit_schur_fact_type": "upper",
        "pc_fieldsplit_schur_precondition": "selfp",
    }
    for name in names:
        inner = {"ksp_type": "preonly", **multigrid}
        options |= {f"fieldsplit_{name}_{key}": value for key, value in inner.items()}
    return options


def _sequential(rows: Any) -> tuple[Any, np.ndarray]:
    """A matrix on this rank alone, and the array of its values."""
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.copy()
    return PETSc.Mat().createAIJWithArrays(rows.shape, csr, comm=PETSc.COMM_SELF), csr[2]
