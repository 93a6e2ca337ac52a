"""The times at which steps must stop, so that they pass over nothing in a user's function."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from spin_hpc.equations.compiled import Arrays, Pointwise, Trace
from spin_hpc.equations.graph import PARAMETER, PLACE, STATE, TIME
from spin_hpc.equations.scan import changes, refined
from spin_hpc.equations.tables import sharp_times
from spin_hpc.equations.tracing import Untraceable, reads_time
from spin_hpc.errors import SpinError

# Times at which a function is read: over the run, where each call costs more, and in a stretch.
POINTS, CALLS, BETWEEN = 2**14, 2**12, 64
PLACES, MOST_KEPT = 32, 256
LINEAR = {"add", "subtract", "multiply", "negative", "positive"}
FEW_KNOTS, MOST_PIECES = 64, 20_000
FAST = 60.0  # times in the run; what bends faster could lie between two steps
# Radians: a bend that came with fewer, in the time of so many at its own pace, is a surprise.
QUIET, WINDOW = 10.0, 50.0


@dataclass
class Timeline:
    """At `jumps` the function or its slope does. At `stops` it is smooth, but brief."""

    jumps: list[float] = field(default_factory=list)
    stops: list[float] = field(default_factory=list)

    def __add__(self, other: "Timeline") -> "Timeline":
        return Timeline(self.jumps + other.jumps, self.stops + other.stops)


def timeline(
    pointwise: Pointwise, variables: Arrays, places: Arrays, known: Sequence[float]
) -> Timeline:
    """From some points of a state. `known` are the start, the user's breakpoints and the end."""
    variables, places = (
        [np.ravel(one)[:PLACES] for one in arrays] for arrays in (variables, places)
    )

    def plain(time: Any) -> Any:
        return pointwise.call(variables, places, time, pointwise.parameters)

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            key, earlier = _key(first := Trace(pointwise, known[0]), known), pointwise.timelines
            found = earlier.get(key) or _from_graphs(pointwise, first, places, known)
            if key and len(earlier) < MOST_KEPT:
                earlier[key] = found
            return found
        except Untraceable:
            if not reads_time(plain, known[-1]):
                return Timeline()
            return _from_calls(plain, _grid(tuple(known), CALLS if variables or places else POINTS))


