"""Narrow peaks of a function over a field's level, such as a latent heat in a heat capacity.

A step that lands beyond one shows no trace of it. So none may carry a value across.
"""

import warnings
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np

from spin_hpc.equations.compiled import Arrays, Pointwise, Trace
from spin_hpc.equations.scan import refined
from spin_hpc.equations.tracing import Untraceable
from spin_hpc.errors import SpinError
from spin_hpc.runtime.parallel import Comm

POINTS = 2**13
FINEST = 1e-7  # of a level. Closer to a removable pole, round-off would look like peaks
PROMINENT = 1e-3  # of a peak's value
WIDEST = 0.5  # of its level or of the state; steps cannot miss a wider one
MOST = 40  # extrema of one expression; more are an oscillation
SHARPEST = 1e4
POLYNOMIAL = {"add", "subtract", "multiply", "negative", "positive", "square", "variable"}


class Peaks:
    """Each row of `table` has a field, the levels at which a peak has half of its height, and
    whether it slows the field down, as a latent heat does.
    """

    def __init__(self, found: Any = ()) -> None:
        self.table = sorted(set(found))

    def __bool__(self) -> bool:
        return bool(self.table)

    def sharpness(self, values: Sequence[np.ndarray], comm: Comm) -> float:
        """How far the fields move, in widths of the narrowest peak within their reach. Collective.

        An error within one that slows is so much larger on leaving it. `values` are as below.
        """
        found = 1.0
        for field, low, high, _ in (one for one in self.table if one[3]):
            first, now = values[field]
            extremes = [one.max(initial=-np.inf) for one in (-now, now, abs(now - first))]
            lowest, highest, moved = comm.allreduce(np.array(extremes), op=np.maximum) * [-1, 1, 1]
            if lowest - moved <= high and low <= highest + moved:
                found = max(found, moved / (high - low))
        return min(found, SHARPEST)

    def are_leapt(self, values: Sequence[np.ndarray]) -> bool:
        """For each field, `values` has successive states as [state, point]."""
        for field, low, high, _ in self.table:
            sides = 1 * (values[field] > high) - (values[field] < low)
            if (abs(np.diff(sides, axis=0)) > 1).any():
                return True
        return False


def find_peaks(
    pointwise: Pointwise, variables: Arrays, places: Arrays, fields: Sequence[int], time: float
) -> Peaks:
    """From some points of a state. `fields` has the field of each of the variables."""
    found: list[tuple] = []
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            trace = Trace(pointwise, time)
        except Untraceable:
            trace = None
        for field in sorted(set(fields)):
            own = [at for at, one in enumerate(fields) if one == field]
            size = float(np.nan_to_num(abs(variables[own[0]]), posinf=0).max())
            grid = _grid(size)
            if trace:
                curves = _parts(trace, own, places, grid, time)
            else:
                curves = _outputs(pointwise, own, variables, places, grid, time, size)
            for levels, values, divides in curves:
                narrow = _narrow(levels, values, size)
                found += [(field, low, high, is_top == divides) for low, high, is_top in narrow]
    return Peaks(_innermost(found))


