"""Expressions as a graph in which equal subexpressions are one node.

Nothing is reordered or simplified, so NumPy's meaning survives: (a - b) - (b - c) stays exact, and
0 × ∞ stays NaN. SymPy and CasADi would rewrite both. A truth value is 0.0 or 1.0.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

STATE, PLACE, TIME, PARAMETER = 1, 2, 4, 8  # what a node may depend on
LEAVES = {"variable": STATE, "place": PLACE, "time": TIME, "parameter": PARAMETER, "number": 0}


class Table(NamedTuple):
    """The arguments of np.interp; for a `Curve`, with a bend for each cell."""

    knots: np.ndarray
    values: np.ndarray
    left: float
    right: float
    bends: np.ndarray | None = None

    def __repr__(self) -> str:
        return repr([hash(np.asarray(one, float).tobytes()) for one in self])

    def interp(self, x: Any) -> Any:
        if self.bends is None:
            return np.interp(x, *self[:4])
        at, share = self._cells(x)
        rise = self.values[at + 1] - self.values[at]
        return self.values[at] + rise * share * (1 + self.bends[at] * (1 - share))

    def slope(self, x: Any) -> Any:
        if self.bends is None:
            slopes = np.pad(np.diff(self.values) / np.diff(self.knots), 1)
            return slopes[np.searchsorted(self.knots, x, side="right")]
        at, share = self._cells(x)
        rise = (self.values[at + 1] - self.values[at]) / (self.knots[at + 1] - self.knots[at])
        return rise * (1 + self.bends[at] * (1 - 2 * share))

    def numbers(self) -> np.ndarray:
        """As the C takes them."""
        bends = 0 * self.knots[1:] if self.bends is None else self.bends
        return np.concatenate([[len(self.knots), self.left, self.right], *self[:2], bends])

    def _cells(self, x: Any) -> tuple[Any, Any]:
        at = np.searchsorted(self.knots[1:-1], x, side="right")
        share = (x - self.knots[at]) / (self.knots[at + 1] - self.knots[at])
        return at, np.minimum(np.maximum(share, 0), 1)


class Node(NamedTuple):
    """`name` is a leaf's kind or a NumPy function's.

    `detail` is a leaf's index or value, the function itself, or a `Table`. Nodes with equal
    `marks` are the same expression of the same numbers, also in another graph.
    """

    name: str
    arguments: tuple[int, ...]
    detail: Any
    depends: int
    mark: int


class Graph:
    """A node is known by its place in `nodes`, where it comes after its arguments."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[tuple, int] = {}
        self.operations = 0  # that were asked for, with those that were known

    def add(self, name: str, arguments: Sequence[int] = (), detail: Any = None) -> int:
        self.operations += bool(arguments)
        label = id(detail) if callable(detail) else repr(detail)
        if (key := (name, label, *arguments)) not in self._known:
            depends, marks = LEAVES.get(name, 0), []
            for argument in map(self.nodes.__getitem__, arguments):
                depends |= argument.depends
                marks.append(argument.mark)
            self._known[key] = len(self.nodes)
            mark = hash((name, label, *marks))
            self.nodes.append(Node(name, tuple(arguments), detail, depends, mark))
        return self._known[key]

    def number(self, value: float) -> int:
        return self.add("number", (), float(value))

    def apply(self, function: Callable[..., Any], *arguments: int) -> int:
        return self.add(function.__name__, arguments, function)

    def reached(self, roots: Iterable[int], is_given: Callable[[int], bool] | None = None) -> list:
        """In order, the nodes that the roots need. What a given one needs is not looked at."""
        found, waiting = set[int](), list(roots)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += () if is_given and is_given(node) else self.nodes[node].arguments
        return sorted(found)

    def values(self, roots: Sequence[int], leaves: Mapping[str, Any]) -> list[Any]:
        """By NumPy. `leaves` has the time, and sequences of the variables, places or parameters."""
        known: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for at in self.reached(roots):
                name, arguments, detail, *_ = self.nodes[at]
                if name in LEAVES:
                    given = detail if name == "number" else leaves[name]
                    value = given if name in ("number", "time") else given[detail]
                else:
                    function = getattr(detail, name) if isinstance(detail, Table) else detail
                    value = function(*map(known.__getitem__, arguments))
                known[at] = np.asarray(value, dtype=float)[()]
        return [known[root] for root in roots]
