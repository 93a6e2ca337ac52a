"""Small dense algebra, where NumPy's own calls are too slow. It knows nothing of MPI."""

import numpy as np
from scipy.linalg import blas, lapack


def norm(vector: np.ndarray) -> float:
    return blas.dnrm2(vector) if vector.size else 0.0  # unlike a dot product, at any scale


def row_norms(rows: np.ndarray) -> np.ndarray:
    """Along the last axis, at any scale."""
    unit = norm(rows.ravel()) or 1.0
    return (
        unit * np.sqrt(np.square(rows / unit).sum(axis=-1))
        if unit < np.inf
        else rows.sum(axis=-1) + unit
    )


def padded(matrix: np.ndarray, rows: int = 1, columns: int = 0) -> np.ndarray:
    """With so many more of zeros, as `np.pad` gives in twenty times as long."""
    result = np.zeros((len(matrix) + rows, matrix.shape[1] + columns))
    result[: len(matrix), : matrix.shape[1]] = matrix
    return result


def orthonormal(tall: np.ndarray) -> np.ndarray:
    """Columns with the same span, and nearly orthonormal. Cholesky is several times faster."""
    if not tall.size:
        return tall
    triangle, failed = lapack.dpotrf(tall.T @ tall)
    pivots = triangle.diagonal()
    if failed or not pivots.min() > 1e-6 * pivots.max():
        return np.linalg.qr(tall)[0]
    return tall @ lapack.dtrtri(triangle)[0]


def without(vectors: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """What is orthogonal to the orthonormal `modes`, by Gram-Schmidt twice."""
    for _ in range(2):
        vectors = vectors - modes @ (modes.T @ vectors)
    return vectors


def lagrange(nodes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[time, node]: the weights of the values at the nodes in their polynomial's values.

    Each time may have its own row of nodes.
    """
    is_own, others = np.eye(nodes.shape[-1], dtype=bool), nodes[..., None, :]
    gaps = np.where(is_own, 1, nodes[..., None] - others)
    return np.where(is_own, 1, (times[:, None, None] - others) / gaps).prod(axis=2)


def lengthened(vector: np.ndarray, size: int) -> np.ndarray:
    """With zeros at its end."""
    return vector if len(vector) == size else np.append(vector, np.zeros(size - len(vector)))


def thinned(count: int, most: int) -> np.ndarray:
    """So many of the numbers below `count` at most, evenly, with the first and the last."""
    return np.arange(count) if count <= most else np.arange(most) * (count - 1) // (most - 1)
