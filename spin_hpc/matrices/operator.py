"""The matrices' `Operator`. In one group the rows keep their shares of the mass, and so their
symmetry. In several, each row is divided by the size of its terms.
"""

from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.matrices.equation import Equation
from spin_hpc.matrices.solvers import Traits, choose_solver
from spin_hpc.runtime.parallel import Comm
from spin_hpc.runtime.petsc import PETSc, Vec
from spin_hpc.system import Barrier, Operator

DRIFT = 10.0  # of the groups' sizes against each other, after which the rows are weighed anew


class Halo:
    """`numbers` are PETSc's for the columns of this rank's rows. All is collective."""

    def __init__(self, like: Vec, numbers: np.ndarray, comm: Comm) -> None:
        self.numbers, self.comm, self.size = numbers, comm, like.getLocalSize()
        self.sizes, self.petsc_comm = like.getSizes(), like.getComm()
        ghosts = PETSc.IS().createGeneral(numbers[self.size :], comm=PETSc.COMM_SELF)
        self._ghosts = PETSc.Vec().createSeq(len(numbers) - self.size, comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(like, ghosts, self._ghosts, None)
        self._work = like.duplicate()
        ghosts.destroy()

    def close(self) -> None:
        self._scatter.destroy()
        self._ghosts.destroy()
        self._work.destroy()

    def values(self, vector: Vec) -> np.ndarray:
        """A new array, for all those columns."""
        if self.comm.size > 1:
            self._scatter.scatter(vector, self._ghosts)
        return np.concatenate([vector.array_r, self._ghosts.array_r])

    def extended(self, values: np.ndarray) -> np.ndarray:
        """The same for an array of this rank's own values."""
        self._work.array[:] = values
        return self.values(self._work)


class Assembled:
    """A PETSc matrix with this rank's `pattern`, whose values are written in place."""

    def __init__(self, pattern: Any, halo: Halo) -> None:
        rows = np.repeat(np.arange(halo.size), np.diff(pattern.indptr))
        is_own = pattern.indices < halo.size
        parts = [(is_own, pattern.indices), (~is_own, halo.numbers[pattern.indices])]
        self._parts, arrays = [], []
        for is_kept, columns in parts[: 1 + (halo.comm.size > 1)]:
            starts = np.cumsum(np.bincount(rows[is_kept] + 1, minlength=halo.size + 1))
            csr = np.flatnonzero(is_kept), columns[is_kept], starts
            part = scipy.sparse.csr_matrix(csr, shape=(halo.size, halo.sizes[1]))
            part.sort_indices()
            indices = (array.astype(PETSc.IntType) for array in (part.indptr, part.indices))
            arrays.append((*indices, np.zeros(part.nnz)))
            self._parts.append((part.data, arrays[-1][2]))
        given = tuple(arrays) if len(arrays) > 1 else arrays[0]
        self.matrix = PETSc.Mat().createAIJWithArrays((halo.sizes,) * 2, given, 1, halo.petsc_comm)

    def fill(self, values: np.ndarray) -> None:
        for sources, target in self._parts:
            np.take(values, sources, out=target, mode="clip")
        self.matrix.assemble()


class MatrixOperator(Operator):
    def __init__(self, equation: Equation, halo: Halo, traits: Traits, sums: np.ndarray) -> None:
        """`sums` are those of |∂f/∂u|, by row and group."""
        self._sums, self._sizes, self._factors = sums, np.zeros(0), np.ones(1)
        self._equation, self._halo, self._traits = equation, halo, traits
        self._assembled = Assembled(equation.rows.pattern, halo)
        self.matrix, self.weights = self._assembled.matrix, np.ones(1)
        self._align()
        self._slopes = np.zeros(len(self._mass)) if equation.functions else None
        self._step, self._is_step = (1.0, 1.0), False
        if traits.is_symmetric:
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

    def _align(self) -> None:
        equation, self._assembled_step = self._equation, (0.0, 0.0)
        self._mass, self._linear = map(equation.aligned, (equation.rows.mass, equation.rows.linear))
        self._mass[equation.into_held], self._summed = 0, equation.summed

    def evaluate(
        self, state: Vec, previous: Vec, time: float, h: float, rows: Vec, linearise: bool
    ) -> None:
        equation, self._is_step = self._equation, previous is not state
        self._values = values = self._halo.values(state)
        before = self._halo.values(previous) if self._is_step else None
        weight, out = self.weights[0] * self._factors, rows.array
        rates = equation.rates(values, time, self._slopes if linearise else None)
        np.multiply(rates, -h * weight, out=out)
        if before is not None:
            after = values if self.is_defect else equation.imposed(values, time)
            out += weight * (equation.rows.mass @ (after - before))
        if linearise:
            self._step = h, self.weights[0]

    def assemble(self) -> None:
        """An unchanged matrix is left alone, so that PETSc keeps its factors."""
        if self._summed is not self._equation.summed:
            self._align()
        if self._slopes is not None or self._step != self._assembled_step:
            h, weight = self._assembled_step = self._step
            values = self._linear if self._slopes is None else self._linear + self._slopes
            factors: Any = weight
            if self._sizes.size:
                factors = weight * np.repeat(
                    self._factors, np.diff(self._equation.rows.pattern.indptr)
                )
            self._assembled.fill(factors * self._mass - h * factors * values)

    def balance(self, sizes: np.ndarray, h: float, slack: float) -> bool:
        most = np.log(DRIFT) * (3 if self.is_factored else 1)  # pivots need less than iterations
        if self._sizes.size and np.ptp(np.log(sizes / self._sizes)) <= most:
            return False
        rows, self._sizes, self._assembled_step = self._equation.rows, sizes, (0.0, 0.0)
        terms = (
            abs(rows.shares) * self._equation.row_scales(sizes) * (np.diff(rows.mass.indptr) > 0)
        )
        self._factors = sizes.max() / (terms + h * self._sums @ sizes).clip(1e-200 * sizes.max())
        return True

    def add_mass(self, rate: Vec, rows: Vec) -> None:
        rows.array[:] += self._factors * (self._equation.rows.mass @ self._halo.values(rate))

    def unweigh(self, rows: np.ndarray) -> None:
        rows /= self.weights[0] * self._factors * self._equation.rows.shares

    def configure(self, ksp: Any, h: float) -> dict[str, Any]:
        options, self.costs = choose_solver(ksp, self._traits, h)
        self.is_factored = options.get("pc_type") in ("lu", "cholesky", "redundant", "python")
        return options

    def blame(self, time: float) -> str | None:
        return self._equation.blame(self._values, time)

    def doubts(
        self, root: Vec, start: Vec, origin: Vec, time: float, h: float, is_evaluated: bool
    ) -> list[Barrier]:
        equation = self._equation
        if not equation.functions:
            return []
        path = [self._halo.values(vector) for vector in (root, start, origin)]
        if self._is_step and equation.runs_away(path, time, h):  # a TS's control would notice
            return [(0, np.nan)]
        is_calm = is_evaluated and equation.is_calm()
        return [(0, np.nan)] * (not is_calm and equation.crosses_pole(path[0], path[1], time))
