"""The user's functions of a `MatrixProblem`: a term's g with its slopes, and those of time."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.errors import ProblemError
from spin_hpc.matrices.problem import Term
from spin_hpc.pointwise.callbacks import MISFIT, as_values, call, describe, examining
from spin_hpc.pointwise.differences import SINGULAR, differences, evaluate, repair
from spin_hpc.pointwise.dual import Dual, split
from spin_hpc.pointwise.probes import examine

ADVICE = "give an array with one entry per row of the gather as the Term's data, not by capture"
BLOCK = 16000  # points whose temporaries stay in cache
PROBED = 1024


def with_parameters(function: Callable[..., Any], parameters: Mapping[str, float]) -> dict:
    """Those of the problem's parameters that the function names."""
    try:
        named = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}
    return {name: value for name, value in parameters.items() if name in named}


class Untouchable:
    """A time that raises whatever is done with it."""

    def __eq__(self, other: Any) -> bool:
        raise TypeError

    def __bool__(self) -> bool:
        raise TypeError


class TermFunction:
    """g at any points. `values` has an array for each gather, and `data` arrays as long."""

    def __init__(self, term: Term, fixed: Mapping[str, Any], when: Callable[[Any], Any]) -> None:
        self._when = when
        self.function, self._has_many, self._fixed = term.function, term.has_many, fixed
        self._groups = list(range(len(term.gathers)))
        self.follows_duals = True

    def __call__(self, values: list[Any], time: Any, data: Mapping[str, Any]) -> Any:
        given = tuple(values) if self._has_many else values[0]
        try:
            result = call(self.function, given, self._when(time), **self._fixed, **data)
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
        count = len(values[0])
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

    def reads_time(self, values: list[np.ndarray], data: Mapping[str, Any]) -> bool:
        try:
            self.table(values, Untouchable(), data, linearise=False)  # type: ignore[arg-type]
        except ProblemError:
            return True
        return False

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
        """As `spin_hpc.pointwise` takes it. The last array numbers the points."""
        return [self(arrays[:-1], time, {name: data[name][arrays[-1]] for name in data})]


class OfTime:
    """`count` values from a user's function of the time, which may return one for all."""

    def __init__(
        self, function: Callable[..., Any], count: int, what: str, parameters: Mapping[str, float]
    ) -> None:
        self.function, self._count, self._what = function, count, what
        self._named = with_parameters(function, parameters)

    def __call__(self, time: float) -> np.ndarray:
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
        return np.zeros(self._count) + np.ravel(values)
