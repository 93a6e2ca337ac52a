"""The rows of a matrix or an array, wherever they came to lie, and moving them between ranks."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.runtime.parallel import Comm


def even_starts(total: int, ranks: int) -> np.ndarray:
    return np.arange(ranks + 1, dtype=np.int64) * total // ranks


def stacked(parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    is_sparse = scipy.sparse.issparse(parts[0])
    return scipy.sparse.vstack(parts, format="csr") if is_sparse else np.concatenate(parts)


def _by_owner(starts: np.ndarray, numbers: np.ndarray) -> list[np.ndarray]:
    """For each rank, the places in `numbers` of the rows that it has."""
    owners = np.searchsorted(starts, numbers, side="right") - 1
    order = np.argsort(owners, kind="stable")
    return np.split(order, np.searchsorted(owners[order], np.arange(1, len(starts) - 1)))


class Spread:
    """`local` is a CSR matrix or an array: all of it if it `is_whole`, else this rank's block.

    All methods are collective.
    """

    def __init__(self, comm: Comm, local: Any, is_whole: bool = False) -> None:
        self.comm, self.local, self.is_whole = comm, local, is_whole or comm.size == 1
        self.first, self.shape = 0, local.shape
        if not self.is_whole:
            self.starts = np.cumsum([0, *comm.allgather(local.shape[0])])
            self.first = int(self.starts[comm.rank])
            self.shape = (int(self.starts[-1]), *local.shape[1:])

    @classmethod
    def of(cls, comm: Comm, starts: np.ndarray, numbers: np.ndarray, values: np.ndarray) -> Spread:
        """The array with these values at these rows. The ranks together give each row once."""
        sent = comm.alltoall([(numbers[at], values[at]) for at in _by_owner(starts, numbers)])
        local = np.empty(starts[comm.rank + 1] - starts[comm.rank], values.dtype)
        for rows, entries in sent:
            local[rows - starts[comm.rank]] = entries
        return cls(comm, local)

    def take(self, numbers: np.ndarray) -> Any:
        if self.is_whole:
            return self.local[numbers]
        places = _by_owner(self.starts, numbers)
        asked = self.comm.alltoall([numbers[at] for at in places])
        parts = self.comm.alltoall([self.local[rows - self.first] for rows in asked])
        return stacked(parts)[np.argsort(np.concatenate(places))]

    def block(self) -> Any:
        """This rank's rows, when all have equally many."""
        starts = even_starts(self.shape[0], self.comm.size)
        if self.is_whole and self.comm.size == 1:
            return self.local
        return self.take(np.arange(*starts[self.comm.rank : self.comm.rank + 2]))

    def transposed(self) -> Spread:
        if self.is_whole:
            return Spread(self.comm, self.local.T.tocsr(), is_whole=True)
        entries, comm = self.local.tocoo(), self.comm
        starts = even_starts(self.shape[1], comm.size)
        rows = entries.row.astype(np.int64) + self.first
        places = _by_owner(starts, entries.col)
        sent = comm.alltoall([(entries.data[at], entries.col[at], rows[at]) for at in places])
        values, columns, rows = map(np.concatenate, zip(*sent))
        shape = starts[comm.rank + 1] - starts[comm.rank], self.shape[0]
        local = scipy.sparse.csr_matrix((values, (columns - starts[comm.rank], rows)), shape)
        return Spread(comm, local)

    def mirrored(self) -> Spread:
        """The symmetric matrix of which this is one triangle."""
        other = self.transposed()
        beside = other.block().tocoo()
        first = even_starts(self.shape[0], self.comm.size)[self.comm.rank]
        beside.data = beside.data * (beside.row + first != beside.col)
        return Spread(self.comm, (self.block() + beside).tocsr())

    def sides(self) -> tuple[bool, bool]:
        """Whether there are entries below the diagonal, and above it."""
        entries = self.local.tocoo()
        offsets = entries.col - self.first - entries.row
        found = np.array([(offsets < 0).any(), (offsets > 0).any()])
        below, above = self.comm.allreduce(found, op=np.logical_or)
        return bool(below), bool(above)
