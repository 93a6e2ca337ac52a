"""The matrices' `Patch`: the sampled rows, with the few unknowns and points that they read."""

from typing import Any

import numpy as np

from spin_hpc.equations.bounds import Bounds
from spin_hpc.matrices.equation import Equation, Rows
from spin_hpc.matrices.partition import Numbering, compressed
from spin_hpc.system import Patch


class MatrixPatch(Patch):
    """The equation's rows lie in the order in which the ranks sent them; `order` undoes that."""

    def __init__(self, equation: Equation, order: np.ndarray, bounds: Bounds, waves: bool) -> None:
        self._equation, self._order, self._waves = equation, order, waves
        self._bounds = bounds.at(equation.labels)
        self.reads, self.own, rows = equation.reads, equation.own[order], equation.rows
        self.is_linear = not equation.functions
        self._slopes = np.zeros(rows.pattern.nnz)
        self._jacobian = equation.matrix(self._slopes)
        self.groups = equation.labels[self.own]
        self.is_constraint = (np.diff(rows.mass.indptr) == 0)[order]
        self.bounds = bounds.at(self.groups)
        self._weigh()
        self.scales(np.ones(len(equation.drives)), np.zeros(0))

    def _weigh(self) -> None:
        rows = self._equation.rows
        self._scale, self._alike = 1 / rows.shares, self._within_groups(rows.linear)
        self._lumped = self._alike @ np.ones(len(self.reads)) * self._scale

    def renew(self) -> None:
        summed = self._equation.summed
        self._equation.follow()
        if self._equation.summed is not summed:
            self._weigh()
            self.restrict(self._modes, self._offset)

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
        self._fixed_slopes = self._tidy(rows.linear @ self._modes)
        self.mass = self._tidy(rows.mass @ self._modes)
        self._level = self._tidy(rows.linear @ offset[:, None])[:, 0]
        loads, self._inputs = compressed(rows.loads)
        self._loads = self._tidy(loads.toarray())

    def rates(self, coordinates: np.ndarray, time: float) -> np.ndarray:
        return self._rates(coordinates[None], [time], None)[0]

    def defects(self, states: np.ndarray, rates: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._rates(states, times.tolist(), None) - rates @ self.mass.T

    def linearise(self, coordinates: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        rates = self._rates(coordinates[None], [time], self._slopes)[0]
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

    def _rates(self, states: np.ndarray, times: list[float], slopes: Any) -> np.ndarray:
        """A row for each state."""
        equation, rates = self._equation, states @ self._fixed_slopes.T + self._level
        if self._inputs.size:
            rates += (
                np.array([equation.inputs.at(one)[self._inputs] for one in times]) @ self._loads.T
            )
        if equation.functions:
            terms = np.zeros(rates.shape)
            for values, time, row in zip(self._values(states), times, terms):
                equation.add_terms(values, time, row, slopes)
            rates += (terms * self._scale)[:, self._order]
        return rates

    def _values(self, coordinates: np.ndarray) -> np.ndarray:
        """Of one state, or of each row."""
        values = coordinates @ self._modes.T + self._offset
        for row in np.atleast_2d(values) if self._bounds else ():
            self._bounds.clip(row)
        return values

    def _tidy(self, rows: np.ndarray) -> np.ndarray:
        return (rows * self._scale[:, None])[self._order]


def sampled_rows(
    whole: Equation, layout: Numbering, points: np.ndarray
) -> tuple[Equation, np.ndarray]:
    """The equation at these points on every rank, and the place of each one's row. Collective."""
    mine, local = layout.owned(points)
    used = np.unique((own := whole.rows.take(local)).pattern.indices)
    own = own.renumbered(whole.reads.__getitem__, layout.points)
    share = own, np.flatnonzero(mine), whole.reads[used], whole.labels[used]
    parts, *lists = zip(*layout.comm.allgather(share))
    rows, (sent, numbers, labels) = Rows.joined(parts), map(np.concatenate, lists)
    reads, first = np.unique(numbers, return_index=True)
    rows = rows.renumbered(reads.searchsorted, len(reads))
    columns = np.searchsorted(reads, points[sent])
    equation = Equation(
        rows, reads, labels[first], columns, whole.inputs, whole.functions, whole.weights
    )
    equation.drives = whole.drives
    return equation, np.argsort(sent)
