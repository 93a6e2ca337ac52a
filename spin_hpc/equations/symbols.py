"""Stand-ins for a user's arrays and numbers, which record the graph of the operations on them.

A symbol carries a real value beside its node, so that Python and NumPy decide each result's type.
The time and the parameters have their true values. So a function may branch on them, or hand them
to code that knows no symbols: the trace then has a guard, and holds only while that does.
"""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from spin_hpc.equations.graph import STATE, TIME, Graph
from spin_hpc.equations.operations import IN_C

SHAPE = (67,)  # of a field's stand-in; no array of a user's is likely to have it by chance
SPREAD = 64  # entries of an array that a signal may combine with the time, one by one
STEPWISE = {"sign", "floor", "ceil", "rint", "trunc", "heaviside", "floor_divide"}
STEPWISE |= {"searchsorted", "digitize", "round", "around"}
ON_TRUTHS = {"add": np.logical_or, "invert": np.logical_not, "bitwise_and": np.logical_and}
ON_TRUTHS |= {"bitwise_or": np.logical_or, "bitwise_xor": np.logical_xor}
RULES: dict[Any, Callable[..., Any]] = {}  # for NumPy's functions that are no ufuncs


class Untraceable(TypeError):
    """The text says what a graph cannot hold."""


class Tracer:
    """One call's graph. It holds while each node of `guards` has the value given there.

    It `is_pinned` if it holds at its own time alone. `outcomes` are those of all comparisons and
    roundings of the time.
    """

    def __init__(self, spreads: bool = False) -> None:
        self.graph, self.guards, self.outcomes = Graph(), dict[int, float](), list[Any]()
        self.is_open, self.is_pinned, self.spreads = True, False, spreads
        self.refusal: Untraceable | None = None

    def scalar(self, kind: str, value: float, index: int | None = None) -> Scalar:
        return Scalar(self, self.graph.add(kind, (), index), value)

    def field(self, kind: str, index: int) -> Field:
        (value := np.ones(SHAPE)).flags.writeable = False
        return Field(self, self.graph.add(kind, (), index), value)

    def refuse(self, cause: str) -> NoReturn:
        """It is remembered, since a library may catch it."""
        self.refusal = Untraceable(cause)
        raise self.refusal

    def node(self, entry: Any) -> int:
        if isinstance(entry, Symbol) and entry.tracer is self:
            return entry.node
        if isinstance(entry, Field):
            self.refuse("it keeps an array from an earlier call")
        array = np.asarray(entry)
        if array.dtype == object and not array.ndim and isinstance(array[()], Symbol):
            return self.node(array[()])
        if array.dtype.kind not in "fiub":
            self.refuse(f"it computes with {array.dtype} values")
        if array.shape not in ((), (1,), SHAPE) or (array.size > 1 and np.ptp(array * 1.0) != 0):
            self.refuse(f"it uses an array of shape {array.shape} that is not in its data")
        return self.graph.number(array.flat[0])

    def apply(self, function: Any, entries: Sequence[Any], compute: Any = None) -> Any:
        """`compute` is Python's own operator, where that and not the ufunc was asked for."""
        entries = [_unwrapped(entry) for entry in entries]
        fields = [entry for entry in entries if isinstance(entry, Field)]
        arrays = [one for one in entries if not isinstance(one, Symbol) and np.ndim(one)]
        if any(np.asarray(one).dtype == object or self._is_short(one) for one in arrays):
            boxed = [np.array(_Boxed(one) if isinstance(one, Symbol) else one) for one in entries]
            each = np.frompyfunc(lambda *one: function(*map(_unboxed, one)), len(entries), 1)
            return each(*boxed)
        if compute is operator.pow and fields and type(entries[1]) is float and entries[1] == 0.5:
            return self.apply(np.sqrt, entries[:1])  # as NumPy's operator does
        name, compute = function.__name__, compute or function
        is_uniform = all(np.shape(one) == SHAPE for one in arrays)
        if not fields and not (self.is_open and name in IN_C and is_uniform):
            return self.outside(name, compute, entries, {})
        with np.errstate(all="ignore"):
            value = compute(*(one.value if isinstance(one, Symbol) else one for one in entries))
        kind = np.asarray(value).dtype
        if not fields and kind.kind not in "fiub":
            return self.outside(name, compute, entries, {})
        if kind != np.float64 and kind.kind not in "iub":
            self.refuse(f"it computes with {kind} values")
        function = ON_TRUTHS.get(name, function) if kind.kind == "b" else function
        at = self.graph.apply(function, *map(self.node, entries))
        depends = self.graph.nodes[at].depends
        if not IN_C.get(function.__name__) and depends & (STATE | TIME):
            self.refuse(f"{name} has no counterpart in C")
        if not np.ndim(value):
            if depends & TIME and (kind.kind == "b" or name in STEPWISE):
                self.outcomes.append(float(value))
            return Scalar(self, at, value)
        if len(masks := {one.mask for one in fields}) > 1:
            self.refuse("it mixes arrays that were picked by different masks")
        return Field(self, at, value, masks.pop() if masks else None)

    def outside(self, name: str, function: Any, arguments: Sequence, keywords: dict) -> Any:
        """What a graph cannot hold is done on the scalars' values, which pins them."""
        value = function(*map(plain, arguments), **{k: plain(v) for k, v in keywords.items()})
        if self.is_open and (name in STEPWISE or getattr(value, "dtype", None) == np.dtype(bool)):
            self.outcomes.append(np.asarray(value).tobytes())
        return value

    def _is_short(self, array: Any) -> bool:
        return self.spreads and self.is_open and np.size(array) <= SPREAD


