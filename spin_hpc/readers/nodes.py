"""The nodes of quadratic cells, and fields that have values only at the corners."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

_TRIANGLE, _QUAD = [(0, 1), (1, 2), (2, 0)], [(0, 1), (1, 2), (2, 3), (3, 0)]
_EDGES = [*_QUAD, (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)]
_SIDES = [(0, 3, 7, 4), (1, 2, 6, 5), (0, 1, 5, 4), (3, 2, 6, 7), (0, 1, 2, 3), (4, 5, 6, 7)]
# For each node after a cell's corners, in VTK's order, the corners that it lies between.
BETWEEN: dict[str, list[Any]] = {
    "line3": [(0, 1)],
    "triangle6": _TRIANGLE,
    "quad8": _QUAD,
    "quad9": [*_QUAD, range(4)],
    "tetra10": [*_TRIANGLE, (0, 3), (1, 3), (2, 3)],
    "hexahedron20": _EDGES,
    "hexahedron27": [*_EDGES, *_SIDES, range(8)],
}


def from_corners(mesh: Any) -> Any:
    """The matrix that interpolates from the corners, in the order of their numbers, to all points.

    It is linear in each cell's own coordinates, and so exact for a P1 or Q1 field on curved cells.
    """
    count = len(mesh.points)
    is_corner, entries = np.ones(count, bool), []
    for block in (block for block in mesh.cells if block.type in BETWEEN):
        for middles, corners in zip(block.data.T[::-1], BETWEEN[block.type][::-1]):
            nodes, cells = np.unique(middles, return_index=True)
            nodes, cells = nodes[is_corner[nodes]], cells[is_corner[nodes]]
            is_corner[nodes], weights = False, np.full(len(nodes), 1 / len(corners))
            entries += [(weights, nodes, block.data[cells, corner]) for corner in corners]
    kept = np.flatnonzero(is_corner)
    weights, rows, columns = map(np.concatenate, zip(*entries, (np.ones(len(kept)), kept, kept)))
    places = rows.astype(np.int64), columns.astype(np.int64)
    return scipy.sparse.csr_matrix((weights, places), (count, count))[:, kept]


def placements(fields: Mapping[str, np.ndarray], mesh: Any) -> dict[str, Any]:
    """For each field that lives on all points or on the corners, the matrix to all points."""
    count = len(mesh.points)
    known = {count: scipy.sparse.identity(count, format="csr")}
    if any(len(one) < count for one in fields.values()):
        matrix = from_corners(mesh)
        known[matrix.shape[1]] = matrix
    return {name: known[len(one)] for name, one in fields.items() if len(one) in known}


def used_axes(mesh: Any) -> np.ndarray:
    """Those along which the points differ."""
    return np.flatnonzero(np.ptp(mesh.points, axis=0))


def in_space(vectors: np.ndarray, used: np.ndarray) -> np.ndarray:
    """With three components. Two on a plane mesh are along its own axes."""
    padded, count = np.zeros((len(vectors), 3)), vectors.shape[1]
    padded[:, used if len(used) == count else slice(count)] = vectors
    return padded
