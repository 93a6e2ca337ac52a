"""One least-squares Petrov-Galerkin step, by Gauss-Newton. Pure NumPy."""

import math
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from spin_hpc.errors import SolveError
from spin_hpc.rom.dense import norm

TOLERANCE = 1e-11  # on the error left in the coordinates, relative to their norm
MOST_ITERATIONS = 30


class Residual(Protocol):
    @property
    def noise(self) -> float: ...
    def __call__(self, coordinates: np.ndarray) -> np.ndarray: ...
    def linearise(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
    def weigh(self, rows: np.ndarray) -> np.ndarray: ...


def lspg(residual: Residual, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates that minimise the weighted residual, and the residual that they leave.

    The Jacobian is kept while the updates shrink fast. If they never settle, as at a kink of
    the equation, the last iterate stands: its residual enters the error estimate.
    """
    if guess.size == 0:
        return guess, _finite(residual(guess))
    coordinates, last, is_fresh = guess, math.inf, True
    for _ in range(MOST_ITERATIONS):
        if is_fresh:
            rows, jacobian = residual.linearise(coordinates)
            fit = Fit(residual.weigh(jacobian))
        else:
            rows = residual(coordinates)
        update = fit(residual.weigh(rows))
        size = norm(update)
        if not math.isfinite(size):
            raise SolveError("the reduced step gave NaN or infinity")
        if size > last and not is_fresh:
            is_fresh, last = True, math.inf
            continue
        if size > last:
            update *= 0.5 * last / size
        coordinates = coordinates - update
        scale = norm(coordinates) or size or 1.0
        shrink = size / last if last < math.inf else 10 * size / scale
        if size * min(shrink, 1) <= max(TOLERANCE, residual.noise) * scale:
            break
        is_fresh, last = last < math.inf and shrink > 0.01, size
    return coordinates, _finite(rows - jacobian @ update)


class Fit:
    """Least squares with one matrix, by its QR factors or, if they are singular, its SVD."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix, self._is_regular = matrix, False
        if len(matrix) >= matrix.shape[1]:
            self._packed, self._reflectors, _, _ = lapack.dgeqrf(matrix)
            pivots = abs(self._packed.diagonal())
            self._is_regular = bool(pivots.min() > 1e-13 * pivots.max())

    def __call__(self, rhs: np.ndarray) -> np.ndarray:
        if not self._is_regular:
            return np.linalg.lstsq(_finite(self._matrix), _finite(rhs), rcond=1e-13)[0]
        turned = lapack.dormqr("L", "T", self._packed, self._reflectors, rhs, 1)[0]
        return lapack.dtrtrs(self._packed, turned)[0][: len(self._reflectors)]


def _finite(values: np.ndarray) -> np.ndarray:
    if not math.isfinite(values.sum()):
        raise SolveError("the reduced step gave NaN or infinity")
    return values