class _Boxed:
    """Keeps NumPy from converting a symbol."""

    def __init__(self, symbol: Symbol) -> None:
        self.symbol = symbol


def _unboxed(entry: Any) -> Any:
    return entry.symbol if isinstance(entry, _Boxed) else entry


def _unwrapped(entry: Any) -> Any:
    """np.asarray wraps a field in an array without axes."""
    is_wrapped = isinstance(entry, np.ndarray) and entry.dtype == object and not entry.ndim
    return entry[()] if is_wrapped else entry


def plain(entry: Any) -> Any:
    if type(entry) in (list, tuple):
        return type(entry)(map(plain, entry))
    return entry.pinned() if isinstance(entry, Symbol) else entry


class Symbol:
    """Its operators are set below."""

    __slots__ = ("node", "tracer", "value")

    def __init__(self, tracer: Tracer, node: int, value: Any) -> None:
        self.tracer, self.node, self.value = tracer, node, value

    def pinned(self) -> Any:
        self.tracer.refuse("it needs the values of all points at once, or branches on them")

    def _tracer_among(self, entries: Sequence[Any]) -> Tracer:
        """A scalar that is kept from an earlier call is just its number."""
        symbols = (one for one in entries if isinstance(one, Symbol) and one.tracer.is_open)
        return next(symbols, self).tracer

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        tracer, (out, *_) = self._tracer_among(inputs), keywords.get("out", [None])
        if (
            method != "__call__"
            or ufunc.nout > 1
            or ufunc.signature
            or {*keywords} - {"out", "where"}
        ):
            return tracer.outside(ufunc.__name__, getattr(ufunc, method), inputs, keywords)
        if out is None and not keywords:
            return tracer.apply(ufunc, inputs)
        if not isinstance(out, Field):
            if any(isinstance(one, Field) for one in inputs):
                tracer.refuse("it writes into an array of its own: make that with np.zeros_like")
            return tracer.outside(ufunc.__name__, ufunc, inputs, keywords)
        result, where = tracer.apply(ufunc, inputs), keywords.get("where", True)
        return out.assign(result if where is True else np.where(where, result, out))

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        tracer = self._tracer_among(arguments)
        rule = RULES.get(function) if tracer.is_open else None
        if rule and (result := rule(tracer, *arguments, **keywords)) is not NotImplemented:
            return result
        if Field in types:
            tracer.refuse(f"np.{function.__name__} cannot be followed")
        return tracer.outside(function.__name__, function, arguments, keywords)

    def __getattr__(self, name: str) -> Any:
        """NumPy looks for methods such as `exp` on the entries of an array of objects."""
        if isinstance(ufunc := vars(np).get(name), np.ufunc):
            return partial(ufunc, self)
        if name in ("shape", "ndim", "dtype"):
            return getattr(np.asarray(self.value), name)
        if name.startswith("_") or not hasattr(self.value, name):
            raise AttributeError(name)
        return getattr(self.pinned(), name)

    def __bool__(self) -> bool:
        return bool(self.pinned())

    def __float__(self) -> float:
        return float(self.pinned())

    def __hash__(self) -> int:
        return hash(self.pinned())

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return RULES[np.clip](self.tracer, self, min, max)


