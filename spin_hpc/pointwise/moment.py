"""A time that notes how it was compared, so that a switch shows without a look at its spot."""

import math
import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from spin_hpc.errors import ProblemError

ARITHMETIC = ("add", "sub", "mul", "truediv", "mod", "pow", "floordiv")
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
STEPWISE = {np.sign, np.floor, np.ceil, np.rint, np.trunc, np.heaviside, np.floor_divide}


class Moment(float):
    """What operators and ufuncs make of it is a `Moment` too, with the same `notes`."""

    notes: list[Any]

    def derived(self, value: Any, is_stepwise: bool = False) -> Any:
        if is_stepwise or np.asarray(value).dtype == bool:
            self.notes.append(np.asarray(value).tobytes())
        if not isinstance(value, float):
            return value
        moment = Moment(value)
        moment.notes = self.notes
        return moment

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        value = getattr(ufunc, method)(*map(_plain, inputs), **keywords)
        return self.derived(value, ufunc in STEPWISE)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.piecewise:  # its conditions are noted already
            return function(np.array(float(self)), *arguments[1:], **keywords)
        value = function(*map(_plain, arguments), **{k: _plain(v) for k, v in keywords.items()})
        return self.derived(value, function in (np.searchsorted, np.digitize, np.round))

    __hash__ = float.__hash__


def outcomes(functions: Sequence[Callable[[float], Any]], time: float) -> list[Any]:
    """Of the comparisons that the functions make of the time."""
    notes = []
    for function in functions:
        moment = Moment(time)
        moment.notes = []
        with suppress(ProblemError):  # its other arguments are no state of the run
            function(moment)
            notes.append(moment.notes)
    return notes


def _plain(value: Any) -> Any:
    return float(value) if isinstance(value, Moment) else value


def _following(function: Callable[..., Any], is_stepwise: bool, is_reflected: bool = False) -> Any:
    def method(self: Moment, *others: Any) -> Any:
        operands = [float(self), *map(_plain, others)]
        return self.derived(function(*operands[:: -1 if is_reflected else 1]), is_stepwise)

    return method


for _name in (*ARITHMETIC, *COMPARISONS, "neg", "pos", "abs"):
    setattr(Moment, f"__{_name}__", _following(getattr(operator, _name), _name == "floordiv"))
for _name in ARITHMETIC:
    setattr(
        Moment, f"__r{_name}__", _following(getattr(operator, _name), _name == "floordiv", True)
    )
for _function in (int, round, math.floor, math.ceil, math.trunc):
    setattr(Moment, f"__{_function.__name__}__", _following(_function, True))
