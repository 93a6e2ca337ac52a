"""The matrices' `Rates`. Unless the mass is diagonal, each stage solves with it."""

from collections.abc import Sequence

import numpy as np

from spin_hpc.errors import InputError, ProblemError
from spin_hpc.matrices.equation import Equation
from spin_hpc.matrices.operator import Assembled, Halo
from spin_hpc.runtime.petsc import PETSc, Vec
from spin_hpc.system import Rates


class MatrixRates(Rates):
    """A prescribed unknown rests in its arrays: the other rows get its value as a load."""

    def __init__(self, equation: Equation, halo: Halo, like: Vec) -> None:
        self._equation, self._halo, rows = equation, halo, equation.rows
        self._is_held = np.isin(equation.own, equation.held)
        mass, diagonal = equation.aligned(rows.mass), rows.mass.diagonal()
        has_constraints = bool(((diagonal == 0) & ~self._is_held).any())
        is_driven = bool(mass[equation.into_held].any()) and not equation.inputs.are_held_steady
        if halo.comm.allreduce(has_constraints or is_driven):
            raise InputError(
                "the explicit model needs a mass without constraints, and a diagonal one beside "
                "prescribed values that change: use --models fom"
            )
        self._vectors = self._state, self._rate, self._solved = [like.duplicate() for _ in range(3)]
        self._diagonal, self._ksp = diagonal + self._is_held, None
        mass[equation.into_held] = 0
        if halo.comm.allreduce(np.count_nonzero(mass) > np.count_nonzero(diagonal)):
            own = rows.pattern.indices == np.repeat(equation.own, np.diff(rows.pattern.indptr))
            mass[own] = self._diagonal
            self._mass = Assembled(rows.pattern, halo)
            self._mass.fill(mass)
            self._ksp = PETSc.KSP().create(like.getComm())
            self._ksp.setOperators(self._mass.matrix)
            self._ksp.setType("bcgs")
            self._ksp.setTolerances(rtol=1e-10, atol=1e-300)

    def close(self) -> None:
        for owned in (*self._vectors, *([self._ksp, self._mass.matrix] if self._ksp else ())):
            owned.destroy()

    def zeros(self) -> np.ndarray:
        return np.zeros((1, 1, 1, self._halo.size))

    def impose(self, values: np.ndarray, time: float) -> None:
        padded = np.pad(values, (0, len(self._equation.reads) - len(values)))
        values[:] = self._equation.imposed(padded, time)[: len(values)]

    def stage(
        self,
        time: float,
        state: np.ndarray,
        others: Sequence[np.ndarray],
        weights: Sequence[float],
        target: np.ndarray,
    ) -> None:
        self._state.array[:], failure = state.ravel(), None
        self._values = self._halo.values(self._state)
        try:
            self._rate.array[:] = self._equation.rates(self._values, time) * ~self._is_held
        except ProblemError as error:  # the other ranks are waiting in the solve
            self._rate.array[:], failure = np.nan, error
        if self._ksp:
            self._ksp.solve(self._rate, self._solved)
            rate = self._solved.array_r * (1 if self._ksp.getConvergedReason() > 0 else np.nan)
        else:
            rate = self._rate.array_r / self._diagonal
        if failure:
            raise failure
        terms = zip(weights, (rate, state, *others))
        target[:] = sum(weight * term for weight, term in terms) if others else rate

    def blame(self, time: float, state: np.ndarray) -> str | None:
        return self._equation.blame(self._values, time)
