"""A `MatrixProblem` as a `Quadratic` equation."""

from typing import Any

import numpy as np

from spin_hpc.matrices.equation import Equation
from spin_hpc.matrices.operator import Halo
from spin_hpc.quadratic import Quadratic


class MatrixQuadratic(Quadratic):
    """Its inputs are the signal, and then the prescribed values. Its terms read those as given."""

    def __init__(
        self, equation: Equation, halo: Halo, is_algebraic: np.ndarray, multipliers: np.ndarray
    ) -> None:
        self._equation, self._halo, self._is_algebraic = equation, halo, is_algebraic
        self.multipliers = multipliers

    @property
    def mass(self) -> Any:
        return self._equation.rows.mass

    @property
    def linear(self) -> Any:
        return self._equation.rows.linear

    @property
    def loads(self) -> Any:
        return self._equation.rows.loads

    @property
    def shares(self) -> np.ndarray:
        return self._equation.rows.shares * ~self._is_algebraic

    def extended(self, block: np.ndarray) -> np.ndarray:
        if self._halo.comm.size == 1:
            return block
        return np.reshape(list(map(self._halo.extended, block)), (len(block), self.mass.shape[1]))

    def inputs(self, times: np.ndarray) -> np.ndarray:
        return np.array(list(map(self._equation.inputs.at, times.tolist())))

    def terms(self, values: np.ndarray) -> np.ndarray:
        return self._equation.terms_of(values)

    def slopes(self, values: np.ndarray) -> Any:
        return self._equation.term_slopes(values)

    def has_multipliers(self, marks: np.ndarray | None) -> bool:
        """Whether these unknowns of index 2 are among its own, as whole groups. Collective."""
        return marks is None or self._halo.comm.allreduce(
            bool(self.multipliers[marks].all()), op=min
        )

    def is_quadratic(self) -> bool:
        equation, marks = self._equation, self._halo.extended(1.0 * self.multipliers)
        time = equation.inputs.when(equation.inputs.clock.time(1))
        is_so = all(
            function.degree(time) <= 2
            and not term.scatter[self._is_algebraic].nnz
            and not any((abs(gather) @ marks).any() for gather in term.gathers)
            for function, term in zip(equation.functions, equation.rows.terms)
        )
        return self._halo.comm.allreduce(is_so, op=min)
