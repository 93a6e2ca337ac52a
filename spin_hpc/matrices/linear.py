"""A `MatrixProblem` without terms as a `Linear` equation."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.linear import Linear, Part
from spin_hpc.matrices.assembly import scaled
from spin_hpc.matrices.equation import Equation
from spin_hpc.matrices.operator import Halo
from spin_hpc.matrices.solvers import Traits, choose_kept_solver
from spin_hpc.matrices.sums import KINDS
from spin_hpc.matrices.weights import Weighed, largest


class MatrixLinear(Linear):
    """Its inputs are the columns of B, and then those that set the prescribed values.

    Rows get the sign with which they decay. Creating it is collective.
    """

    def __init__(
        self, equation: Equation, halo: Halo, traits: Traits, weighed: Weighed, vibrates: bool
    ) -> None:
        self._equation, self._halo, self._traits = equation, halo, traits
        rows, inputs = equation.rows, equation.inputs
        self._spread, self._sources = inputs.independent()
        parts = rows.parts or [Part(kind, 0, getattr(rows, kind)) for kind in KINDS]
        self.parts = [self.placed(part) for part in parts]
        sums = abs(rows.linear) @ np.ones(len(equation.reads))
        self.held = weighed.is_algebraic & (sums <= 1.01 * abs(rows.linear.diagonal()))
        labels = equation.labels[equation.own]
        own = weighed.slopes[np.arange(halo.size), labels, None].clip(1e-200)
        self.couplings = largest(weighed.slopes / own, labels, halo.comm)
        if vibrates:
            is_displacement = equation.reads[: halo.size] < halo.sizes[1] // 2
            marks = scaled(rows.linear, is_displacement & ~self.held)
            marks.data[:] = 1
            self.velocities = self._numbered(marks)

    @property
    def weights(self) -> np.ndarray:
        return self._equation.weights.values

    @property
    def knots(self) -> np.ndarray:
        return self._equation.inputs.knots

    def inputs(self, times: np.ndarray) -> np.ndarray:
        return self._equation.inputs.over(times, self._sources)

    def configure(self, ksp: Any, h: float, is_symmetric: bool) -> dict[str, Any]:
        is_symmetric = is_symmetric and self._traits.is_dominant
        return choose_kept_solver(ksp, replace(self._traits, is_symmetric=is_symmetric), h)

    def placed(self, part: Part) -> Part:
        """From the equation's rows and columns to those of a `Linear` one."""
        signs = np.sign(self._equation.rows.shares)
        matrix = part.matrix if (signs > 0).all() else scaled(part.matrix, signs)
        if part.kind == "loads":
            return replace(part, matrix=(matrix @ self._spread).tocsr())
        return replace(part, matrix=self._numbered(matrix))

    def _numbered(self, matrix: Any) -> Any:
        csr = matrix.data.copy(), self._halo.numbers[matrix.indices], matrix.indptr.copy()
        return scipy.sparse.csr_matrix(csr, shape=self._halo.sizes)
