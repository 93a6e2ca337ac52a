"""One least-squares Petrov-Galerkin step, by Gauss-Newton. Pure NumPy."""

import math
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack

from spin_hpc.errors import SolveError

TOLERANCE = 1e-11  # on the error left in the coordinates, relative to their norm
MOST_ITERATIONS = 30


class Residual(Protocol):
    @property
    def noise(self) -> float: ...
    def __call__(self, coordinates: np.ndarray) -> np.ndarray: ...
    def linearise(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
    def weigh(self, rows: np.ndarray) -> np.ndarray: ...


def norm(vector: np.ndarray) -> float:
    return blas.dnrm2(vector) if vector.size else 0.0  # unlike a dot product, at any scale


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
            weighted = residual.weigh(jacobian)
        else:
            rows = residual(coordinates)
        update = _least_squares(weighted, residual.weigh(rows))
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


def _least_squares(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    rows, columns = matrix.shape
    if rows >= columns:
        packed, solution, info = lapack.dgels(matrix, rhs)
        pivots = abs(packed.diagonal())
        if info == 0 and pivots.min() > 1e-13 * pivots.max():
            return solution[:columns]
    return np.linalg.lstsq(_finite(matrix), _finite(rhs), rcond=1e-13)[0]


def _finite(values: np.ndarray) -> np.ndarray:
    if not math.isfinite(values.sum()):
        raise SolveError("the reduced step gave NaN or infinity")
    return values
