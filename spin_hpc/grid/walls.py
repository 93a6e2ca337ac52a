"""What lies beyond a wall: ghost cells that mirror the cells inside it.

A ghost and its mirror lie a distance d on either side. Their mean is the wall's value, and their
difference over 2 d its normal derivative, so a u + b ∂u/∂n = value gives the ghost.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.equations.callbacks import arguments_of, as_values, call, describe, with_parameters
from spin_hpc.equations.compilation import Compilation
from spin_hpc.equations.compiled import Bound, Compiled, Pointwise
from spin_hpc.errors import InputError, ProblemError
from spin_hpc.grid.geometry import Geometry
from spin_hpc.grid.problem import Problem, Robin

MOST_ITERATIONS = 60


def reads_wall(function: Any, named: Mapping[str, float]) -> bool:
    """Whether it needs a third argument, the field's value on the wall."""
    try:
        inspect.signature(function).bind(0, 0, **named)
    except TypeError:
        return True
    except ValueError:  # it has no signature
        pass
    return False


def wall_parameters(function: Any, problem: Problem) -> dict[str, float]:
    """Those that it names. A third argument that is called like a field is that field's value."""
    third = list(arguments_of(function))[2:3]
    return with_parameters(function, problem.values, 2 + bool({*third} & {"u", *problem.fields}))


def wall_functions(geometry: Geometry) -> Iterator[tuple[int, int, int, Callable[..., Any]]]:
    """The user's, each with its field, axis and end."""
    for place, wall in geometry.walls.items():
        yield from ((*place, part) for part in vars(wall).values() if callable(part))


def compiled_walls(
    problem: Problem, geometry: Geometry, compilation: Compilation
) -> dict[int, Compiled]:
    def traced(function: Any, level: Any, x: Any, time: Any, parameters: Any) -> list[Any]:
        values = call(function, tuple(x), time, *level, **parameters)
        return [as_values(function, values, x[0].shape)]

    found = {}
    for key, one in {id(one): one for *_, one in wall_functions(geometry)}.items():
        named = wall_parameters(one, problem)
        sizes = reads_wall(one, named), geometry.dim
        found[key] = compilation.add(Pointwise(one, partial(traced, one), *sizes, named))
    return found


