"""How a problem's functions use the time, from calls at a single point."""

from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from spin_hpc.equations.compiled import Pointwise
from spin_hpc.equations.tracing import outcomes
from spin_hpc.grid.geometry import Geometry
from spin_hpc.grid.rates import Equation, Points
from spin_hpc.grid.walls import wall_functions


class Switches:
    def __init__(self, geometry: Geometry, equation: Equation, sample: Points) -> None:
        x = tuple(axis.ravel()[:1] for axis in sample.positions())
        point = Points([values.ravel()[:1] for values in sample.values], lambda: x)
        self._equation, self._walls, self._clock = equation, [], geometry.clock
        for field, axis, end, function in wall_functions(geometry):
            face = (*x[:axis], np.full(1, geometry.face(axis, end)), *x[axis + 1 : geometry.dim])
            wall = geometry.compiled[id(function)].pointwise
            level = [point.values[geometry.centre * geometry.fields + field]] * wall.variables
            self._walls.append(partial(self._on_wall, wall, face, level))
        functions = [partial(equation.rates, point), *self._walls]
        self.at = lru_cache(maxsize=4)(partial(outcomes, functions))

    @property
    def reads_time(self) -> bool:
        """As far as the calls so far show."""
        return bool(self._walls) or self._equation.reads_time

    @cached_property
    def compares_time(self) -> bool:
        """Functions that make no comparison cannot branch, and so make none at any other time."""
        silent: list[list] = [[]] * (1 + len(self._walls))
        return any(self.at(self._clock.end * part / 13) != silent for part in range(1, 13))

    def _on_wall(self, wall: Pointwise, face: tuple, level: list, time: float) -> Any:
        return wall.call(level, face, self._clock.absolute(time), wall.parameters)
