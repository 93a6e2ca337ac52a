"""A mesh, through meshio, whose points are the nodes of a model's fields in their order."""

import contextlib
import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.formats.result import Result, stored_mesh
from spin_hpc.readers.mesh_objects import library_of, points_and_cells
from spin_hpc.readers.nodes import from_corners

# Per kind of cell, polygons that cover it or its faces, by its own nodes. Corners come first.
_HEXAHEDRON = [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle6": [(0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5)],
    "triangle": [(0, 1, 2)],
    "quad8": [(0, 4, 7), (1, 5, 4), (2, 6, 5), (3, 7, 6), (4, 5, 6, 7)],
    "quad9": [(0, 4, 8, 7), (4, 1, 5, 8), (8, 5, 2, 6), (7, 8, 6, 3)],
    "quad": [(0, 1, 2, 3)],
    "tetra": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    "hexahedron": [*_HEXAHEDRON],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
}
# VTK's cells that meshio drops or fails on: the number, nodes and dimension of each.
UNLISTED = {
    "pixel": (8, 4, 2),
    "voxel": (11, 8, 3),
    "wedge15": (26, 15, 3),
    "pyramid13": (27, 13, 3),
    "triangle7": (34, 7, 2),
}
USUAL = {"pixel": ("quad", [0, 1, 3, 2]), "voxel": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}


@contextlib.contextmanager
def quietly(failure: str) -> Iterator[io.StringIO]:
    """meshio prints, exits, and fails in as many ways as it has formats."""
    try:
        with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):
            yield said
    except OSError:
        raise
    except (Exception, SystemExit) as error:
        cause = "" if isinstance(error, SystemExit) else f": {error}"
        raise InputError(f"{failure}{cause}") from None


def read_mesh(source: Any, unknowns: int | Sequence[int]) -> Any:
    """From a file or an object. Its points, or its corners, are as many as one of these counts."""
    import meshio

    counts = np.ravel(unknowns).tolist()
    if library_of(source):
        mesh, title = meshio.Mesh(*points_and_cells(source, counts)), "the mesh"
    else:
        mesh, title = _read_file(source), f"the mesh {source}"
    for at, block in enumerate(mesh.cells):
        if block.type in USUAL:
            kind, order = USUAL[block.type]
            mesh.cells[at] = meshio.CellBlock(kind, block.data[:, order])
    if (points := len(mesh.points)) in counts or (corners := from_corners(mesh).shape[1]) in counts:
        return mesh
    is_vector = 2 * points in counts or 3 * points in counts
    raise InputError(
        f"{title} has {points} points{f' ({corners} are corners)' * (corners < points)}, "
        f"but the model {' and '.join(map(str, counts))} unknowns: "
        f"it needs one point for each{' of one field' * (len(counts) > 1)}, in their order"
        + "; give a vector's numbers in fields, as [node, component]"
        * is_vector
    )


def check_mesh(source: Any, unknowns: Sequence[int]) -> Any:
    """What a run keeps: a file's whole name, or a copy of an object."""
    mesh = read_mesh(source, unknowns)
    return mesh if library_of(source) else os.path.abspath(source)


def mesh_of(result: Result, given: str | None) -> Any:
    """For `read_mesh`: the file that is given, or else the result's own mesh; or None."""
    if given or not (stored := stored_mesh(result)):
        return given or result.settings.get("mesh")
    import meshio

    _teach_meshio()
    return meshio.Mesh(*stored)


def _read_file(path: Any) -> Any:
    import meshio

    if not os.path.isfile(path):
        raise InputError(f"the mesh {path} is not a file: give its place with --mesh")
    try:
        with quietly(f"meshio cannot read the mesh {path}") as said:
            _teach_meshio()
            mesh = meshio.read(path)
    except OSError as error:
        raise InputError(f"cannot read the mesh {path}: {error.strerror or error}") from None
    if dropped := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", said.getvalue()):
        raise InputError(
            f"meshio cannot read the mesh {path}: it has cells of VTK's type {dropped[1]}"
        )
    return mesh


def _teach_meshio() -> None:
    """Its tables lack some cells. They are private, so pyproject.toml bounds its version."""
    from meshio import _common, _mesh, _vtk_common
    from meshio.vtk import _vtk_42

    for name, (number, nodes, dimension) in UNLISTED.items():
        _vtk_common.vtk_to_meshio_type.setdefault(number, name)
        _common.num_nodes_per_cell.setdefault(name, nodes)
        _mesh.topological_dimension.setdefault(name, dimension)
        _vtk_42.vtk_type_to_numnodes[number] = nodes


def sizes_of(fields: Mapping[str, Any], unknowns: int) -> list[int]:
    """What `read_mesh` takes, for these fields in one vector: a vector field counts its nodes."""
    return [*map(len, fields.values())] or [unknowns]


def triangles(mesh: Any) -> np.ndarray:
    """That cover a surface mesh, or the boundary of a volume mesh. There are none for lines."""
    highest = max((block.dim for block in mesh.cells), default=0)
    faces: dict[int, list[np.ndarray]] = {}
    for block in (block for block in mesh.cells if block.dim == highest > 1):
        for table in _polygons(block):
            faces.setdefault(table.shape[1], []).append(table)
    found = [np.zeros((0, 3), dtype=int)]
    for size, listed in faces.items():
        table = np.concatenate(listed)
        if highest == 3:  # a face of two cells is inside
            keys = np.sort(table, axis=1)
            order = np.lexsort(keys.T)
            is_new = np.pad(np.diff(keys[order], axis=0).any(axis=1), 1, constant_values=True)
            table = table[order[is_new[1:] & is_new[:-1]]]
        found += [table[:, [0, corner, corner + 1]] for corner in range(1, size - 1)]
    return np.concatenate(found)


def _polygons(block: Any) -> list[np.ndarray]:
    """Tables of the cells, or of their faces."""
    name = block.type.lower().removeprefix("vtk_lagrange_")
    if name.startswith("polyhedron"):
        return [np.array([face], dtype=int) for cell in block.data for face in cell]
    cells = block.data.astype(int)
    if name.startswith("polygon"):
        return [cells]
    if not (kind := next((kind for kind in FACES if name.startswith(kind) and kind.isalpha()), "")):
        raise InputError(f"a mesh with cells of the kind {block.type} cannot be drawn")
    return [cells[:, nodes] for nodes in FACES.get(f"{kind}{cells.shape[1]}", FACES[kind])]
