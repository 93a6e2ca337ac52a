"""Tracing a user's function: the NumPy functions that symbols follow, and its use of the time."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from spin_hpc.equations.graph import Table
from spin_hpc.equations.symbols import RULES, Field, Scalar, Symbol, Tracer, Untraceable, plain
from spin_hpc.errors import ProblemError

__all__ = ["Field", "Tracer", "Untraceable", "outcomes", "reads_time"]


def _where(tracer: Tracer, *entries: Any) -> Any:
    return tracer.apply(np.where, entries) if len(entries) == 3 else NotImplemented


def _clip(tracer: Tracer, entry: Any, a_min: Any = None, a_max: Any = None, **ends: Any) -> Any:
    low, high = ends.pop("min", a_min), ends.pop("max", a_max)
    entry = +entry if low is None else np.maximum(entry, low)
    return NotImplemented if ends else entry if high is None else np.minimum(entry, high)


def _interp(
    tracer: Tracer,
    x: Any,
    xp: Any,
    fp: Any,
    left: Any = None,
    right: Any = None,
    period: Any = None,
) -> Any:
    if period is not None or not isinstance(x, Symbol) or np.iscomplexobj(plain(fp)):
        return NotImplemented
    knots, values = (np.array(plain(one), dtype=float) for one in (xp, fp))
    value = np.interp(x.value, knots, values, plain(left), plain(right))
    low, high = (float(values[at] if end is None else end) for at, end in ((0, left), (-1, right)))
    at = tracer.graph.add("interp", [tracer.node(x)], Table(knots, values, low, high))
    return Field(tracer, at, value, x.mask) if isinstance(x, Field) else Scalar(tracer, at, value)


def _select(tracer: Tracer, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    pairs = reversed(list(zip(condlist, choicelist, strict=True)))
    return reduce(lambda rest, pair: np.where(*pair, rest), pairs, default)


def _piecewise(tracer: Tracer, x: Any, condlist: Any, funclist: Any) -> Any:
    if not isinstance(x, Field):
        return NotImplemented
    conditions = [condlist] if isinstance(condlist, Field) else condlist
    pieces = [piece(x) if callable(piece) else piece for piece in funclist]
    rest = pieces.pop() if len(pieces) > len(conditions) else 0.0
    return _select(tracer, conditions[::-1], pieces[::-1], rest)  # a later condition wins


def _filled(tracer: Tracer, like: Any, fill_value: Any, dtype: Any = None) -> Any:
    if not isinstance(like, Field):
        return NotImplemented
    filled = Field(tracer, like.node, np.ones_like(like.value, dtype), like.mask)
    return filled.assign(fill_value if filled.dtype == float else filled.dtype.type(fill_value))


def _stack(tracer: Tracer, arrays: Any, axis: int = 0) -> Any:
    return NotImplemented if axis else np.array(list(arrays), dtype=object)


RULES |= {
    np.where: _where,
    np.clip: _clip,
    np.interp: _interp,
    np.select: _select,
    np.piecewise: _piecewise,
    np.stack: _stack,
    np.full_like: _filled,
    np.zeros_like: lambda tracer, like, dtype=None: _filled(tracer, like, 0, dtype),
    np.empty_like: lambda tracer, like, dtype=None: _filled(tracer, like, 0, dtype),
    np.ones_like: lambda tracer, like, dtype=None: _filled(tracer, like, 1, dtype),
    np.copy: lambda tracer, entry: entry.copy() if isinstance(entry, Field) else entry,
    np.shape: lambda tracer, entry: entry.shape,
    np.ndim: lambda tracer, entry: entry.ndim,
    np.polyval: lambda tracer, p, x: reduce(
        lambda total, one: total * x + one, p, np.zeros_like(x)
    ),
}


def reads_time(function: Callable[[Any], Any], time: float) -> bool:
    """Whether a function of the time alone does anything with it."""
    tracer, result = _with_traced_time(function, time)
    return len(tracer.graph.nodes) > 1 or bool(tracer.guards) or isinstance(result, Symbol | None)


def outcomes(functions: Sequence[Callable[[Any], Any]], time: float) -> list[Any]:
    """Of the comparisons that such functions make of the time. A change shows a switch."""
    traces = (_with_traced_time(function, time) for function in functions)
    return [tracer.outcomes for tracer, result in traces if result is not None]


def _with_traced_time(function: Callable[[Any], Any], time: float) -> tuple[Tracer, Any]:
    tracer = Tracer()
    try:
        return tracer, function(tracer.scalar("time", time))
    except ProblemError:  # its other arguments are no state of the run
        return tracer, None
    finally:
        tracer.is_open = False
