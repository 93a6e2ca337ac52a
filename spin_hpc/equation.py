"""The right-hand side f and its derivatives at any set of points, for the FOM and the ROM alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spin_hpc.callbacks import as_fields, as_values, call, describe
from spin_hpc.dual import CENTRAL_STEP, Dual, Partials
from spin_hpc.errors import ProblemError
from spin_hpc.mesh import Mesh
from spin_hpc.problem import Problem
from spin_hpc.stencil import Stencil


@dataclass
class Points:
    """`values[slot * fields + field]` is that field at the stencil offset number `slot`."""

    values: Any
    positions: Callable[[], tuple[np.ndarray, ...]]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values[0].shape


Linearisation = tuple[list[Any], list[Partials]]  # per field: f, and {index in values: df/dvalue}


class Equation:
    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        self.rhs, self.jacobian = problem.rhs, problem.jacobian
        self.names = problem.fields
        self._parameters = problem.values
        self._spacing = mesh.spacing
        self._keys = [(name, offset) for offset in mesh.offsets for name in self.names]
        self._seeds: list[Partials] = [{index: 1.0} for index in range(len(self._keys))]
        self.follows_duals = True

    def rates(self, points: Points, time: float) -> list[Any]:
        result = self._call(self.rhs, points, time)
        return as_fields(self.rhs, result, self.names, points.shape)

    def linearise(self, points: Points, time: float) -> Linearisation:
        if self.jacobian is None:
            return self.differentiate(points, time)
        return self.rates(points, time), self.supplied(self.jacobian, points, time)

    def differentiate(self, points: Points, time: float) -> Linearisation:
        if self.follows_duals:
            duals = [Dual(value, seed) for value, seed in zip(points.values, self._seeds)]
            try:
                rates = self.rates(Points(duals, points.positions), time)
            except ProblemError:
                self.rates(points, time)  # a fault of the function itself shows here too
                self.follows_duals = False
            else:
                return (
                    [rate.value if isinstance(rate, Dual) else rate for rate in rates],
                    [rate.partials if isinstance(rate, Dual) else {} for rate in rates],
                )
        return self.rates(points, time), self._differences(points, time)

    def supplied(self, jacobian: Callable[..., Any], points: Points, time: float) -> list[Partials]:
        entries = self._call(jacobian, points, time)
        if not isinstance(entries, Mapping):
            raise ProblemError(f"{describe(jacobian)} must return a dict")
        partials: list[Partials] = [{} for _ in self.names]
        for key, entry in entries.items():
            try:
                offset = tuple(key[2:]) or (0,) * len(self._spacing)
                row, index = self.names.index(key[0]), self._keys.index((key[1], offset))
            except (ValueError, TypeError, IndexError):
                raise ProblemError(
                    f"{describe(jacobian)} returned the key {key!r}, which is not "
                    "(field, field, offsets...) within the stencil"
                ) from None
            partials[row][index] = as_values(jacobian, entry, points.shape)
        return partials

    def label(self, row: int, index: int) -> tuple[Any, ...]:
        """The key of a derivative in a user's Jacobian."""
        name, offset = self._keys[index]
        return (self.names[row], name, *offset)

    def blame(self, points: Points, time: float) -> str | None:
        """Where f is not finite although its input is, if anywhere."""
        for name, rate in zip(self.names, self.rates(points, time)):
            bad = ~np.isfinite(rate) & np.isfinite(points.values).all(axis=0)
            if bad.any():
                x = ", ".join(f"{axis[bad][0]:.6g}" for axis in points.positions())
                return (
                    f"{describe(self.rhs)} returned NaN or infinity for {name} "
                    f"at x = ({x}), t = {time:.6g}"
                )
        return None

    def _call(self, function: Callable[..., Any], points: Points, time: float) -> Any:
        stencil = Stencil(
            dict(zip(self._keys, points.values)), points.positions, time, self._spacing
        )
        return call(function, stencil, **self._parameters)

    def _differences(self, points: Points, time: float) -> list[Partials]:
        """Central differences, one stencil entry at a time, with steps in each field's unit."""
        fields = len(self.names)
        sizes = [np.abs(points.values[field::fields]).max() or 1.0 for field in range(fields)]
        partials: list[Partials] = [{} for _ in self.names]
        for index, value in enumerate(points.values):
            step = CENTRAL_STEP * np.maximum(abs(value), 1e-3 * sizes[index % fields])
            up, down = list(points.values), list(points.values)
            up[index], down[index] = value + step, value - step
            above = self.rates(Points(up, points.positions), time)
            below = self.rates(Points(down, points.positions), time)
            for row in range(fields):
                slope = (above[row] - below[row]) / (up[index] - down[index])
                partials[row][index] = np.where(np.isfinite(slope), slope, 0.0)
        return partials
