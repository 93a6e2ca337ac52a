"""A mesh file, through meshio, whose points are a model's unknowns in their order."""

import contextlib
import io
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from spin_hpc.errors import InputError

# Per kind of cell, triangles that cover it or its faces, by its own corners.
_QUAD = [(0, 1, 2), (0, 2, 3)]
_HEXAHEDRON = [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle6": [(0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5)],
    "triangle": [(0, 1, 2)],
    "quad": [(0, 1, 2, 3)],
    "tetra": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    "hexahedron": [*_HEXAHEDRON],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
}


@contextlib.contextmanager
def quietly(failure: str) -> Iterator[None]:
    """meshio prints, exits, and fails in as many ways as it has formats."""
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            yield
    except OSError:
        raise
    except (Exception, SystemExit) as error:
        cause = "" if isinstance(error, SystemExit) else f": {error}"
        raise InputError(f"{failure}{cause}") from None


def read_mesh(path: Any, unknowns: int) -> Any:
    import meshio

    if not os.path.isfile(path):
        raise InputError(f"the mesh {path} is not a file: give its place with --mesh")
    try:
        with quietly(f"meshio cannot read the mesh {path}"):
            mesh = meshio.read(path)
    except OSError as error:
        raise InputError(f"cannot read the mesh {path}: {error.strerror or error}") from None
    if len(mesh.points) != unknowns:
        raise InputError(
            f"the mesh {path} has {len(mesh.points)} points, but the model {unknowns} unknowns: "
            "it needs one point for each, in their order"
        )
    return mesh


def check_mesh(path: Any, unknowns: int) -> None:
    read_mesh(path, unknowns)


def triangles(mesh: Any) -> np.ndarray:
    """That cover a surface mesh, or the boundary of a volume mesh. There are none for lines."""
    highest = max((block.dim for block in mesh.cells), default=0)
    faces: dict[int, list[np.ndarray]] = {3: [], 4: []}
    for block in mesh.cells:
        kind = next((name for name in FACES if block.type.startswith(name)), None)
        for corners in FACES[kind] if kind and block.dim == highest else ():
            faces[len(corners)].append(block.data[:, corners])
    found = [np.zeros((0, 3), dtype=int)]
    for size, listed in faces.items():
        if listed:
            table = np.concatenate(listed)
            if highest == 3:  # a face of two cells is inside
                keys = np.sort(table, axis=1)
                order = np.lexsort(keys.T)
                is_new = np.pad(np.diff(keys[order], axis=0).any(axis=1), 1, constant_values=True)
                table = table[order[is_new[1:] & is_new[:-1]]]
            found += [table[:, corners] for corners in _QUAD[: size - 2]]
    return np.concatenate(found)
