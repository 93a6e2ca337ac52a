"""The C files beside this one, which the install compiles if it can. Else `library` is None."""

import ctypes
from collections.abc import Sequence
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import numpy as np


def _load() -> Any:
    for suffix in EXTENSION_SUFFIXES:
        try:
            found = ctypes.CDLL(str(Path(__file__).with_name(f"_kernels{suffix}")))
            found.block_product  # noqa: B018  (an earlier install's library lacks it)
        except (OSError, AttributeError):
            continue
        pointer, size = ctypes.c_void_p, ctypes.c_long
        found.multiply.argtypes = [pointer, size, size, size, pointer, pointer, size]
        found.deflate.argtypes = [pointer, size, size, size, size, pointer, pointer, pointer]
        found.tridiagonal.argtypes = [*[pointer] * 6, size]
        found.add_product.argtypes = [size, *[pointer] * 11]
        found.block_product.argtypes = [size, *[pointer] * 4, size, pointer]
        found.stencil_relax.argtypes = [*[pointer] * 4, size]
        found.stencil_combine.argtypes = [pointer, pointer, pointer, size, pointer, pointer]
        found.radau_steps.argtypes, found.radau_steps.restype = (
            [pointer, size, *[pointer] * 5],
            size,
        )
        return found
    return None


library = _load()


def structure(*values: Any) -> Any:
    """For C, whose members are all as long as an address. It keeps its `arrays` alive."""
    numbers = [one.ctypes.data if isinstance(one, np.ndarray) else one for one in values]
    made: Any = (ctypes.c_long * len(numbers))(*numbers)
    made.arrays = values
    return made


def described(array: np.ndarray) -> Any:
    """An array [field, z, y, x] as an `Array`: its start, and its strides in values."""
    field, plane, row, _ = array.strides
    return structure(array, row // 8, plane // 8, field // 8)


def combine(arrays: Sequence[np.ndarray], weights: Sequence[float], out: Any = None) -> np.ndarray:
    """out = the weighted sum of up to four such arrays. Without `out`: its fields' squares."""
    squares = np.zeros(len(arrays[0]))
    if library:
        parts = list(map(described, arrays))
        given = structure(*map(ctypes.addressof, parts)), (ctypes.c_double * 4)(*weights)
        target = None if out is None else described(out)
        shape = structure(*arrays[0].shape)
        library.stencil_combine(shape, *given, len(arrays), target, squares.ctypes.data)
        return squares
    total: Any = sum(weight * array for weight, array in zip(weights, arrays))
    if out is None:
        return np.einsum("fzyx,fzyx->f", total, total)
    out[:] = total
    return squares


def product(matrix: Any, block: np.ndarray) -> np.ndarray:
    """A CSR matrix times a few columns, for which SciPy takes several times as long."""
    if not (library and matrix.indices.dtype == matrix.indptr.dtype == np.int32):
        return matrix @ block
    block, out = np.ascontiguousarray(block, float), np.empty((matrix.shape[0], block.shape[1]))
    pointers = (one.ctypes.data for one in (matrix.indptr, matrix.indices, matrix.data, block))
    library.block_product(len(out), *pointers, block.shape[1], out.ctypes.data)
    return out
