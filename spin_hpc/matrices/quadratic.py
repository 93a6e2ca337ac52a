"""A `MatrixProblem` as a `Quadratic` equation."""

from typing import Any

import numpy as np

from spin_hpc.matrices.equation import Equation
from spin_hpc.matrices.operator import Halo
from spin_hpc.matrices.weights import Weighed
from spin_hpc.quadratic import Quadratic

PENALTY = 1e-9  # of the run: a constraint that is met so fast is as good as exact


class MatrixQuadratic(Quadratic):
    """Its inputs are the signal, and then the prescribed values. Its terms read those as given."""

    def __init__(self, equation: Equation, halo: Halo, weighed: Weighed, bound: np.ndarray) -> None:
        """`bound` marks the unknowns of groups that have no mass. Collective."""
        self._equation, self._halo, self._is_algebraic = equation, halo, weighed.is_algebraic
        rows, size, marks = equation.rows, halo.size, halo.extended(1.0 * bound)
        # A penalty's time: a constraint's own term, over its multiplier's effect on the others.
        own = (entries := abs(rows.linear)) @ marks
        effects = entries @ halo.extended(np.where(weighed.is_algebraic, 0, own / abs(rows.shares)))
        is_slow = bound & (own > PENALTY * equation.inputs.clock.end * effects)
        is_slow &= ~np.isin(equation.own, equation.held)
        labels = equation.labels[:size]
        slow = halo.comm.allreduce(np.bincount(labels, is_slow, weighed.slopes.shape[1]))
        self.multipliers = bound & (slow == 0)[labels]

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
