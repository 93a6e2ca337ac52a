"""How a problem's functions use the time, from calls at a single point."""

from functools import cached_property, lru_cache, partial

import numpy as np

from spin_hpc.grid.geometry import Geometry
from spin_hpc.grid.rates import Equation, Points
from spin_hpc.pointwise.callbacks import call
from spin_hpc.pointwise.moment import outcomes
from spin_hpc.system import Clock


class Switches:
    def __init__(
        self, geometry: Geometry, equation: Equation, sample: Points, clock: Clock
    ) -> None:
        x = tuple(axis.ravel()[:1] for axis in sample.positions())
        point = Points([values.ravel()[:1] for values in sample.values], lambda: x)
        self._equation, self._walls, self._clock = equation, [], clock
        for field, axis, end in np.ndindex(geometry.fields, geometry.dim, 2):
            wall = geometry.conditions[field][axis][end]
            if wall is not None and callable(wall.value):
                face = (*x[:axis], np.full(1, end * geometry.lengths[axis]), *x[axis + 1 :])
                self._walls.append(partial(call, wall.value, face))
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
