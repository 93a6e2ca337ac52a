"""The inputs over a window of time, as a polynomial on each step. No MPI."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from spin_hpc.clock import Clock
from spin_hpc.errors import SolveError
from spin_hpc.linear import Linear

POWERS = np.arange(7)
# Gauss's points: none is at a step's end, where the input may jump, and the means are of order 14.
NODES = (legendre.leggauss(len(POWERS))[0] + 1) / 2
FIT = np.linalg.inv(NODES[:, None] ** POWERS)
TAIL = np.linalg.inv(legendre.legvander(2 * NODES - 1, POWERS[-1]))[-2:]
# The nodes miss what lies close to an end, such as a brief pulse's tail beyond its breakpoint. So
# the polynomial is tested there too: this share of the time within the end, clear of any jump.
INSIDE, AT_ENDS = 1e-13, 8.0  # the second is a polynomial's error there, over its last terms
JUDGED = 64  # times in a run, at least, at which the error is estimated
MOST_STEPS = 2**17  # that halving may add; an input that needs more is noise


@dataclass(frozen=True)
class Drive:
    """At the share s of a step, w is the sum of its `coefficients` [power, input] times sᵖ.

    The `ends` begin with the start. The `judged` times are among them, and include the outputs.
    `finest` is the shortest time between two of those or of the clock's stops.
    """

    ends: np.ndarray
    judged: np.ndarray
    coefficients: np.ndarray
    finest: float

    @cached_property
    def spacing(self) -> float:
        """Of the judged times, in the mean."""
        return float(self.ends[-1] - self.ends[0]) / len(self.judged)

    @cached_property
    def unit(self) -> float:
        """The most common length of a step."""
        lengths = np.diff(self.ends)
        _, first, counts = np.unique(lengths.astype(np.float32), True, return_counts=True)
        return float(lengths[first[counts.argmax()]])

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The step that ends at each time or after it, the time since its start, and its length."""
        steps = np.searchsorted(self.ends[1:-1], times)
        starts = self.ends[steps]
        return steps, times - starts, self.ends[steps + 1] - starts

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """w and dw/dt."""
        steps, spans, lengths = self.locate(times)
        own = self.coefficients[steps]
        powers = (spans / lengths)[:, None, None] ** POWERS[: own.shape[1]]
        slopes = (POWERS[1 : own.shape[1]] * powers[..., :-1]) @ own[:, 1:]
        return (powers @ own)[:, 0], slopes[:, 0] / lengths[:, None]


def euler_drive(linear: Linear, clock: Clock, start: float, end: float) -> Drive:
    """Backward Euler reads w at the end of each step."""
    times = clock.outputs_within(start, end)
    return Drive(np.append(start, times), times, linear.inputs(times)[:, None], clock.dt)


def exact_drive(linear: Linear, clock: Clock, start: float, end: float, accuracy: float) -> Drive:
    """Steps end at the outputs, the stops and the knots. They are halved until w is smooth."""
    marks = np.append(start, clock.outputs_within(start, end))
    marks = marks if marks[-1] == end else np.append(marks, end)
    parts = 2 ** max(math.ceil(math.log2(JUDGED / clock.steps)), 0)
    ends = judged = (
        marks[1:, None] - np.outer(np.diff(marks), np.arange(parts)[::-1] / parts)
    ).ravel()
    knots = linear.knots[slice(*np.searchsorted(linear.knots, [start, end]))]
    ends = _with_apart(np.append(start, ends), np.array(clock.stops_between(start, end)))
    found, coefficients = _fitted(linear.inputs, _with_apart(ends, knots), accuracy, clock.t0)
    return Drive(found, judged, coefficients, float(np.diff(ends).min()))


def _with_apart(times: np.ndarray, more: np.ndarray) -> np.ndarray:
    """With those that are more than round-off away from all of the `times`."""
    if not more.size:
        return times
    after = np.searchsorted(times[1:-1], more) + 1
    gaps = np.minimum(more - times[after - 1], times[after] - more)
    return np.union1d(times, more[gaps > 4e-15 * more])


def _fitted(
    inputs: Callable[[np.ndarray], np.ndarray], ends: np.ndarray, accuracy: float, t0: float
) -> tuple[np.ndarray, np.ndarray]:
    """A polynomial's last terms must be small beside w's change within its step."""
    starts, stops, kept, floor = ends[:-1], ends[1:], [], None
    while starts.size:
        if len(starts) > len(ends) + MOST_STEPS:
            raise SolveError("the inputs are not smooth on any steps")
        lengths = stops - starts
        margins = np.minimum(INSIDE * (abs(t0) + stops) / lengths, NODES[0])
        shares = np.column_stack([np.tile(NODES, (len(starts), 1)), margins, 1 - margins])
        values = inputs((starts[:, None] + lengths[:, None] * shares).ravel())
        values, edges = np.split(values.reshape(*shares.shape, values.shape[1]), [len(NODES)], 1)
        changes = values - values[:, :1]
        if floor is None:  # what no step needs to follow
            floor = 1e-4 * accuracy * np.ptp(values, axis=(0, 1))
        noise = 1e-13 * abs(values[:, 0]) + floor
        noise = noise + (accuracy + 1e-14 * stops / lengths)[:, None] * np.ptp(values, axis=1)
        is_rough = (abs(TAIL @ changes).max(axis=1) > noise).any(axis=1)
        coefficients = FIT @ changes
        coefficients[:, 0] += values[:, 0]
        misses = shares[:, len(NODES) :, None] ** POWERS @ coefficients - edges
        is_rough |= (abs(misses).max(axis=1) > AT_ENDS * noise).any(axis=1)
        kept.append((stops[~is_rough], coefficients[~is_rough]))
        starts, stops = starts[is_rough], stops[is_rough]
        middles = (starts + stops) / 2
        starts, stops = np.append(starts, middles), np.append(middles, stops)
    stops, coefficients = map(np.concatenate, zip(*kept))
    order = np.argsort(stops)
    return np.append(ends[0], stops[order]), coefficients[order]
