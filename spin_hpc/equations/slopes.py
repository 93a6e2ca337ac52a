"""Derivatives as further nodes of a graph, by the chain rule in forward mode.

A branch that is not selected may be NaN, and leaves no trace. Where a nonlinear function's slope is
not finite, as that of sqrt(u) or exp(-1/u) at 0, it counts as zero: it would poison a Newton step.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from spin_hpc.equations.graph import Graph
from spin_hpc.equations.symbols import SHAPE
from spin_hpc.equations.tracing import Field, Tracer, Untraceable

Slopes = dict[int, int]  # the node of the slope against each leaf, unless it is zero
FLAT = {"sign", "floor", "ceil", "rint", "trunc", "floor_divide", "slope"}
FLAT |= {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
FLAT |= {"logical_and", "logical_or", "logical_xor", "logical_not", "isnan", "isinf", "isfinite"}
ROOT_PI, DEGREE = 2 / np.sqrt(np.pi), np.pi / 180

# The slope against each argument, from the result y and the arguments.
BOUNDED: dict[str, Callable[..., Any]] = {
    "add": lambda y, a, b: (1, 1),
    "subtract": lambda y, a, b: (1, -1),
    "multiply": lambda y, a, b: (b, a),
    "negative": lambda y, x: -1,
    "square": lambda y, x: 2 * x,
    "copysign": lambda y, a, b: (np.sign(a) * np.copysign(1, b), 0),
    "heaviside": lambda y, a, b: (0, a == 0),
    "remainder": lambda y, a, b: (1, -(a // b)),
    "fmod": lambda y, a, b: (1, -np.trunc(a / b)),
    **dict.fromkeys(["positive", "conjugate"], lambda y, x: 1),
    **dict.fromkeys(["absolute", "fabs"], lambda y, x: np.sign(x)),
    **dict.fromkeys(["deg2rad", "radians"], lambda y, x: DEGREE),
    **dict.fromkeys(["rad2deg", "degrees"], lambda y, x: 1 / DEGREE),
}
UNBOUNDED: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["divide", "true_divide"], lambda y, a, b: (1 / b, -y * (1 / b))),
    **dict.fromkeys(["power", "float_power"], lambda y, x, p: (p * x ** (p - 1), y * np.log(x))),
    "reciprocal": lambda y, x: -y * y,
    "sqrt": lambda y, x: 0.5 / y,
    "cbrt": lambda y, x: y / (3 * x),
    "hypot": lambda y, a, b: (a / y, b / y),
    "arctan2": lambda y, a, b: (
        b / np.hypot(a, b) / np.hypot(a, b),
        -a / np.hypot(a, b) / np.hypot(a, b),
    ),
    "exp": lambda y, x: y,
    "exp2": lambda y, x: y * np.log(2),
    "expm1": lambda y, x: np.exp(x),
    "log": lambda y, x: 1 / x,
    "log1p": lambda y, x: 1 / (1 + x),
    "log2": lambda y, x: 1 / (x * np.log(2)),
    "log10": lambda y, x: 1 / (x * np.log(10)),
    "logaddexp": lambda y, a, b: (np.exp(a - y), np.exp(b - y)),
    "sin": lambda y, x: np.cos(x),
    "cos": lambda y, x: -np.sin(x),
    "tan": lambda y, x: 1 + y * y,
    "arcsin": lambda y, x: 1 / np.sqrt((1 - x) * (1 + x)),
    "arccos": lambda y, x: -1 / np.sqrt((1 - x) * (1 + x)),
    "arctan": lambda y, x: 1 / (1 + x * x),
    "sinh": lambda y, x: np.cosh(x),
    "cosh": lambda y, x: np.sinh(x),
    "tanh": lambda y, x: 1 - y * y,
    "arcsinh": lambda y, x: 1 / np.hypot(1, x),
    "arccosh": lambda y, x: 1 / np.sqrt((x - 1) * (x + 1)),
    "arctanh": lambda y, x: 1 / ((1 - x) * (1 + x)),
    "erf": lambda y, x: ROOT_PI * np.exp(-x * x),
    "erfc": lambda y, x: -ROOT_PI * np.exp(-x * x),
    "expit": lambda y, x: y * (1 - y),
}


def differentiate(graph: Graph, outputs: Sequence[int], kind: str) -> list[Slopes]:
    """For each output, its slopes against the leaves of this kind, by their indices."""
    chain, known = _Chain(graph), dict[int, Slopes]()
    for at in graph.reached(outputs):
        node = graph.nodes[at]
        inner = [known[argument] for argument in node.arguments]
        if node.name == kind:
            known[at] = {node.detail: chain.one}
        else:
            known[at] = chain.through(at, inner) if any(inner) and node.name not in FLAT else {}
    return [known[output] for output in outputs]


class _Chain:
    def __init__(self, graph: Graph) -> None:
        self._graph, self._tracer = graph, Tracer()
        self._tracer.graph = graph  # so the rules can be written as formulas
        self.zero, self.one, self._minus = map(graph.number, (0, 1, -1))

    def through(self, at: int, inner: Sequence[Slopes]) -> Slopes:
        graph = self._graph
        name, arguments, detail, *_ = graph.nodes[at]
        if name == "where":
            return self._selected(arguments[0], *inner[1:])
        if name in ("maximum", "minimum", "fmax", "fmin"):
            return self._selected(graph.apply(np.equal, at, arguments[0]), *inner)
        total: Slopes = {}
        factors = [graph.add("slope", arguments, detail)] if name == "interp" else self._rule(at)
        for factor, slopes in zip(factors, inner):
            # A denominator that is fixed makes no slope infinite unless the value is.
            is_safe = (
                name in BOUNDED or ("divide" in name and not inner[1]) or self._is_polynomial(at)
            )
            for leaf, slope in slopes.items() if factor != self.zero else ():
                term = self._product(factor, slope)
                if not is_safe:
                    term = graph.apply(np.where, graph.apply(np.isfinite, term), term, self.zero)
                total[leaf] = graph.apply(np.add, total[leaf], term) if leaf in total else term
        return total

    def _rule(self, at: int) -> list[int]:
        name, arguments, *_ = self._graph.nodes[at]
        if not (rule := BOUNDED.get(name) or UNBOUNDED.get(name)):
            raise Untraceable(f"the slope of {name} is not known")
        with np.errstate(all="ignore"):
            slopes = rule(*map(self._symbol, (at, *arguments)))
        return list(map(self._tracer.node, slopes if isinstance(slopes, tuple) else [slopes]))

    def _symbol(self, at: int) -> Any:
        node = self._graph.nodes[at]
        if node.name == "number":
            return np.float64(node.detail)
        return Field(self._tracer, at, np.ones(SHAPE))

    def _is_polynomial(self, at: int) -> bool:
        name, arguments, *_ = self._graph.nodes[at]
        exponent = self._graph.nodes[arguments[-1]]
        return "power" in name and exponent.name == "number" and exponent.detail in range(1, 99)

    def _product(self, first: int, second: int) -> int:
        for factor, other in ((first, second), (second, first)):
            if factor == self.one:
                return other
        if first == second == self._minus:
            return self.one
        return self._graph.apply(np.multiply, first, second)

    def _selected(self, condition: int, first: Mapping, second: Mapping) -> Slopes:
        pairs = {
            leaf: (first.get(leaf, self.zero), second.get(leaf, self.zero))
            for leaf in {**first, **second}
        }
        return {
            leaf: one if one == other else self._graph.apply(np.where, condition, one, other)
            for leaf, (one, other) in pairs.items()
        }
