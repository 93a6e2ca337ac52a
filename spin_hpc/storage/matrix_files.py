"""Matrices by name, from MATLAB, Matrix Market, NumPy, HDF5 and PETSc's binary files.

The kind of file is told from its content, and nothing is unpickled.
"""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from spin_hpc.errors import InputError
from spin_hpc.storage.store import is_hdf5
from spin_hpc.storage.text import decode

MATRIX, VECTOR = 1211216, 1211214  # PETSc's class numbers
ROLES = {
    "mass": ("E", "M", "mass"),
    "linear": ("A", "linear"),
    "loads": ("B", "loads"),
    "outputs": ("C", "outputs"),
    "initial": ("x0", "u0", "initial"),
}
BROKEN = (EOFError, IndexError, TypeError, OverflowError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True)
class OnDisk:
    """An object in a PETSc binary file, of which a rank reads only the rows that it wants."""

    path: str
    offset: int  # of what follows its header
    integer: str
    shape: tuple[int, ...]
    entries: int  # -1 if it is dense

    def rows(self, first: int, last: int) -> Any:
        width, count = np.dtype(self.integer).itemsize, int(np.prod(self.shape[1:]))
        if self.entries < 0:
            values = self._read(">f8", 8 * first * count, (last - first) * count)
            return values.reshape(last - first, *self.shape[1:])
        starts = np.cumsum(np.append(0, self._read(self.integer, 0, self.shape[0])))
        skipped, size = int(starts[first]), int(starts[last] - starts[first])
        if starts[-1] != self.entries or (np.diff(starts) < 0).any():
            raise InputError("it is damaged: the lengths of its rows do not add up")
        columns = self._read(self.integer, width * (self.shape[0] + skipped), size)
        values = self._read(">f8", width * (self.shape[0] + self.entries) + 8 * skipped, size)
        csr = values, columns, starts[first : last + 1] - skipped
        return _checked(scipy.sparse.csr_matrix(csr, shape=(last - first, self.shape[1])))

    def _read(self, kind: str, skip: int, count: int) -> np.ndarray:
        values = np.fromfile(self.path, kind, count, offset=self.offset + skip)
        return values.astype(values.dtype.newbyteorder("="))


def contents(path: str) -> dict[str, Any] | None:
    """Arrays, sparse matrices and `OnDisk` by name; None for a plain table of text."""
    with open(path, "rb") as file:
        head = file.read(4096)
    try:
        if head[:4] == b"PK\x03\x04":
            return _from_npz(path)
        if head.startswith(np.lib.format.MAGIC_PREFIX):
            return {"": np.load(path, allow_pickle=False)}
        if is_hdf5(path):
            with h5py.File(path, "r") as file:
                return _from_hdf5(file, head.startswith(b"MATLAB"))
        if head.startswith(b"MATLAB") or path.lower().endswith(".mat"):
            return _from_matlab(path)
        for integer in (">i4", ">i8"):
            if int.from_bytes(head[: int(integer[-1])], "big") in (MATRIX, VECTOR):
                return _from_petsc(path, integer)
        if head[:2] == b"\x1f\x8b" or b"%matrixmarket" in head.replace(b"\0", b"").lower():
            return {"": _from_matrix_market(path, head[:2] == b"\x1f\x8b")}
    except BROKEN as error:
        raise InputError(f"it is truncated or damaged ({error})") from None
    return None


def find(names: Mapping[str, Any], role: str) -> str | None:
    """The one name that means this role: A, a, sys.A, eqn.A_ or rail_A."""
    for fold in (str, str.lower):
        wanted = [fold(name) for name in ROLES.get(role, ())]
        for meant in wanted:
            found = [name for name in names if meant in map(fold, _letters(name))]
            found = [name for name in found if fold(name) == meant] or found
            if len(found) > 1:
                raise InputError(f"both {found[0]} and {found[1]} could be its {role}")
            if found and (fold is str or _is_no_scalar(names[found[0]])):
                return found[0]
    return None


def siblings(source: str) -> dict[str, str]:
    """The files of a folder, or those whose names begin with `source`, by their own names."""
    folder, stem = (source, "") if os.path.isdir(source) else os.path.split(source)
    listed = sorted(os.listdir(folder or ".")) if os.path.isdir(folder or ".") else []
    own = [name for name in listed if re.match(re.escape(stem) + "[._-]" * bool(stem), name)]
    suffix = re.compile(r"(\.(mtx|mm|mat|npz|npy|petsc|bin|dat|txt|csv|gz))+$", re.IGNORECASE)
    return {
        suffix.sub("", name[len(stem) :]): os.path.join(folder, name)
        for name in own
        if not name.endswith(".info")
    }


def _letters(name: str) -> list[str]:
    return re.split(r"[._/-]", name.rstrip("_"))[-1:]


def _is_no_scalar(entry: Any) -> bool:
    return bool(np.prod(getattr(entry, "shape", 2)) > 1)


def _checked(matrix: Any) -> Any:
    """SciPy's loops trust the indices."""
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format()
    return matrix


