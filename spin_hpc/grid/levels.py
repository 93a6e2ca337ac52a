"""One level of multigrid, kept as an array for each entry of its stencil; and the next coarser.

runtime/stencils.c has the loops. All that communicates is collective.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.grid.padded import Cuts, Padded
from spin_hpc.runtime import compiled
from spin_hpc.runtime.compiled import described, structure

Entry = tuple[int, int, int, int, int]  # the row's field, the offset along z, y and x, the column's


class Level:
    """`planes[entries[entry]]` is that entry of the matrix at each point, as [z, y, x].

    Its vectors are `x`, which has ghosts, and `b`. `own` and `right` describe them to C.
    """

    def __init__(self, block: Padded, planes: np.ndarray, entries: Mapping[Entry, int]) -> None:
        self.block, self.planes, self.entries, fields = block, planes, entries, block.fields
        self.x, self.b, self.rest = block.zeros(), *np.zeros((2, fields, *block.shape))
        self.own, self.right = described(self.x[block.inside]), described(self.b)
        self._rest, self._change = described(self.rest), described(block.zeros()[block.inside])
        self._inverse = np.zeros((fields * fields, *block.shape))
        self._matrix = self._described(planes, entries)
        blocks = {(f, 0, 0, 0, g): f * fields + g for f, g in np.ndindex(fields, fields)}
        self._jacobi = self._described(self._inverse, blocks)

    def note_uniform(self, is_uniform: np.ndarray) -> None:
        """By plane, whether only its first line is filled in, which then stands for all."""
        self._matrix.arrays[4][:, -1] = ~is_uniform[
            [self.entries[one] for one in sorted(self.entries)]
        ]

    def multiply(self, out: Any) -> None:
        """out = A x"""
        self.block.exchange(self.x)
        compiled.library.stencil_product(self._matrix, self.own, None, out)

    def residual(self, b: Any) -> None:
        """`rest` = b - A x"""
        self.block.exchange(self.x)
        compiled.library.stencil_product(self._matrix, self.own, b, self._rest)

    def invert(self) -> None:
        """Each point's own block, for `jacobi` and `relax`."""
        compiled.library.stencil_invert(self._matrix)

    def jacobi(self, b: Any, out: Any) -> None:
        compiled.library.stencil_product(self._jacobi, b, None, out)

    def relax(self, b: Any, out: Any) -> None:
        """A symmetric Gauss-Seidel sweep from zero, in which the other ranks' points stay zero."""
        compiled.library.stencil_relax(self._matrix, b, self._change, out, 0)

    def improve(self, b: Any) -> None:
        """The same from `x`."""
        self.residual(b)
        compiled.library.stencil_relax(self._matrix, self._rest, self._change, self.own, 1)

    def _described(self, planes: np.ndarray, entries: Mapping[Entry, int]) -> Any:
        order, fields = sorted(entries), self.block.fields
        places = planes.ctypes.data + planes.strides[0] * np.array([*map(entries.get, order)])
        f, z, y, x, g = np.transpose(order)
        across = np.where(z, np.sign(z), np.sign(y))
        kinds = 5 * f + 2 + np.where(across, 2 * across, np.sign(x))  # as in stencils.c
        starts = np.searchsorted(kinds, np.arange(5 * fields + 1))
        work = np.zeros((fields + 1) * self.block.shape[2] + 2 * fields * (fields + 1))
        terms = np.ascontiguousarray(np.transpose([places, g, x, y, z, np.ones_like(g)]))
        return structure(*self.block.shape[::-1], fields, terms, starts, self._inverse, work)


class Coarsening:
    """The `coarse` level has the even-numbered points along the `halved` axes, divided at `cuts`.

    P interpolates linearly. The coarse matrix is Galerkin's Pᵀ A P for the differences along an
    axis, and lumps the rest, so a stencil keeps its shape. All three products go axis by axis,
    between this rank's points and the *window* of coarse points that they read.
    """

    def __init__(self, fine: Level, halved: Sequence[int], cuts: Cuts, bounded: Sequence[bool]):
        self.halved = list(halved)
        block, axes = fine.block, sorted(halved, reverse=True)  # x last, where least is left
        lines = {axis: _Line(block, axis, bounded[axis]) for axis in axes}
        ranges = [lines[at].window if at in lines else block.own[at] for at in range(3)]
        small = Padded(
            block.comm, cuts, block.wraps[: block.dim], block.width, block.fields, block.corners
        )
        self._to_padded, self._to_plain = (
            small.forest(ranges, is_padded) for is_padded in (True, False)
        )
        self._down, self._up, self._galerkin = list[Any](), list[Any](), list[Any]()
        vector, planes, entries = fine.rest, fine.planes, fine.entries
        for axis, line in lines.items():
            shape = [
                len(line.window) if at == 2 - axis else n for at, n in enumerate(vector.shape[1:])
            ]
            shorter = np.zeros((block.fields, *shape))
            each = scipy.sparse.kron(scipy.sparse.identity(block.fields), line.interpolation)
            self._down.append(_map(each.T, axis, vector, shorter))
            is_first = vector is fine.rest
            self._up.insert(
                0, _map(each, axis, shorter, fine.x[block.inside] if is_first else vector, is_first)
            )
            matrix, entries = line.galerkin(entries, len(planes))
            self._galerkin.append(
                _map(matrix, axis, planes, planes := np.zeros((len(entries), *shape)))
            )
            vector = shorter
        self._window, self._planes = vector, planes
        self.coarse = Level(small, np.zeros((len(entries), *small.shape)), entries)

    def close(self) -> None:
        for owned in (self._to_padded, self._to_plain, self.coarse.block):
            owned.close()

    def form_matrix(self) -> None:
        self._sum(self._galerkin, self._planes, self.coarse.planes)
        self.coarse.invert()

    def restrict(self) -> None:
        """The coarse b = Pᵀ times the fine `rest`."""
        self._sum(self._down, self._window, self.coarse.b)

    def prolong(self) -> None:
        """The fine x += P times the coarse x."""
        for values, window in zip(self.coarse.x, self._window):
            self._to_padded.fetch(values, window)
        for step in self._up:
            compiled.library.stencil_map(step)

    def _sum(self, steps: list[Any], windows: np.ndarray, targets: np.ndarray) -> None:
        for step in steps:
            compiled.library.stencil_map(step)
        for window, target in zip(windows, targets):
            target.fill(0)
            self._to_plain.add_back(window, target)


