"""Fused passes over a rank's part of the tall matrix, for which a `BV` would take several.

The matrix's transpose is `columns`.

Installing the package compiles kernels.c where there is a C compiler. Without one, NumPy does the
same in cache-sized blocks, at about twice the time.
"""

from collections.abc import Sequence

import numpy as np

from spin_hpc.runtime import compiled

WIDEST = 64  # columns that the compiled kernels take


def multiply(
    columns: np.ndarray, small: np.ndarray, targets: Sequence[np.ndarray], blocks: list[slice]
) -> None:
    """targets[k] = W small[k]. The targets are contiguous, and may be columns of W itself."""
    small = np.ascontiguousarray(small, dtype=float)
    if compiled.library and len(columns) <= WIDEST:
        addresses = np.array([target.ctypes.data for target in targets], dtype=np.uintp)
        compiled.library.multiply(
            *_layout(columns), small.ctypes.data, addresses.ctypes.data, len(targets)
        )
        return
    for rows in blocks:
        for target, values in zip(targets, small @ columns[:, rows]):
            target[rows] = values


def deflate(
    columns: np.ndarray, along: np.ndarray, blocks: list[slice]
) -> tuple[np.ndarray, np.ndarray]:
    """Take `along` times the others from the last column y. Then Wᵀ y, and each block's max |y|."""
    sums, peaks = np.zeros(len(columns)), np.zeros(len(blocks))
    along = np.ascontiguousarray(along, dtype=float)
    if compiled.library and len(columns) <= WIDEST:
        address, stride, width, size = _layout(columns)
        arrays = (array.ctypes.data for array in (along, sums, peaks))
        compiled.library.deflate(address, stride, width - 1, size, blocks[0].stop, *arrays)
        return sums, np.sqrt(peaks)
    for number, rows in enumerate(blocks):
        rest = columns[-1, rows]
        rest -= along @ columns[:-1, rows]
        sums += columns[:, rows] @ rest
        peaks[number] = abs(rest).max()
    return sums, peaks


def _layout(columns: np.ndarray) -> tuple[int, ...]:
    return (columns.ctypes.data, columns.strides[0] // columns.itemsize, *columns.shape)
