"""The matrices' `Patch`: the sampled rows, with the few unknowns and points that they read."""

from typing import Any

import numpy as np

from spin_hpc.equations.bounds import Bounds
from spin_hpc.matrices.equation import Equation
from spin_hpc.system import Patch


class MatrixPatch(Patch):
    """The equation's rows lie in the order in which the ranks sent them; `order` undoes that."""

    def __init__(self, equation: Equation, order: np.ndarray, bounds: Bounds, waves: bool) -> None:
        self._equation, self._order, self._waves = equation, order, waves
        self._bounds = bounds.at(equation.labels)
        self.reads, self.own, rows = equation.reads, equation.own[order], equation.rows
        self.is_linear = not equation.functions
        self._scale = 1 / rows.shares
        self._slopes = np.zeros(rows.pattern.nnz)
        self._jacobian, self._time = equation.matrix(self._slopes), np.nan
        self.groups = equation.labels[self.own]
        self.is_constraint = (np.diff(rows.mass.indptr) == 0)[order]
        self.bounds = bounds.at(self.groups)
        self._alike = self._within_groups(rows.linear)
        self._lumped = self._alike @ np.ones(len(self.reads)) * self._scale
        self.scales(np.ones(len(equation.drives)), np.zeros(0))

    def scales(self, units: np.ndarray, own: np.ndarray) -> np.ndarray:
        rows = self._equation.rows
        scales, terms = (
            self._equation.row_scales(units),
            abs(rows.linear) @ units[self._equation.labels],
        )
        self.stiffness = float((terms * abs(self._scale) / scales).max())
        return scales[self._order]

    def restrict(self, modes: np.ndarray, offset: np.ndarray) -> None:
        rows = self._equation.rows
        self._modes, self._offset = np.ascontiguousarray(modes), offset
        self._linear = rows.linear @ self._modes
        self._fixed_slopes = self._tidy(self._linear)
        self.mass = self._tidy(rows.mass @ self._modes)

    def rates(self, coordinates: np.ndarray, time: float) -> np.ndarray:
        return self._rates(coordinates, time, None)

    def linearise(self, coordinates: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        rates = self._rates(coordinates, time, self._slopes)
        self._linearised = coordinates, rates
        if not self._equation.functions:
            return rates, self._fixed_slopes
        if self._bounds:
            values = self._values(coordinates)
            is_inside = (self._bounds.low < values) & (values < self._bounds.high)
            self._slopes *= is_inside[self._jacobian.indices]
        return rates, self._fixed_slopes + self._tidy(self._jacobian @ self._modes)

    def blame(self, coordinates: np.ndarray, time: float) -> str | None:
        return self._equation.blame(self._values(coordinates), time)

    def responses(self) -> tuple[np.ndarray, ...]:
        """A positive row sum of A counts only if most rows share it, unlike a boundary's."""
        (coordinates, rates), equation = self._linearised, self._equation
        powers, usual = self._values(coordinates)[:, None] ** np.arange(3), 0 * self._lumped
        for group in () if self._waves else np.unique(equation.labels[equation.own]):
            is_member = equation.labels[equation.own] == group
            usual[is_member] = max(np.median(self._lumped[is_member]), 0)
        excess = np.maximum(self._lumped - usual, 0)[:, None] * powers[equation.own]
        products = self._alike @ powers + self._within_groups(self._jacobian) @ powers
        products = (self._tidy(products) - excess[self._order]).T
        return rates, *(products * ~self.is_constraint)

    def _within_groups(self, matrix: Any) -> Any:
        """Slopes between groups have the ratio of their units, and so are no rates."""
        if len(self._equation.drives) == 1:
            return matrix
        labels, matrix = self._equation.labels, matrix.copy()
        own = np.repeat(labels[self._equation.own], np.diff(matrix.indptr))
        matrix.data *= labels[matrix.indices] == own
        return matrix

    def leaps(self, states: np.ndarray, time: float) -> bool:
        equation = self._equation
        if not equation.functions:
            return False
        if equation.leaps(map(self._values, states)):
            return True
        self.rates(states[-1], time)
        if equation.is_calm():
            return False
        return equation.crosses_pole(self._values(states[-1]), self._values(states[0]), time)

    def is_in_doubt(self, path: tuple[np.ndarray, ...], time: float, h: float, usual: bool) -> bool:
        equation = self._equation
        if not equation.functions or (usual and equation.is_calm()):
            return False
        values = list(map(self._values, path))
        is_unstable = not usual and equation.runs_away(values, time, h)
        return is_unstable or equation.crosses_pole(values[0], values[1], time)

    def _rates(self, coordinates: np.ndarray, time: float, slopes: np.ndarray | None) -> np.ndarray:
        equation, rows = self._equation, self._equation.rows
        if time != self._time:
            self._forced = rows.loads @ equation.inputs.at(time) + rows.linear @ self._offset
            self._time = time
        rates = self._linear @ coordinates + self._forced
        if equation.functions:
            equation.add_terms(self._values(coordinates), time, rates, slopes)
        return (rates * self._scale)[self._order]

    def _values(self, coordinates: np.ndarray) -> np.ndarray:
        values = self._modes @ coordinates + self._offset
        self._bounds.clip(values)
        return values

    def _tidy(self, rows: np.ndarray) -> np.ndarray:
        return (rows * self._scale[:, None])[self._order]
