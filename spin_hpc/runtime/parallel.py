"""Norms over the ranks, and keeping them together when only some fail. All is collective."""

import pickle
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from spin_hpc.errors import SpinError, SpinWarning

Comm = Any  # an mpi4py communicator
T = TypeVar("T")
SHARED = "_spin_hpc_is_own"  # on an exception that all ranks raise: whether this rank met it


def raise_first(comm: Comm, error: BaseException | None) -> None:
    """If any rank has an error, raise that of the lowest such rank on all."""
    sent = _portable(error, comm.rank) if error is not None and comm.size > 1 else None
    rank, first = comm.allreduce((comm.rank, sent), op=lambda a, b: b if a[1] is None else a)
    if error is not None and rank == comm.rank:
        first = error
    if first is not None:
        vars(first)[SHARED] = rank == comm.rank
        raise first


def _portable(error: BaseException, rank: int) -> BaseException:
    """Not every exception survives pickling."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return SpinError(f"rank {rank} failed: {type(error).__name__}: {error}")


def is_copy(error: BaseException) -> bool:
    """Whether another rank met this error, and passed it on."""
    return vars(error).get(SHARED) is False


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """A block without communication, whose exception on any rank is raised on all."""
    error = None
    try:
        yield
    except BaseException as caught:
        error = caught
    try:
        raise_first(comm, error)
    finally:
        del error  # it would hold this frame, and this frame it


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0. All ranks get its result, or its exception."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = action()
    return comm.bcast(result)


def warn(comm: Comm, text: str) -> None:
    """Once, in the name of the user's line. A filter may turn it into an error, on all ranks."""
    with together(comm):
        if comm.rank == 0:
            frame, level = sys._getframe(), 1
            while frame.f_back and frame.f_globals.get("__name__", "").startswith("spin_hpc."):
                frame, level = frame.f_back, level + 1
            warnings.warn(text, SpinWarning, level)


def abort_when_uncaught(world: Comm) -> None:
    """An exception that ends the program on some ranks alone would leave the others waiting."""
    usual = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        usual(kind, error, trace)
        if not (isinstance(error, SpinError) or SHARED in vars(error)):
            sys.stdout.flush()
            sys.stderr.flush()
            world.Abort(1)

    if world.size > 1:
        sys.excepthook = hook


def field_norms(comm: Comm, values: np.ndarray, fields: int) -> np.ndarray:
    """Of each interleaved field."""
    return part_norms(comm, list(values.reshape(-1, fields).T))


def part_norms(comm: Comm, parts: Sequence[np.ndarray]) -> np.ndarray:
    """The 2-norm of each, also where its square is beyond floating point."""
    with np.errstate(all="ignore"):
        squares = np.empty(len(parts))
        comm.Allreduce(np.array([part @ part for part in parts]), squares)
        if not ((squares < 1e-280) | (squares > 1e280)).any():
            return np.sqrt(squares)
        peaks = [abs(part).max(initial=0) or 1.0 for part in parts]
        local = [peak * np.linalg.norm(part / peak) for part, peak in zip(parts, peaks)]
        return comm.allreduce(np.array(local), op=np.hypot)


def field_ranges(comm: Comm, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest value in each column."""
    low, high = comm.allreduce(np.array([-table.min(axis=0), table.max(axis=0)]), op=np.maximum)
    return -low, high
