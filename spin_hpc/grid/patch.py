"""The grid's `Patch`: the stencils of scattered points, with their ghost cells."""

from typing import Any

import numpy as np

from spin_hpc.grid.branches import Calm, Paths, Suspects, suspects
from spin_hpc.grid.geometry import Geometry
from spin_hpc.grid.rates import Equation, Points
from spin_hpc.grid.walls import Reflection
from spin_hpc.runtime.compiled import structure
from spin_hpc.system import Patch


class GridPatch(Patch):
    """It reads [slot, field, point]; a ghost cell reads the cell that it mirrors."""

    def __init__(
        self, geometry: Geometry, equation: Equation, points: np.ndarray, places: tuple
    ) -> None:
        self._equation, self._bounds, self._clock = equation, geometry.bounds, geometry.clock
        self._fields = fields = geometry.fields
        self._curves = geometry.curves
        slots, count, index = len(geometry.offsets), len(points), geometry.index(points)
        self._x = x = places
        reached = (index[:, None] + np.transpose(geometry.offsets)[..., None]).reshape(
            len(index), -1
        )
        self._mirrors = mirrors = [Reflection(geometry, field, reached) for field in range(fields)]
        self._bent = [field for field, mirror in enumerate(mirrors) if not mirror.is_affine]
        self._bends = np.ones((slots * fields, count))  # the ghosts' slopes, for those fields
        self._values = np.empty((slots * fields, count))
        self._slopes = np.empty((fields, slots * fields, count))
        self.reads = self._by_slot(
            [geometry.natural(r.source) * fields + field for field, r in enumerate(mirrors)]
        )
        self.own = geometry.centre * fields * count + np.arange(fields * count)
        self._signs = self._by_slot([r.sign for r in mirrors])
        for array in x:
            array.flags.writeable = False
        self._samples = equation.bind(self._values, x)
        self._is_steady, self._flat = all(r.is_steady for r in mirrors), self._values.reshape(-1)
        self._time: float | None = None
        self._calm = Calm(equation, geometry.bounds)
        if self._bounds:  # a ghost value may lie outside them
            is_ghost = [(r.source != reached).any(axis=0) for r in mirrors]
            self._low, self._high = (
                self._by_slot(np.where(is_ghost, free, ends[:, None])).reshape(-1, count).copy()
                for ends, free in ((self._bounds.low, -np.inf), (self._bounds.high, np.inf))
            )

    def restrict(self, modes: np.ndarray, offset: np.ndarray) -> None:
        self._modes = np.multiply(modes, self._signs[:, None], order="F")  # BLAS is faster so
        self._level = offset * self._signs
        self._described: Any = None
        shape = (*self._values.shape, modes.shape[1])
        self._by_point = self._modes.reshape(shape).transpose(1, 0, 2).copy()
        self._own_modes, self._own_level = modes[self.own], offset[self.own]
        self.mass = self._own_modes

    def renew(self) -> None:
        self._time, self._described, self.stiffness = None, None, 0.0
        self._calm = Calm(self._equation, self._bounds)

    def rates(self, coordinates: np.ndarray, time: float) -> np.ndarray:
        self._fill(coordinates, time)
        return self._samples.rates(time).flatten()

    def linearise(self, coordinates: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        self._fill(coordinates, time)
        self._rates = rates = self._samples.linearise(time, self._slopes).copy()
        if self._bent:
            self._slopes *= self._bends
        if self._bounds:
            self._slopes *= (self._low < self._values) & (self._values < self._high)
        if not self.stiffness:
            own = (self._slopes[field, field :: self._fields] for field in range(self._fields))
            self.stiffness = max(abs(slopes).max() for slopes in own)
        change = (self._slopes.transpose(2, 0, 1) @ self._by_point).transpose(1, 0, 2)
        return rates.ravel(), change.reshape(self._own_modes.shape)

    def compiled(self) -> Any:
        job = self._samples.job
        if not job or self._bent or not self._is_steady or self._clock.t0:
            return None
        if self._described is None or self._described.job is not job:
            bounds = (self._low, self._high) if self._bounds else (0, 0)
            arrays = self._modes, self._offset, *bounds, self._values, job.table
            self._described = structure(len(self.reads), *arrays, *job.addresses)
            self._described.job = job
        return self._described

    def inherit(self, earlier: "GridPatch") -> None:
        self._calm.inherit(earlier._calm)

    def blame(self, coordinates: np.ndarray, time: float) -> str | None:
        return self._equation.blame(self._fill(coordinates, time), time)

    def responses(self) -> tuple[np.ndarray, ...]:
        fields, count = self._fields, self._values.shape[1]
        slopes = self._slopes.reshape(fields, -1, fields, count)
        values = self._values.reshape(-1, fields, count)
        for field, curve in self._curves.items():  # there a disturbance is uniform in u
            rises, slopes = curve.table.slope(values[:, field]), slopes.copy()
            slopes[:, :, field] *= rises[len(rises) // 2] / rises
        products = (np.einsum("fsgp,sgp->fp", slopes, one) for one in (values, values**2))
        return self._rates, slopes.sum(axis=1).transpose(1, 0, 2), *products

    def leaps(self, states: np.ndarray, time: float) -> bool:
        if not (peaks := self._equation.peaks):
            return False
        table = (states @ self._own_modes.T + self._own_level).reshape(
            len(states), self._fields, -1
        )
        return peaks.are_leapt(list(table.transpose(1, 0, 2)))

    def is_in_doubt(self, path: tuple[np.ndarray, ...], time: float, h: float, usual: bool) -> bool:
        """A usual root needs no look while the fields stay in a range that was found calm."""
        new = self._centres(path[0])
        if usual and self._calm.covers(new, h):
            return False
        before, first = map(self._centres, path[1:])
        self._fill(path[0], time)
        points, field = suspects(new, before)
        chosen = Suspects(self._values[:, points], tuple(x[points] for x in self._x), field)
        self._calm.forget()
        if usual and self._calm.renew(chosen, new, before, time, h):
            return False
        paths = Paths(self._equation, chosen, time, h)
        return bool(paths.doubts(before[points, field], first[points, field]))

    def _centres(self, coordinates: np.ndarray) -> np.ndarray:
        """[point, field]"""
        table = (self._own_modes @ coordinates + self._own_level).reshape(self._fields, -1).T
        if self._bounds:
            self._bounds.clip(table := table.copy())
        return table

    def _fill(self, coordinates: np.ndarray, time: float) -> Points:
        if self._time is None or not (self._is_steady or time == self._time):
            self._offset = self._level + self._by_slot([r.offset(time) for r in self._mirrors])
            self._time = time
        self._modes.dot(coordinates, self._flat)
        self._flat += self._offset
        if self._bounds:
            np.clip(self._values, self._low, self._high, out=self._values)
        for field in self._bent:
            rows = slice(field, None, self._fields)
            found = self._mirrors[field].beyond(self._values[rows].ravel(), time)
            self._values[rows], self._bends[rows] = np.reshape(found, (2, -1, len(self._x[0])))
        return self._samples.points

    def _by_slot(self, by_field: list | np.ndarray) -> np.ndarray:
        table = np.reshape(by_field, (self._fields, -1, self._values.shape[1]))
        return table.transpose(1, 0, 2).ravel()
