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

    def restrict(self, modes: np.ndarray, offset: np.ndarray) -> np.ndarray:
        rows = self._equation.rows
        self._modes, self._offset = np.ascontiguousarray(modes), offset
        self._linear = rows.linear @ self._modes
        self._fixed_slopes = self._tidy(self._linear)
        return self._tidy(rows.mass @ self._modes)

    def rates(self, coordinates: np.ndarray, time: float) -> np.ndarray:
        return self._rates(coordinates, time, None)

    def linearise(self, coordinates: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        if not self._equation.functions:
            return self._rates(coordinates, time, None), self._fixed_slopes
        rates = self._rates(coordinates, time, self._slopes)
        if self._bounds:
            values = self._values(coordinates)
            is_inside = (self._bounds.low < values) & (values < self._bounds.high)
            self._slopes *= is_inside[self._jacobian.indices]
        return rates, self._fixed_slopes + self._tidy(self._jacobian @ self._modes)

    def blame(self, coordinates: np.ndarray, time: float) -> str | None:
        return self._equation.blame(self._values(coordinates), time)

    def instability(self) -> np.ndarray:
        """The growth of a level disturbance, at each row."""
        lumped = np.minimum(self._lumped, 0) if self._waves else self._lumped
        rates = lumped + self._jacobian @ np.ones(len(self.reads)) * self._scale
        return np.nan_to_num(rates)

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
