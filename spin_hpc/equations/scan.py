"""Looking along one argument of a function, the time or a field's level, for what is narrow.

A uniform grid would miss it. So the graph is asked where its parts switch or change their sign:
a pulse exp(-((t - a) / w)²) is found from t - a, however small w is.
"""

from collections.abc import Callable, Container, Sequence
from typing import Any

import numpy as np

from spin_hpc.equations.graph import Graph

SPLIT = np.arange(1, 16) / 16
MOST_CHANGES, MOST_LANDMARKS = 100_000, 2000  # of one node; more are a sustained oscillation
JUMPS = {"less", "less_equal", "greater", "greater_equal", "sign", "heaviside"}
JUMPS |= {"floor", "ceil", "rint", "trunc", "floor_divide"}
SIGNED = {"add", "subtract", "sin", "cos"}
Evaluate = Callable[[Sequence[int], np.ndarray], list[np.ndarray]]  # nodes, at these arguments


def branch_of(graph: Graph, at: int, evaluate: Evaluate) -> Callable[[np.ndarray], Any] | None:
    """A function that is constant wherever this node is smooth. None if it always is."""
    name, arguments, detail, *_ = graph.nodes[at]
    if name == "interp" and detail.bends is not None:
        return None
    if name in JUMPS:
        return lambda x: evaluate([at], x)[0]
    rules: dict[str, Callable[..., Any]] = {
        **dict.fromkeys(["absolute", "fabs"], np.signbit),
        **dict.fromkeys(["maximum", "minimum", "fmax", "fmin"], np.greater),
        "remainder": np.floor_divide,
        "fmod": lambda a, b: np.trunc(a / b),
        "interp": lambda a: np.searchsorted(detail.knots, a, side="right"),
    }
    return (lambda x: rules[name](*evaluate(arguments, x))) if name in rules else None


def changes(branch: Callable[[np.ndarray], Any], grid: np.ndarray) -> np.ndarray:
    """[change, side]: the arguments just before and just after each change of its value."""
    finest, found = 1e-30 * (grid[-1] - grid[0]), [np.zeros((0, 2))]
    cells = grid[None]
    while 0 < len(cells) <= MOST_CHANGES:
        values = np.nan_to_num(branch(cells.ravel()) * 1.0).reshape(cells.shape)
        differs = values[:, 1:] != values[:, :-1]
        low, high = cells[:, :-1][differs], cells[:, 1:][differs]
        is_found = (np.nextafter(low, high) >= high) | (high - low <= min(finest, 1e-30))
        found.append(np.column_stack([low, high])[is_found])
        low, high = low[~is_found, None], high[~is_found, None]
        cells = np.hstack([low, low + SPLIT * (high - low), high])
    pairs = np.concatenate(found)
    return pairs[np.argsort(pairs[:, 0])]


def refined(
    graph: Graph,
    nodes: Sequence[int],
    evaluate: Evaluate,
    grid: np.ndarray,
    finest: float,
    harmless: Container[int] = (),
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The grid with points on both sides of each switch, and ever closer to each change of sign,
    down to `finest` of its size. With it come the `changes` of each node that switches.

    The signs of `harmless` nodes do not count.
    """
    switches = {}
    for at in nodes:
        if branch := branch_of(graph, at, evaluate):
            switches[at] = changes(branch, grid)
            grid = np.union1d(grid, switches[at])
        elif graph.nodes[at].name in SIGNED and at not in harmless:
            marks = changes(lambda x, at=at: evaluate([at], x)[0] > 0, grid)[:, :1]  # type: ignore[misc]
            if len(marks := marks[marks[:, 0] != 0]) <= MOST_LANDMARKS:
                ratio = 1.3 if len(marks) < 20 else 4
                offsets = ratio ** -np.arange(1, -np.log(finest) / np.log(ratio))
                near = (marks * (1 + np.concatenate([-offsets, [0], offsets]))).ravel()
                grid = np.union1d(grid, near[(near > grid[0]) & (near < grid[-1])])
    return grid, switches
