"""Leaving out as much of a table's noise as the model cannot feel within the tolerance.

Steps that follow every sample of a measurement cost a hundred times more than those on a smooth
curve. But a model with inertia answers only to the noise's running mean. So a least-squares spline
stands in for the noisy stretches, with the fewest knots at which a small model of the response
finds the difference negligible.
"""

import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from spin_hpc.equations.tables import BRIEF

DEGREE = 5  # as smooth as the steps' highest order needs
FEWEST = 2  # rows between two knots
LOOKS = 100  # times at which the responses are compared
FOLDS = 5.0  # a small model that grows by more e-folds in the run is not believed


@dataclass(frozen=True)
class Response:
    """dx/dt = `matrix` x + `size` e₁ w, whose |x| is about the norm of the state that w drives."""

    matrix: np.ndarray
    size: float

    def norms(self, inputs: np.ndarray, step: float) -> np.ndarray:
        """At the end of each row of `inputs`, whose values hold for one `step` each."""
        count, length = len(self.matrix), inputs.shape[1]
        whole = np.zeros((count + 1, count + 1))
        whole[:count, :count], whole[0, count] = self.matrix, self.size
        whole = scipy.linalg.expm(step * whole)
        kernel, power = whole[:count, count:], whole[:count, :count]
        while kernel.shape[1] < length:  # a power of two
            kernel, power = np.hstack([power @ kernel, kernel]), power @ power
        state, norms = np.zeros(count), []
        for push in inputs @ kernel.T:
            state = power @ state + push
            norms.append(np.linalg.norm(state))
        return np.array(norms)


def arnoldi(
    product: Callable[[np.ndarray], np.ndarray], load: np.ndarray, comm: Any, horizon: float
) -> Response:
    """From 30 products with the Jacobian. It misses slow modes, and so overrates the noise."""
    size, most = float(np.sqrt(comm.allreduce(load @ load))), 30
    vectors, matrix = [load / (size or 1)], np.zeros((most + 1, most))
    for column in range(most):
        new = product(vectors[-1])
        for _ in range(2):
            parts = comm.allreduce(np.array([vector @ new for vector in vectors]))
            matrix[: column + 1, column] += parts
            new = new - sum(part * vector for part, vector in zip(parts, vectors))
        matrix[column + 1, column] = rest = np.sqrt(comm.allreduce(new @ new))
        if not rest > 1e-10 * abs(matrix).max():
            break
        vectors.append(new / rest)
    matrix = np.nan_to_num(matrix[: column + 1, : column + 1])
    if np.linalg.eigvals(matrix).real.max() * horizon > FOLDS:
        matrix = -np.linalg.norm(matrix, 2) * np.eye(1)  # it answers at once
    return Response(matrix, size)


class Smoothed:
    """One input: splines on some stretches, and elsewhere the table's straight lines."""

    def __init__(self, times: np.ndarray, values: np.ndarray, stretches: list[slice], gap: int):
        from scipy.interpolate import make_lsq_spline

        self.gap, self._ends, self._splines = gap, list[float](), list[Any]()
        for rows in (rows for rows in stretches if rows.stop - rows.start > 3 * DEGREE):
            x, pieces = times[rows], max(1, (rows.stop - rows.start - 2 * DEGREE) // gap)
            inner = x[np.linspace(0, len(x) - 1, pieces + 1).round().astype(int)]
            knots = np.pad(inner, DEGREE, mode="edge")
            shares = np.diff(x, prepend=x[0]) + np.diff(x, append=x[-1])  # the trapezoidal rule
            self._splines.append(make_lsq_spline(x, values[rows], knots, DEGREE, np.sqrt(shares)))
            self._ends += [x[0], x[-1]]

    def at(self, time: float, plain: float) -> float:
        place = bisect.bisect_right(self._ends, time)
        return float(self._splines[place // 2](time)) if place % 2 else plain

    def over(self, times: np.ndarray, plain: np.ndarray) -> np.ndarray:
        """For times in order."""
        values, places = plain.copy(), np.searchsorted(times, self._ends).reshape(-1, 2)
        for spline, (first, last) in zip(self._splines, places):
            values[first:last] = spline(times[first:last])
        return values


def smoothed(
    table: np.ndarray,
    stretches: Sequence[list[slice]],
    responses: Sequence[Response],
    span: tuple[float, float],
    allowed: float,
) -> dict[int, Smoothed]:
    """By input. Together they change the state by about `allowed`, as a mean relative error."""
    times, (start, end) = table[:, 0], span
    rows = max(np.count_nonzero((start <= times) & (times <= end)), LOOKS)
    count = LOOKS * 2 ** int(np.ceil(np.log2(2 * rows / LOOKS)))
    grid, step = start + (np.arange(count) + 0.5) * (end - start) / count, (end - start) / count

    def felt(at: int, values: np.ndarray) -> np.ndarray:
        return responses[at].norms(values.reshape(LOOKS, -1), step)

    plain = [np.interp(grid, times, column) for column in table[:, 1:].T]
    state = np.linalg.norm([felt(at, values) for at, values in enumerate(plain)], axis=0)
    noisy, found = [at for at, some in enumerate(stretches) if some], {}
    for at in noisy:
        gap = int(BRIEF * rows)
        while gap >= FEWEST:
            try:
                trial = Smoothed(times, table[:, 1 + at], stretches[at], gap)
            except np.linalg.LinAlgError:  # rows that nearly coincide
                break
            change = felt(at, trial.over(grid, plain[at]) - plain[at])
            if np.mean(change / np.maximum(state, 1e-300)) <= allowed / len(noisy) ** 0.5:
                found[at] = trial
                break
            gap = 2 * gap // 3
    return found
