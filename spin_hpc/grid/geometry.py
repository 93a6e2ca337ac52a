"""The geometry of the whole grid: points, stencil offsets, walls and times.

Tuples run x, y, z. Arrays are indexed [z, y, x, field], which is PETSc's natural ordering.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from spin_hpc.clock import Clock
from spin_hpc.equations.bounds import Bounds
from spin_hpc.equations.curve import Curve
from spin_hpc.grid.problem import POWERS, Problem, as_robin


class Geometry:
    def __init__(self, problem: Problem) -> None:
        self.shape = problem.shape
        self.dim = len(self.shape)
        self.points = math.prod(self.shape)
        self.fields = len(problem.fields)
        self.array_shape = (*self.shape[::-1], self.fields)
        self.lengths, self.corner, self.clock = problem.lengths, problem.corner, Clock.of(problem)
        self.spacing = tuple(length / n for length, n in zip(self.lengths, self.shape))
        self.width, self.power = problem.stencil_width, POWERS[problem.coordinates]
        self.curves: dict[int, Curve] = {}  # of the fields with a capacity: u from their unknown
        self.conditions = problem.conditions
        self.walls = {  # by field, axis and end
            (field, axis, end): as_robin(wall)
            for field, axis, end in np.ndindex(self.fields, self.dim, 2)
            if (wall := self.conditions[field][axis][end])
        }
        self.compiled: dict[int, Any] = {}  # the walls' functions, by their ids
        self.bounds = Bounds(problem.bounds, problem.fields)
        wraps = [[low is None for low, _ in per_axis] for per_axis in self.conditions]
        self.periodic = tuple(any(per_field) for per_field in zip(*wraps))
        self.bounded = tuple(not all(per_field) for per_field in zip(*wraps))
        reach = range(-self.width, self.width + 1)
        self.offsets = [
            offset[::-1]
            for offset in itertools.product(reach, repeat=self.dim)
            if problem.corners or np.count_nonzero(offset) <= 1
        ]
        self.centre = self.offsets.index((0,) * self.dim)

    def when(self, time: Any) -> Any:
        """The user's time. The `clock` gains breakpoints once the functions have been scanned."""
        return self.clock.absolute(time)

    def position(self, axis: int, index: np.ndarray) -> np.ndarray:
        """Bounded axes are cell-centred; periodic ones start at the corner."""
        along = (index + 0.5 * self.bounded[axis]) * self.lengths[axis] / self.shape[axis]
        return self.corner[axis] + along

    def face(self, axis: int, end: int) -> float:
        return self.corner[axis] + end * self.lengths[axis]

    def natural(self, index: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """The natural number of the points (i, j, k), wrapped around."""
        return np.asarray(np.ravel_multi_index(tuple(index[::-1]), self.shape[::-1], mode="wrap"))

    def index(self, natural: np.ndarray) -> np.ndarray:
        """The inverse of `natural`, of shape (dim, points)."""
        return np.array(np.unravel_index(natural, self.shape[::-1])[::-1])
