"""Whatever a user gives as a matrix or a vector, as a checked `Spread`. All is collective."""

import os
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.errors import InputError
from spin_hpc.formats.paths import naming, split_source
from spin_hpc.formats.result import Result, state_reader
from spin_hpc.formats.store import kind_of
from spin_hpc.matrices.problem import Negated
from spin_hpc.matrices.spread import Spread, even_starts
from spin_hpc.readers.assignment import item_at
from spin_hpc.readers.entries import check_room
from spin_hpc.readers.petsc_binary import OnDisk
from spin_hpc.runtime.parallel import Comm, on_root, together
from spin_hpc.runtime.petsc import MPI, PETSc, error_text

MOST_STATES = 64  # of a result's trajectory


class Sources:
    """Rank 0 keeps the files that it has read, for as long as this lives.

    `owned` are the first rows of each rank in the first distributed `Mat`, if there was one.
    `origins` has the file, or FILE:NAME, that each title was read from.
    """

    def __init__(self, comm: Comm) -> None:
        self.comm, self.unknowns = comm, 0
        self.is_distributed, self.owned = False, np.zeros(0, dtype=np.int64)
        self.origins: dict[str, str] = {}
        self._files: dict[str, Any] = {}

    def matrix(self, source: Any, title: str, role: str = "") -> Spread:
        """A vector becomes one column."""
        spread = self.array(source, title, role)
        local = spread.local
        if not scipy.sparse.issparse(local):
            if local.ndim > 2:
                raise InputError(f"{title} has the shape {spread.shape}, and is no matrix")
            local = local if local.ndim == 2 else local.reshape(-1, 1)
            local = scipy.sparse.csr_matrix(local)
        return Spread(self.comm, local, spread.is_whole)

    def vector(self, source: Any, title: str, size: int, role: str = "") -> Spread:
        """A column, a row or a number, as `size` values."""
        spread = self.matrix(source, title, role)
        if spread.shape == (1, 1):
            value = spread.take(np.zeros(1, dtype=int))[0, 0]
            return Spread(self.comm, np.broadcast_to(value, size), is_whole=True)
        spread = spread.transposed() if spread.shape == (1, size) else spread
        if spread.shape != (size, 1):
            found = max(spread.shape) if 1 in spread.shape else "x".join(map(str, spread.shape))
            title += f" ({self.origins[title]})" if title in self.origins else ""
            raise InputError(f"{title} has {found} values, but there are {size} unknowns")
        return Spread(self.comm, spread.local.toarray().ravel(), spread.is_whole)

    def array(self, source: Any, title: str, role: str = "") -> Spread:
        """Sparse or dense, as it came."""
        is_whole = False
        if isinstance(source, str | os.PathLike):
            title, local = f"{title} ({os.fspath(source)})", self._read(source, title, role)
        elif isinstance(source, PETSc.Mat | PETSc.Vec):
            local, is_whole = self._of_petsc(source, title)
        else:
            local, is_whole = source, True
        with together(self.comm):
            local = -_real(local, title) if isinstance(source, Negated) else _real(local, title)
        spread = Spread(self.comm, local, is_whole)
        with together(self.comm):
            _check_finite(spread, title)
        if is_whole and len(set(self.comm.allgather(local.shape))) > 1:
            raise InputError(f"{title} differs between the ranks: give each all of it, or a Mat")
        return spread

    def _read(self, source: Any, title: str, role: str) -> Any:
        found: list[Any] = []

        def open_on_root() -> tuple[str, Any]:
            path, part = split_source(source)
            with naming(f"{path} as {title}"):
                origin, entry = self._entry(path, part, role)
                if isinstance(entry, OnDisk):
                    check_room(entry.shape, 64 * max(entry.shape) / self.comm.size)
                    return origin, entry
                is_sparse = scipy.sparse.issparse(entry)
                found.append(entry.tocsr() if is_sparse else np.atleast_1d(entry))
            return origin, found[0][:0]

        origin, entry = on_root(self.comm, open_on_root)
        self.origins[title] = "-" * isinstance(source, Negated) + origin
        if not isinstance(entry, OnDisk):
            return found[0] if found else entry
        self.is_distributed = True
        first, last = even_starts(entry.shape[0], self.comm.size)[self.comm.rank :][:2].tolist()
        with together(self.comm), naming(f"{entry.source!s} as {title}"):
            return entry.rows(first, last)

    def _entry(self, path: str, part: str, role: str) -> tuple[str, Any]:
        """FILE or FILE:NAME, and what that holds."""
        source = f"{path}:{part}" if part else path
        if kind := kind_of(path):
            return source, _of_result(path, kind, part, role == "snapshots")
        item = item_at(source, role, self.unknowns, self._files)
        return item.source, item.read(role, self.unknowns)

    def _of_petsc(self, source: Any, title: str) -> tuple[Any, bool]:
        with together(self.comm):
            is_matrix = isinstance(source, PETSc.Mat)
            if not source or (is_matrix and not source.isAssembled()):
                raise InputError(f"{title} is not assembled: call its assemble()")
            own = source.getComm().tompi4py()
            if own.size > 1 and MPI.Comm.Compare(own, self.comm) > MPI.CONGRUENT:
                raise InputError(
                    f"{title} lives on {own.size} ranks, but the run on {self.comm.size}: "
                    f"create it on the run's ranks, or sweep with --ranks-per-case {own.size}"
                )
        if not is_matrix:
            return source.array_r, own.size == 1
        if own.size > 1:
            self.is_distributed = True
            self.owned = self.owned if self.owned.size else source.getOwnershipRanges()
        if source.getType() in ("python", "shell", "mffd"):
            raise InputError(f"{title} is a matrix-free Mat, and its entries are needed")
        is_plain = source.getType() in ("seqaij", "mpiaij")
        try:
            plain = source if is_plain else source.convert("aij", PETSc.Mat())
        except PETSc.Error as error:
            raise InputError(f"PETSc cannot convert {title}: {error_text(error)}") from None
        starts, columns, values = plain.getValuesCSR()
        shape = len(starts) - 1, plain.getSize()[1]
        if not is_plain:
            plain.destroy()
        return scipy.sparse.csr_matrix((values, columns, starts), shape), own.size == 1


