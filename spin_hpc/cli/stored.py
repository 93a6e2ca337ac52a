"""A problem that is all in files: the matrices E, A, B and C, and perhaps a state x0."""

import os
from dataclasses import dataclass

from spin_hpc.errors import InputError
from spin_hpc.matrices.problem import MatrixProblem
from spin_hpc.storage.matrix_files import ROLES, contents, find, siblings
from spin_hpc.storage.paths import naming

SUFFIXES = (".mat", ".npz", ".mtx", ".h5", ".hdf5", ".petsc", ".bin", ".dat")


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredProblem(MatrixProblem):
    """Its final time and its inputs are only placeholders until the flags give them."""


def is_stored(source: str) -> bool:
    """Whether this names matrices, and not a Python file."""
    return source.lower().endswith(SUFFIXES) if os.path.isfile(source) else bool(_files(source))


def stored_problem(source: str) -> StoredProblem:
    """From one file, a folder, or files with a common stem."""
    with naming(source):
        if os.path.isfile(source):
            named = contents(source)
            if named is None or list(named) == [""]:
                named, found = {}, {"linear": source}
            else:
                found = {role: f"{source}:{name}" for role, name in _roles(named).items()}
        elif named := _files(source):
            found = {role: named[name] for role, name in _roles(named).items()}
        else:
            raise InputError("there is no such file, nor a folder or a stem of matrices")
        if "linear" not in found:
            raise InputError(f"it has {', '.join(list(named)[:12]) or 'nothing'}, but no matrix A")
        if stray := [name for name in named if name.rpartition(".")[2] == "K"]:
            raise InputError(f"its {stray[0]} has no place in E du/dt = A u + B w")
    name = os.path.splitext(os.path.basename(os.path.abspath(source)))[0]
    return StoredProblem(name=name, t_end=1.0, **{"initial": 0.0} | found)  # type: ignore[arg-type]


def _roles(named: dict) -> dict[str, str]:
    return {role: name for role in ROLES if (name := find(named, role)) is not None}


def _files(source: str) -> dict[str, str]:
    named = siblings(source)
    return named if os.path.isdir(source) or find(named, "linear") else {}
