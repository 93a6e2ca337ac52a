"""A rank's block of a grid with ghost cells around it, and PETSc's star forests that fill them.

Here every grid has three axes, in the order x, y, z, and arrays are [field, z, y, x].
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from spin_hpc.runtime.petsc import MPI, PETSc

Cuts = list[np.ndarray]  # per axis, where each part begins, and the end


class Forest:
    """Copies from `roots`, each a rank and a place there, to this rank's places `leaves`."""

    def __init__(self, comm: Any, size: int, roots: np.ndarray, leaves: np.ndarray | None) -> None:
        self._forest = PETSc.SF().create(comm)
        leaves = None if leaves is None else leaves.astype(PETSc.IntType)
        self._forest.setGraph(size, leaves, roots.astype(PETSc.IntType).ravel())
        self._forest.setUp()

    def close(self) -> None:
        self._forest.destroy()

    def fetch(self, roots: np.ndarray, leaves: np.ndarray) -> None:
        self._forest.bcastBegin(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
        self._forest.bcastEnd(MPI.DOUBLE, roots, leaves, MPI.REPLACE)

    def add_back(self, leaves: np.ndarray, roots: np.ndarray) -> None:
        self._forest.reduceBegin(MPI.DOUBLE, leaves, roots, MPI.SUM)
        self._forest.reduceEnd(MPI.DOUBLE, leaves, roots, MPI.SUM)


class Padded:
    """`comm` is PETSc's. Creating and closing it, and `exchange`, are collective.

    Ghosts beyond an end that does not wrap are left alone, as are the corners without `corners`.
    """

    def __init__(
        self, comm: Any, cuts: Cuts, wraps: Sequence[bool], width: int, fields: int, corners: bool
    ) -> None:
        extra = 3 - len(cuts)
        self.comm, self.fields, self.dim, self.width = comm, fields, len(cuts), width
        self.cuts, self.wraps = [*cuts, *[np.arange(2)] * extra], [*wraps, *[False] * extra]
        self.margins = [width] * len(cuts) + [0] * extra
        place = np.unravel_index(comm.rank, [len(cut) - 1 for cut in self.cuts[::-1]])[::-1]
        self.own = [np.arange(cut[at], cut[at + 1]) for cut, at in zip(self.cuts, place)]
        self.shape = tuple(map(len, self.own))[::-1]
        self._outer = tuple(len(own) + 2 * pad for own, pad in zip(self.own, self.margins))[::-1]
        self.inside: Any = (
            ...,
            *(slice(pad, pad + len(own)) for own, pad in zip(self.own[::-1], self.margins[::-1])),
        )
        self.corners, self._ghosts = corners, self._find_ghosts(corners)

    def close(self) -> None:
        self._ghosts.close()

    def zeros(self) -> np.ndarray:
        return np.zeros((self.fields, *self._outer))

    def exchange(self, values: np.ndarray) -> None:
        self._ghosts.fetch(values, values)

    def forest(self, ranges: Sequence[np.ndarray], is_padded: bool) -> Forest:
        """From one field of the ranks' blocks to a box of this rank's, with these indices."""
        size = math.prod(self._outer if is_padded else self.shape)
        return Forest(self.comm, size, self._owners(ranges, is_padded)[:2].T, None)

    def _owners(self, ranges: Sequence[np.ndarray], is_padded: bool = True) -> np.ndarray:
        """For each point of a box: its rank, its place there, and the size of a field there."""
        rank, place, size, parts = *[np.zeros((), dtype=np.int64)] * 2, np.ones((), np.int64), 1
        for axis, (cut, index, pad) in enumerate(zip(self.cuts, ranges, self.margins)):
            index, pad = (index % cut[-1]).reshape(-1, *[1] * axis), pad * is_padded
            part = np.searchsorted(cut, index, side="right") - 1
            rank, place = rank + parts * part, place + size * (index - cut[part] + pad)
            size, parts = size * (cut[part + 1] - cut[part] + 2 * pad), parts * (len(cut) - 1)
        return np.reshape([rank, place, size], (3, -1))

    def _find_ghosts(self, corners: bool) -> Forest:
        roots, leaves, size = [np.zeros((0, 2))], [np.zeros(0)], math.prod(self._outer)
        for sides in itertools.product((-1, 0, 1), repeat=3) if math.prod(self.shape) else ():
            if not 0 < np.count_nonzero(sides) <= (3 if corners else 1):
                continue
            if any(side and not pad for side, pad in zip(sides, self.margins)):
                continue
            ranges = list(map(self._beside, range(3), sides))
            local = [
                index - own[0] + pad for index, own, pad in zip(ranges, self.own, self.margins)
            ]
            places = np.ravel_multi_index(np.ix_(*local[::-1]), self._outer).ravel()
            rank, place, sizes = self._owners(ranges)
            for field in range(self.fields):
                roots.append(np.transpose([rank, place + field * sizes]))
                leaves.append(np.add(places, field * size))
        return Forest(self.comm, self.fields * size, np.concatenate(roots), np.concatenate(leaves))

    def _beside(self, axis: int, side: int) -> np.ndarray:
        own, steps = self.own[axis], np.arange(self.margins[axis])
        index = (
            own if not side else own[-1] + 1 + steps if side > 0 else own[0] - len(steps) + steps
        )
        return index if self.wraps[axis] else index[(index >= 0) & (index < self.cuts[axis][-1])]