def _of_result(path: str, kind: str, part: str, is_many: bool) -> np.ndarray:
    if kind == "checkpoint":
        raise InputError("it is a checkpoint, which --restart continues")
    with Result(path) as result:
        model, _, step = part.partition(":")
        model = model or max(result.models, key=lambda name: len(result.steps(name)) * is_many)
        if step and not step.isdecimal():
            raise InputError(f"{step!r} is not a step number")
        steps = [int(step)] if step else result.steps(model)[0 if is_many else -1 :]
        chosen = steps[:: -(-len(steps) // MOST_STATES) or 1]
        whole = tuple(slice(None) for _ in result.axes)
        return np.array([state_reader(result, model, at)(whole)[..., 0].ravel() for at in chosen]).T


def _real(source: Any, title: str) -> Any:
    is_sparse = scipy.sparse.issparse(source)
    try:
        array = source if is_sparse else np.atleast_1d(np.asarray(source))
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind == "c":
        if abs(array.imag).sum():
            raise InputError(f"{title} has complex entries")
        array = array.real
    if array.dtype.kind not in "fiub":
        raise InputError(f"{title} is a {type(source).__name__}, not a matrix of numbers or a file")
    if not is_sparse:
        return array.astype(float, copy=False)
    if len(array.shape) == 1:
        return array.toarray().astype(float)
    # Integers first become floats, or repeated entries could overflow.
    matrix = scipy.sparse.csr_matrix(array.astype(float, copy=False))
    if not (matrix.has_canonical_format and matrix.data.all()):
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix


def _check_finite(spread: Spread, title: str) -> None:
    local = spread.local
    is_sparse = scipy.sparse.issparse(local)
    if not (is_sound := np.isfinite(local.data if is_sparse else local)).all():
        at = int(np.argmin(is_sound))
        row = np.searchsorted(local.indptr, at, "right") - 1 if is_sparse else at // local[0].size
        raise InputError(f"{title} holds NaN or infinity, first in row {spread.first + row}")