def _from_npz(path: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    with np.load(path, allow_pickle=False) as file:
        if {"format", "shape", "data"} <= set(file.files):
            return {"": _checked(scipy.sparse.load_npz(path))}
        for name in file.files:
            try:
                found[name] = file[name]
            except ValueError:
                found[name] = InputError(
                    f"its {name} is a Python object, which is never unpickled: save a sparse "
                    "matrix with scipy.sparse.save_npz or scipy.io.savemat"
                )
    for name in [key.removesuffix("_indptr") for key in found if key.endswith("_indptr")]:
        csr = tuple(found.pop(f"{name}_{part}") for part in ("data", "indices", "indptr"))
        shape = found.pop(f"{name}_shape", None)
        found[name] = _checked(scipy.sparse.csr_matrix(csr, None if shape is None else (*shape,)))
    return found


def _from_matlab(path: str) -> dict[str, Any]:
    from scipy.io import matlab

    def flatten(name: str, value: Any) -> dict[str, Any]:
        if scipy.sparse.issparse(value):
            return {name: _checked(value)}
        if not isinstance(value, np.ndarray):
            return {}
        if value.dtype.names and value.size == 1:
            parts = [flatten(f"{name}.{key}", value.flat[0][key]) for key in value.dtype.names]
            return {key: entry for part in parts for key, entry in part.items()}
        return {name: value} if value.dtype.kind in "fiubc" and value.size else {}

    try:
        stored = matlab.loadmat(path)
    except matlab.MatReadError as error:
        raise InputError(f"it is truncated or damaged ({error})") from None
    parts = [flatten(name, value) for name, value in stored.items() if name[0] != "_"]
    return {key: entry for part in parts for key, entry in part.items()}


def _from_hdf5(group: Any, is_matlab: bool) -> dict[str, Any]:
    def numbers(dataset: Any) -> np.ndarray:
        values = dataset[()]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    found = {}
    for name, node in group.items():
        if name.startswith("#") or "MATLAB_empty" in node.attrs:
            continue
        if "MATLAB_sparse" in node.attrs:
            starts = node["jc"][()].astype(np.int64)
            values, rows = (numbers(node[k]) if k in node else np.zeros(0) for k in ("data", "ir"))
            csc = values[: starts[-1]], rows[: starts[-1]].astype(np.int64), starts
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            found[name] = _checked(scipy.sparse.csc_matrix(csc, shape=shape))
        elif isinstance(node, h5py.Group):
            found |= {f"{name}.{key}": one for key, one in _from_hdf5(node, is_matlab).items()}
        elif node.dtype.kind in "fiubc" or node.dtype.names == ("real", "imag"):
            found[name] = numbers(node).T if is_matlab else numbers(node)
    return found


def _from_matrix_market(path: str, is_packed: bool) -> Any:
    from scipy.io import mmread

    with (gzip.open if is_packed else open)(path, "rb") as file:
        text = decode(file.read()).replace("\r\n", "\n").replace("\r", "\n")
    banner, _, rest = text[text.lower().find("%matrixmarket") :].partition("\n")
    body = re.sub(r"(?m)^[ \t]*(%.*)?\n", "", rest + "\n").replace("D", "E").replace("d", "e")
    head, kind = body.partition("\n")[0].split(), banner.lower().split()[1:]
    if "coordinate" in kind and int(head[-1]) != (lines := body.count("\n") - 1):
        raise InputError(f"it announces {head[-1]} entries, but has {lines}")
    if "pattern" in kind:
        raise InputError("it holds only a pattern, without values")
    if stray := re.search(r"(?m)^.*[,;].*$", body):
        raise InputError(f"{stray[0][:40]!r} is not Matrix Market: use spaces and decimal points")
    return mmread(io.BytesIO(f"%%MatrixMarket {' '.join(kind)}\n{body}".encode()))


def _from_petsc(path: str, integer: str) -> dict[str, Any]:
    """The objects have no names. Leading square matrices are E and A, or A; then come B and C."""
    found, offset, size = list[OnDisk](), 0, os.path.getsize(path)
    width = np.dtype(integer).itemsize
    while offset < size:
        header = [*np.fromfile(path, integer, 4, offset=offset).tolist(), 0, 0, 0, 0]
        is_matrix = header[0] == MATRIX
        shape = tuple(header[1 : 2 + is_matrix])
        entries, start = header[3] if is_matrix else -1, offset + width * (2 + 2 * is_matrix)
        dense = 8 * int(np.prod(shape, dtype=object))
        offset = start + (dense if entries < 0 else width * (shape[0] + entries) + 8 * entries)
        if header[0] not in (MATRIX, VECTOR) or min(shape) < 0 or offset > size:
            raise InputError("it is truncated, or holds complex or single-precision numbers")
        found.append(OnDisk(path, start, integer, shape, entries))
    squares = [len(one.shape) == 2 and one.shape == found[0].shape[::-1] for one in found]
    names = "EABC" if squares[:2] == [True, True] else "ABC"
    return dict(zip([*names, *map(str, range(len(names) + 1, len(found) + 1))], found))
