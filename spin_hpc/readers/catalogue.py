"""Everything that could be a matrix in a file, a folder, or the files with one stem."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.errors import InputError
from spin_hpc.formats.store import kind_of
from spin_hpc.readers.entries import Entry, check_room
from spin_hpc.readers.matrix_files import contents
from spin_hpc.readers.matrix_tables import matrix_in
from spin_hpc.readers.petsc_binary import OnDisk
from spin_hpc.readers.roles import MAY_BE_NUMBERS, is_no_matrix, role_of, without_suffixes, words_of


@dataclass(eq=False)
class Item:
    """`name` is for the user, `source` is FILE or FILE:NAME, and `words` are what it is called."""

    name: str
    source: str
    words: list[str]
    entry: Entry
    _shapes: dict[int, tuple[int, ...] | None] = field(default_factory=dict)

    @property
    def role(self) -> str:
        """The one that its name means."""
        role = role_of(word := self.words[-1])
        is_text = self.entry.shape == () and not self.is_number
        return (
            role if role and not is_text and (word in MAY_BE_NUMBERS or not self.is_number) else ""
        )

    @property
    def is_number(self) -> bool:
        return self.shape(0) == (1, 1)

    def read(self, role: str, size: int) -> Any:
        """An array, a sparse matrix or `OnDisk`. `size` is the number of unknowns, if known."""
        value = self.entry.read()
        value = matrix_in(value, role, size) if isinstance(value, bytes) else value
        if not isinstance(value, OnDisk):  # its rows alone need 8 bytes each, in several copies
            check_room(value.shape, 64 * max(value.shape, default=0))
        return value

    def shape(self, size: int) -> tuple[int, ...] | None:
        """As a matrix. None if it cannot be read, and empty if it is no matrix."""
        if size not in self._shapes:
            self._shapes[size] = self._measure(size)
        return self._shapes[size]

    def _measure(self, size: int) -> tuple[int, ...] | None:
        try:
            if (shape := self.entry.shape) is None:
                value = self.entry.read()
                shape = _table_shape(value, size) if isinstance(value, bytes) else value.shape
        except (InputError, OSError):
            return None
        return (*shape, 1, 1)[:2] if len(shape) < 3 and (shape or self._is_numeric()) else ()

    def matrix(self, role: str, size: int) -> Any:
        """Whole, and as CSR."""
        value = self.read(role, size)
        value = value.rows(0, value.shape[0]) if isinstance(value, OnDisk) else value
        is_sparse = scipy.sparse.issparse(value)
        return scipy.sparse.csr_matrix(value if is_sparse else np.atleast_2d(value.T).T * 1.0)

    def _is_numeric(self) -> bool:
        try:
            return getattr(self.entry.read(), "dtype", np.dtype(str)).kind in "fiub"
        except InputError:
            return False


def _table_shape(text: bytes, size: int) -> tuple[int, ...]:
    """A table over time, such as the inputs or an earlier run's outputs, is no matrix."""
    if not re.match(rb"\W*(t|time)\b[^\n]*[,;\t]", text[:200], re.IGNORECASE):
        for role in ("mass", "feedthrough"):
            try:
                return matrix_in(text, role, size).shape
            except InputError:
                continue
    return (0, 0, 0)


def items_in(path: str, entries: Mapping[str, Entry], title: str = "") -> list[Item]:
    """Of one file. In a folder it has a `title`, which names a matrix that is alone in it."""
    own, items = words_of(without_suffixes(title or os.path.basename(path))), []
    for key, entry in entries.items():
        is_alone = not key or (len(entries) == 1 and title and not _says_more(key, own, entry))
        if is_alone:
            items.append(Item(title or os.path.basename(path), path, own, entry))
        else:
            name = f"{title}:{key}" if title else key
            items.append(Item(name, f"{path}:{key}", words_of(key), entry))
    return items


def _says_more(key: str, own: list[str], entry: Entry) -> bool:
    """Whether only the variable's name has a meaning. PETSc's objects have no true names."""
    is_petsc = entry.shape is not None and key == "A" and isinstance(entry.read(), OnDisk)
    return not role_of(own[-1]) and not is_petsc and bool(role_of(words_of(key)[-1]))


def siblings(source: str) -> dict[str, str]:
    """The paths of a folder's files, or of those whose names begin with `source`, by name."""
    folder, stem = (source, "") if os.path.isdir(source) else os.path.split(source)
    listed = sorted(os.listdir(folder or ".")) if os.path.isdir(folder or ".") else []
    own = [name for name in listed if re.match(re.escape(stem) + "[._-]" * bool(stem), name)]
    paths = {name: os.path.join(folder, name) for name in own if not is_no_matrix(name)}
    return {name: path for name, path in paths.items() if not os.path.isdir(path)}


def items_of_files(paths: Mapping[str, str]) -> Iterator[Item]:
    for name, path in paths.items():
        if kind_of(path):  # a result or a checkpoint
            continue
        try:
            if os.path.exists(path) and not os.path.isfile(path):
                continue  # a pipe would block
            entries = contents(path)
        except (InputError, OSError) as error:
            entries = {"": Entry.refused(str(getattr(error, "strerror", None) or error))}
        for item in items_in(path, entries, name):
            if not (name.endswith((".m", ".c", ".f")) and item.shape(0) == ()):  # or a program
                yield item
