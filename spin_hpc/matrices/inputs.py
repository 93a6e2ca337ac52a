"""What drives a model from outside: the signal w(t), and the prescribed values."""

import os
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.clock import Clock
from spin_hpc.equations.compilation import Compilation
from spin_hpc.equations.tables import noisy_stretches, sharp_times
from spin_hpc.equations.timeline import Timeline
from spin_hpc.errors import InputError, ProblemError, SolveError
from spin_hpc.formats.paths import split_source
from spin_hpc.matrices.functions import OfTime
from spin_hpc.matrices.numbers import unknowns_of
from spin_hpc.matrices.problem import MatrixProblem
from spin_hpc.matrices.smoothing import Response, Smoothed, smoothed
from spin_hpc.readers.signals import read_signal
from spin_hpc.runtime.parallel import Comm, on_root, together

UNBALANCED = 0.02  # of the terms of a sum that should vanish; a mesh's own error leaves less


class Inputs:
    """`at` a time of its `clock`, it gives w and the prescribed values. It is made together.

    `held` are the prescribed unknowns, in order, and `groups` says which pair named each.
    """

    def __init__(
        self,
        problem: MatrixProblem,
        prescribed: list[tuple[Any, Any]],
        loads: int,
        unknowns: int,
        comm: Comm,
        compilation: Compilation,
        unit: str | None = None,
    ) -> None:
        self.time_unit = problem.time_unit or unit  # that a restart has found in its checkpoint
        self.loads, self.breakpoints = loads, list[float]()
        self._compilation = compilation
        self.functions: list[OfTime] = []
        self.is_steady, self._parameters = True, problem.values
        self._account, self._knots, self._span = "", np.zeros(0), (problem.t0, problem.final_time)
        self._smoothed, self._noisy = dict[int, Smoothed](), list[int]()
        self._parts = [self._signal(problem, comm)]
        self.clock = Clock.of(problem, Timeline(self.breakpoints))
        self.are_held_steady = not any(callable(value) for _, value in prescribed)
        numbers = [np.zeros(0, dtype=np.int64)]
        with together(comm):
            for where, value in prescribed:
                numbers.append(unknowns_of(where, unknowns, "prescribed unknowns"))
                count = len(numbers[-1])
                what = f"{count} prescribed unknowns"
                self._parts.append(self._values(value, count, "a prescribed value", what))
        if len(set(comm.allgather(hash(tuple(np.concatenate(numbers).tolist()))))) > 1:
            raise InputError("prescribed must name the same unknowns on every rank")
        self._numbers, self._balances = numbers, dict[str, np.ndarray]()
        self._arrange()
        self.at = lru_cache(maxsize=8)(self._at)  # the stages of a step

    def _arrange(self) -> None:
        numbers, loads = self._numbers, self.loads
        named = np.concatenate(numbers)
        self.held, last = np.unique(named[::-1], return_index=True)  # a later pair wins
        self._chosen = np.append(np.arange(loads), loads + len(named) - 1 - last)
        pairs = np.repeat(np.arange(len(numbers)), list(map(len, numbers))) - 1
        self.groups = pairs[self._chosen[loads:] - loads]
        self._starts = np.append(0, loads + np.cumsum(list(map(len, numbers))))  # of the parts

    def pin(self, unknown: int, sums: np.ndarray, name: str) -> None:
        """Hold it at 0. The inputs must balance: `sums` has their factors, and their sizes."""
        place = self.loads + int(np.searchsorted(self.held, unknown))
        balances = self._balances | {name: sums}
        self._balances = {key: np.insert(one, place, 0, axis=1) for key, one in balances.items()}
        self._numbers.append(np.array([unknown]))
        self._parts.append(lambda time: np.zeros(1))
        self._arrange()
        self.at.cache_clear()

    def when(self, time: Any) -> Any:
        """The user's time. The `clock` gains breakpoints once the functions have been scanned."""
        return self.clock.absolute(time)

    def _at(self, time: float) -> np.ndarray:
        values = np.concatenate([part(self.when(time)) for part in self._parts])[self._chosen]
        for at, curve in self._smoothed.items():
            values[at] = curve.at(self.when(time), values[at])
        for name, (factors, sizes) in self._balances.items():
            if abs(factors @ values) > UNBALANCED * (sizes @ abs(values)):
                raise ProblemError(
                    f"{name} has a free constant, so the loads and the prescribed values must "
                    f"balance, as the flows into and out of a closed box do, but at t = "
                    f"{self.when(time):.6g} they do not"
                )
        return values

    def independent(self) -> tuple[Any, np.ndarray]:
        """A matrix that gives all values from the few that differ; and the numbers of those.

        A pair's values are one input if they are steady, with the number -1 for a factor of 1, or
        if its function returns a single number.
        """
        numbers, now = np.arange(len(self._chosen)), self.when(self.clock.time(1))
        sources, factors = numbers.copy(), np.ones(len(numbers))
        for pair, part in enumerate(self._parts[1:]):
            members = self.loads + np.flatnonzero(self.groups == pair)
            if not isinstance(part, OfTime):
                sources[members] = -1
                factors[members] = part(0.0)[self._chosen[members] - self._starts[pair + 1]]
            elif members.size and part.is_single(now):
                sources[members] = members[0]
        used = np.union1d(numbers[: self.loads], sources[factors != 0])
        used = np.append(used[used >= 0], used[used < 0])  # the constant comes last
        places = np.where(sources < 0, len(used) - 1, np.searchsorted(used[used >= 0], sources))
        entries = factors[factors != 0], (numbers[factors != 0], places[factors != 0])
        return scipy.sparse.csr_matrix(entries, (len(numbers), len(used))), used

    def over(self, times: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """[time, input]: as `at` for those `independent` ones, at many times of the clock."""
        when, found = self.clock.absolutes(times), np.ones((len(times), len(sources)))
        entries = self._chosen[sources[sources >= 0]]
        owners = np.searchsorted(self._starts, entries, side="right") - 1
        for owner in np.unique(owners).tolist():
            part, columns = self._parts[owner], np.flatnonzero(owners == owner)
            if isinstance(part, OfTime):
                table = part.over(when)
                if owner and table.shape[1] > 1 and len(columns) < np.sum(self.groups == owner - 1):
                    raise SolveError("a prescribed value has changed its shape")
            elif self._knots.size:
                table = _interpolated(self._table, when.clip(*self._knots[[0, -1]]), "right")
            else:
                table = part(0.0)[None]
            found[:, columns] = table[:, (entries[columns] - self._starts[owner]) % table.shape[1]]
        for at, curve in self._smoothed.items():
            order = np.argsort(when)
            found[order, at] = curve.over(when[order], found[order, at])
        return found

    @property
    def knots(self) -> np.ndarray:
        """A table's times on the clock, unless a spline stands in for them."""
        return self._knots[: 0 if self._smoothed else None] - self.clock.t0

    def given(self, time: float) -> np.ndarray:
        """w with all its noise."""
        return self._parts[0](self.when(time))

    @property
    def account(self) -> str:
        """Which column of a table became which input."""
        notes = [self._account]
        for at in self._noisy:
            if curve := self._smoothed.get(at):
                notes.append(f"w{at + 1} is smoothed over {curve.gap} rows, within the tolerance")
            else:
                notes.append(f"the noise of w{at + 1} counts at this tolerance, which is slow")
        return "; ".join(notes)

    def smooth(self, allowed: float, response: Callable[[int], Response], comm: Comm) -> None:
        """Leave out noise that changes the state by less than `allowed`. Collective."""
        self._smoothed, self._noisy = {}, []
        self.at.cache_clear()
        if allowed and self._knots.size:
            stretches = noisy_stretches(self._table, self._span, self.breakpoints)
            self._noisy = [at for at, some in enumerate(stretches) if some]
            if self._noisy:
                responses = list(map(response, range(self.loads)))
                fit = partial(smoothed, self._table, stretches, responses, self._span, allowed)
                self._smoothed = on_root(comm, fit)

    @property
    def smoothing(self) -> Any:
        """What `smooth` has found, which can be set again."""
        return self._smoothed, self._noisy

    @smoothing.setter
    def smoothing(self, found: Any) -> None:
        self._smoothed, self._noisy = found
        self.at.cache_clear()

    def past(self, time: float) -> np.ndarray:
        """A table's times up to this one of the clock, with w before and after each."""
        if not self._knots.size:
            return np.zeros((0, 1))
        first, last = self.when(0.0), self.when(time)
        times = np.unique([first, *self._knots[(first < self._knots) & (self._knots < last)], last])
        return np.column_stack([times, self._around(times)])

    def check_past(self, saved: np.ndarray) -> None:
        """A restart may have other inputs from now on, but its state is that of the old ones."""
        if len(saved) < 2:
            return
        first, last = saved[[0, -1], 0]
        times = np.union1d(saved[:, 0], self._knots[(first < self._knots) & (self._knots < last)])
        rows = np.column_stack([np.repeat(saved[:, 0], 2), saved[:, 1:].reshape(-1, self.loads)])
        was = np.hstack([_interpolated(rows, times, side) for side in ("left", "right")])
        gaps = abs(self._around(times) - was) > 1e-9 * abs(was).max(axis=0)
        gaps[0, : self.loads] = gaps[-1, self.loads :] = False
        for time in times[gaps.any(axis=1)][:1]:
            raise InputError(
                f"the inputs have changed at t = {time:g} since the checkpoint was written, and "
                f"the run has used them up to t = {last:g}: only later ones may change"
            )

    def _around(self, times: np.ndarray) -> np.ndarray:
        """w just before each of the user's times, and then w just after it."""
        if not self._knots.size:
            return np.tile([self._parts[0](time) for time in times.tolist()], 2)
        return np.hstack([_interpolated(self._table, times, side) for side in ("left", "right")])

    def _signal(self, problem: MatrixProblem, comm: Comm) -> Callable[[float], np.ndarray]:
        signal, span = problem.signal, self._span
        if isinstance(signal, str) and not on_root(comm, partial(_is_file, signal)):
            try:
                signal = [float(word) for word in signal.split(",")]
            except ValueError:
                raise InputError(f"the inputs {signal!r} are neither numbers nor a file") from None
        if not isinstance(signal, str | os.PathLike):
            what = f"the {self.loads} column(s) of loads"
            return self._values(1.0 if signal is None else signal, self.loads, "the signal", what)
        read = partial(read_signal, os.fspath(signal), self.loads, span, self.time_unit)
        table = on_root(comm, read)
        self._knots, values = table.rows[:, 0].copy(), table.rows[:, 1:] + np.zeros(self.loads)
        self.time_unit = table.unit
        self._table = np.column_stack([self._knots, values])
        self._account = f"{split_source(signal)[0]}: {table.account}"
        self.is_steady, self.breakpoints = False, sharp_times(table.rows, span)
        return partial(_interpolate, self._knots, values)

    def _values(self, given: Any, count: int, title: str, what: str) -> Callable[[float], Any]:
        if callable(given):
            self.is_steady = False
            self.functions.append(OfTime(given, count, what, self._parameters, self._compilation))
            return self.functions[-1]
        values = np.asarray(given).squeeze()
        if values.dtype.kind not in "fiub" or not np.isfinite(values).all():
            raise InputError(f"{title} must be finite real numbers, or a function of the time")
        if values.shape not in ((), (count,)):
            raise InputError(f"{title} has {values.size} values for {what}")
        steady = np.zeros(count) + values
        return lambda time: steady


def _is_file(source: str) -> bool:
    return os.path.exists(split_source(source)[0])


def _interpolate(times: np.ndarray, values: np.ndarray, time: float) -> np.ndarray:
    after = int(np.searchsorted(times, time, side="right"))
    if not 0 < after < len(times):
        return values[min(after, len(times) - 1)]
    share = (time - times[after - 1]) / (times[after] - times[after - 1])
    return values[after - 1] + share * (values[after] - values[after - 1])


def _interpolated(rows: np.ndarray, times: np.ndarray, side: Any) -> np.ndarray:
    """The same at many times; of a jump, its left or its right side."""
    after = np.searchsorted(rows[:, 0], times, side).clip(1, len(rows) - 1)
    start, end = rows[after - 1], rows[after]
    lengths = end[:, 0] - start[:, 0]
    shares = np.where(
        lengths, (times - start[:, 0]) / np.where(lengths, lengths, 1), side == "right"
    )
    return start[:, 1:] + shares.clip(0, 1)[:, None] * (end[:, 1:] - start[:, 1:])