class _Line:
    """Linear interpolation along one axis, from the `window` to this rank's points."""

    def __init__(self, block: Padded, axis: int, is_bounded: bool) -> None:
        self._axis, self._own, self._is_bounded = axis, block.own[axis], is_bounded
        self._size, self._wraps, self._width = block.cuts[axis][-1], block.wraps[axis], block.width
        parents = self._parents(self._own)
        self.window = np.arange(parents.min(), parents.max() + 1) if parents.size else self._own
        self._rows = parents - self.window[:1].sum()
        places = np.tile(np.arange(len(self._own)), 2), self._rows.ravel()
        shape = len(self._own), len(self.window)
        self.interpolation = scipy.sparse.csr_matrix((np.full(parents.size, 0.5), places), shape)

    def _parents(self, index: np.ndarray) -> np.ndarray:
        """The two coarse points that count half each. Neither kind of index is wrapped."""
        (turns, index), coarse = np.divmod(index, self._size), (self._size + 1) // 2
        above = np.minimum((index + 1) // 2, coarse - self._is_bounded)
        return np.array([index // 2, above]) + turns * coarse

    def galerkin(self, entries: Mapping[Entry, int], planes: int) -> tuple[Any, dict[Entry, int]]:
        """The coarse entries, and the matrix from [plane, point] of the fine ones to theirs.

        c u[i + o] is c (u[i + o] - u[i]) + c u[i]. Only the difference is interpolated.
        """
        at, own, found = 3 - self._axis, self._own, dict[Entry, int]()
        rows, columns, weights = [], [], []
        for entry, plane in sorted(entries.items()):
            step, parents = entry[at], self._parents(own)
            is_inside = self._wraps | ((own + step >= 0) & (own + step < self._size))
            # [the column's parent, the row's, point]
            near, same = (one[:, None] - parents for one in (self._parents(own + step), parents))
            # Every rank has the same entries, whichever of them its own points fill.
            for coarse in sorted({-1, 0, 1, step}) if step else [0]:
                new = found.setdefault((*entry[:at], coarse, *entry[at + 1 :]), len(found))  # type: ignore[arg-type]
                count = (
                    (near == coarse).sum(axis=0) - (same == coarse).sum(axis=0) + 2 * (not coarse)
                )
                side, point = np.nonzero(count * is_inside)
                rows.append(new * len(self.window) + self._rows[side, point])
                columns.append(plane * len(own) + point)
                weights.append(count[side, point] / 4)
        triplets = np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))
        shape = len(found) * len(self.window), planes * len(own)
        return scipy.sparse.csr_matrix(triplets, shape), found


def _map(matrix: Any, axis: int, source: np.ndarray, target: np.ndarray, adds: bool = False) -> Any:
    """For `stencil_map`: a matrix from [plane, point along the axis] to the same of the target."""
    along, arrays = 3 - axis, (source, target)

    def offsets(array: np.ndarray) -> np.ndarray:
        planes, points = (
            np.arange(array.shape[at]) * (array.strides[at] // 8) for at in (0, along)
        )
        return planes[:, None] + points

    # All planes of a point come together, while their sources are in the cache.
    order = np.arange(matrix.shape[0]).reshape(offsets(target).shape).T.ravel()
    rows = scipy.sparse.csr_matrix(matrix)[order]
    others = [
        (source.shape[at], *(one.strides[at] // 8 for one in arrays))
        for at in (1, 2, 3)
        if at != along
    ]
    tables = rows.indptr, offsets(target).ravel()[order], offsets(source).ravel()[rows.indices]
    tables = (*(one.astype(np.int64) for one in tables), rows.data.astype(float))
    return structure(source, target, len(order), adds, *others[0], *others[1], *tables)
