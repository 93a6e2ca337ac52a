"""The backward-Euler residual R = q - q_old - dt f(q) and its Jacobian, block by block."""

from functools import partial
from typing import Any

import numpy as np

from spin_hpc.errors import ProblemError
from spin_hpc.grid.branches import Calm, Paths, Suspects, suspects
from spin_hpc.grid.kernels import BlockKernels, Hoisted
from spin_hpc.grid.padded import Padded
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
        is_box = len(geometry.offsets) > 2 * geometry.width * geometry.dim + 1
        layout = grid.cuts, geometry.periodic, geometry.width, geometry.fields
        self.block = Padded(grid.dm.getComm(), *layout, corners=is_box)
        self.shape = tuple(n + 2 * geometry.width for n in grid.block_shape)
        self.values = self.block.zeros()
        self._padded = self._by_point(self.values)
        self._ghosts = [self._ghost_cells(field) for field in range(geometry.fields)]
        frozen = self._padded.view()
        frozen.flags.writeable = False
        self.blocks = [(box, self._points(frozen, box)) for box in grid.blocks()]

    def close(self) -> None:
        self.block.close()

    def exchange(self, state: Vec) -> np.ndarray:
        """Take in a state, and fetch the neighbours' values. Collective."""
        given = state.array_r.reshape(*self.block.shape, -1)
        self.values[self.block.inside] = given.transpose(3, 0, 1, 2)
        self.block.exchange(self.values)
        return self._padded

    def apply_boundaries(self, time: float, values: np.ndarray | None = None) -> None:
        """To its own values, or to another array of its block."""
        for field, (target, source, reflection) in enumerate(self._ghosts):
            if reflection.sign.size:
                flat = (self.values if values is None else values)[field].reshape(-1)
                flat[target] = reflection.beyond(flat[source], time)[0]

    def _by_point(self, values: np.ndarray) -> np.ndarray:
        """A view as [z, y, x, field]."""
        return np.moveaxis(values.reshape(-1, *self.shape), 0, -1)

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

    def _ghost_cells(self, field: int) -> tuple[Any, Any, Reflection]:
        grid, geometry = self.grid, self.grid.geometry
        corner = (grid.start - geometry.width)[:, None]
        reached = [
            rim + np.array(offset)[:, None]
            for offset in geometry.offsets
            for rim in [leaving(grid, field, offset)]
        ]
        index = np.unique(np.hstack(reached), axis=1)
        reflection = Reflection(geometry, field, index)
        target, source = (
            np.ravel_multi_index(tuple((one - corner)[::-1]), self.shape)
            for one in (index, reflection.source)
        )
        return target, source, reflection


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
    Those that are not `present` have always been zero, and take up no memory. `h` is their step.
    """

    def __init__(self, grid: Partition, equation: Equation, hoisted: Hoisted) -> None:
        self.grid, self.equation, geometry = grid, equation, grid.geometry
        self.halo, self._calm = Halo(grid), Calm(equation, geometry.bounds)
        self._kernels = BlockKernels(grid, self.halo.block, equation.compiled, hoisted)
        self.weights = np.ones(geometry.fields)
        shape = (len(geometry.offsets), geometry.fields, geometry.fields, *grid.block_shape)
        self.coefficients, self.linearisations = np.zeros(shape), 0
        self.present = np.zeros(shape[:3], dtype=bool)
        self.is_uniform, self.h = self.present.copy(), 0.0
        self._is_filled = self.present.copy()
        self.present[geometry.centre] = np.eye(geometry.fields)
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
        self.halo.apply_boundaries(time)
        self.linearisations += linearise
        if linearise:
            self._is_filled &= self.is_uniform
            self.h, self.is_uniform[:] = dt, False
        when, planes = (
            self.grid.geometry.clock.absolute(time),
            self.coefficients if linearise else None,
        )
        if not self._kernels.residual(
            when, self.halo.values, previous, out, dt, self.weights, planes
        ):
            self._in_numpy(self.grid.block(previous), time, dt, self.grid.block(out), linearise)
        elif linearise:
            self._clear_the_rest()
        if linearise:
            self._fold_ghosts(time)

    def allow_uniform(self) -> None:
        """From now on a coefficient that `is_uniform` is written in its first line alone.

        Most of a solver's time goes into reading the coefficients from memory.
        """
        geometry, allowed = self.grid.geometry, np.ones(self.present.shape, dtype=bool)
        allowed[geometry.centre] = False
        for _, field, _, target, _ in self._folds:
            allowed[target, :, field] = False
        self._kernels.may_be_uniform = allowed & (
            not any(map(min, geometry.periodic, geometry.bounded))
        )

    def fill_uniform(self) -> None:
        for index in zip(*np.nonzero(self.is_uniform)):
            plane = self.coefficients[index].reshape(-1)
            if plane[-1] != plane[0] or not self._is_filled[index]:
                plane[:] = plane[0]
        self._is_filled = self.is_uniform.copy()

    def _clear_the_rest(self) -> None:
        """The kernel has written only the slopes that it has."""
        rest, centre = self.present.copy(), self.grid.geometry.centre
        self.is_uniform[:] = self._kernels.is_uniform
        rest[self._kernels.slopes], self.present[self._kernels.slopes] = False, True
        for slot, row, column in zip(*np.nonzero(rest)):
            self.coefficients[slot, row, column] = self.weights[row] * (
                slot == centre and row == column
            )
        for constants in filter(None, self._constants):
            constants.clear()

    def _fold_ghosts(self, time: float) -> None:
        for slot, field, where, target, reflection in self._folds:
            sign = self.halo.slopes(field, reflection, time)
            column = self.coefficients.reshape(*self.coefficients.shape[:3], -1)[:, :, field]
            for row in np.flatnonzero(self.present[slot, :, field]):
                is_uniform = self.is_uniform[slot, row, field]
                column[target, row, where] += sign * column[slot, row, 0 if is_uniform else where]
                self.present[target, row, field] = True
                if not is_uniform:  # if it is, its reader has zeros beyond the wall
                    column[slot, row, where] = 0

    def _in_numpy(
        self, previous: np.ndarray, time: float, dt: float, out: np.ndarray, linearise: bool
    ) -> None:
        geometry = self.grid.geometry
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

    def blame(self, time: float) -> str | None:
        """Where f is not finite at the state last given to `halo.exchange`."""
        self.halo.apply_boundaries(time)
        causes = (self.equation.blame(points, time) for _, points in self.halo.blocks)
        return next((cause for cause in causes if cause), None)

    def doubts(self, path: list[np.ndarray], time: float, dt: float, usual: bool) -> list[Barrier]:
        """As `Patch.is_in_doubt`, on this rank. The root was last given to `halo.exchange`."""
        grid, fields = self.grid, self.grid.geometry.fields
        root, start, origin = (one.reshape(-1, fields) for one in path)
        if usual and self._calm.covers(root, dt):
            return []
        self._calm.forget()
        local, field = suspects(root, start)
        try:
            self.halo.apply_boundaries(time)
        except ProblemError:
            return [(0, np.nan)]
        chosen = Suspects(self.halo.stencils(local), grid.places_at(local), field)
        if usual and self._calm.renew(chosen, root, start, time, dt):
            return []
        paths = Paths(self.equation, chosen, time, dt)
        return paths.doubts(start[local, field], origin[local, field])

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
                self.present[slot, row, field] |= index in partials[row]
                if not self.present[slot, row, field]:
                    continue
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
