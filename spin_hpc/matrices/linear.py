"""A `MatrixProblem` as a `Linear` equation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.linear import KINDS, Linear, Part
from spin_hpc.matrices.assembly import scaled
from spin_hpc.matrices.equation import Equation
from spin_hpc.matrices.numbers import RATE
from spin_hpc.matrices.operator import Halo
from spin_hpc.matrices.solvers import Traits, choose_kept_solver
from spin_hpc.matrices.weights import Weighed, largest
from spin_hpc.runtime.parallel import together


class MatrixLinear(Linear):
    """Its inputs are the columns of B, and then those that set the prescribed values.

    Rows get the sign with which they decay. Creating it is collective.
    """

    def __init__(
        self, equation: Equation, halo: Halo, traits: Traits, weighed: Weighed, vibrates: bool
    ) -> None:
        self._equation, self._halo, self._traits, self._sides = equation, halo, traits, 1 + vibrates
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

    def configure(self, ksp: Any, shift: complex, is_symmetric: bool) -> dict[str, Any]:
        return choose_kept_solver(ksp, self._traits, shift, is_symmetric)

    def names(self, loads: Sequence[str], constant: str) -> list[str]:
        """Of the inputs. A vibration has two pairs for each that the user has prescribed."""
        inputs, names = self._equation.inputs, list(loads)
        held = self._sources[(self._sources >= inputs.loads)] - inputs.loads
        for pair, unknown in zip(inputs.groups[held], inputs.held[held]):
            number, is_rate = divmod(pair, self._sides)
            place = f"[{unknown % (self._halo.sizes[1] // self._sides)}]"
            name = f"prescribed{number + 1}" + place * bool(np.sum(inputs.groups[held] == pair) > 1)
            names.append(RATE.format(name) if is_rate else name)
        return names + [constant] * bool((self._sources < 0).any())

    def add_terms(self) -> bool:
        """Of terms that are linear and do not read the time. Whether they bring the constant."""
        with together(self._halo.comm):
            rest = np.zeros(len(self._equation.reads))
            level = self._equation.terms_of(rest[:, None])[:, 0]
            slopes = self._equation.term_slopes(rest)
        self.parts.append(self.placed(Part("linear", 0, slopes)))
        if not self._halo.comm.allreduce(bool(level.any()), op=max):
            return False
        count = self.input_count + (is_new := not (self._sources < 0).any())
        for part in self.parts:
            if part.kind == "loads":
                part.matrix.resize(len(level), count)
        level = np.outer(level * np.sign(self._equation.rows.shares), np.eye(count)[-1])
        self.parts.append(Part("loads", 0, scipy.sparse.csr_matrix(level)))
        return is_new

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
