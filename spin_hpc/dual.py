"""Forward-mode differentiation of pointwise NumPy code.

A `Dual` carries an array and its nonzero partial derivatives. A derivative that is the same at
all points stays a plain number, so linear terms cost no array work. What a `Dual` cannot
follow raises, and the caller then falls back on differences.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

Partials = dict[Any, Any]
CENTRAL_STEP = 6e-6  # the cube root of the machine precision


class Dual(NDArrayOperatorsMixin):
    __slots__ = ("partials", "value")

    def __init__(self, value: Any, partials: Partials) -> None:
        self.value = value
        self.partials = partials

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    # The common operators skip NumPy's dispatch, which costs more than they do on few points.
    def __add__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value + other.value, _sum(self.partials, other.partials))
        return Dual(self.value + other, self.partials)

    def __sub__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value - other.value, _difference(self.partials, other.partials))
        return Dual(self.value - other, self.partials)

    def __rsub__(self, other: Any) -> Dual:
        return Dual(other - self.value, _difference({}, self.partials))

    def __mul__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            partials = _sum(_times(self.partials, other.value), _times(other.partials, self.value))
            return Dual(self.value * other.value, partials)
        return Dual(self.value * other, _times(self.partials, other))

    def __truediv__(self, other: Any) -> Dual:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Dual:
        value = other / self.value
        return Dual(value, _times(self.partials, -value / self.value))

    def __pow__(self, other: Any) -> Dual:
        return _power(self, other)

    __radd__ = __iadd__ = __add__  # type: ignore[assignment]
    __rmul__ = __imul__ = __mul__  # type: ignore[assignment]
    __isub__ = __sub__  # type: ignore[assignment]
    __itruediv__ = __truediv__  # type: ignore[assignment]

    def copy(self) -> Dual:
        return self

    def __bool__(self) -> bool:
        raise TypeError("a Dual has no truth value")

    def __array__(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        raise TypeError("a Dual would lose its derivatives in an array")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method != "__call__" or keywords or ufunc.nout != 1 or ufunc.signature:
            return NotImplemented
        if ufunc in _COMPOSED:
            return _COMPOSED[ufunc](*inputs)
        values = [_value(entry) for entry in inputs]
        result = ufunc(*values)
        if result.dtype == bool or ufunc in _STEPWISE:
            return result
        partials: Partials = {}
        for position, entry in enumerate(inputs):
            if isinstance(entry, Dual):
                rule = _SLOPES.get(ufunc)
                slope = rule(values[0], result) if rule else _central(ufunc, values, position)
                partials = _sum(partials, _times(entry.partials, slope))
        return Dual(result, partials)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function in (np.zeros_like, np.ones_like, np.full_like):
            return Dual(function(self.value, *arguments[1:], **keywords), {})
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*arguments, **keywords)
        return NotImplemented


def _value(entry: Any) -> Any:
    return entry.value if isinstance(entry, Dual) else entry


def _sum(first: Partials, second: Partials) -> Partials:
    total = dict(first)
    for key, partial in second.items():
        total[key] = total[key] + partial if key in total else partial
    return total


def _difference(first: Partials, second: Partials) -> Partials:
    total = dict(first)
    for key, partial in second.items():
        total[key] = total[key] - partial if key in total else -partial
    return total


def _times(partials: Partials, factor: Any) -> Partials:
    return {
        key: factor if type(partial) is float and partial == 1 else partial * factor
        for key, partial in partials.items()
    }


def _where(condition: Any, first: Any, second: Any) -> Dual:
    condition = _value(condition)
    one, other = getattr(first, "partials", {}), getattr(second, "partials", {})
    partials = {
        key: np.where(condition, one.get(key, 0.0), other.get(key, 0.0)) for key in one | other
    }
    return Dual(np.where(condition, _value(first), _value(second)), partials)


def _extreme(ufunc: np.ufunc, first: Any, second: Any) -> Dual:
    value = ufunc(_value(first), _value(second))
    chosen = (value == _value(first)).astype(float)
    one = _times(first.partials, chosen) if isinstance(first, Dual) else {}
    other = _times(second.partials, 1 - chosen) if isinstance(second, Dual) else {}
    return Dual(value, _sum(one, other))


def _clip(entry: Any, low: Any, high: Any) -> Any:
    entry = entry if low is None else np.maximum(entry, low)
    return entry if high is None else np.minimum(entry, high)


def _power(base: Any, exponent: Any) -> Dual:
    x, p = _value(base), _value(exponent)
    value, partials = x**p, {}
    if isinstance(base, Dual):
        slope = p * x ** (p - 1.0)
        partials = _times(base.partials, slope if np.all(p >= 1) else _bounded(slope))
    if isinstance(exponent, Dual):
        partials = _sum(partials, _times(exponent.partials, _bounded(value * np.log(x))))
    return Dual(value, partials)


def _bounded(slope: np.ndarray) -> np.ndarray:
    """An infinite slope, as of sqrt(u² + v²) at rest, would poison a sound Newton step."""
    return np.where(np.isfinite(slope), slope, 0.0)


def _central(ufunc: np.ufunc, values: list[Any], position: int) -> np.ndarray:
    """The slope of a function without a rule. It sees no 1/h², so differences are accurate."""
    step = CENTRAL_STEP * np.maximum(abs(values[position]), 1e-3)
    up, down = list(values), list(values)
    up[position], down[position] = values[position] + step, values[position] - step
    return _bounded((ufunc(*up) - ufunc(*down)) / (up[position] - down[position]))


_COMPOSED: dict[np.ufunc, Callable[..., Any]] = {
    np.add: lambda a, b: a + b if isinstance(a, Dual) else b + a,
    np.multiply: lambda a, b: a * b if isinstance(a, Dual) else b * a,
    np.subtract: lambda a, b: a - b if isinstance(a, Dual) else b.__rsub__(a),
    np.true_divide: lambda a, b: a / b if isinstance(a, Dual) else b.__rtruediv__(a),
    np.negative: lambda a: Dual(-a.value, _difference({}, a.partials)),
    np.positive: lambda a: a,
    np.square: lambda a: _power(a, 2),
    np.power: _power,
    np.hypot: lambda a, b: np.sqrt(a * a + b * b),
    np.copysign: lambda a, b: abs(a) * np.copysign(1.0, _value(b)),
    np.maximum: lambda a, b: _extreme(np.maximum, a, b),
    np.minimum: lambda a, b: _extreme(np.minimum, a, b),
    np.fmax: lambda a, b: _extreme(np.fmax, a, b),
    np.fmin: lambda a, b: _extreme(np.fmin, a, b),
}
_STEPWISE = {np.sign, np.floor, np.ceil, np.rint, np.trunc, np.heaviside, np.floor_divide}
_SLOPES: dict[np.ufunc, Callable[[Any, Any], Any]] = {  # of y = f(x), from x and y
    np.absolute: lambda x, y: np.sign(x),
    np.fabs: lambda x, y: np.sign(x),
    np.sqrt: lambda x, y: _bounded(0.5 / y),
    np.exp: lambda x, y: y,
    np.expm1: lambda x, y: y + 1,
    np.log: lambda x, y: 1 / x,
    np.log1p: lambda x, y: 1 / (1 + x),
    np.log10: lambda x, y: 1 / (x * np.log(10)),
    np.sin: lambda x, y: np.cos(x),
    np.cos: lambda x, y: -np.sin(x),
    np.tan: lambda x, y: 1 + y * y,
    np.arctan: lambda x, y: 1 / (1 + x * x),
    np.sinh: lambda x, y: np.cosh(x),
    np.cosh: lambda x, y: np.sinh(x),
    np.tanh: lambda x, y: 1 - y * y,
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {np.where: _where, np.clip: _clip}
