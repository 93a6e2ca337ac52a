"""The backward-Euler residual R = q - q_old - dt f(q) and its Jacobian, block by block."""

from functools import partial

import numpy as np

from spin_hpc.errors import ProblemError
from spin_hpc.grid.branches import Paths, Suspects, suspects
from spin_hpc.grid.partition import Partition
from spin_hpc.grid.rates import Equation, Points
from spin_hpc.grid.walls import Reflection
from spin_hpc.runtime.layout import Box
from spin_hpc.runtime.petsc import Vec
from spin_hpc.system import Barrier


class Halo:
    """This rank's block with its neighbours' values and the boundary's ghost cells around it."""

    def __init__(self, grid: Partition) -> None:
        self.grid, geometry = grid, grid.geometry
        self._local = grid.dm.createLocalVec()
        self.shape = tuple(n + 2 * geometry.width for n in grid.block_shape)
        self._padded = self._local.array.reshape(*self.shape, geometry.fields)
        self._ghosts = [self._ghost_cells(field) for field in range(geometry.fields)]
        frozen = self._padded.view()
        frozen.flags.writeable = False
        self.blocks = [(box, self._points(frozen, box)) for box in grid.blocks()]

    def close(self) -> None:
        del self.blocks, self._padded  # a view keeps its Vec alive
        self._local.destroy()

    def exchange(self, state: Vec) -> np.ndarray:
        """Fetch the neighbours' values. Collective."""
        self.grid.dm.globalToLocal(state, self._local)
        return self._padded

    def apply_boundaries(self, time: float) -> None:
        for field, (target, source, reflection) in enumerate(self._ghosts):
            if reflection.sign.size:
                values = self._padded[..., field]
                values[target] = reflection.beyond(values[source], time)[0]

    def slopes(self, field: int, reflection: Reflection, time: float) -> np.ndarray:
        """Of a reflection's values, against their sources."""
        if reflection.is_affine:
            return reflection.sign
        corner = (self.grid.start - self.grid.geometry.width)[:, None]
        sources = self._padded[..., field][tuple((reflection.source - corner)[::-1])]
        return reflection.beyond(sources, time)[1]

    def stencils(self, local: np.ndarray) -> np.ndarray:
        """[slot * fields + field, point] around these local points."""
        return self._padded[self.grid.reached(local)].transpose(0, 2, 1).reshape(-1, len(local))

    def _points(self, padded: np.ndarray, box: Box) -> Points:
        geometry = self.grid.geometry
        values = [
            padded[self.grid.shifted(box, offset)][..., field]
            for offset in geometry.offsets
            for field in range(geometry.fields)
        ]
        return Points(values, partial(self.grid.places, box))

    def _ghost_cells(self, field: int) -> tuple[tuple, tuple, Reflection]:
        grid, geometry = self.grid, self.grid.geometry
        corner = (grid.start - geometry.width)[:, None]
        reached = [
            rim + np.array(offset)[:, None]
            for offset in geometry.offsets
            for rim in [leaving(grid, field, offset)]
        ]
        index = np.unique(np.hstack(reached), axis=1)
        reflection = Reflection(geometry, field, index)
        return tuple((index - corner)[::-1]), tuple((reflection.source - corner)[::-1]), reflection


def leaving(grid: Partition, field: int, offset: tuple[int, ...]) -> np.ndarray:
    """(i, j, k) of this rank's points whose neighbour at `offset` is beyond a wall of `field`."""
    geometry, found = grid.geometry, [np.empty((grid.geometry.dim, 0), dtype=np.int64)]
    for axis, step in enumerate(offset):
        if step == 0 or geometry.conditions[field][axis][0] is None:
            continue
        low, high = grid.start.copy(), grid.stop.copy()
        if step < 0:
            high[axis] = min(high[axis], -step)
        else:
            low[axis] = max(low[axis], geometry.shape[axis] - step)
        if low[axis] < high[axis]:
            found.append(np.indices(tuple(high - low)).reshape(geometry.dim, -1) + low[:, None])
    return np.unique(np.hstack(found), axis=1)


