"""Calling the user's functions, so that whatever goes wrong points at them."""

import inspect
import re
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from spin_hpc.equations.dual import Dual
from spin_hpc.equations.probes import NotPointwise, NotRepeatable
from spin_hpc.equations.symbols import Symbol
from spin_hpc.errors import InputError, ProblemError, Refusal

POINTWISE = (
    "reach neighbours through the stencil, and do not capture an array over the grid: compute it "
    'from the coordinates (s.x), or give it to the Problem as data={"k": array} and read s["k"]'
)
# How slices, np.diff, matrices and captured arrays fail when they are given only some points.
MISFIT = re.compile(
    r"returned shape|raised (Value|Index|Axis)Error: .*(broadcast|reshape|shapes? |mismatch"
    r"|same length|array of dimension|too many indices|did not match indexed)"
)


def describe(function: Callable[..., Any], line: int | None = None) -> str:
    """``rhs (model.py, line 12)``"""
    code = getattr(getattr(function, "func", function), "__code__", None)
    if code is None:
        return repr(function)
    return f"{code.co_name} ({code.co_filename}, line {line or code.co_firstlineno})"


def call(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    try:
        return function(*arguments, **keywords)
    except InputError as error:
        raise Refusal(str(error)) from error
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        where = describe(function, frames[0].lineno if frames else None)
        raise ProblemError(f"{where} raised {type(error).__name__}: {error}") from error


def arguments_of(function: Any) -> Mapping[str, inspect.Parameter]:
    """None, if it is no function or has no signature."""
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def with_parameters(function: Any, parameters: Mapping[str, float], after: int = 0) -> dict:
    """Those of the problem's parameters that the function names, `after` its first arguments."""
    named = list(arguments_of(function))[after:]
    return {name: value for name, value in parameters.items() if name in named}


@contextmanager
def examining(function: Callable[..., Any], advice: str = POINTWISE) -> Iterator[None]:
    """Put into words what the probes find in this function."""
    try:
        yield
    except NotRepeatable:
        raise ProblemError(
            f"{describe(function)} does not return the same values when it is called twice with "
            "the same arguments: it must not draw random numbers or remember earlier calls"
        ) from None
    except NotPointwise:
        raise ProblemError(
            f"{describe(function)} is not pointwise: its value at a point depends on which other "
            f"points it is given; {advice}"
        ) from None


def is_symbolic(result: Any) -> bool:
    """Whether it comes from a trace. NumPy may have put symbols into an array of objects."""
    if isinstance(result, np.ndarray) and result.dtype == object:
        return any(map(is_symbolic, result.flat))
    return isinstance(result, Symbol) and result.tracer.is_open


def as_values(
    function: Callable[..., Any], result: Any, shape: tuple[int, ...], finite: bool = False
) -> Any:
    """`result`, once it is known to be a real number or a real array of this shape."""
    if is_symbolic(result):
        return result
    try:
        array = result.value if isinstance(result, Dual) else np.asarray(result)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiub":
        kind = "complex numbers" if array.dtype.kind == "c" else type(result).__name__
        raise ProblemError(f"{describe(function)} returned {kind}, not real numbers")
    if array.shape not in (shape, ()):
        raise ProblemError(
            f"{describe(function)} returned shape {array.shape} for points of shape {shape}"
        )
    if finite and not np.isfinite(array).all():
        raise ProblemError(f"{describe(function)} returned NaN or infinity")
    return result if isinstance(result, Dual) else array


def as_fields(
    function: Callable[..., Any],
    result: Any,
    names: Sequence[str],
    shape: tuple[int, ...],
    finite: bool = False,
) -> list[Any]:
    """One checked entry per field, from a sequence, a dict by name, or a single field's array."""
    if isinstance(result, Dual | Symbol):
        result = [result]
    elif isinstance(result, Mapping):
        if set(result) != set(names):
            raise ProblemError(
                f"{describe(function)} returned the keys {list(result)}, not {list(names)}"
            )
        result = [result[name] for name in names]
    elif not isinstance(result, list | tuple):
        is_stacked = isinstance(result, np.ndarray) and result.shape == (len(names), *shape)
        is_stacked |= is_symbolic(result) and result.ndim == 1
        result = list(result) if is_stacked else [result]
    if len(result) != len(names):
        raise ProblemError(
            f"{describe(function)} returned {len(result)} values for the "
            f"{len(names)} field(s) {', '.join(names)}"
        )
    return [as_values(function, entry, shape, finite) for entry in result]
