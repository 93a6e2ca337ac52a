"""The right-hand side f and its derivatives at any set of points, for the FOM and the ROM alike."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.equations.callbacks import (
    MISFIT,
    POINTWISE,
    arguments_of,
    as_fields,
    as_values,
    call,
    describe,
    examining,
)
from spin_hpc.equations.compilation import Compilation
from spin_hpc.equations.compiled import Bound, Job, Pointwise
from spin_hpc.equations.differences import (
    SINGULAR,
    Linearisation,
    Partials,
    differences,
    evaluate,
    repair,
)
from spin_hpc.equations.dual import Dual, split
from spin_hpc.equations.peaks import Peaks
from spin_hpc.equations.probes import examine
from spin_hpc.errors import ProblemError
from spin_hpc.grid.geometry import Geometry
from spin_hpc.grid.problem import Problem
from spin_hpc.grid.stencil import Frame, Stencil
from spin_hpc.grid.walls import wall_functions

PROBED = 1024  # points
LOOK_UP = 40  # NumPy's operations, for a value and a slope of a curve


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


def _own_parameters(problem: Problem, geometry: Geometry) -> dict[str, float]:
    """Those for `rhs`: all, but it need not take one that another function names."""
    own = arguments_of(problem.rhs)
    if any(one.kind is one.VAR_KEYWORD for one in own.values()):
        return problem.values
    others = [problem.initial, *problem.profiles.values(), *problem.capacities.values()]
    others += [function for *_, function in wall_functions(geometry)]
    theirs = {name for function in others for name in arguments_of(function)} - {*own}
    return {name: value for name, value in problem.values.items() if name not in theirs}


class Equation:
    def __init__(self, problem: Problem, geometry: Geometry, compilation: Compilation) -> None:
        self.rhs, self.jacobian = problem.rhs, problem.jacobian
        self.names = problem.fields
        self._parameters = _own_parameters(problem, geometry)
        self._spacing, self._when = geometry.spacing, geometry.when
        data = [(name, offset) for offset in geometry.offsets for name in sorted(problem.data)]
        self.frame = Frame(
            {key: geometry.dim + number for number, key in enumerate(data)},
            {
                (self.names[field], axis, 2 * end - 1): (geometry.face(axis, end), wall.b == 0)
                for (field, axis, end), wall in geometry.walls.items()
            },
            power=geometry.power,
        )
        # By field: a number or the name of data. Those of functions are filled in with the curves.
        self.divisors = {n: one for n, one in problem.capacities.items() if not callable(one)}
        self._curves = geometry.curves
        self._keys = [(name, offset) for offset in geometry.offsets for name in self.names]
        self._seeds: list[Partials] = [{index: 1.0} for index in range(len(self._keys))]
        self._groups = [self.names.index(name) for name, _ in self._keys]
        self.follows_duals, self.reads_time, self.peaks = True, False, Peaks()
        self.is_examined = False  # if not, the first derivatives are preceded by `examine`
        curves = len(problem.capacities) - len(self.divisors)
        sizes = len(self._keys), geometry.dim + len(data)
        slopes = self._traced_slopes if problem.jacobian else None
        pointwise = Pointwise(
            self.rhs, self._traced, *sizes, self._parameters, slopes, has_grid=True
        )
        self.compiled = compilation.add(pointwise, True, LOOK_UP * len(geometry.offsets) * curves)

    def rates(self, points: Points, time: float) -> list[Any]:
        try:
            return self._traced(points.values, points.positions, self._when(time), self._parameters)
        except ProblemError as error:
            if MISFIT.search(str(error)):
                error.args = (f"{str(error).strip()}; it must be pointwise: {POINTWISE}",)
            raise

    def bind(self, table: np.ndarray, places: Any) -> "Samples":
        return Samples(self, table, places, self._when)

    def linearise(self, points: Points, time: float) -> Linearisation:
        if self.compiled.is_on and (found := self._in_c(points, time)):
            return found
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
        return self._entries(jacobian, self._call(jacobian, points, time), points.shape)

    def _entries(self, jacobian: Callable[..., Any], entries: Any, shape: tuple) -> list[Partials]:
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
            partials[row][index] = as_values(jacobian, entry, shape)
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
        stencil = self._stencil(points.values, points.positions, self._when(time))
        result = call(function, stencil, **self._parameters)
        self.reads_time |= stencil.has_read_time
        return result

    def _in_c(self, points: Points, time: float) -> Linearisation | None:
        variables = [np.ascontiguousarray(one).ravel() for one in points.values]
        places = [np.ravel(one) for one in points.positions()]
        if not (job := Bound(self.compiled, variables, places)(self._when(time), True)):
            return None
        table = job.table.reshape(-1, *points.shape)
        partials: list[Partials] = [{} for _ in self.names]
        for (row, index), slope in zip(job.kernel.slopes, table[len(self.names) :]):
            partials[row][index] = slope
        return list(table[: len(self.names)]), partials

    def _stencil(self, values: Any, places: Any, time: Any) -> Stencil:
        if curves := self._curves:
            values = [
                curves[at](one) if at in curves else one for at, one in zip(self._groups, values)
            ]
        positions = places if callable(places) else lambda: tuple(places)
        return Stencil(dict(zip(self._keys, values)), positions, time, self._spacing, self.frame)

    def _traced(self, values: Any, places: Any, time: Any, parameters: Any) -> list[Any]:
        result = call(self.rhs, stencil := self._stencil(values, places, time), **parameters)
        self.reads_time |= stencil.has_read_time
        rates = as_fields(self.rhs, result, self.names, values[0].shape)
        for name, divisor in self.divisors.items():
            at = self.names.index(name)
            rates[at] = rates[at] / (stencil[divisor] if isinstance(divisor, str) else divisor)
        return rates

    def _traced_slopes(
        self, values: Any, places: Any, time: Any, parameters: Any
    ) -> list[Partials]:
        assert self.jacobian is not None
        entries = call(self.jacobian, self._stencil(values, places, time), **parameters)
        return self._entries(self.jacobian, entries, values[0].shape)

    def _examine_some(self, points: Points, time: float) -> None:
        chosen = probed_points(points.values[0].size, len(points.shape))
        some = np.unravel_index(chosen, points.shape)
        x = tuple(axis[some] for axis in points.positions())
        self.examine(Points([values[some] for values in points.values], lambda: x), time)
        self.is_examined = True

    def _pointwise(self, points: Points, time: float) -> tuple[Any, list[Any], list[int]]:
        """f as `spin_hpc.equations` takes it, with the places after the stencil's values."""
        return partial(self._of_arrays, time), [*points.values, *points.positions()], self._groups

    def _of_arrays(self, time: float, arrays: list[Any]) -> list[Any]:
        values, x = arrays[: len(self._keys)], arrays[len(self._keys) :]
        return self.rates(Points(values, lambda: tuple(axis.copy() for axis in x)), time)