class Residual:
    """`coefficients[slot, f, g]` is ∂R_f/∂q_g at the stencil offset number `slot`, per point.

    The coefficient of a ghost cell is folded onto the cell that it mirrors.
    `weights` multiply each field's rows, so that Krylov solvers treat the fields alike.
    """

    def __init__(self, grid: Partition, equation: Equation) -> None:
        self.grid, self.equation, geometry = grid, equation, grid.geometry
        self.halo = Halo(grid)
        self.weights = np.ones(geometry.fields)
        shape = (len(geometry.offsets), geometry.fields, geometry.fields, *grid.block_shape)
        self.coefficients, self.linearisations = np.zeros(shape), 0
        self._folds = [
            fold
            for field in range(geometry.fields)
            for slot in range(len(geometry.offsets))
            if (fold := self._fold(field, slot))
        ]
        folded = np.zeros(grid.block_shape, dtype=bool)
        for _, _, where, _, _ in self._folds:
            folded.flat[where] = True
        # Per block, the coefficients that hold one number and need not be written again.
        self._constants: list[dict | None] = [
            None if folded[box].any() else {} for box in grid.blocks()
        ]

    def evaluate(
        self, previous: np.ndarray, time: float, dt: float, out: np.ndarray, linearise: bool
    ) -> None:
        """R at the state last given to `halo.exchange`, and with `linearise` its coefficients."""
        geometry = self.grid.geometry
        previous, out = self.grid.block(previous), self.grid.block(out)
        self.halo.apply_boundaries(time)
        self.linearisations += linearise
        for (box, points), constants in zip(self.halo.blocks, self._constants):
            if linearise:
                rates, partials = self.equation.linearise(points, time)
                self._store(box, partials, dt, {} if constants is None else constants)
            else:
                rates = self.equation.rates(points, time)
            for field, rate in enumerate(rates):
                part: Box = (*box, field)
                rows = out[part]
                np.subtract(
                    points.values[geometry.centre * geometry.fields + field], previous[part], rows
                )
                rows -= dt * rate
                if self.weights[field] != 1:
                    rows *= self.weights[field]
        if linearise:
            for slot, field, where, target, reflection in self._folds:
                sign = self.halo.slopes(field, reflection, time)
                column = self.coefficients.reshape(*self.coefficients.shape[:3], -1)[:, :, field]
                column[target, :, where] += sign[:, None] * column[slot, :, where]
                column[slot, :, where] = 0

    def blame(self, time: float) -> str | None:
        """Where f is not finite at the state last given to `halo.exchange`."""
        self.halo.apply_boundaries(time)
        causes = (self.equation.blame(points, time) for _, points in self.halo.blocks)
        return next((cause for cause in causes if cause), None)

    def doubts(
        self, state: np.ndarray, start: np.ndarray, origin: np.ndarray, time: float, dt: float
    ) -> list[Barrier]:
        """What speaks against `state`, which was last given to `halo.exchange`, on this rank."""
        grid, fields = self.grid, self.grid.geometry.fields
        local, field = suspects(state.reshape(-1, fields), start.reshape(-1, fields))
        try:
            self.halo.apply_boundaries(time)
        except ProblemError:
            return [(0, np.nan)]
        chosen = Suspects(self.halo.stencils(local), grid.places_at(local), field)
        paths = Paths(self.equation, chosen, time, dt)
        return paths.doubts(start[local * fields + field], origin[local * fields + field])

    def multiply(self, vector: Vec, out: np.ndarray) -> None:
        """The Jacobian times a vector. Collective."""
        padded, geometry = self.halo.exchange(vector), self.grid.geometry
        for box, _ in self.halo.blocks:
            self.grid.block(out)[box] = sum(
                np.einsum("fg...,...g->...f", entries[(..., *box)], padded[neighbours])
                for entries, offset in zip(self.coefficients, geometry.offsets)
                for neighbours in [self.grid.shifted(box, offset)]
            )

    def _store(self, box: Box, partials: list[dict], dt: float, constants: dict) -> None:
        geometry = self.grid.geometry
        for row, weight in enumerate(self.weights):
            for index in range(len(geometry.offsets) * geometry.fields):
                slot, field = divmod(index, geometry.fields)
                entries = self.coefficients[slot, row, field][box]
                slope, unit = partials[row].get(index, 0.0), (slot, field) == (geometry.centre, row)
                if np.ndim(slope):
                    np.multiply(slope, -dt * weight, out=entries)
                    constants.pop((row, index), None)
                    if unit:
                        entries += weight
                elif constants.get((row, index)) != (value := -dt * weight * slope + unit * weight):
                    entries.fill(value)
                    constants[row, index] = value

    def _fold(self, field: int, slot: int) -> tuple | None:
        grid, geometry = self.grid, self.grid.geometry
        index = leaving(grid, field, geometry.offsets[slot])
        if index.size == 0:
            return None
        reflection = Reflection(geometry, field, index + np.array(geometry.offsets[slot])[:, None])
        slots = np.zeros((2 * geometry.width + 1,) * geometry.dim, dtype=int)
        slots[tuple(np.array(geometry.offsets).T)] = range(len(geometry.offsets))
        where = grid.owned(geometry.natural(index))[1]
        return slot, field, where, slots[tuple(reflection.source - index)], reflection
