"""Keeping the ranks together when only some of them fail. Every function is collective."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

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
