"""Derivatives at the points of a plane mesh: the mean of those that the cells around them have."""

from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.plots.surface import Surface
from spin_hpc.readers.nodes import BETWEEN

_TRIANGLE, _SQUARE = [(0, 0), (1, 0), (0, 1)], [(0, 0), (1, 0), (1, 1), (0, 1)]
_QUADRATIC = [*_SQUARE, (2, 0), (0, 2)]
ELEMENTS = {  # the reference cell's corners, and the powers of ξ and η that span its functions
    "triangle": (_TRIANGLE, _TRIANGLE),
    "triangle6": (_TRIANGLE, _QUADRATIC),
    "quad": (_SQUARE, _SQUARE),
    "quad8": (_SQUARE, [*_QUADRATIC, (2, 1), (1, 2)]),
    "quad9": (_SQUARE, [*_QUADRATIC, (2, 1), (1, 2), (2, 2)]),
}


def gradient(surface: Surface) -> tuple[Any, Any]:
    """The matrices of ∂/∂x and ∂/∂y, for isoparametric elements. A cell counts by its Jacobian."""
    blocks = [(one.type, one.data.astype(np.int64)) for one in surface.mesh.cells if one.dim == 2]
    if not blocks or any(kind not in ELEMENTS for kind, _ in blocks):
        blocks = [("triangle", surface.cells)]
    count = len(surface.points)
    weights, sums = np.zeros(count), [scipy.sparse.csr_matrix((count, count))] * 2
    for kind, cells in blocks:
        for node, (along_xi, along_eta) in zip(cells.T, _slopes(kind)):
            x, y = surface.points[cells].transpose(2, 0, 1)
            x, y = x - x[:, :1], y - y[:, :1]  # far from the origin, digits would cancel
            jacobian = (x @ along_xi) * (y @ along_eta) - (x @ along_eta) * (y @ along_xi)
            weights += np.bincount(node, abs(jacobian), count)
            places = np.repeat(node, cells.shape[1]), cells.ravel()
            for axis, other in enumerate((y, -x)):
                rows = np.outer(other @ along_eta, along_xi) - np.outer(other @ along_xi, along_eta)
                entries = (np.sign(jacobian)[:, None] * rows).ravel()
                sums[axis] = sums[axis] + scipy.sparse.csr_matrix((entries, places), (count, count))
    mean = scipy.sparse.diags(1 / np.where(weights > 0, weights, 1))
    return mean @ sums[0], mean @ sums[1]


def _slopes(kind: str) -> np.ndarray:
    """Of the shape functions on the reference cell, as [node, direction, function]."""
    corners, powers = map(np.array, ELEMENTS[kind])
    nodes = np.vstack(
        [corners, *(corners[list(one)].mean(axis=0) for one in BETWEEN.get(kind, ()))]
    )

    def monomials(exponents: np.ndarray) -> np.ndarray:
        return (nodes[:, None] ** exponents.clip(0)).prod(axis=2)

    slopes = [powers[:, axis] * monomials(powers - np.eye(2, dtype=int)[axis]) for axis in (0, 1)]
    return np.stack(slopes, axis=1) @ np.linalg.inv(monomials(powers))
