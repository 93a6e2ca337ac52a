"""A small M da/dt = A a + B w, whose M may be singular, as a plain system. Pure NumPy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from spin_hpc.errors import SolveError

GAP = 1e-7  # an eigenvalue of (M - h A)⁻¹ M below this is a constraint's; round-off is far less


@dataclass(frozen=True)
class Standard:
    """dz/dt = `matrix` z + `loads` w, and a = `lift` z + `direct` w.

    z = `enter` a is the part of a state that a jump of w leaves as it is.
    """

    matrix: np.ndarray
    loads: np.ndarray
    lift: np.ndarray
    direct: np.ndarray
    enter: np.ndarray


def standard_form(
    mass: np.ndarray, linear: np.ndarray, loads: np.ndarray, fastest: float
) -> Standard:
    """Constraints of index 1, and all modes with rates beyond the `fastest`, follow w at once."""
    size = len(mass)
    found = solved(mass, np.hstack([linear, loads]))
    if found is not None and balanced_norm(found[:, :size]) <= fastest:
        same = np.eye(size)
        return Standard(found[:, :size], found[:, size:], same, np.zeros(loads.shape), same)
    # With K = (M - h A)⁻¹ M the equation is h K da/dt = (K - 1) a + h (M - h A)⁻¹ B w.
    h = 1 / (GAP * fastest)
    if (found := solved(mass - h * linear, np.hstack([mass, h * loads]))) is None:
        raise SolveError("the projected equations do not determine all unknowns")
    balanced, scales = balance(found[:, :size])
    form, right, left, count = decoupled(balanced, lambda value: abs(value) > GAP)
    slow, fast, right, left = (
        slice(count),
        slice(count, size),
        scales[:, None] * right,
        left / scales,
    )
    inverse, pushes = np.linalg.inv(form[slow, slow]), left @ found[:, size:]
    instant = right[:, fast] @ np.linalg.solve(
        np.eye(size - count) - form[fast, fast], pushes[fast]
    )
    matrix = (np.eye(count) - inverse) / h
    return Standard(matrix, inverse @ pushes[slow] / h, right[:, slow], instant, left[slow])


def decoupled(
    matrix: np.ndarray, is_first: Callable[[complex], bool]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """F, R and R⁻¹ for matrix = R F R⁻¹, where only two blocks on the diagonal of F count.

    The first has the chosen eigenvalues, and its size comes last.
    """
    if not matrix.size:
        return matrix, matrix, matrix, 0
    try:
        form, right, count = scipy.linalg.schur(matrix, sort=lambda x, y: is_first(complex(x, y)))
    except np.linalg.LinAlgError:
        raise SolveError("the projected equation's modes cannot be told apart") from None
    first, second, left = slice(count), slice(count, None), right.T.copy()
    if 0 < count < len(form):
        blocks = form[first, first], form[second, second], form[first, second]
        coupling, scale, _ = lapack.dtrsyl(*blocks, isgn=-1)
        left[first] += coupling @ left[second] / scale
        right[:, second] -= right[:, first] @ coupling / scale
    return form, right, left, count


def solved(matrix: np.ndarray, sides: np.ndarray) -> np.ndarray | None:
    """With rows of any units. None if the matrix is singular."""
    if not matrix.size:
        return sides
    units = abs(matrix).max(axis=1, keepdims=True)
    if not (units > 0).all():
        return None
    *_, found, failed = lapack.dgesv(matrix / units, sides / units)
    return None if failed or not np.isfinite(found).all() else found


def balance(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """D⁻¹ matrix D, in which the unknowns' units no longer show; and the diagonal of D."""
    if not matrix.size:
        return matrix, np.zeros(0)
    balanced, _, _, scales, _ = lapack.dgebal(matrix, scale=1, permute=0)
    return balanced, scales


def balanced_norm(matrix: np.ndarray) -> float:
    return float(abs(balance(matrix)[0]).sum(axis=0).max(initial=0))
