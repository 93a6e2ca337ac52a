"""The errors that the package raises on purpose, and the checks on numbers that enter it."""

import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class SpinError(Exception):
    """Base class. Collective calls raise these on all ranks together."""


class InputError(SpinError, ValueError):
    """A setting or a file that cannot be used."""


class ProblemError(SpinError):
    """A function of the problem raised an exception or returned something unusable."""


class Refusal(ProblemError, InputError):
    """A function of the problem raised `InputError`: it is the settings that are wrong."""


class SolveError(SpinError):
    """A nonlinear solve failed or a reduced model diverged."""


class OutputError(SpinError):
    """A file could not be written."""


class SpinWarning(UserWarning):
    """A run goes on, but its result may not be what was meant."""


@contextmanager
def closing_on_failure(owner: Any, kind: type[BaseException] = BaseException) -> Iterator[None]:
    """For a constructor, whose caller gets no object to close if it raises."""
    try:
        yield
    except kind:
        owner.close()
        raise


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    if finite_number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}")
    return float(value)


def forgetting_factor(name: str, value: Any) -> float:
    if not 0 < finite_number(name, value) <= 1:
        raise InputError(f"{name} is a forgetting factor and must lie in (0, 1], not {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: Any) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
