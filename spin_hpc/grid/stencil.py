"""What the right-hand side sees: the fields at some grid points and at their neighbours."""

from collections.abc import Callable
from typing import Any

import numpy as np


class Stencil:
    """The argument of a problem's ``rhs``. All its arrays have one shape and are read-only.

    The points may be a block of the grid or scattered samples, so only pointwise operations
    make sense on them.

    Attributes:
        t: the time.
        h: the grid spacing along each axis.
        dim: the number of axes.
    """

    def __init__(
        self,
        values: dict[tuple[str, tuple[int, ...]], Any],
        positions: Callable[[], tuple[np.ndarray, ...]],
        t: float,
        h: tuple[float, ...],
    ) -> None:
        self._values = values
        self._positions = positions
        self._time, self.has_read_time = t, False
        self.h = h
        self.dim = len(h)

    @property
    def t(self) -> float:
        self.has_read_time = True
        return self._time

    @t.setter
    def t(self, time: float) -> None:
        self._time = time

    @property
    def x(self) -> tuple[np.ndarray, ...]:
        """The coordinates of the points, one array per axis."""
        return self._positions()

    def __getitem__(self, key: Any) -> Any:
        """``s["u"]`` at the points; ``s["u", 1]`` or ``s["u", 0, -1]`` at a neighbour."""
        if isinstance(key, str):
            return self._at(key, (0,) * self.dim)
        return self._at(key[0], key[1:])

    def shift(self, field: str, axis: int, points: int) -> Any:
        """The field so many points further along an axis."""
        offset = [0] * self.dim
        offset[axis] = points
        return self._at(field, tuple(offset))

    def derivative(self, field: str, axis: int = 0) -> Any:
        """The centred first difference."""
        return (self.shift(field, axis, 1) - self.shift(field, axis, -1)) * (0.5 / self.h[axis])

    def laplacian(self, field: str) -> Any:
        """The sum of the centred second differences."""
        centre, total = self[field], None
        for axis, h in enumerate(self.h):
            # Differences of neighbours are exact in floating point; left - 2 u + right is not.
            term = (self.shift(field, axis, 1) - centre) - (centre - self.shift(field, axis, -1))
            total = term * h**-2 if total is None else total + term * h**-2
        return total

    def _at(self, field: str, offset: tuple[int, ...]) -> Any:
        try:
            return self._values[field, offset]
        except KeyError:
            names = sorted({name for name, _ in self._values})
            if field not in names:
                cause = f"there is no field {field!r}, only {', '.join(names)}"
            elif len(offset) != self.dim:
                cause = f"the offset {offset} needs one entry for each of {self.dim} axes"
            else:
                cause = f"the offset {offset} is outside the stencil: see stencil_width and corners"
            raise LookupError(cause) from None
