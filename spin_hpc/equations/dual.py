"""Forward-mode differentiation of pointwise NumPy code.

A `Dual` carries an array and its nonzero partial derivatives. A derivative that is the same at
all points stays a plain number, so linear terms cost no array work. What a `Dual` cannot
follow raises, and the caller then falls back on differences.

Duals share arrays and dicts, so none is ever written to: an operation in place gives the `Dual`
new ones, which its aliases see. Nor does a `Dual` keep a user's array, which may change later.
"""

from __future__ import annotations

from cmath import isfinite
from collections.abc import Callable, Sequence
from functools import partial as bind
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from spin_hpc.equations.differences import SINGULAR, Linearisation, Partials, differences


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

    def __neg__(self) -> Dual:
        return Dual(-self.value, _difference({}, self.partials))

    def __mul__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            partials = _chain(other.partials, self.value, _chain(self.partials, other.value, {}))
            return Dual(self.value * other.value, partials)
        partials = {}
        for key, partial in self.partials.items():
            partials[key] = partial * other
        return Dual(self.value * other, partials)

    def __truediv__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            value, inverse = self.value / other.value, 1.0 / other.value
            partials = _difference(self.partials, _chain(other.partials, value, {}))
            partials = _watch(_chain(partials, inverse, {}), inverse, value)
            return Dual(value, _watch(partials, inverse, other.value))
        return Dual(self.value / other, _chain(self.partials, 1.0 / other, {}))

    def __rtruediv__(self, other: Any) -> Dual:
        value = other / self.value
        slope = -value / self.value
        return Dual(value, _watch(_chain(self.partials, slope, {}), slope, self.value))

    def __pow__(self, other: Any) -> Dual:
        return _power(self, other)

    def __iadd__(self, other: Any) -> Dual:
        return self._assign(self + other)

    def __isub__(self, other: Any) -> Dual:
        return self._assign(self - other)

    def __imul__(self, other: Any) -> Dual:
        return self._assign(self * other)

    def __itruediv__(self, other: Any) -> Dual:
        return self._assign(self / other)

    __radd__ = __add__  # type: ignore[assignment]
    __rmul__ = __mul__  # type: ignore[assignment]

    def copy(self) -> Dual:
        return Dual(self.value if self.value.flags.writeable else self.value.copy(), self.partials)

    def __bool__(self) -> bool:
        raise TypeError("a Dual has no truth value")

    def __array__(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        raise TypeError("a Dual would lose its derivatives in an array")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method != "__call__" or ufunc.nout != 1 or ufunc.signature:
            return NotImplemented
        if keywords:
            (out,), where = keywords.pop("out", (None,)), keywords.pop("where", True)
            if keywords or not isinstance(out, Dual):
                return NotImplemented
            result = ufunc(*inputs)
            result = result if isinstance(result, Dual) else Dual(result, {})
            return out._assign(result if where is True else _where(where, result, out))
        if composed := _COMPOSED.get(ufunc):
            return composed(*inputs)
        values = list(map(_value, inputs))
        result = ufunc(*values)
        if result.dtype == bool or ufunc in _STEPWISE:
            return result
        rule = _SLOPES.get(ufunc.__name__)
        partials: Partials = {}
        for position, entry in enumerate(inputs):
            if isinstance(entry, Dual):
                if entry.value.dtype.kind == "c" or result.dtype.kind == "c":
                    return NotImplemented  # abs(z) and its kin have no complex derivative
                slope = rule(entry.value, result) if rule else _slope(ufunc, values, position)
                _watch(_chain(entry.partials, slope, partials), slope, entry.value)
        return Dual(result, partials)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*arguments, **keywords)
        if function in (np.zeros_like, np.ones_like, np.full_like, np.empty_like):
            array = function(self.value, *arguments[1:], **keywords)
            return Dual(array, {}) if array.dtype == float else array
        return NotImplemented

    def _assign(self, result: Dual) -> Dual:
        old, new = self.value, result.value
        if not old.flags.writeable or old.dtype != new.dtype or old.shape != new.shape:
            raise TypeError("NumPy would cast, broadcast or refuse this assignment")
        self.value, self.partials = new, result.partials
        return self


