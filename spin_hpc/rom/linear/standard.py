"""A small M da/dt = A a + B w, whose M may be singular, as a plain system. Pure NumPy."""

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
    try:
        form, vectors, count = scipy.linalg.schur(balanced, sort=lambda x, y: np.hypot(x, y) > GAP)
    except np.linalg.LinAlgError:
        raise SolveError("the projected equations have no clear constraints") from None
    slow, fast = slice(count), slice(count, size)
    coupling = np.zeros((count, size - count))
    if coupling.size:
        coupling, scale, _ = lapack.dtrsyl(
            form[slow, slow], form[fast, fast], form[slow, fast], isgn=-1
        )
        coupling /= scale
    right, left = scales[:, None] * vectors, vectors.T / scales
    enter, inverse = left[slow] + coupling @ left[fast], np.linalg.inv(form[slow, slow])
    instant = np.linalg.solve(np.eye(size - count) - form[fast, fast], left[fast] @ found[:, size:])
    return Standard(
        (np.eye(count) - inverse) / h,
        inverse @ enter @ found[:, size:] / h,
        right[:, slow],
        (right[:, fast] - right[:, slow] @ coupling) @ instant,
        enter,
    )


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