class Scalar(Symbol):
    """The time, a parameter, or what is computed from them and from numbers."""

    __slots__ = ()

    def guarded(self) -> Any:
        if self.tracer.is_open:
            self.tracer.guards[self.node] = float(self.value)
        return self.value

    def pinned(self) -> Any:
        if self.tracer.is_open and self.tracer.graph.nodes[self.node].depends & TIME:
            self.tracer.is_pinned |= np.asarray(self.value).dtype != bool
        return self.guarded()

    def _whole(self, rounding: np.ufunc) -> int:
        rounded = rounding(self)
        return int(rounded.guarded() if isinstance(rounded, Scalar) else rounded)

    def __bool__(self) -> bool:
        is_set = self if np.asarray(self.value).dtype == bool else self != 0
        return bool(is_set.guarded() if isinstance(is_set, Scalar) else is_set)

    def __int__(self) -> int:
        return self._whole(np.trunc)

    def __floor__(self) -> int:
        return self._whole(np.floor)

    def __ceil__(self) -> int:
        return self._whole(np.ceil)

    def __round__(self, digits: int | None = None) -> Any:
        if digits is None:
            return self._whole(np.rint)
        return self.tracer.outside("round", round, (self, digits), {})

    def __divmod__(self, other: Any) -> Any:
        return operator.floordiv(self, other), operator.mod(self, other)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if self.tracer.spreads and self.tracer.is_open and dtype in (None, object):
            box = np.empty(1, object)
            box[0] = self
            return box.reshape(())
        return np.asarray(self.pinned(), dtype)

    def __format__(self, style: str) -> str:
        return format(self.pinned(), style)

    def __repr__(self) -> str:
        return repr(self.pinned())

    __trunc__ = __int__


class Field(Symbol):
    """A value at each point. One with a `mask` is u[mask]: only those points' values count."""

    __slots__ = ("mask",)

    def __init__(self, tracer: Tracer, node: int, value: Any, mask: int | None = None) -> None:
        super().__init__(tracer, node, value)
        self.mask = mask

    def assign(self, result: Any) -> Field:
        """In place, so that its aliases see it."""
        value = result.value if isinstance(result, Symbol) else result
        np.copyto(self.value, value)  # NumPy refuses here what it would refuse for arrays
        self.node = self.tracer.node(result)
        return self

    def copy(self) -> Field:
        return Field(self.tracer, self.node, self.value.copy(), self.mask)

    def astype(self, kind: Any, copy: bool = True) -> Any:
        if np.dtype(kind).kind == "b":
            return self != 0
        value = self.value.astype(kind)
        if value.dtype != float and value.dtype.kind != "i":
            self.tracer.refuse(f"it computes with {value.dtype} values")
        is_cut = value.dtype.kind == "i" and self.value.dtype == float
        whole = self.tracer.apply(np.trunc, [self]) if is_cut else self
        return Field(self.tracer, whole.node, value, self.mask)

    def fill(self, value: Any) -> None:
        self[...] = value

    def __getitem__(self, key: Any) -> Field:
        if self._is_all(key):
            return self
        return Field(self.tracer, self.node, self.value.copy(), key.node)

    def __setitem__(self, key: Any, entry: Any) -> None:
        if not self._is_all(key):
            if isinstance(entry, Field):
                if entry.mask != key.node:
                    self.tracer.refuse("it mixes arrays that were picked by different masks")
                entry = Field(self.tracer, entry.node, entry.value)
            entry = np.where(key, entry, self)
        self.assign(entry)

    def _is_all(self, key: Any) -> bool:
        if isinstance(key, Field) and key.dtype == bool and self.mask is key.mask is None:
            return False
        if key is not Ellipsis and not (isinstance(key, slice) and key == slice(None)):
            self.tracer.refuse("it picks points by their numbers")
        return True

    def __iter__(self) -> NoReturn:
        self.tracer.refuse("it loops over the points")


numbers.Real.register(Scalar)


def _operator(function: np.ufunc, compute: Any, is_reflected: bool = False) -> Any:
    def method(self: Symbol, *others: Any) -> Any:
        entries = (*others, self) if is_reflected else (self, *others)
        return self._tracer_among(entries).apply(function, entries, compute)

    return method


def _in_place(name: str) -> Any:
    return lambda self, other: self.assign(getattr(self, f"__{name}__")(other))


_BINARY: dict[str, Any] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "pow": np.power}
_BINARY |= {"truediv": np.true_divide, "floordiv": np.floor_divide, "mod": np.remainder}
_BINARY |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
_OTHERS: dict[str, Any] = {"lt": np.less, "le": np.less_equal, "gt": np.greater}
_OTHERS |= {"eq": np.equal, "ne": np.not_equal, "neg": np.negative, "pos": np.positive}
_OTHERS |= {"ge": np.greater_equal, "abs": np.absolute, "invert": np.invert}
for _name, _ufunc in (_BINARY | _OTHERS).items():
    setattr(Symbol, f"__{_name}__", _operator(_ufunc, getattr(operator, f"__{_name}__")))
for _name, _ufunc in _BINARY.items():
    setattr(Symbol, f"__r{_name}__", _operator(_ufunc, getattr(operator, f"__{_name}__"), True))
    setattr(Field, f"__i{_name}__", _in_place(_name))