def split(outputs: Sequence[Any]) -> Linearisation:
    """The values and the partial derivatives of a function's outputs."""
    values, partials = [], []
    for output in outputs:
        is_dual = isinstance(output, Dual)
        values.append(output.value if is_dual else output)
        partials.append(output.partials if is_dual else {})
    return values, partials


def _value(entry: Any) -> Any:
    return entry.value if isinstance(entry, Dual) else entry


def _sum(first: Partials, second: Partials) -> Partials:
    total = first.copy()
    for key, partial in second.items():
        total[key] = total[key] + partial if key in total else partial
    return total


def _difference(first: Partials, second: Partials) -> Partials:
    total = first.copy()
    for key, partial in second.items():
        total[key] = total[key] - partial if key in total else -partial
    return total


def _chain(partials: Partials, slope: Any, total: Partials) -> Partials:
    """`total` += `partials` × `slope`, which it may keep, and which is no user's array."""
    for key, partial in partials.items():
        term = slope if type(partial) is float and partial == 1 else partial * slope
        total[key] = total[key] + term if key in total else term
    return total


def _are_finite(one: np.ndarray, other: Any) -> bool:
    """Quicker than np.isfinite. It also fails where their product overflows."""
    if one.shape != getattr(other, "shape", None):
        other = one
    return isfinite(one.dot(other) if one.ndim == 1 else np.vdot(one, other))


def _watch(partials: Partials, slope: np.ndarray, x: Any) -> Partials:
    """Mark the new `partials` if they may hold 0 × ∞. The mark spreads as a derivative does."""
    if not _are_finite(slope, x):
        partials[SINGULAR] = 0.0
    return partials


def _where(condition: Any, first: Any, second: Any) -> Any:
    condition = _value(condition)
    one, other = getattr(first, "partials", {}), getattr(second, "partials", {})
    partials = {}
    for key in one | other:
        partials[key] = np.where(condition, one.get(key, 0.0), other.get(key, 0.0))
    value = np.where(condition, _value(first), _value(second))
    return Dual(value, partials) if value.dtype.kind in "fc" else value


def _extreme(ufunc: np.ufunc, first: Any, second: Any) -> Dual:
    one = first.value if isinstance(first, Dual) else first
    other = second.value if isinstance(second, Dual) else second
    value = ufunc(one, other)
    chosen = (value == one).astype(float)
    partials: Partials = {}
    if one is not first:
        _watch(_chain(first.partials, chosen, partials), one, chosen)
    if other is not second:
        _watch(_chain(second.partials, 1 - chosen, partials), other, chosen)
    if SINGULAR in partials:  # a weight of zero does not remove NaN or infinity
        partials = _where(value == one, first, second).partials
    return Dual(value, partials)


def _clip(entry: Any, a_min: Any, a_max: Any) -> Any:
    entry = +entry if a_min is None else np.maximum(entry, a_min)
    return entry if a_max is None else np.minimum(entry, a_max)


def _power(base: Any, exponent: Any) -> Dual:
    x, p = _value(base), _value(exponent)
    value = x**p
    partials: Partials = {}
    if isinstance(base, Dual):
        slope = p * x ** (p - 1.0)
        if isinstance(p, (int, float)) and p >= 1:
            _chain(base.partials, slope, partials)
        else:
            slope = _at_rest(slope, x)
            _watch(_chain(base.partials, slope, partials), slope, x)
    if isinstance(exponent, Dual):
        slope = _at_rest(value * np.log(x, dtype=float), x)
        _watch(_chain(exponent.partials, slope, partials), slope, p)
    return Dual(value, partials)