@dataclass
class Mirror:
    """The points `outside` one wall, at the distances `d` from it, and their places `x` on it."""

    wall: Robin
    outside: np.ndarray
    d: np.ndarray
    x: tuple[np.ndarray, ...]
    compiled: Mapping[int, Compiled]

    def __post_init__(self) -> None:
        given = self.compiled.get(id(self.wall.value))
        self._reads_wall = bool(given and given.pointwise.variables)
        self.is_affine = not (self._reads_wall or callable(self.wall.a) or callable(self.wall.b))
        self._level = np.zeros(len(self.d))
        self._bound = {
            id(part): Bound(one, [self._level] * one.pointwise.variables, self.x)
            for part in vars(self.wall).values()
            if (one := self.compiled.get(id(part))) and one.is_on
        }

    def _in_c(self, part: Any, time: float, *level: np.ndarray) -> np.ndarray | None:
        """The values, and any slopes against the level. What is not finite is NumPy's to name."""
        if level:
            self._level[:] = level[0]
        job = (bound := self._bound.get(id(part))) and bound(time, True)
        return job.table.copy() if job and (level or np.isfinite(job.table).all()) else None

    def _with_slope(self, time: float, level: np.ndarray, inside: np.ndarray, rest: Any) -> tuple:
        """The wall's function of its own level. Where that is zero, `rest` gives its size."""
        given = self.wall.value
        if (table := self._in_c(given, time, level)) is not None:
            return table[0], table[1:].sum(axis=0)
        value, size = self.value(given, time, level), abs(level) + abs(inside)
        step = 1e-7 * np.where(size, size, abs(rest(value))) + 1e-300
        above, below = (self.value(given, time, level + side * step) for side in (1, -1))
        return value, np.nan_to_num((above - below) / (2 * step))

    def value(self, part: Any, time: float, *level: np.ndarray) -> Any:
        if not callable(part):
            return part
        if not level and (table := self._in_c(part, time)) is not None:
            return table[0]
        values = call(part, self.x, time, *level, **self.compiled[id(part)].pointwise.parameters)
        return as_values(part, values, self.d.shape, finite=not level)

    def ghosts(self, inside: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """And their slopes against the mirrors. Newton's method finds the wall's own value."""
        a, b = self.value(self.wall.a, time), self.value(self.wall.b, time)
        given: Any = self.wall.value
        both = a + b / self.d
        if not self._reads_wall:
            rise = (self.value(given, time) - a * inside) / both
            return inside + 2 * rise, 1 - 2 * a / both + 0 * inside
        rise = np.zeros(len(inside))  # from the mirror to the wall
        for _ in range(MOST_ITERATIONS):
            level, own = inside + rise, a * inside + both * rise
            value, pull = self._with_slope(time, level, inside, lambda v, own=own: (own - v) / both)
            excess, size = own - value, abs(level) + abs(inside)
            rise = rise - (update := excess / (both - pull))
            if not (abs(update) > 1e-6 * abs(rise) + 1e-15 * size).any():
                return inside + 2 * rise, 1 + 2 * (pull - a) / (both - pull)
        raise ProblemError(f"no boundary value meets {describe(given)} at t = {time:.6g}")


class Reflection:
    """One field at points that may lie outside. Along periodic axes `source` is left unwrapped.

    If it `is_affine`, value = sign * (value at source) + offset(t). Else the sign is 1 and the
    offset 0, and `beyond` does the work.
    """

    def __init__(self, geometry: Geometry, field: int, index: np.ndarray) -> None:
        self.source, self._when = index.copy(), geometry.when
        walls = (place for place in geometry.walls if place[0] == field)
        self._mirrors = [mirror for place in walls if (mirror := self._mirror(geometry, *place))]
        is_closed = all(one.wall.a == one.wall.value == 0 for one in self._mirrors)
        self._curve = None if is_closed else geometry.curves.get(field)
        self.is_affine = not self._curve and all(mirror.is_affine for mirror in self._mirrors)
        self.sign, self._constant = np.ones(index.shape[1]), np.zeros(index.shape[1])
        self._varying: list[tuple[Mirror, np.ndarray]] = []
        for mirror in self._mirrors * self.is_affine:
            wall: Any = mirror.wall
            if not (both := wall.b + wall.a * mirror.d).all():
                raise InputError("boundaries: Robin's b is -a times half a cell, which is singular")
            factor = self.sign[mirror.outside] * (2 * mirror.d / both)
            self.sign[mirror.outside] *= (wall.b - wall.a * mirror.d) / both
            if callable(wall.value):
                self._varying.append((mirror, factor))
            else:
                self._constant[mirror.outside] += factor * wall.value

    def _mirror(self, geometry: Geometry, field: int, axis: int, end: int) -> Mirror | None:
        along, face = self.source[axis], end * geometry.shape[axis]
        outside = np.flatnonzero(along >= face if end else along < 0)
        if outside.size == 0:
            return None
        d = abs(along[outside] - face + 0.5) * geometry.spacing[axis]
        along[outside] = 2 * face - 1 - along[outside]
        x = []
        for a, index in enumerate(self.source[:, outside]):
            wrapped = index if geometry.bounded[a] else index % geometry.shape[a]
            ends = geometry.face(a, 0), geometry.face(a, 1)
            x.append(np.clip(geometry.position(a, wrapped), *ends))
        x[axis] = np.full(outside.size, geometry.face(axis, end))
        return Mirror(geometry.walls[field, axis, end], outside, d, tuple(x), geometry.compiled)

    @property
    def is_steady(self) -> bool:
        """Whether the offset is."""
        return not self._varying

    def offset(self, time: float) -> np.ndarray:
        offset = self._constant.copy()
        for mirror, factor in self._varying:
            offset[mirror.outside] += factor * mirror.value(mirror.wall.value, self._when(time))
        return offset

    def beyond(self, sources: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The values from those at `source`, and their slopes against them."""
        if self.is_affine:
            return self.sign * sources + self.offset(time), self.sign
        values, slopes = sources.copy(), np.ones(len(sources))
        for mirror in reversed(self._mirrors):
            values[mirror.outside], slope = self._ghosts(mirror, values[mirror.outside], time)
            slopes[mirror.outside] *= slope
        return values, slopes

    def _ghosts(self, mirror: Mirror, inside: np.ndarray, time: float) -> tuple[Any, Any]:
        """A condition is on u, also where the unknown is its enthalpy."""
        if not (curve := self._curve) or mirror.wall.a == mirror.wall.value == 0:
            return mirror.ghosts(inside, self._when(time))
        levels, slopes = mirror.ghosts(curve(inside), self._when(time))
        ghosts = curve.inverse(levels)
        rises = curve.table.slope(np.array([inside, ghosts]))
        return ghosts, slopes * rises[0] / rises[1]
