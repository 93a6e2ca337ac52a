"""What the right-hand side sees: the fields at some grid points and at their neighbours."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np


def mean_area(radius: Any, width: float, power: int) -> Any:
    """Of r^power over a cell: its volume, for a unit of its width."""
    return radius**power + (power == 2) * width**2 / 12


@dataclass
class Frame:
    """What the stencils of an equation share.

    `data` says where among the places a fixed field is, by name and offset. `walls` has, by field,
    axis and side (-1 or 1), the wall's coordinate and whether it fixes the value.
    """

    data: dict[tuple[str, tuple[int, ...]], int] = field(default_factory=dict)
    walls: dict[tuple[str, int, int], tuple[float, bool]] = field(default_factory=dict)
    has_flux_form: bool = False  # whether `diffusion` has been used
    power: int = 0  # of the radius, in the area of a face across the first axis


class Stencil:
    """The argument `s` of a problem's `rhs`. All its arrays have one shape and are read-only.

    `s["u"]` is a field, or one of `data`. `s["u", -1]` and `s["u", 0, 1]` are its values at an
    offset, with one entry for each axis. The points may be a block of the grid or scattered
    samples, so only pointwise operations make sense on them.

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
        frame: Frame | None = None,
    ) -> None:
        self._values, self._frame = values, frame or Frame()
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
        return self._positions()[: self.dim]

    @cached_property
    def _places(self) -> tuple[np.ndarray, ...]:
        return self._positions()

    def __getitem__(self, key: Any) -> Any:
        """``s["u"]`` at the points; ``s["u", 1]`` or ``s["u", 0, -1]`` at a neighbour."""
        if isinstance(key, str):
            return self._at(key, (0,) * self.dim)
        return self._at(key[0], key[1:])

    def shift(self, field: str, axis: int, points: int) -> Any:
        """The field at an offset, for code that serves any number of axes.

        Args:
            field: its name.
            axis: 0 for x.
            points: the offset along that axis.
        """
        offset = [0] * self.dim
        offset[axis] = points
        return self._at(field, tuple(offset))

    def derivative(self, field: str, axis: int = 0) -> Any:
        """The centred first difference.

        Args:
            field: its name.
            axis: 0 for x.
        """
        return (self.shift(field, axis, 1) - self.shift(field, axis, -1)) * (0.5 / self.h[axis])

    def laplacian(self, field: str) -> Any:
        """The sum of the centred second differences.

        Args:
            field: its name.
        """
        centre, total = self[field], None
        for axis, h in enumerate(self.h):
            # Differences of neighbours are exact in floating point; left - 2 u + right is not.
            up, down = self.shift(field, axis, 1) - centre, centre - self.shift(field, axis, -1)
            term = self._through(up, axis, 1) - self._through(down, axis, -1)
            total = term * h**-2 if total is None else total + term * h**-2
        return total

    def diffusion(self, field: str, k: Any = 1.0) -> Any:
        """∇·(k ∇u), as differences of fluxes through the cells' faces. It is of second order.

        Args:
            field: the name of u.
            k: a number; a name in `data`, of which a face takes the harmonic mean; another field's
                name, of which it takes the mean; or a function of u, which gets the mean of u.
        """
        self._frame.has_flux_form, centre, total = True, self[field], None
        for axis, h in enumerate(self.h):
            up, down = (
                self._conductivity(field, k, axis, side) * (self.shift(field, axis, side) - centre)
                for side in (1, -1)
            )
            up, down = self._through(up, axis, 1), self._through(down, axis, -1)
            total = (up + down) * h**-2 if total is None else total + (up + down) * h**-2
        return total

    def advection(self, field: str, velocity: Any) -> Any:
        """-∇·(v u), with upwind fluxes of first order. Add it to the rate, like the diffusion.

        What flows in has the boundary's value. To close a boundary, let v vanish towards it.

        Args:
            field: the name of u.
            velocity: v: a number or a name for each axis, as in `("wind", 0)`.
        """
        parts = velocity if isinstance(velocity, tuple | list) else [velocity]
        if len(parts) != self.dim:
            raise ValueError(f"the velocity needs one entry for each of {self.dim} axes")
        centre, total = self[field], 0.0
        for axis, (h, part) in enumerate(zip(self.h, parts)):
            outflows = []
            for side in (1, -1):
                outward, other = side * self._mean(part, axis, side), self.shift(field, axis, side)
                if (beside := self._beside_wall(field, axis, side)) is not None:
                    other = np.where(beside, 0.5 * (centre + other), other)
                flux = np.maximum(outward, 0) * centre + np.minimum(outward, 0) * other
                outflows.append(self._through(flux, axis, side))
            total = total - (outflows[0] + outflows[1]) * (1 / h)
        return total

    def _through(self, flux: Any, axis: int, side: int) -> Any:
        """Times the area of its face, over that which the cell has on average."""
        if axis or not (power := self._frame.power):
            return flux
        r, h = self._places[0], self.h[0]
        return flux * ((r + side * h / 2) ** power / mean_area(r, h, power))

    def _conductivity(self, field: str, k: Any, axis: int, side: int) -> Any:
        """On a face. Up to a wall that fixes u, it is the mean over the half cell inside."""
        if callable(k):
            level = self._mean(field, axis, side)
            if (beside := self._beside_wall(field, axis, side, True)) is not None:
                level = np.where(beside, 0.5 * (self[field] + level), level)
            return k(level)
        if not isinstance(k, str) or (k, (0,) * self.dim) not in self._frame.data:
            return self._mean(k, axis, side)
        own, other = self[k], self.shift(k, axis, side)
        if (beside := self._beside_wall(field, axis, side)) is not None:
            other = np.where(beside, np.maximum(other, 0.25 * own), other)
        with np.errstate(divide="ignore"):
            return 2 / (1 / own + 1 / other)

    def _mean(self, given: Any, axis: int, side: int) -> Any:
        if isinstance(given, str):
            return 0.5 * (self[given] + self.shift(given, axis, side))
        if callable(given) or len(getattr(given, "shape", ())):
            raise TypeError(
                "a coefficient that varies must be known on the faces: "
                'put it into the Problem as data={"k": ...}, and give its name'
            )
        return given

    def _beside_wall(self, field: str, axis: int, side: int, if_fixed: bool = False) -> Any:
        """A mask of the points whose face on this side is a wall; None if there are none."""
        face, is_fixed = self._frame.walls.get((field, axis, side), (None, False))
        if face is None or (if_fixed and not is_fixed):
            return None
        mask = side * (face - self._places[axis]) < self.h[axis]
        return mask if not isinstance(mask, np.ndarray) or mask.any() else None

    def _at(self, field: str, offset: tuple[int, ...]) -> Any:
        try:
            return self._values[field, offset]
        except KeyError:
            if (field, offset) in self._frame.data:
                return self._places[self._frame.data[field, offset]]
            names = sorted({name for name, _ in (*self._values, *self._frame.data)})
            if field not in names:
                cause = f"there is no field {field!r}, only {', '.join(names)}"
            elif len(offset) != self.dim:
                cause = f"the offset {offset} needs one entry for each of {self.dim} axes"
            else:
                cause = f"the offset {offset} is outside the stencil: see stencil_width and corners"
            raise LookupError(cause) from None
