"""Which modes stay when a direction is added: the iSVD of an adaptive rank. Pure NumPy."""

import numpy as np

from spin_hpc.rom.dense import norm, padded, without
from spin_hpc.rom.isvd import Update

# Of the tolerance: a mode with less of the covariance goes. A stiff defect has a tiny direction.
NEGLIGIBLE = 1e-6
ROUND_OFF = 1e-12  # of a direction; a smaller part of it is nothing new


def truncation(
    factor: np.ndarray,
    states: np.ndarray,
    direction: np.ndarray,
    snapshot: np.ndarray,
    rank: int,
    tol: float,
) -> Update:
    """Truncate, then append: the direction is tiny beside the states, and would be the first to go.

    The rows of `states` stay, and then the leading modes of the covariance's `factor`, up to
    `rank` with the `direction`. That and the `snapshot`, which the covariance takes in, have one
    more coordinate, for the new column.
    """
    kept = np.zeros((states.shape[1], 0))
    for state in states:
        kept = _extended(kept, state)
    if factor.size:
        vectors, values, _ = np.linalg.svd(without(factor, kept), full_matrices=False)
        count = np.sum(values > max(NEGLIGIBLE * tol, 10 * ROUND_OFF, 1e-15 * norm(factor.ravel())))
        kept = np.linalg.qr(np.hstack([kept, vectors[:, :count]])[:, : min(rank - 1, len(kept))])[0]
    modes = _extended(padded(kept), direction)
    core = np.column_stack([padded(factor), snapshot])
    if modes.size == 0:
        return Update(core, modes, np.zeros(0))
    wide = padded(modes.T @ core, 0, max(modes.shape[1] - core.shape[1], 0))
    turn, values, _ = np.linalg.svd(wide, full_matrices=False)
    return Update(core, modes @ turn, values)


def _extended(modes: np.ndarray, vector: np.ndarray) -> np.ndarray:
    size = norm(rest := without(vector, modes))
    return np.column_stack([modes, rest / size]) if size > ROUND_OFF * norm(vector) else modes


def in_span(factor: np.ndarray, states: np.ndarray, gamma: float) -> np.ndarray:
    """The factor of γ² C + a aᵀ for each row a of `states` in turn, kept at most square."""
    weights = gamma ** np.arange(len(states), -1, -1.0)
    factor = np.hstack([weights[0] * factor, states.T * weights[1:]])
    is_wide = factor.shape[1] > 2 * len(factor) > 0
    return np.linalg.qr(factor.T)[1].T if is_wide else factor[:, : factor.size]