def levels_of(pointwise: Pointwise, size: float) -> np.ndarray:
    """Levels that show all features of a function of one value, which is of about this size."""
    try:
        parts = _parts(Trace(pointwise, 0.0), [0], [], _grid(size, POINTS // 8), 0.0)
        return next((levels for levels, *_ in parts), _grid(size, POINTS // 8))
    except Untraceable:
        return _grid(size, 2 * POINTS)


def _grid(size: float, count: int = POINTS) -> np.ndarray:
    decades = np.geomspace(1e-9 * (size or 1e-6), 1e12 * (size or 1e18), POINTS // 8)
    return np.union1d(np.linspace(-3 * size, 3 * size, count + 1), [-decades, decades])


def _parts(trace: Trace, own: list[int], places: Arrays, grid: np.ndarray, time: float) -> Any:
    """Each expression of this field alone, unless it is a polynomial, over a uniform level."""
    graph, reads, is_curved = trace.graph, dict[int, set](), dict[int, bool]()
    for at in graph.reached(trace.outputs):
        name, arguments, detail, *_ = graph.nodes[at]
        reads[at] = {detail} if name == "variable" else set().union(*map(reads.get, arguments))  # type: ignore[arg-type]
        is_plain = name in POLYNOMIAL or ("divide" in name and not reads[arguments[1]])
        is_plain |= "power" in name and graph.nodes[arguments[1]].detail in range(99)
        is_curved[at] = bool(reads[at]) and (not is_plain or any(map(is_curved.get, arguments)))
    curved = [at for at in reads if is_curved[at] and reads[at] <= {*own}]
    needed = graph.reached(curved)
    divisors = set[int]()
    for at in reversed(reads):
        name, arguments, *_ = graph.nodes[at]
        if "divide" in name or name == "reciprocal":
            divisors.add(arguments[-1])
        elif at in divisors and name in ("multiply", "add"):
            divisors.update(arguments)
    has_places = any(graph.nodes[at].name == "place" for at in needed)
    nodes = [at for at in needed if reads[at]]
    for point in ((0, len(places[0].flat) // 2, -1) if has_places else (0,)) if curved else ():

        def evaluate(roots: Sequence[int], levels: np.ndarray, point: int = point) -> list[Any]:
            leaves = {"time": time, "parameter": trace.parameters}
            leaves |= {
                "variable": dict.fromkeys(own, levels),
                "place": [p.flat[point] for p in places],
            }
            return [one + 0 * levels for one in graph.values(roots, leaves)]

        levels = refined(graph, nodes, evaluate, grid, FINEST)[0]
        yield from zip(repeat(levels), evaluate(curved, levels), map(divisors.__contains__, curved))


def _outputs(
    pointwise: Pointwise,
    own: list[int],
    variables: Arrays,
    places: Arrays,
    grid: np.ndarray,
    time: float,
    size: float,
) -> Any:
    """Where there is no graph. The neighbours differ a little, or no flux would flow."""
    given, at_point = ([np.full(len(grid), one.flat[0]) for one in a] for a in (variables, places))
    for at in own:
        given[at] = grid + 1e-4 * size * (at - np.mean(own)) ** 2
    try:
        outputs = pointwise.call(given, at_point, time, pointwise.parameters)
    except SpinError:  # it is not defined so far from the state
        return []
    is_near = abs(grid) <= 3 * (size or np.inf)
    return [(grid[is_near], (one + 0 * grid)[is_near], False) for one in outputs]


def _narrow(levels: np.ndarray, values: np.ndarray, size: float) -> list[tuple]:
    """The ends of each, and whether the values are largest in size there."""
    levels, values = levels[np.isfinite(values)], values[np.isfinite(values)]
    rises = np.diff(values)
    moving = np.flatnonzero(abs(rises) > 1e-6 * abs(values[1:]))
    turns = moving[1:][np.diff(np.sign(rises[moving])) != 0]
    found = []
    for at in turns if len(turns) <= MOST else ():
        drops = (values[at] - values) * -np.sign(rises[at])
        sides = [
            one[: np.argmax(np.append(one, -np.inf) < -1e-4 * abs(values[at]))]
            for one in (drops[at::-1], drops[at:])
        ]
        if (height := min(one.max() for one in sides)) > PROMINENT * abs(values[at]):
            before, after = (np.argmax(one > height / 2) for one in sides)
            low, high = float(levels[at - before]), float(levels[at + after])
            if 10 * FINEST < (high - low) / max(size, abs(low), abs(high)) < WIDEST:
                found.append((low, high, bool(abs(values[at]) > abs(values[at + after]))))
    return found


def _innermost(found: list[tuple]) -> list[tuple]:
    """Several expressions show the same peak, and a step that leaps one leaps the narrowest."""
    kept: list[tuple] = []
    for field, low, high, slows in sorted(found, key=lambda one: one[2] - one[1]):
        if not any(
            (field, slows) == (one[0], one[3]) and low <= one[2] and one[1] <= high for one in kept
        ):
            kept.append((field, low, high, slows))
    return kept
