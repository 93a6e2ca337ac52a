"""PETSc's binary files, of which each rank can read just its own rows."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.errors import InputError

MATRIX, VECTOR = 1211216, 1211214  # PETSc's class numbers
Source = str | bytes  # a file's name, or what it holds once it is unpacked


@dataclass(frozen=True)
class OnDisk:
    """An object in a PETSc binary file, of which a rank reads only the rows that it wants."""

    source: Source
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
        matrix = scipy.sparse.csr_matrix(csr, shape=(last - first, self.shape[1]))
        matrix.check_format()  # SciPy's loops trust the indices
        return matrix

    def _read(self, kind: str, skip: int, count: int) -> np.ndarray:
        return _read(self.source, kind, self.offset + skip, count)


def index_type(head: bytes) -> str:
    """That of a file which begins so; empty if it is not PETSc's."""
    marks = {kind: int.from_bytes(head[: int(kind[-1])], "big") for kind in (">i4", ">i8")}
    return next((kind for kind, mark in marks.items() if mark in (MATRIX, VECTOR)), "")


def read_petsc(source: Source, integer: str) -> dict[str, OnDisk]:
    """The objects have no names. Leading square matrices are E and A, or A; then come B and C."""
    found, offset, width = list[OnDisk](), 0, np.dtype(integer).itemsize
    size = len(source) if isinstance(source, bytes) else os.path.getsize(source)
    while offset < size:
        count = min(4, (size - offset) // width)
        header = [*_read(source, integer, offset, count).tolist(), 0, 0, 0, 0]
        is_matrix = header[0] == MATRIX
        shape = tuple(header[1 : 2 + is_matrix])
        entries, start = header[3] if is_matrix else -1, offset + width * (2 + 2 * is_matrix)
        dense = 8 * int(np.prod(shape, dtype=object))
        offset = start + (dense if entries < 0 else width * (shape[0] + entries) + 8 * entries)
        if header[0] not in (MATRIX, VECTOR) or min(shape) < 0 or entries < -1 or offset > size:
            raise InputError("it is truncated, or holds complex or single-precision numbers")
        found.append(OnDisk(source, start, integer, shape, entries))
    squares = [len(one.shape) == 2 and one.shape == found[0].shape[::-1] for one in found]
    names = "EABC" if squares[:2] == [True, True] else "ABC"
    return dict(zip([*names, *map(str, range(len(names) + 1, len(found) + 1))], found))


def _read(source: Source, kind: str, offset: int, count: int) -> np.ndarray:
    read: Any = np.frombuffer if isinstance(source, bytes) else np.fromfile
    values = read(source, kind, count, offset=offset)
    return values.astype(values.dtype.newbyteorder("="))
