"""The geometry of the whole grid: points, stencil offsets, and what lies beyond a boundary.

Tuples run x, y, z. Arrays are indexed [z, y, x, field], which is PETSc's natural ordering.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from spin_hpc.grid.problem import Dirichlet, Neumann, Problem
from spin_hpc.pointwise.bounds import Bounds
from spin_hpc.pointwise.callbacks import as_values, call


class Geometry:
    def __init__(self, problem: Problem) -> None:
        self.shape = problem.shape
        self.dim = len(self.shape)
        self.points = math.prod(self.shape)
        self.fields = len(problem.fields)
        self.array_shape = (*self.shape[::-1], self.fields)
        self.lengths = problem.lengths
        self.spacing = tuple(length / n for length, n in zip(self.lengths, self.shape))
        self.width = problem.stencil_width
        self.conditions = problem.conditions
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

    def position(self, axis: int, index: np.ndarray) -> np.ndarray:
        """Bounded axes are cell-centred; periodic ones start at zero."""
        return (index + 0.5 * self.bounded[axis]) * self.lengths[axis] / self.shape[axis]

    def natural(self, index: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """The natural number of the points (i, j, k), wrapped around."""
        return np.asarray(np.ravel_multi_index(tuple(index[::-1]), self.shape[::-1], mode="wrap"))

    def index(self, natural: np.ndarray) -> np.ndarray:
        """The inverse of `natural`, of shape (dim, points)."""
        return np.array(np.unravel_index(natural, self.shape[::-1])[::-1])


class Reflection:
    """One field at points that may lie outside: value = sign * (value at source) + offset(t).

    A ghost cell mirrors the cell at the same distance d inside the face:
    ghost = 2 g - mirror for Dirichlet, and ghost = mirror + 2 d g for Neumann.
    Along periodic axes `source` is left unwrapped.
    """

    def __init__(self, geometry: Geometry, field: int, index: np.ndarray) -> None:
        self.source = index.copy()
        self.sign = np.ones(index.shape[1])
        self._constant = np.zeros(index.shape[1])
        self._varying: list[tuple] = []
        for axis, ends in enumerate(geometry.conditions[field]):
            for end, condition in enumerate(ends):
                if condition is not None:
                    self._mirror(geometry, axis, end, condition)

    def _mirror(
        self, geometry: Geometry, axis: int, end: int, condition: Dirichlet | Neumann
    ) -> None:
        along, face = self.source[axis], end * geometry.shape[axis]
        outside = np.flatnonzero(along >= face if end else along < 0)
        if outside.size == 0:
            return
        if isinstance(condition, Dirichlet):
            factor = 2 * self.sign[outside]
            self.sign[outside] *= -1
        else:
            cells = abs(2 * (along[outside] - face) + 1)  # from the ghost to its mirror
            factor = self.sign[outside] * cells * geometry.spacing[axis]
        along[outside] = 2 * face - 1 - along[outside]
        if not callable(condition.value):
            self._constant[outside] += factor * condition.value
            return
        x = []
        for a, index in enumerate(self.source[:, outside]):
            wrapped = index if geometry.bounded[a] else index % geometry.shape[a]
            x.append(np.clip(geometry.position(a, wrapped), 0, geometry.lengths[a]))
        x[axis] = np.full(outside.size, end * geometry.lengths[axis])
        self._varying.append((outside, factor, condition.value, tuple(x)))

    @property
    def is_steady(self) -> bool:
        return not self._varying

    def offset(self, time: float) -> np.ndarray:
        offset = self._constant.copy()
        for outside, factor, function, x in self._varying:
            values = as_values(function, call(function, x, time), outside.shape, finite=True)
            offset[outside] += factor * values
        return offset