class Samples:
    """The equation at fixed places, for the stencils that the caller writes into `table`.

    That is [slot * fields + field, point]. A result is valid until the next call.
    """

    def __init__(self, equation: Equation, table: np.ndarray, places: Any, when: Any) -> None:
        self._equation, self._when, self._fields = equation, when, len(equation.names)
        frozen = table.view()
        frozen.flags.writeable = False
        self.points = Points(list(frozen), lambda: places)
        self._bound = Bound(equation.compiled, self.points.values, places)
        self.job: Job | None = None  # of the last linearisation, if that was in C

    def rates(self, time: float) -> np.ndarray:
        """[field, point]"""
        if job := self._bound(self._when(time), False):
            return job.table[: self._fields]
        return self._stacked(self._equation.rates(self.points, time))

    def linearise(self, time: float, slopes: np.ndarray) -> np.ndarray:
        """The same. `slopes` gets [field, slot * fields + field, point]."""
        slopes.fill(0)
        self.job = job = self._bound(self._when(time), True)
        if job:
            slopes[job.kernel.places] = job.table[self._fields :]
            return job.table[: self._fields]
        rates, partials = self._equation.linearise(self.points, time)
        for row, known in zip(slopes, partials):
            for index, slope in known.items():
                row[index] = slope
        return self._stacked(rates)

    def _stacked(self, rates: list) -> np.ndarray:
        table = np.empty((self._fields, *self.points.shape))
        for field, rate in enumerate(rates):
            table[field] = rate
        return table
