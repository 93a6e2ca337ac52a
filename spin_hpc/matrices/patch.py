"""The matrices' `Patch`: the sampled rows, with the few unknowns and points that they read."""

import numpy as np

from spin_hpc.equations.bounds import Bounds
from spin_hpc.matrices.equation import Equation
from spin_hpc.system import Patch


class MatrixPatch(Patch):
    """The equation's rows lie in the order in which the ranks sent them; `order` undoes that."""

    def __init__(self, equation: Equation, order: np.ndarray, bounds: Bounds, waves: bool) -> None:
        self._equation, self._order, self._bounds, self._waves = equation, order, bounds, waves
        self.reads, self.own, rows = equation.reads, equation.own[order], equation.rows
        self.is_linear = not equation.functions
        self._scale = 1 / rows.shares
        self._slopes = np.zeros(rows.pattern.nnz)
        self._jacobian, self._time = equation.matrix(self._slopes), np.nan
        self._lumped = rows.linear @ np.ones(len(self.reads)) * self._scale
        self.stiffness = float((abs(rows.linear) @ np.ones(len(self.reads)) * self._scale).max())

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
        (coordinates, rates), linear = self._linearised, self._equation.rows.linear
        values = self._values(coordinates)
        powers = values[:, None] ** np.arange(3)
        usual = 0.0 if self._waves else max(np.median(self._lumped), 0)
        excess = np.maximum(self._lumped - usual, 0)[:, None] * powers[self._equation.own]
        products = self._tidy(linear @ powers + self._jacobian @ powers) - excess[self._order]
        return rates, *products.T

    def crosses_pole(self, end: np.ndarray, start: np.ndarray, time: float) -> bool:
        equation = self._equation
        if not equation.functions:
            return False
        self.rates(end, time)
        return not equation.is_calm() and equation.crosses_pole(
            *map(self._values, (end, start)), time
        )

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