def _key(trace: Trace, known: Sequence[float]) -> tuple | None:
    """Equal for traces with one timeline: parameters that only weigh functions of the time count
    by their order of magnitude. None if any does more.
    """
    nodes = trace.graph.nodes
    for name, arguments, _, depends, _ in map(
        nodes.__getitem__, trace.graph.reached(trace.outputs)
    ):
        is_linear = name in LINEAR or (
            name in ("divide", "true_divide") and not nodes[arguments[1]].depends & TIME
        )
        if depends & (TIME | PARAMETER | STATE) == TIME | PARAMETER and not is_linear:
            return None
    orders = (math.frexp(one)[1] // 3 if one else None for one in trace.parameters)
    return None if trace.guards or trace.is_pinned else (*trace.marks, *orders, *known)


@lru_cache(maxsize=2)
def _grid(known: tuple[float, ...], count: int) -> np.ndarray:
    """Something happens between two breakpoints, so each stretch is seen at its own scale."""
    shares = np.linspace(0, 1, BETWEEN if len(known) * BETWEEN < count else 3)
    stretches = np.array(known[:-1])[:, None] + np.diff(known)[:, None] * shares
    return np.union1d(np.linspace(known[0], known[-1], count), stretches.clip(max=known[-1]))


def _from_graphs(
    pointwise: Pointwise, trace: Trace, places: Arrays, known: Sequence[float]
) -> Timeline:
    """A function that branches on the time has a graph for each piece. `trace` is the first."""
    grid, found, guards, pieces = _grid(tuple(known), POINTS), Timeline(), dict[int, Any](), {}
    time, last = float(grid[0]), None
    for _ in range(MOST_PIECES):
        if (trace := trace if last is None else Trace(pointwise, time)).is_pinned:
            raise Untraceable("it hands the time to other code")
        nodes, end = trace.graph.nodes, np.inf
        if (marks := tuple(nodes[at].mark for at in trace.outputs)) != (last or marks):
            found.jumps.append(time)
        for at in trace.guards:
            if nodes[at].mark not in guards:
                guards[nodes[at].mark] = _guard_changes(trace, at, grid)
            ahead = guards[nodes[at].mark]
            end = min([end, *ahead[np.searchsorted(ahead, time, side="right") :][:1]])
        if marks not in pieces:
            pieces[marks] = vars(_of_graph(trace, places, grid, known))
        for name, times in pieces[marks].items():
            vars(found)[name] += times[slice(*np.searchsorted(times, [time, end]))]
        if end >= grid[-1]:
            break
        time, last = float(end), marks
    return found


def _evaluator(trace: Trace, place: Sequence[Any] = ()) -> Any:
    def evaluate(nodes: Sequence[int], times: np.ndarray) -> list[np.ndarray]:
        leaves = {"time": times, "place": place, "parameter": trace.parameters}
        return [one + 0 * times for one in trace.graph.values(nodes, leaves)]

    return evaluate


def _of_time_alone(trace: Trace, roots: Sequence[int]) -> list[int]:
    nodes = trace.graph.nodes
    return [
        at
        for at in trace.graph.reached(roots)
        if nodes[at].depends & (TIME | STATE | PLACE) == TIME
    ]


def _guard_changes(trace: Trace, at: int, grid: np.ndarray) -> np.ndarray:
    evaluate = _evaluator(trace)
    grid = refined(trace.graph, _of_time_alone(trace, [at])[:-1], evaluate, grid, 1e-12)[0]
    return changes(lambda times: evaluate([at], times)[0], grid)[:, 1]


def _of_graph(trace: Trace, places: Arrays, grid: np.ndarray, known: Sequence[float]) -> Timeline:
    graph, nodes, evaluate = trace.graph, trace.graph.nodes, _evaluator(trace)
    if not (timed := _of_time_alone(trace, trace.outputs)):
        return Timeline()
    # Only a function that is no polynomial can make something narrow of a change of sign.
    curved = (
        at for at in graph.reached(trace.outputs) if nodes[at].name not in LINEAR | {"square"}
    )
    sharpened = graph.reached(one for at in curved for one in nodes[at].arguments)
    grid, switches = refined(graph, timed, evaluate, grid, 1e-12, {*timed} - {*sharpened})
    jumps, stops = set[float](), set[float]()
    for at, pairs in switches.items():
        if nodes[at].name != "interp" or len(pairs) <= FEW_KNOTS:
            jumps.update(pairs[:, 1].tolist())
        else:
            times = np.concatenate([grid[:1], pairs[:, 1], grid[-1:]])
            table = np.column_stack([times, evaluate([at], times)[0]])
            jumps.update(sharp_times(table, (known[0], known[-1])))
    is_switch = np.isin(grid, np.concatenate([[], *(one.ravel() for one in switches.values())]))
    of_state = (at for at in graph.reached(trace.outputs) if nodes[at].depends & STATE)
    sources = {*trace.outputs, *(one for at in of_state for one in nodes[at].arguments)}
    for at in (at for at in sources if nodes[at].depends & (TIME | STATE) == TIME):
        place = []
        if nodes[at].depends & PLACE:  # where it changes most
            coarse = _evaluator(trace, [one[:, None] for one in places])([at], grid[::16])[0]
            place = [one[np.nan_to_num(np.ptp(coarse, axis=1)).argmax()] for one in places]
        values = _evaluator(trace, place)([at], grid)[0]
        stops.update(grid[_surprises(grid, values, is_switch)[0]].tolist())
    return Timeline(sorted(jumps), sorted(stops))


def _from_calls(plain: Callable[[float], Any], grid: np.ndarray) -> Timeline:
    """The grid closes in on each surprise, until that is resolved or shows itself as a jump."""

    def read(time: float) -> float:
        try:
            values = np.concatenate([np.ravel(one) for one in plain(time)])
        except SpinError:  # for the run itself to meet
            return np.nan
        if not weights:
            weights.append(np.random.default_rng(0).uniform(1, 2, len(values)))
        return float(values @ weights[0]) if len(values) == len(weights[0]) else np.nan

    weights: list[np.ndarray] = []
    values, most = np.array(list(map(read, grid.tolist()))), 4 * len(grid)
    while True:
        peaks, bends = _surprises(grid, values, np.zeros(len(grid), bool))
        rough = peaks[bends > 1e-5]
        cells = np.union1d(rough - 1, rough)
        new = np.setdiff1d((grid[cells] + grid[cells + 1]) / 2, grid)
        if not new.size or len(grid) > most:
            break
        order = np.argsort(grid := np.append(grid, new))
        grid, values = grid[order], np.append(values, list(map(read, new.tolist())))[order]
    is_jump = (grid[peaks + 1] - grid[peaks - 1] < 1e-13 * abs(grid[peaks])) & (bends > 1e-5)
    return Timeline(grid[peaks[is_jump]].tolist(), grid[peaks[~is_jump]].tolist())


def _surprises(grid: np.ndarray, values: np.ndarray, is_known: np.ndarray) -> tuple[Any, Any]:
    """Where the values bend fast after a quiet time; and how far, as a share of their range.

    The pace of a bend is the root of the curvature, which for a sine is its angular frequency.
    """
    before, after, spread = np.diff(grid)[:-1], np.diff(grid)[1:], np.ptp(np.nan_to_num(values))
    line = (values[:-2] * after + values[2:] * before) / (before + after)
    bends = np.nan_to_num(abs(values[1:-1] - line) / spread) * ~is_known[1:-1]
    bends[bends < 1e-7 + 1e-14 * abs(np.nan_to_num(values)).max() / (spread or 1)] = 0
    paces, times = np.sqrt(2 * bends / before / after), grid[1:-1]
    phases, beside = np.cumsum(paces * (before + after) / 2), np.pad(paces, 1)
    is_peak = (paces > beside[:-2]) & (paces >= beside[2:]) & (paces * np.ptp(grid) > FAST)
    peaks = np.flatnonzero(is_peak)
    earlier = np.interp(times[peaks] - WINDOW / paces[peaks], times, phases, left=0)
    peaks = peaks[phases[peaks] - earlier < QUIET]
    peaks = peaks[np.diff(times[peaks], prepend=-np.inf) * paces[peaks] > 1]  # one for each bend
    return peaks + 1, bends[peaks]
