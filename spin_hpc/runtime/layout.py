"""Which points are this rank's, and moving boxes of them to and from rank 0."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from spin_hpc.runtime.groups import Groups
from spin_hpc.runtime.parallel import Comm, together

Box = tuple[Any, ...]  # slices, in array order
AXES = "xyz"
TRANSFER = 2**19  # values that pass through rank 0 at a time


class Layout:
    """The points form an array of `shape`, as [z, y, x], of which `box` is this rank's part.

    A point's natural number is its place in that array, whatever the ranks. `axes` has, for x, y
    and z, (points, length, shift): point i lies at (i + shift) length / points.

    The `groups` each have a scale, and the `named` ones are reported. A grid's are its fields.
    """

    def __init__(self, comm: Comm, shape: tuple[int, ...], box: Box, fields: int) -> None:
        self.comm, self.shape, self.box, self.fields = comm, shape, box, fields
        self.points, self.array_shape = math.prod(shape), (*shape, fields)
        self.block_shape = tuple(part.stop - part.start for part in box)
        self.local_points = math.prod(self.block_shape)
        self.axes = [(n, float(n), 0.0) for n in shape[::-1]]
        self.groups = self.named = Groups(comm, fields, self.points)
        self._corner = np.array([[part.start] for part in box])

    def block(self, values: np.ndarray) -> np.ndarray:
        """This rank's values as [z, y, x, field]."""
        return values.reshape(*self.block_shape, self.fields)

    def users_block(self, values: np.ndarray) -> np.ndarray:
        """A block for this rank's caller, in the natural order. Collective."""
        return self.block(values)

    def from_users_block(self, block: np.ndarray) -> np.ndarray:
        """The reverse of that."""
        return block.ravel()

    def natural(self, local: np.ndarray) -> np.ndarray:
        if len(self.shape) == 1:
            return local + self.box[0].start
        index = np.unravel_index(local, self.block_shape) + self._corner
        return np.asarray(np.ravel_multi_index(tuple(index), self.shape))

    def unknowns(self) -> np.ndarray:
        """The natural numbers of this rank's values."""
        points = self.natural(np.arange(self.local_points))
        return (points[:, None] * self.fields + np.arange(self.fields)).ravel()

    def labels(self) -> np.ndarray:
        """The group of each of this rank's values."""
        own, count = self.groups.labels, self.local_points * self.fields
        return np.arange(count) % self.fields if own is None else own

    def owned(self, natural: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these points are this rank's, and their local numbers."""
        index = np.unravel_index(natural, self.shape) - self._corner
        mine = ((index >= 0) & (index < np.array(self.block_shape)[:, None])).all(axis=0)
        return mine, np.asarray(np.ravel_multi_index(tuple(index[:, mine]), self.block_shape))

    def gather(self, values: np.ndarray, box: Box) -> np.ndarray | None:
        """A box of the global array, which may have strides, on rank 0. Collective."""
        local, target = _overlap(self.box, box)
        pieces = self.comm.gather((target, self.block(values)[local]))
        if pieces is None:
            return None
        shape = [len(range(part.start, part.stop, part.step or 1)) for part in box]
        whole = np.empty((*shape, self.fields))
        for target, piece in pieces:
            whole[target] = piece
        return whole

    def stream(self, values: np.ndarray) -> Iterator[tuple[Box, np.ndarray]]:
        """The global array in bounded pieces, which only rank 0 sees. Collective."""
        for box in boxes(self.shape, TRANSFER // self.fields):
            piece = self.gather(values, box)
            if piece is not None:
                yield box, piece

    def scatter(self, read: Callable[[Box], np.ndarray], values: np.ndarray) -> None:
        """Fill `values` from the bounded pieces that `read` gives on rank 0. Collective."""
        owners = self.comm.gather(self.box)
        for box in boxes(self.shape, TRANSFER // self.fields):
            pieces = None
            with together(self.comm):
                if owners is not None:
                    whole = read(box)
                    pieces = [whole[_overlap(owner, box)[1]] for owner in owners]
            self.block(values)[_overlap(self.box, box)[0]] = self.comm.scatter(pieces)


def _overlap(owned: Box, wanted: Box) -> tuple[Box, Box]:
    """The points common to both boxes, as slices into the first and into the second."""
    local, target = [], []
    for mine, part in zip(owned, wanted):
        stride = part.step or 1
        first = max(0, -((part.start - mine.start) // stride))
        last = max(first, -((part.start - min(mine.stop, part.stop)) // stride))
        origin = part.start - mine.start
        local.append(slice(origin + first * stride, origin + last * stride, stride))
        target.append(slice(first, last))
    return tuple(local), tuple(target)


def boxes(shape: Sequence[int], limit: int) -> Iterator[Box]:
    """Cut an array of this shape into consecutive boxes of at most `limit` entries."""
    inner = math.prod(shape[1:])
    if inner > limit:
        for first in range(shape[0]):
            for rest in boxes(shape[1:], limit):
                yield (slice(first, first + 1), *rest)
        return
    pieces = -(-shape[0] // (limit // inner))
    for piece in range(pieces):
        part = slice(piece * shape[0] // pieces, (piece + 1) * shape[0] // pieces)
        yield (part, *(slice(0, n) for n in shape[1:]))


def coordinates(axes: Any) -> tuple[np.ndarray, ...]:
    """Of the points along x, y, z."""
    return tuple((np.arange(n) + shift) * length / n for n, length, shift in axes)


def uniform_hash(natural: np.ndarray) -> np.ndarray:
    """A number in (0, 1] for each index, by the SplitMix64 generator's output function."""
    bits = (natural.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return ((bits >> np.uint64(11)).view(np.int64) + 1) * 2.0**-53
