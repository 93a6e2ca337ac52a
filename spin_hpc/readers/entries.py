"""One named thing in a user's file, which is read only when it is needed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NoReturn

import scipy.sparse

from spin_hpc.errors import InputError
from spin_hpc.runtime.machine import free_memory


@dataclass(frozen=True)
class Entry:
    """`read` gives an array, a sparse matrix or `OnDisk`; for a plain table of text, its bytes.

    `shape` is None where only reading can tell.
    """

    read: Callable[[], Any]
    shape: tuple[int, ...] | None = None

    @classmethod
    def of(cls, value: Any) -> "Entry":
        return cls(lambda: value, getattr(value, "shape", None))

    @classmethod
    def refused(cls, cause: str) -> "Entry":
        """It does no harm until it is wanted."""

        def refuse() -> NoReturn:
            raise InputError(cause)

        return cls(refuse)


def checked(matrix: Any) -> Any:
    """SciPy's loops trust the indices."""
    if scipy.sparse.issparse(matrix) and matrix.format in ("csr", "csc", "bsr"):
        if matrix.indptr[-1] < 0 or (matrix.indptr[1:] < matrix.indptr[:-1]).any():
            raise InputError("it is damaged: the lengths of its rows do not add up")
        matrix.check_format()
    return matrix


def check_room(shape: tuple[int, ...], needed: float) -> None:
    """Before a header's word is taken for the bytes to allocate."""
    if needed > 2**24 and needed > (free := free_memory()):
        raise InputError(
            f"it claims the shape {shape}, which needs {needed / 2**30:,.0f} GiB of memory on a "
            f"node that has {free / 2**30:,.0f} GiB free"
        )


@contextmanager
def refusing_damage() -> Iterator[None]:
    """The libraries that parse binary files fail in every way on a damaged one."""
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(f"it is truncated or damaged ({cause})") from None
