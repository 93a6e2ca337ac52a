"""The right-hand side f and its derivatives at any set of points, for the FOM and the ROM alike."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.errors import ProblemError
from spin_hpc.grid.geometry import Geometry
from spin_hpc.grid.problem import Problem
from spin_hpc.grid.stencil import Frame, Stencil
from spin_hpc.pointwise.callbacks import (
    MISFIT,
    POINTWISE,
    as_fields,
    as_values,
    call,
    describe,
    examining,
)
from spin_hpc.pointwise.differences import (
    SINGULAR,
    Linearisation,
    Partials,
    differences,
    evaluate,
    repair,
)
from spin_hpc.pointwise.dual import Dual, split
from spin_hpc.pointwise.probes import examine

PROBED = 1024  # points


@dataclass
class Points:
    """`values[slot * fields + field]` is that field at the stencil offset number `slot`.

    `positions` gives the points' places, as the `Partition` has them.
    """

    values: Any
    positions: Callable[[], tuple[np.ndarray, ...]]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values[0].shape


def probed_points(count: int, dim: int) -> np.ndarray:
    """Some of the numbers below `count`, scattered over an array with the axes of a block."""
    chosen = np.random.default_rng(0).choice(count, min(count, PROBED), replace=False)
    inner = (4,) * (dim - 1)
    return np.resize(chosen, (max(-(-len(chosen) // 4 ** (dim - 1)), 5), *inner))


class Equation:
    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        self.rhs, self.jacobian = problem.rhs, problem.jacobian
        self.names = problem.fields
        self._parameters = problem.values
        self._spacing, self._when = geometry.spacing, geometry.clock.absolute
        data = [(name, offset) for offset in geometry.offsets for name in sorted(problem.data)]
        self.frame = Frame(
            {key: geometry.dim + number for number, key in enumerate(data)},
            {
                (self.names[field], axis, 2 * end - 1): (geometry.face(axis, end), wall.b == 0)
                for (field, axis, end), wall in geometry.walls.items()
            },
        )
        self._keys = [(name, offset) for offset in geometry.offsets for name in self.names]
        self._seeds: list[Partials] = [{index: 1.0} for index in range(len(self._keys))]
        self._groups = [self.names.index(name) for name, _ in self._keys]
        self.follows_duals, self.reads_time = True, False
        self.is_examined = False  # if not, the first derivatives are preceded by `examine`

    def rates(self, points: Points, time: float) -> list[Any]:
        try:
            result = self._call(self.rhs, points, time)
            return as_fields(self.rhs, result, self.names, points.shape)
        except ProblemError as error:
            if MISFIT.search(str(error)):
                error.args = (f"{str(error).strip()}; it must be pointwise: {POINTWISE}",)
            raise

    def linearise(self, points: Points, time: float) -> Linearisation:
        if self.jacobian is None:
            return self.differentiate(points, time)
        return self.rates(points, time), self.supplied(self.jacobian, points, time)

    def differentiate(self, points: Points, time: float) -> Linearisation:
        if not self.is_examined:
            self._examine_some(points, time)
        if self.follows_duals:
            duals = list(map(Dual, points.values, self._seeds))
            try:
                known = split(self.rates(Points(duals, points.positions), time))
            except ProblemError:
                self.rates(points, time)  # a fault of the function itself shows here too
                self._examine_some(points, time)  # duals refuse whatever is not pointwise
                self.follows_duals = False
            else:
                for row in known[1]:
                    if SINGULAR in row:
                        return repair(*self._pointwise(points, time), known)
                return known
        return differences(*self._pointwise(points, time))

    def examine(self, points: Points, time: float) -> None:
        """Refuse an f that is not repeatable or not pointwise, and drop duals if they err."""
        function, arrays, groups = self._pointwise(points, time)
        try:
            evaluate(function, arrays)
        except ProblemError as error:
            if MISFIT.search(str(error)):  # any other failure is for the run itself to meet
                raise
        with examining(self.rhs):
            self.follows_duals &= examine(function, arrays, groups)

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
        dim = len(self._spacing)
        for name, rate in zip(self.names, self.rates(points, time)):
            bad = ~np.isfinite(rate) & np.isfinite(points.values).all(axis=0)
            if bad.any():
                x = ", ".join(f"{axis[bad][0]:.6g}" for axis in points.positions()[:dim])
                return (
                    f"{describe(self.rhs)} returned NaN or infinity for {name} "
                    f"at x = ({x}), t = {self._when(time):.6g}"
                )
        return None

    def _call(self, function: Callable[..., Any], points: Points, time: float) -> Any:
        values = dict(zip(self._keys, points.values))
        stencil = Stencil(values, points.positions, self._when(time), self._spacing, self.frame)
        result = call(function, stencil, **self._parameters)
        self.reads_time |= stencil.has_read_time
        return result

    def _examine_some(self, points: Points, time: float) -> None:
        chosen = probed_points(points.values[0].size, len(points.shape))
        some = np.unravel_index(chosen, points.shape)
        x = tuple(axis[some] for axis in points.positions())
        self.examine(Points([values[some] for values in points.values], lambda: x), time)
        self.is_examined = True

    def _pointwise(self, points: Points, time: float) -> tuple[Any, list[Any], list[int]]:
        """f as `spin_hpc.pointwise` takes it, with the places after the stencil's values."""
        return partial(self._of_arrays, time), [*points.values, *points.positions()], self._groups

    def _of_arrays(self, time: float, arrays: list[Any]) -> list[Any]:
        values, x = arrays[: len(self._keys)], arrays[len(self._keys) :]
        return self.rates(Points(values, lambda: tuple(axis.copy() for axis in x)), time)
