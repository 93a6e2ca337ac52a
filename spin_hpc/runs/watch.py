"""Noticing that a user's function has changed between two calls of `Rom.step`.

Models read the equation ahead of the caller's time. So what each function gives there is noted,
and compared before those steps are handed out.
"""

import bisect
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np

from spin_hpc.equations.compiled import Arrays, Pointwise, Trace, with_rough_copy
from spin_hpc.equations.tracing import Untraceable
from spin_hpc.errors import SpinError
from spin_hpc.system import System

MOST_STRETCHES = 16  # between the clock's stops, by which a model may be ahead; each needs a trace


class Watch:
    """A function's graph shows every number that it captures. One without is called at each step."""

    def __init__(self, system: System, is_euler: bool) -> None:
        self._system, self._share = system, 1.0 if is_euler else 0.5
        self._functions = [(one, *with_rough_copy(*arrays)) for one, *arrays in system.functions()]
        self._is_traced = [True] * len(self._functions)
        self._noted: dict[int, Hashable] = {}  # by the step's number

    def forget(self) -> None:
        self._noted = {}

    def limit(self, index: int) -> float:
        """The output up to which a model may go on from this one."""
        clock = self._system.clock
        ahead = clock.stops_between(clock.time(index), np.inf)[MOST_STRETCHES:]
        return clock.time(clock.outputs_by(ahead[0]) + 1) if ahead else np.inf

    def note(self, index: int, reached: float) -> None:
        """The steps after this output that a model has begun, and at least the next. It is local."""
        clock = self._system.clock
        first, last = next(reversed(self._noted), index) + 1, clock.outputs_by(reached) + 1
        self._noted |= self._marks(range(max(first, index + 1), last + 1))

    def has_changed(self, index: int, count: int) -> bool:
        """In the next so many steps. Collective."""
        steps = (step for step in range(index + 1, index + count + 1))
        noted = {step: self._noted.pop(step) for step in steps if step in self._noted}
        return bool(self._system.comm.allreduce(self._marks(noted) != noted, op=max))

    def _marks(self, steps: Any) -> dict[int, Hashable]:
        clock, found, graphs = self._system.clock, {}, dict[int, tuple]()
        stops = clock.stops_between(0.0, np.inf) if steps else []
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            steady = self._system.steady_marks() if steps else None
            for step in steps:
                start, end = clock.time(step - 1), clock.time(step)
                first, last = bisect.bisect_right(stops, start), bisect.bisect_left(stops, end)
                ends = [start, *stops[first:last][:MOST_STRETCHES], end]
                for stretch, pair in enumerate(zip(ends, ends[1:]), first):
                    if stretch not in graphs:
                        graphs[stretch] = self._graphs(clock.absolute(sum(pair) / 2))
                own = tuple(graphs[first + at] for at in range(len(ends) - 1))
                time = clock.absolute(start + self._share * (end - start))
                found[step] = hash((steady, own, self._values(time)))
        return found

    def _graphs(self, time: float) -> tuple:
        marks = []
        for at, (pointwise, _, _) in enumerate(self._functions):
            if self._is_traced[at]:
                try:
                    trace = Trace(pointwise, time)
                    self._is_traced[at] = not trace.is_pinned
                    marks.append(tuple(trace.marks) * self._is_traced[at])
                except Untraceable:
                    self._is_traced[at] = False
        return tuple(filter(None, marks))

    def _values(self, time: float) -> tuple:
        chosen = (one for one, is_traced in zip(self._functions, self._is_traced) if not is_traced)
        return tuple(_called(*one, time) for one in chosen)


def _called(pointwise: Pointwise, variables: Arrays, places: Arrays, time: float) -> Hashable:
    try:
        outputs = pointwise.call(variables, places, time, pointwise.parameters)
        return tuple(np.asarray(one, float).tobytes() for one in outputs)
    except (SpinError, TypeError, ValueError):  # for the run itself to meet
        return None
