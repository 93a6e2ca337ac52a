"""A linear equation's matrices in PETSc, and solves with σ M - A. All is collective.

A block of vectors is an array with a row for each, of this rank's values.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.errors import SolveError, closing_on_failure
from spin_hpc.fom.solver import blaming_options
from spin_hpc.linear import Linear
from spin_hpc.runtime.layout import Layout, uniform_hash
from spin_hpc.runtime.parallel import Comm
from spin_hpc.runtime.petsc import FOM, PETSc, default_options, reason_name, solve_block
from spin_hpc.system import System

DIRECT = ("lu", "cholesky", "redundant")


def random_block(layout: Layout, count: int) -> np.ndarray:
    """Entries of mean 0 and variance 1, which no partition changes."""
    numbers = count * layout.unknowns()
    return np.array([uniform_hash(numbers + at) - 0.5 for at in range(count)]) * 12**0.5


def square_matrix(rows: Any, comm: Any) -> Any:
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=comm)


class Pencil:
    """`squares` are the parts of M and A, and `loads` those of B.

    `symmetric` tells of each square whether it is so among the unknowns that are not held.
    """

    def __init__(self, system: System, linear: Linear) -> None:
        self.linear, self.comm, self._owned = linear, system.comm, ExitStack()
        self.petsc_comm, self.size = system.initial.getComm(), system.initial.getLocalSize()
        self.squares = [part for part in linear.parts if part.kind != "loads"]
        self.loads = [part for part in linear.parts if part.kind == "loads"]
        self._matrices = [self._own(part.matrix) for part in self.squares]
        self._velocities = None if linear.velocities is None else self._own(linear.velocities)
        self._source, self._target = self._matrices[0].createVecs()
        for vector in (self._source, self._target):
            self._owned.callback(vector.destroy)
        pair = random_block(system.layout, 2)
        self.symmetric = self._symmetries(pair * ~linear.held)
        self.is_wholly_symmetric = self._symmetries(pair)

    def close(self) -> None:
        self._owned.close()

    def images(self, block: np.ndarray, at: int, transposed: bool = False) -> np.ndarray:
        """The products with one of the `squares`."""
        return self._products(self._matrices[at], block, transposed)

    def swapped(self, block: np.ndarray, to_velocities: bool) -> np.ndarray:
        """A vibration's velocities in the places of its displacements, or the other way round."""
        return self._products(self._velocities, block, to_velocities)

    def times(
        self, kind: str, weights: np.ndarray, block: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """The products with M, A or B, under these weights of their parts."""
        total = np.zeros((len(block), self.size))
        for at, part in enumerate(self.squares):
            if part.kind == kind and weights[part.weight]:
                total += weights[part.weight] * self.images(block, at, transposed)
        for part in self.loads if kind == "loads" else ():
            total += (part.matrix @ (weights[part.weight] * block.T)).T
        return total

    def rows(self, kind: str, weights: np.ndarray) -> Any:
        """This rank's rows of M or A."""
        return summed(self.squares, kind, weights, (part.matrix for part in self.squares))

    def _own(self, rows: Any) -> Any:
        self._owned.callback((matrix := square_matrix(rows, self.petsc_comm)).destroy)
        return matrix

    def _products(self, matrix: Any, block: np.ndarray, transposed: bool) -> np.ndarray:
        found, multiply = np.empty(block.shape), matrix.multTranspose if transposed else matrix.mult
        for vector, product in zip(block, found):
            self._source.array[:] = vector
            multiply(self._source, self._target)
            product[:] = self._target.array_r
        return found

    def _symmetries(self, pair: np.ndarray) -> np.ndarray:
        terms = np.array([pair * self.images(pair, at)[::-1] for at in range(len(self.squares))])
        sums = np.array([(terms[:, 0] - terms[:, 1]).sum(axis=1), abs(terms).sum(axis=(1, 2))])
        gaps, sizes = self.comm.allreduce(sums)
        return abs(gaps) <= 1e-13 * sizes


class Shifted:
    """It solves with σ M - A, under these `weights` of the parts, to the relative `accuracy`.

    A complex σ is solved as a real system of twice the size. The user's -fom_ options apply.
    """

    def __init__(self, pencil: Pencil, weights: np.ndarray, shift: complex, accuracy: float):
        self.weights, self.shift, self._pencil, self._accuracy = weights, shift, pencil, accuracy
        self._owned, self._solvers = ExitStack(), dict[bool, Any]()
        mass, linear = (pencil.rows(kind, weights) for kind in ("mass", "linear"))
        self._is_symmetric = bool(pencil.is_wholly_symmetric.all()) and not shift.imag
        self._near: Shifted | None = None
        self._turn: complex = 1.0
        if shift.imag:
            # Rotated by half the shift's angle, its diagonal has no zeros: LU needs no pivots.
            self._turn = (abs(shift) / shift) ** 0.5
            pairs = ((mass, self._turn * shift), (linear, -self._turn))
            blocks = ((one, [[z.real, -z.imag], [z.imag, z.real]]) for one, z in pairs)
            self._rows = sum(scipy.sparse.kron(*pair, format="csr") for pair in blocks)
        else:
            self._rows = shift.real * mass - linear
        with closing_on_failure(self), blaming_options():
            self._solvers[False] = self._new_solver(False)

    def close(self) -> None:
        self._owned.close()

    @property
    def ksp(self) -> Any:
        return self._solvers[False]

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """With the matrix, or with its conjugate transpose. Raises `SolveError` if it cannot."""
        transposed = transposed and not self._is_symmetric
        sides = np.array(block, complex if self.shift.imag else float, order="C").view(float)
        if transposed and not self._is_factored and True not in self._solvers:
            with blaming_options():
                self._solvers[True] = self._new_solver(True)
        ksp = self._solvers[transposed and not self._is_factored]
        found = solved(ksp, sides, self._pencil.comm, transposed and self._is_factored)
        if not self.shift.imag:
            return found
        return found.view(complex) * (self._turn.conjugate() if transposed else self._turn)

    def _new_solver(self, transposed: bool) -> Any:
        pencil, matrix = self._pencil, square_matrix(self._rows, self._pencil.petsc_comm)
        ksp = PETSc.KSP().create(pencil.petsc_comm)
        for owned in (matrix, ksp):
            self._owned.callback(owned.destroy)
        if transposed:
            matrix.transpose()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._is_symmetric)
        ksp.setOptionsPrefix(FOM)
        ksp.setOperators(matrix)
        options = pencil.linear.configure(ksp, self.shift, self._is_symmetric)
        ksp.setTolerances(rtol=self._accuracy)
        self._is_factored = (
            options.get("pc_type") in DIRECT and options.get("ksp_type") == "preonly"
        )
        if self.shift.imag and not self._is_factored:
            return self._with_real_shift(ksp, transposed)
        with default_options(FOM, options):
            ksp.setFromOptions()
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
        return ksp

    def _with_real_shift(self, ksp: Any, transposed: bool) -> Any:
        """Iterations fail on the doubled system. But |σ| M - A preconditions each half of it."""
        if not self._near:
            self._near = Shifted(self._pencil, self.weights, abs(self.shift), 1e-2)
            self._owned.callback(self._near.close)
        near = self._near

        def apply(pc: Any, side: Any, out: Any) -> None:
            try:
                out.array[:] = near.solve(side.array_r.reshape(-1, 2).T, transposed).T.ravel()
            except SolveError:
                out.set(np.nan)

        ksp.setType("fgmres")
        ksp.setGMRESRestart(100)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(SimpleNamespace(apply=apply))
        return ksp


def solved(ksp: Any, sides: np.ndarray, comm: Comm, transposed: bool = False) -> np.ndarray:
    """For each row of this rank's values. Raises `SolveError` if it cannot."""
    units = comm.allreduce(abs(sides).max(axis=1, initial=0), op=np.maximum)
    units = np.where(units, units, 1)[:, None]  # PETSc's tolerances are for ordinary sizes
    with blaming_options():
        found, reason = solve_block(ksp, sides / units, transposed)
    if reason < 0 or not comm.allreduce(bool(np.isfinite(found).all()), op=min):
        cause = reason_name(PETSc.KSP.ConvergedReason, reason) if reason < 0 else "singular"
        raise SolveError(f"the linear solve failed ({cause})")
    return found * units


def summed(parts: Sequence[Any], kind: str, weights: np.ndarray, tables: Any) -> Any:
    """The matrix `kind`, from a table for each of the parts."""
    first, *rest = (weights[p.weight] * one for p, one in zip(parts, tables) if p.kind == kind)
    return sum(rest, first)