def _at_rest(slope: np.ndarray, x: Any) -> np.ndarray:
    """An infinite slope at x = 0, as of sqrt(u² + v²), would poison a sound Newton step."""
    return slope if _are_finite(slope, x) else np.where(np.isfinite(slope) | (x != 0), slope, 0.0)


def _slope(ufunc: np.ufunc, values: list[Any], position: int) -> np.ndarray:
    if ufunc is np.arctan2:
        radius = np.hypot(*values)
        return _at_rest((-values[0] if position else values[1]) / radius / radius, radius)

    # A function without a rule sees no 1/h², so its differences are accurate.
    def function(arrays: list[np.ndarray]) -> list[np.ndarray]:
        return [ufunc(*arrays[1 : position + 1], arrays[0], *arrays[position + 1 :])]

    arrays = [values[position], *values[:position], *values[position + 1 :]]
    return differences(function, arrays, [0])[1][0][0]


_COMPOSED: dict[np.ufunc, Callable[..., Any]] = {
    np.add: lambda a, b: a + b if isinstance(a, Dual) else b + a,
    np.multiply: lambda a, b: a * b if isinstance(a, Dual) else b * a,
    np.subtract: lambda a, b: a - b if isinstance(a, Dual) else b.__rsub__(a),
    np.true_divide: lambda a, b: a / b if isinstance(a, Dual) else b.__rtruediv__(a),
    np.negative: Dual.__neg__,
    np.positive: Dual.copy,
    np.reciprocal: lambda a: 1.0 / a,
    np.square: lambda a: _power(a, 2),
    np.power: _power,
    np.float_power: _power,
    np.copysign: lambda a, b: abs(a) * np.copysign(1.0, _value(b)),
    np.maximum: bind(_extreme, np.maximum),
    np.minimum: bind(_extreme, np.minimum),
    np.fmax: bind(_extreme, np.fmax),
    np.fmin: bind(_extreme, np.fmin),
}
_STEPWISE = {np.sign, np.floor, np.ceil, np.rint, np.trunc, np.heaviside, np.floor_divide}
# Of y = f(x), from x and y. By name, so that SciPy's functions need no import.
_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "absolute": lambda x, y: np.sign(x),
    "fabs": lambda x, y: np.sign(x),
    "sqrt": lambda x, y: _at_rest(0.5 / y, x),
    "cbrt": lambda x, y: _at_rest(y / (3 * x), x),
    "hypot": lambda x, y: _at_rest(x / y, y),
    "exp": lambda x, y: y,
    "exp2": lambda x, y: y * np.log(2),
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "log2": lambda x, y: 1 / (x * np.log(2)),
    "log10": lambda x, y: 1 / (x * np.log(10)),
    "logaddexp": lambda x, y: np.exp(x - y),
    "sin": lambda x, y: np.cos(x),
    "cos": lambda x, y: -np.sin(x),
    "tan": lambda x, y: 1 + y * y,
    "arcsin": lambda x, y: 1 / np.sqrt((1 - x) * (1 + x)),
    "arccos": lambda x, y: -1 / np.sqrt((1 - x) * (1 + x)),
    "arctan": lambda x, y: 1 / (1 + x * x),
    "sinh": lambda x, y: np.cosh(x),
    "cosh": lambda x, y: np.sinh(x),
    "tanh": lambda x, y: 1 - y * y,
    "arcsinh": lambda x, y: 1 / np.hypot(1, x),
    "arctanh": lambda x, y: 1 / ((1 - x) * (1 + x)),
    "erf": lambda x, y: 2 / np.sqrt(np.pi) * np.exp(-x * x),
    "erfc": lambda x, y: -2 / np.sqrt(np.pi) * np.exp(-x * x),
    "expit": lambda x, y: y * (1 - y),
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {np.where: _where, np.clip: _clip, np.copy: Dual.copy}
