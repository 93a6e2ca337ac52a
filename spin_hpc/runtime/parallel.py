"""Norms over the ranks, and keeping them together when only some fail. All is collective."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from spin_hpc.errors import SpinError

Comm = Any  # an mpi4py communicator
T = TypeVar("T")


def raise_first(comm: Comm, error: SpinError | None) -> None:
    """If any rank has an error, raise that of the lowest such rank on all."""
    first = comm.allreduce((comm.rank, error), op=lambda a, b: b if a[1] is None else a)
    if first[1] is not None:
        raise error if error is not None and first[0] == comm.rank else first[1]


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """A block without communication, whose `SpinError` on any rank is raised on all."""
    error = None
    try:
        yield
    except SpinError as caught:
        error = caught
    raise_first(comm, error)


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0. All ranks get its result, or its `SpinError`."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = action()
    return comm.bcast(result)


def field_norms(comm: Comm, values: np.ndarray, fields: int) -> np.ndarray:
    """The 2-norm of each interleaved field, also where its square is beyond floating point."""
    columns = values.reshape(-1, fields).T
    with np.errstate(all="ignore"):
        squares = np.empty(fields)
        comm.Allreduce(np.array([column @ column for column in columns]), squares)
        if not ((squares < 1e-280) | (squares > 1e280)).any():
            return np.sqrt(squares)
        peaks = abs(columns).max(axis=1, initial=0)
        local = peaks * np.linalg.norm(columns / np.where(peaks, peaks, 1)[:, None], axis=1)
        return comm.allreduce(local, op=np.hypot)


def field_ranges(comm: Comm, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest value in each column."""
    low, high = comm.allreduce(np.array([-table.min(axis=0), table.max(axis=0)]), op=np.maximum)
    return -low, high
