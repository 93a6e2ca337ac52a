"""What drives a model from outside: the signal w(t), and the prescribed values."""

import os
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.matrices.functions import OfTime
from spin_hpc.matrices.problem import MatrixProblem
from spin_hpc.runtime.parallel import Comm, on_root, together
from spin_hpc.storage.dialects import only_fit, text_of
from spin_hpc.storage.paths import naming
from spin_hpc.storage.text import Table
from spin_hpc.system import Clock

Span = tuple[float, float]  # the first and the final time
BRIEF = 0.04  # of the horizon; a table's turn that is nearer to the next one must be stopped at
TIMES = ("t", "time", "times", "zeit", "temps", "tiempo")


class Inputs:
    """`at` a time of its `clock`, it gives w and the prescribed values. It is made together.

    `held` are the prescribed unknowns, in order, and `groups` says which pair named each.
    """

    def __init__(self, problem: MatrixProblem, loads: int, unknowns: int, comm: Comm) -> None:
        self.loads, self.breakpoints = loads, list[float]()
        self.functions: list[OfTime] = []
        self.is_steady, self._parameters = True, problem.values
        self._parts = [self._signal(problem.signal, (problem.t0, problem.final_time), comm)]
        self.clock = Clock.of(problem, self.breakpoints)
        self.when = self.clock.absolute
        numbers = [np.zeros(0, dtype=np.int64)]
        with together(comm):
            for where, value in problem.prescribed:
                numbers.append(_unknowns(where, unknowns))
                count = len(numbers[-1])
                what = f"{count} prescribed unknowns"
                self._parts.append(self._values(value, count, "a prescribed value", what))
        named = np.concatenate(numbers)
        if len(set(comm.allgather(hash(tuple(named.tolist()))))) > 1:
            raise InputError("prescribed must name the same unknowns on every rank")
        self.held, last = np.unique(named[::-1], return_index=True)  # a later pair wins
        self._chosen = np.append(np.arange(loads), loads + len(named) - 1 - last)
        pairs = np.repeat(np.arange(len(numbers)), list(map(len, numbers))) - 1
        self.groups = pairs[self._chosen[loads:] - loads]
        self.at = lru_cache(maxsize=2)(self._at)

    def _at(self, time: float) -> np.ndarray:
        return np.concatenate([part(self.when(time)) for part in self._parts])[self._chosen]

    def _signal(self, signal: Any, span: Span, comm: Comm) -> Callable[[float], np.ndarray]:
        if isinstance(signal, str) and not on_root(comm, lambda: os.path.exists(signal)):
            try:
                signal = [float(word) for word in signal.split(",")]
            except ValueError:
                raise InputError(f"the inputs {signal!r} are neither numbers nor a file") from None
        if not isinstance(signal, str | os.PathLike):
            what = f"the {self.loads} column(s) of loads"
            return self._values(1.0 if signal is None else signal, self.loads, "the signal", what)
        table = on_root(comm, lambda: read_inputs(os.fspath(signal), self.loads, span))
        self.is_steady, self.breakpoints = False, sharp_times(table, span)
        return partial(_interpolate, table[:, 0].copy(), table[:, 1:] + np.zeros(self.loads))

    def _values(self, given: Any, count: int, title: str, what: str) -> Callable[[float], Any]:
        if callable(given):
            self.is_steady = False
            self.functions.append(OfTime(given, count, what, self._parameters))
            return self.functions[-1]
        values = np.asarray(given).squeeze()
        if values.dtype.kind not in "fiub" or not np.isfinite(values).all():
            raise InputError(f"{title} must be finite real numbers, or a function of the time")
        if values.shape not in ((), (count,)):
            raise InputError(f"{title} has {values.size} values for {what}")
        steady = np.zeros(count) + values
        return lambda time: steady


def _unknowns(where: Any, count: int) -> np.ndarray:
    numbers = np.ravel(np.asarray(where))
    if numbers.dtype == bool and len(numbers) == count:
        return np.flatnonzero(numbers)
    if numbers.size and numbers.dtype.kind not in "iu":
        raise InputError(f"prescribed unknowns must be whole numbers, or a mask of {count}")
    for number in numbers[(numbers < -count) | (numbers >= count)][:1]:
        raise InputError(f"the prescribed unknown {number} is not among 0 to {count - 1}")
    return numbers.astype(np.int64) % count


def _interpolate(times: np.ndarray, values: np.ndarray, time: float) -> np.ndarray:
    after = int(np.searchsorted(times, time, side="right"))
    if not 0 < after < len(times):
        return values[min(after, len(times) - 1)]
    share = (time - times[after - 1]) / (times[after] - times[after - 1])
    return values[after - 1] + share * (values[after] - values[after - 1])


def read_inputs(path: str, count: int, span: Span) -> np.ndarray:
    """Rows of the time and each input, or one for all. A repeated time is a jump."""
    (start, end), slack = span, 1e-6 * (span[1] - span[0])

    def fit(table: Table) -> np.ndarray:
        values, names = table.values, [name.lower().split("(")[0].strip() for name in table.names]
        rows, columns = values.shape
        timed = [at for at, name in enumerate(names) if name.split("[")[0].strip() in TIMES]
        is_counted = values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all()
        if is_counted and columns > 2 and (timed == [1] or (not timed and columns == count + 2)):
            values, timed = values[:, 1:], [0]  # row numbers, as pandas and R write them
        if timed:
            values = np.column_stack([values[:, timed[0]], np.delete(values, timed[0], axis=1)])
        if values.shape[1] not in (2, count + 1) or rows < 2:
            raise InputError(
                f"from line {table.lines[0]} on, it has {rows} row(s) of {columns} value(s), but "
                f"the loads need two or more rows of the time and {count} input(s)"
            )
        for at in np.flatnonzero(np.diff(values[:, 0]) < 0)[:1]:
            raise InputError(f"line {table.lines[at + 1]}: the time goes backwards")
        if values[0, 0] > start + slack or values[-1, 0] < end - slack:
            raise InputError(
                f"its times run from {values[0, 0]:g} to {values[-1, 0]:g}, "
                f"but the run from {start:g} to {end:g}"
            )
        return values

    with naming(path):
        return only_fit(text_of(path), fit)


def sharp_times(table: np.ndarray, span: Span) -> list[float]:
    """A table's jumps, and the turns of what is brief enough for steps to pass over it."""
    times, (start, end) = table[:, 0], span
    found = set(times[1:][np.diff(times) == 0])
    for column in table[:, 1:].T:
        signs = np.sign(np.diff(column))
        turns = times[1:-1][signs[1:] != signs[:-1]]
        gaps = np.diff(np.concatenate([[-np.inf], turns, [np.inf]]))
        found.update(turns[np.minimum(gaps[1:], gaps[:-1]) < BRIEF * (end - start)])
    return sorted(float(time) for time in found if start < time < end)
