"""Noticing that a user's function has changed between two calls of `Rom.step`.

The scan and the models read the equation ahead of the caller's time. So what each function was
then is noted, and compared before those steps are handed out.
"""

import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache, partial

import numpy as np

from spin_hpc.equations.compiled import Arrays, Pointwise, Trace, with_rough_copy
from spin_hpc.equations.tracing import Untraceable
from spin_hpc.errors import SpinError
from spin_hpc.system import System

MOST_BRANCHES = 64  # of one function on the time that are noted at once; each needs a trace
MOST_STEPS = 4096  # that are noted at once


class Watched:
    """A function's graphs show every number that it captures, one for each branch on the time.

    Those are known `until` a time. A function without graphs has its `values` noted, by step.
    """

    def __init__(self, pointwise: Pointwise, variables: Arrays, places: Arrays) -> None:
        self._pointwise, self._arrays = pointwise, with_rough_copy(variables, places)
        self.is_traced, self.graphs, self.until = True, set[Hashable](), -np.inf
        self.values: dict[int, Hashable] = {}

    def trace(self, first: float, times: Callable[[], np.ndarray]) -> tuple[set[Hashable], float]:
        """The graphs at the user's `times`, of which `first` is one; and until when they serve."""
        graphs, left, time = set[Hashable](), None, first
        while self.is_traced and len(graphs) < MOST_BRANCHES:
            try:
                trace = Trace(self._pointwise, time)
                self.is_traced = not trace.is_pinned
            except Untraceable:
                self.is_traced = False
                break
            graphs.add(tuple(trace.marks))
            if not trace.guards:
                return graphs, np.inf
            left = times() if left is None else left
            if not (left := left[~trace.holds(left) & (left != time)]).size:
                return graphs, max(float(times()[-1]), first)
            time = float(left[0])
        return graphs, np.nextafter(time, -np.inf)

    def called(self, time: float) -> Hashable:
        try:
            outputs = self._pointwise.call(*self._arrays, time, self._pointwise.parameters)
            return hash(tuple(np.asarray(one, float).tobytes() for one in outputs))
        except (SpinError, TypeError, ValueError):  # for the run itself to meet
            return None


class Watch:
    """Creating it and `has_changed` are collective."""

    def __init__(self, system: System, is_euler: bool) -> None:
        self._system, self._is_euler = system, is_euler
        self._functions = [Watched(*one) for one in system.functions()]
        self.forget()

    def forget(self) -> None:
        """The system has taken in the functions as they are now."""
        self._steady = self._system.steady_marks()
        for one in self._functions:
            one.until, one.values = -np.inf, {}

    def note(self, index: int, reached: float) -> None:
        """The steps after this output: those that a model has begun, and at least the next."""
        clock = self._system.clock
        last, first = clock.outputs_by(reached), self._time(index + 1)
        if (last := last + (last != clock.steps)) == index:  # nothing reads beyond the final time
            return
        times = cache(partial(self._times, index, max(last, min(clock.steps, index + MOST_STEPS))))
        with _quietly():
            for one in self._functions:
                if one.is_traced and one.until < first:
                    one.graphs, one.until = one.trace(first, times)
                if one.until < self._time(last):
                    steps = range(next(reversed(one.values), index) + 1, last + 1)
                    one.values |= {step: one.called(self._time(step)) for step in steps}

    def has_changed(self, index: int, count: int) -> bool:
        """In the next so many steps."""
        times, first = cache(partial(self._times, index, index + count)), self._time(index + 1)
        with _quietly():
            found = self._steady != self._system.steady_marks()
            for one in self._functions if count else ():
                if one.until >= first:
                    known = partial(lambda until: times()[times() <= until], one.until)
                    found |= not one.trace(first, known)[0] <= one.graphs or not one.is_traced
                for step in range(index + 1, index + count + 1) if one.values else ():
                    found |= step in one.values and one.values.pop(step) != one.called(
                        self._time(step)
                    )
        return bool(self._system.comm.allreduce(found, op=max))

    def _time(self, step: int) -> float:
        """Of the user's, at which this step surely reads the equation."""
        clock = self._system.clock
        return clock.absolute(clock.time(step) - clock.dt / 2 * (not self._is_euler))

    def _times(self, index: int, last: int) -> np.ndarray:
        """Those of the steps after the first output up to the last, and between any two stops."""
        clock = self._system.clock
        start, end = clock.time(index), clock.time(last)
        times = clock.outputs_within(start, end)
        if not self._is_euler:
            ends = np.union1d([start, *clock.stops_between(start, end)], times)
            times = np.union1d(times - clock.dt / 2, (ends[1:] + ends[:-1]) / 2)
        return times + clock.t0


@contextmanager
def _quietly() -> Iterator[None]:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
