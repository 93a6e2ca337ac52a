"""The user's functions of a `MatrixProblem`: a term's g with its slopes, and those of time."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.equations.callbacks import (
    MISFIT,
    as_values,
    call,
    describe,
    examining,
    with_parameters,
)
from spin_hpc.equations.compilation import Compilation
from spin_hpc.equations.compiled import Bound, Pointwise, Trace
from spin_hpc.equations.degree import degree
from spin_hpc.equations.differences import SINGULAR, differences, evaluate, repair
from spin_hpc.equations.dual import Dual, split
from spin_hpc.equations.peaks import Peaks, find_peaks
from spin_hpc.equations.probes import examine
from spin_hpc.equations.symbols import Scalar
from spin_hpc.equations.timeline import timeline
from spin_hpc.equations.tracing import Untraceable, reads_time
from spin_hpc.errors import ProblemError
from spin_hpc.matrices.problem import Term

ADVICE = "give an array with one entry per row of the gather as the Term's data, not by capture"
BLOCK = 16000  # points whose temporaries stay in cache
PROBED = 1024
FEW_CALLS = 16  # of a function of the time, which cost as much as its trace
MOST_SIGNALS = 256  # values of one function of the time that are worth a line of C each


class TermFunction:
    """g at any points. `values` has an array for each gather, and `data` arrays as long."""

    def __init__(
        self,
        term: Term,
        fixed: Mapping[str, Any],
        when: Callable[[Any], Any],
        compilation: Compilation,
        parameters: Mapping[str, float],
    ) -> None:
        """`fixed` has the data that are not per point."""
        named = with_parameters(term.function, parameters)
        named = {name: value for name, value in named.items() if name not in (term.data or ())}
        self._when, self._names = when, sorted(set(term.data or ()) - set(fixed))
        self._named = named
        sizes = len(term.gathers), len(self._names)
        self.function, self._has_many, self._fixed = term.function, term.has_many, fixed
        pointwise = Pointwise(term.function, self._traced, *sizes, named)
        self._compiled = compilation.add(pointwise, True)
        self._groups = list(range(len(term.gathers)))
        self.follows_duals, self._is_examined, self.peaks = True, False, Peaks()

    def _traced(self, values: Any, places: Any, time: Any, parameters: Any) -> list[Any]:
        given, data = tuple(values) if self._has_many else values[0], zip(self._names, places)
        result = call(self.function, given, time, **self._fixed, **parameters, **dict(data))
        return [as_values(self.function, result, values[0].shape)]

    def bind(self, count: int, data: Mapping[str, Any]) -> Callable[..., np.ndarray]:
        """`table` for these points, in C where that can be."""
        variables, places = np.zeros((len(self._groups), count)), [data[one] for one in self._names]
        if any(one.ndim > 1 for one in places) and self._compiled.is_on:
            self._compiled.give_up(f"{describe(self.function)} has data with several columns")
        bound = Bound(self._compiled, list(variables), places)

        def table(values: list[np.ndarray], time: float, linearise: bool) -> np.ndarray:
            if self._compiled.is_on:
                variables[:] = values
            if not (job := bound(self._when(time), linearise)):
                return self.table(values, time, data, linearise)
            found = np.zeros((1 + linearise * len(values), count))
            found[0] = job.table[0]
            if linearise:
                found[1 + job.kernel.places[1]] = job.table[1:]
            return found

        return table

    def __call__(self, values: list[Any], time: Any, data: Mapping[str, Any]) -> Any:
        given = tuple(values) if self._has_many else values[0]
        try:
            result = call(
                self.function, given, self._when(time), **self._fixed, **self._named, **data
            )
            return as_values(self.function, result, values[0].shape)
        except ProblemError as error:
            if MISFIT.search(str(error)):
                error.args = (f"{str(error).strip()}; it must be pointwise: {ADVICE}",)
            raise

    def table(
        self, values: list[np.ndarray], time: float, data: Mapping[str, Any], linearise: bool
    ) -> np.ndarray:
        """g in the first row, and with `linearise` its slope against each gather in the others."""
        table = np.zeros((1 + linearise * len(values), len(values[0])))
        if not self._is_examined and linearise:
            self.examine(values, time, data)
        for first in range(0, len(values[0]), BLOCK):
            part = slice(first, first + BLOCK)
            some, known = [v[part] for v in values], {k: v[part] for k, v in data.items()}
            for array in (*some, *known.values()):
                array.flags.writeable = False
            if not linearise:
                table[0, part] = self(some, time, known)
                continue
            (table[0, part],), (slopes,) = self._linearise(some, time, known)
            for index, slope in slopes.items():
                table[1 + index, part] = slope
        return table

    def examine(self, values: list[np.ndarray], time: float, data: Mapping[str, Any]) -> None:
        """Refuse a g that is not repeatable or not pointwise, and drop duals if they err."""
        count, places = len(values[0]), [data[name] for name in self._names]
        if self._compiled.kernel(self._when(time), lambda: (values, places), count > 2**14):
            return  # a trace that agrees with a plain call is pointwise, and has the right slopes
        self._is_examined = True
        chosen = np.resize(np.random.default_rng(0).permutation(count)[:PROBED], PROBED + 1)
        function = partial(self._of_arrays, time, data)
        arrays = [*(array[chosen] for array in values), chosen]
        try:
            evaluate(function, arrays)
        except ProblemError as error:
            if MISFIT.search(str(error)):  # any other failure is for the run itself to meet
                raise
        with examining(self.function, ADVICE):
            self.follows_duals &= examine(function, arrays, self._groups)

    def at_some(
        self, values: list[np.ndarray], data: Mapping[str, Any]
    ) -> tuple[Pointwise, Any, Any]:
        """With its variables and places at some points of a state."""
        chosen = np.random.default_rng(0).choice(len(values[0]), min(PROBED, len(values[0])), False)
        arrays = [one[chosen] for one in values], [data[name][chosen] for name in self._names]
        pointwise = self._compiled.pointwise
        if all(one.ndim == 1 for one in arrays[1]):
            return pointwise, *arrays
        fixed = partial(self._at_points, *arrays)  # such data cannot be traced
        return Pointwise(self.function, fixed, 0, 0, pointwise.parameters), [], []

    def scan(self, values: list[np.ndarray], data: Mapping[str, Any], known: list) -> Any:
        """Its `Timeline` and its `Peaks`, from a state's values. `known` is as for the first."""
        pointwise, *arrays = self.at_some(values, data)
        found = timeline(pointwise, *arrays, known)  # type: ignore[call-arg]
        if not pointwise.variables:
            return found, Peaks()
        return found, find_peaks(pointwise, *arrays, self._groups, known[-1])  # type: ignore[call-arg]

    def marks(self, known: list[float]) -> tuple | None:
        """Equal for functions that are the same over the whole run. None if that cannot be told."""
        try:
            trace = Trace(self._compiled.pointwise, known[0])
        except Untraceable:
            return None
        return None if trace.is_pinned or trace.guards else (*trace.marks, *trace.parameters)

    def degree(self, time: float) -> float:
        return degree(self._compiled.pointwise, time)

    def _at_points(self, values: Any, places: Any, *arguments: Any) -> list[Any]:
        return self._traced(values, places, *arguments[2:])

    def reads_time(self, values: list[np.ndarray], time: float, data: Mapping[str, Any]) -> bool:
        return reads_time(lambda symbol: self(values, symbol, data), time)

    def _linearise(self, values: list[np.ndarray], time: float, data: Mapping[str, Any]) -> Any:
        def pointwise() -> tuple[Any, list[np.ndarray], list[int]]:
            arrays = [*values, np.arange(len(values[0]))]
            return partial(self._of_arrays, time, data), arrays, self._groups

        if self.follows_duals:
            duals = [Dual(array, {index: 1.0}) for index, array in enumerate(values)]
            try:
                known = split([self(duals, time, data)])
            except ProblemError:
                self(values, time, data)  # a fault of the function itself shows here too
                self.follows_duals = False
            else:
                return repair(*pointwise(), known) if SINGULAR in known[1][0] else known
        return differences(*pointwise())

    def _of_arrays(self, time: float, data: Mapping[str, Any], arrays: list[Any]) -> list[Any]:
        """As `spin_hpc.equations` takes it. The last array numbers the points."""
        return [self(arrays[:-1], time, {name: data[name][arrays[-1]] for name in data})]


