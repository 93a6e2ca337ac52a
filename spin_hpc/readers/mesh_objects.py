"""A mesh that a program hands over, of scikit-fem or meshio, as checked points and cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spin_hpc.errors import InputError


def library_of(mesh: Any) -> str:
    """Which of the two has made it, without importing either; empty for anything else."""
    bases = (kind for kind in type(mesh).__mro__ if kind.__name__ == "Mesh")
    libraries = (kind.__module__.partition(".")[0] for kind in bases)
    return next((name for name in libraries if name in ("skfem", "meshio")), "")


def points_and_cells(mesh: Any, sizes: Sequence[int]) -> tuple[np.ndarray, list[tuple[str, Any]]]:
    """Copies, in VTK's order of the nodes. `sizes` are the fields' counts of nodes."""
    if library_of(mesh) == "skfem":
        points, cells = _of_skfem(mesh)
        if max(sizes) > len(points):
            points, cells = next(
                (one for one in _quadratic(mesh) if len(one[0]) in sizes), (points, cells)
            )
    else:
        points, cells = mesh.points, [(block.type, block.data) for block in mesh.cells]
    points = np.asarray(points)
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise InputError(f"the mesh's points have the shape {points.shape}, not [point, axis]")
    if points.dtype.kind not in "fiu" or not np.isfinite(points).all():
        raise InputError("the mesh's points must be finite real numbers")
    tables = [(kind, _checked(kind, table, len(points))) for kind, table in cells if len(table)]
    return points.astype(float), tables


def _checked(kind: str, cells: Any, count: int) -> np.ndarray:
    if kind.startswith("polyhedron"):
        raise InputError("a result cannot hold a mesh of polyhedra: give the name of its file")
    table = np.asarray(cells)
    if table.ndim != 2 or table.dtype.kind not in "iu":
        raise InputError(f"the mesh's {kind} cells must be whole numbers, as [cell, node]")
    usual = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4, "hexahedron": 8}
    nodes = int(kind[len(kind.rstrip("0123456789")) :] or usual.get(kind, table.shape[1]))
    if table.shape[1] != nodes:
        raise InputError(f"the mesh's {kind} cells have {table.shape[1]} nodes, not {nodes}")
    for number in table[(table < 0) | (table >= count)][:1]:
        raise InputError(f"a cell of the mesh has the point {number}, not among 0 to {count - 1}")
    return table.astype(np.int64)


def _of_skfem(mesh: Any) -> tuple[np.ndarray, list[tuple[str, Any]]]:
    from skfem.io.meshio import HEX_MAPPING, TYPE_MESH_MAPPING

    kinds = (name for kind, name in TYPE_MESH_MAPPING.items() if kind.elem is mesh.elem)
    if not (name := next(kinds, "")):
        raise InputError(
            f"a {type(mesh).__name__} has no cells that VTK knows: give a linear or quadratic mesh"
        )
    cells = mesh.dofs.element_dofs
    cells = cells[HEX_MAPPING[: len(cells)]] if name.startswith("hexahedron") else cells
    return mesh.doflocs.T, [(name, cells.T)]


def _quadratic(mesh: Any) -> list[tuple[np.ndarray, list[tuple[str, Any]]]]:
    """The same cells with the nodes of each quadratic element, as scikit-fem numbers them."""
    import skfem

    points, ((kind, cells),) = _of_skfem(mesh)
    if kind == "line":
        nodes = np.column_stack([cells, len(points) + np.arange(len(cells))])
        return [(np.vstack([points, points[cells].mean(axis=1)]), [("line3", nodes)])]
    names = {"triangle": "Tri", "quad": "Quad", "tetra": "Tet", "hexahedron": "Hex"}
    if kind not in names:
        return []
    found = [_of_skfem(getattr(skfem, f"Mesh{names[kind]}2").from_mesh(mesh))]
    if kind == "quad":  # the serendipity element lacks the centres, which come last
        points, ((_, cells),) = found[0]
        found.append((points[: -len(cells)], [("quad8", cells[:, :8])]))
    return found
