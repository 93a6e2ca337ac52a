"""The `Operator` of a TS: the user's function, and the user's KSP."""

import numpy as np

from spin_hpc.runtime.parallel import Comm, field_norms
from spin_hpc.runtime.petsc import Vec
from spin_hpc.system import Barrier, Operator
from spin_hpc.ts.equation import Equation
from spin_hpc.ts.survey import Survey

SOLVED = 0.1  # of the guess's residual; one Newton iteration that leaves more is no solve


class TsOperator(Operator):
    """R = h F(t, u, (u - previous) / h), over the rows' shares. The weights have no effect."""

    matrix, has_solver = None, True

    def __init__(self, equation: Equation, survey: Survey, fields: int, comm: Comm) -> None:
        self._equation, self._survey, self._comm = equation, survey, comm
        self.weights, self._scales = np.ones(fields), 1 / survey.shares
        self._work, self._h, self._first = np.empty(len(survey.shares)), 1.0, 0.0

    def evaluate(
        self, state: Vec, previous: Vec, time: float, h: float, rows: Vec, linearise: bool
    ) -> None:
        self._residual(state.array_r, previous.array_r, time, h, rows.array)
        if linearise:
            self._equation.mark(time, state.array_r, previous.array_r, h)
            self._h, self._first = h, self._norm(rows.array_r)

    def assemble(self) -> None:
        if np.isfinite(self._first):
            self._equation.linearise()

    def solve(self, rows: Vec, update: Vec) -> str | None:
        if not np.isfinite(self._first):
            return "the function is NaN or infinite"
        np.multiply(rows.array_r, self._survey.shares / self._h, out=self._work)
        return self._equation.solve(self._work, update.array)

    def unweigh(self, rows: np.ndarray) -> None:
        """They are in those units as they are."""

    def doubts(
        self, root: Vec, start: Vec, origin: Vec, time: float, h: float, is_evaluated: bool
    ) -> list[Barrier]:
        """The user's Jacobian may be inexact, and the user's KSP loose."""
        if is_evaluated:
            return []
        self._residual(root.array_r, start.array_r, time, h, rows := np.empty(len(self._work)))
        noise = 1e-14 * (1 + h * self._survey.stiffness) * self._norm(root.array_r)
        return [] if self._norm(rows) <= SOLVED * self._first + noise else [(0, np.nan)]

    def close(self) -> None:
        """All belongs to the equation."""

    def _residual(
        self, state: np.ndarray, previous: np.ndarray, time: float, h: float, out: np.ndarray
    ) -> None:
        rate = np.subtract(state, previous, out=self._work)
        rate /= h
        self._equation.residual(time, state, rate, out)
        out *= self._scales
        out *= h

    def _norm(self, values: np.ndarray) -> float:
        return float(field_norms(self._comm, values, 1)[0])