class OfTime:
    """`count` values from a user's function of the time, which may return one for all."""

    def __init__(
        self,
        function: Callable[..., Any],
        count: int,
        what: str,
        parameters: Mapping[str, float],
        compilation: Compilation,
    ) -> None:
        self.function, self._count, self._what = function, count, what
        self._named = with_parameters(function, parameters)
        self.pointwise = Pointwise(function, self._traced, 0, 0, self._named)
        self._bound = Bound(compilation.add(self.pointwise), [], [])

    def __call__(self, time: float) -> np.ndarray:
        job = self._bound(time, False)
        if job and len(job.table) in (1, self._count) and np.isfinite(job.table).all():
            return np.zeros(self._count) + job.table[:, 0]
        return self.plain(time)

    def is_single(self, time: float) -> bool:
        """Whether it returns one number for all."""
        try:
            return self._own(time).size == 1
        except ProblemError:
            return False

    def over(self, times: np.ndarray) -> np.ndarray:
        """[time, value], with one column for a single number. A graph does many times at once."""
        found, left = np.empty((len(times), 1)), np.arange(len(times))

        def put(rows: Any, values: np.ndarray) -> None:
            nonlocal found
            if values.shape[-1] > found.shape[1]:
                found = found.repeat(values.shape[-1], axis=1)
            found[rows] = values

        while len(left) > FEW_CALLS and (traced := self._by_graph(times[left])):
            put(left[traced[0]], traced[1])
            left = left[~traced[0]]
            if len(traced[1]) < FEW_CALLS:
                break
        for at in left.tolist():
            put(at, self._own(float(times[at])))
        return found

    def _by_graph(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Which times take the branches of the first, and their values. None if that fails."""
        try:
            trace = Trace(self.pointwise, float(times[0]))
        except Untraceable:
            return None
        if trace.is_pinned:
            return None
        holds = trace.holds(times)
        leaves = {"time": times[holds], "parameter": trace.parameters}
        table = np.transpose(
            [one + 0 * leaves["time"] for one in trace.graph.values(trace.outputs, leaves)]
        )
        if not (table.size and np.isfinite(table).all()):
            return None
        plain = self._own(float(times[holds][-1]))
        is_same = plain.shape == table[-1].shape and (
            abs(plain - table[-1]) <= 1e-9 * abs(table).max(axis=0)
        )
        return (holds, table) if np.all(is_same) else None

    def _traced(self, variables: Any, places: Any, time: Any, parameters: Any) -> list[Any]:
        outputs = np.ravel(np.array(call(self.function, time, **parameters), dtype=object))
        if len(outputs) > MOST_SIGNALS:
            if isinstance(time, Scalar):
                raise Untraceable("it has too many values")
            return [outputs.astype(float)]
        return [as_values(self.function, one, ()) for one in outputs]

    def plain(self, time: Any) -> np.ndarray:
        return np.zeros(self._count) + self._own(time)

    def _own(self, time: Any) -> np.ndarray:
        result = call(self.function, time, **self._named)
        try:
            values = np.asarray(result).squeeze()
        except (TypeError, ValueError):
            values = np.asarray(None)
        if values.dtype.kind in "fiub" and values.shape not in ((), (self._count,)):
            raise ProblemError(
                f"{describe(self.function)} returned {values.size} values for {self._what}"
            )
        values = as_values(self.function, values, values.shape)
        if not np.isfinite(values).all():
            raise ProblemError(
                f"{describe(self.function)} returned NaN or infinity at t = {time:.6g}"
            )
        return np.ravel(values)
