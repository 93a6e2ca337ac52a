"""Events, as in SciPy's solve_ivp: the zeros of functions of the time and the outputs."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from spin_hpc.equations.callbacks import as_values, call, describe
from spin_hpc.errors import InputError
from spin_hpc.rom.adaptive.model import AdaptiveModel
from spin_hpc.rom.adaptive.state import Segment
from spin_hpc.runtime.parallel import on_root

BATCH = 256  # readings whose states are found together


class OutputValues(dict[str, float]):
    """By name, as in a `Solution`; or by number, like solve_ivp's y."""

    def __missing__(self, key: Any) -> Any:
        if not isinstance(key, Integral | slice):
            raise KeyError(f"there is no output {key!r}, only {', '.join(self)}")
        return np.array([*self.values()])[key]


def event_functions(given: Any) -> list[Callable[..., Any]]:
    functions = [] if given is None else [given] if callable(given) else given
    if not isinstance(functions, Sequence) or not all(map(callable, functions)):
        raise InputError("events must be a function of (t, outputs), or a list of such")
    for function in functions:
        if not isinstance(count := getattr(function, "terminal", 0), Integral) or count < 0:
            raise InputError(f"terminal of {describe(function)} must be a boolean, or a count")
    return list(functions)


class Events:
    """It follows a model's steps, and ends its run at a terminal event. All is collective.

    `found` has, for each function, a row for each event: the user's time, and then the outputs.
    """

    def __init__(self, functions: Sequence[Callable[..., Any]], model: Any) -> None:
        if not isinstance(model, AdaptiveModel):
            raise InputError("events need an adaptive rank: give no rank, query or preset")
        self._functions, self._model, self._system = functions, model, model.system
        self._names = self._system.outputs.names if self._system.outputs else ()
        self.found: list[list[np.ndarray]] = [[] for _ in functions]
        self.has_stopped, self._time = False, 0.0
        self._signs = np.sign(self._read(0.0, model.last.weights)[0])

    def __call__(self, segment: Segment) -> None:
        times = segment.readings()
        batches = (times[at : at + BATCH] for at in range(0, len(times), BATCH))
        for time, weights in (
            one for some in batches for one in zip(some.tolist(), segment.at(some))
        ):
            signs = np.sign(self._read(time, weights)[0])
            crossed = [at for at in range(len(signs)) if self._counts(at, signs[at])]
            for when, at in sorted((self._zero(segment, at, time), at) for at in crossed):
                self.found[at].append(self._within(segment, when)[1])
                if len(self.found[at]) == getattr(self._functions[at], "terminal", 0):
                    self._system.clock, self.has_stopped = self._system.clock.until(when), True
                    return
            self._signs, self._time = signs, time

    def _counts(self, at: int, sign: float) -> bool:
        """A function that starts at zero, or rests there, has no event on leaving it."""
        before, direction = self._signs[at], getattr(self._functions[at], "direction", 0)
        return bool(before and sign != before and direction * before <= 0)

    def _zero(self, segment: Segment, at: int, end: float) -> float:
        """By bisection, since the function may jump."""
        start = self._time
        while end - start > 1e-12 * end:
            middle = (start + end) / 2
            is_before = np.sign(self._within(segment, middle)[0][at]) == self._signs[at]
            start, end = (middle, end) if is_before else (start, middle)
        return end

    def _within(self, segment: Segment, time: float) -> tuple[np.ndarray, np.ndarray]:
        return self._read(time, segment.at(np.array([time]))[0])

    def _read(self, time: float, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The functions' values; and the user's time with the outputs."""
        outputs, when = self._model.outputs_of(weights, time), self._system.clock.absolute(time)

        def values() -> np.ndarray:
            given = OutputValues(zip(self._names, outputs.tolist()))
            results = ((one, call(one, when, given)) for one in self._functions)
            return np.array([as_values(*pair, (), finite=True) for pair in results], float)

        return on_root(self._system.comm, values), np.append(when, outputs)
