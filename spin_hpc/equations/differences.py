"""Slopes by differences, with a step for each point that suits the function there.

The first step is relative to the value. Two secants of unequal length give a second-order
slope, and their gap shows curvature and round-off. Only slopes in doubt get further steps.

A `function` takes a list of arrays of one shape, returns a list of arrays or numbers, and raises
`ProblemError` if it fails. `groups` has one label for each of the leading arrays, which are the
variables; those with one label share a unit. Any further arrays are held fixed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spin_hpc.errors import ProblemError

Function = Callable[[list[Any]], Sequence[Any]]
Partials = dict[Any, Any]
Linearisation = tuple[list[Any], list[Partials]]  # per output: f, and {variable: df/dvariable}

SINGULAR = "singular"  # a key among partials that need `repair`
EPSILON = 2.2e-16
STEP = 6e-6  # the cube root of the machine precision
SHORTEST = 1e-280
BACK = -0.618  # of the first step; with equal steps, round-off would often be equal too
TRUSTED, UNRESOLVED = 3e-5, 0.1  # relative gaps between the two secants
RETRIES = 32  # calls spent on finding the points at which a function raises
BATCH = 16000


def evaluate(function: Function, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The outputs as the rows of a new array, since a function may reuse its own."""
    frozen = [array.view() for array in arrays]
    for array in frozen:
        array.flags.writeable = False
    outputs = function(frozen)
    table = np.empty((len(outputs), *arrays[0].shape))
    for row, output in enumerate(outputs):
        table[row] = output
    return table


def differences(function: Function, arrays: Sequence[Any], groups: Sequence[int]) -> Linearisation:
    """The outputs and their finite slopes. Only a failure at `arrays` themselves is raised."""
    arrays = np.broadcast_arrays(*arrays)
    shape, flat = arrays[0].shape, [array.ravel() for array in arrays]
    centre = evaluate(function, flat)
    with np.errstate(all="ignore"):
        slopes = _slopes(function, flat, groups, centre)
    partials = [dict(enumerate(row.reshape(-1, *shape))) for row in slopes]
    return list(centre.reshape(-1, *shape)), partials


def repair(
    function: Function, arrays: Sequence[Any], groups: Sequence[int], known: Linearisation
) -> Linearisation:
    """Difference the slopes that are not finite though the output is, as of exp(-1/u) at 0."""
    outputs = [np.array(output) for output in known[0]]  # the function is called again
    rows = [{key: row[key] for key in row if key != SINGULAR} for row in known[1]]
    bad = np.zeros(arrays[0].shape, dtype=bool)
    for output, row in zip(outputs, rows):
        for slope in row.values():
            bad |= np.isfinite(output) & ~np.isfinite(slope)
    if bad.any():
        for row, found in zip(rows, differences(function, [a[bad] for a in arrays], groups)[1]):
            for index, slope in row.items():
                row[index] = slope = np.array(np.broadcast_to(slope, bad.shape))
                slope[bad] = np.where(np.isfinite(slope[bad]), slope[bad], found[index])
    return outputs, rows


def _slopes(
    function: Function, arrays: list[np.ndarray], groups: Sequence[int], centre: np.ndarray
) -> np.ndarray:
    """[output, variable, point]"""
    slopes = np.empty((len(centre), len(groups), centre.shape[1]))
    doubts, is_finite, noise = [], np.isfinite(centre), 30 * EPSILON * abs(centre)
    scales = {
        group: _scales([array for array, label in zip(arrays, groups) if label == group], centre)
        for group in set(groups)
    }

    def secant(index: int, step: np.ndarray) -> np.ndarray:
        value = arrays[index]
        moved = [*arrays[:index], value + step, *arrays[index + 1 :]]
        change = _where_defined(function, moved, arrays, len(centre)) - centre
        return change / (moved[index] - value)

    for index, group in enumerate(groups):
        least, wide = scales[group]
        step = np.maximum(STEP * abs(arrays[index]), least)
        ahead, behind = secant(index, step), secant(index, BACK * step)
        slopes[:, index] = slope = (behind - BACK * ahead) / (1 - BACK)
        doubt = ~(abs(ahead - behind) + noise / step < TRUSTED * abs(slope)) & is_finite
        if not doubt.any():
            continue
        # No change at all: either the output does not depend on this, or round-off hides it.
        is_flat, is_short = (ahead == 0) & (behind == 0), step < 1e-3 * wide
        if (is_flat & is_short).any():
            is_flat &= secant(index, np.where(is_short, wide, step)) == 0
        rows, points = np.nonzero(doubt & ~is_flat)
        doubts.append((rows, np.full(len(rows), index), points, step[points], wide[points]))
    columns = [np.concatenate(column) for column in zip(*doubts)]
    for start in range(0, len(columns[0]) if columns else 0, BATCH):
        rows, indices, points, step, wide = (column[start : start + BATCH] for column in columns)
        search = _Search(function, arrays, centre, rows, indices, points)
        slopes[rows, indices, points] = search.slopes(step, wide)
    slopes[~np.isfinite(slopes)] = 0
    return slopes


def _scales(members: list[np.ndarray], centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per point, a step that shows beside the group's other values, and the widest plausible."""
    near = np.abs(members).max(axis=0)
    size = near.max(where=np.isfinite(near), initial=0)
    least = np.maximum(1e-3 * STEP * np.where(near > 0, near, size), SHORTEST)
    unit = np.full(near.shape, size) if size else abs(centre).max(axis=0)
    return least, STEP * np.fmax(unit, 1)


def _where_defined(
    function: Function, moved: list[np.ndarray], sound: list[np.ndarray], rows: int
) -> np.ndarray:
    """The outputs at `moved`, with NaN at the points, or at least near those, where it raises."""
    try:
        return evaluate(function, moved)
    except ProblemError:
        table = np.full((rows, len(moved[0])), np.nan)
    # A table's edge is the usual cause, and what stays within the sound values cannot cross it.
    inside = np.all([(a >= b.min()) & (a <= b.max()) for a, b in zip(moved, sound)], axis=0)
    parts = [np.flatnonzero(inside if inside.any() else ~inside)]
    for _, part in zip(range(RETRIES), parts):
        try:
            table[:, part] = evaluate(function, [array[part] for array in moved])
        except ProblemError:
            parts.extend(np.array_split(part, 2) if len(part) > 1 else [])
    return table


class _Search:
    """The slopes in doubt: the k-th is of output `rows[k]` by `indices[k]` at `points[k]`."""

    def __init__(
        self,
        function: Function,
        arrays: list[np.ndarray],
        centre: np.ndarray,
        rows: np.ndarray,
        indices: np.ndarray,
        points: np.ndarray,
    ) -> None:
        self._function, self._arrays, self._outputs = function, arrays, len(centre)
        self._rows, self._indices, self._points = rows, indices, points
        self._centre, self._value = centre[rows, points], np.empty(len(rows))
        self._variables = np.unique(indices)
        for index in self._variables:
            self._value[indices == index] = arrays[index][points[indices == index]]

    def slopes(self, step: np.ndarray, wide: np.ndarray) -> np.ndarray:
        slope, gap, error, step = self._estimate(np.arange(len(step)), step)
        is_flat = (slope == 0) & np.isinf(gap)

        def improve(some: np.ndarray, trial: np.ndarray, is_shorter: bool = False) -> None:
            if some.size == 0:
                return
            new, new_gap, new_error, _ = self._estimate(some, trial[some])
            is_better = new_gap < np.minimum(gap[some], UNRESOLVED)
            if is_shorter:  # a slope of zero is never resolved relative to itself
                is_better |= (new_error < 0.5 * error[some]) & np.isfinite(new_gap)
            # A step may be too long, or so short that round-off hides it, for one term of a sum.
            may_differ = is_shorter & (trial[some] > 100 * EPSILON * wide[some] / STEP)
            may_differ |= gap[some] >= UNRESOLVED
            is_better &= may_differ | (abs(new - slope[some]) <= 4 * error[some])
            for known, found in ((slope, new), (gap, new_gap), (error, new_error)):
                known[some[is_better]] = found[is_better]

        if (some := np.flatnonzero(is_flat)).size:
            felt = self._shortest_felt(some, step[some], wide[some])
            step[some] = np.minimum(1e9 * felt, wide[some])
            improve(some, step)
        step = abs(step)
        is_noisy = 1e3 * EPSILON * abs(self._centre) > error * step
        first_error, is_live = error.copy(), ~(is_flat & np.isinf(gap))
        for factor in (1e-3, 1e-6):
            improve(np.flatnonzero(is_live & (gap > TRUSTED) & ~is_noisy), factor * step, True)
        is_live &= ~(error < first_error)  # then it was curvature, not round-off
        for factor in (1e4, 1e8):
            longer = np.minimum(factor * step, 1e3 * wide)
            improve(np.flatnonzero(is_live & (gap > TRUSTED)), longer)
        # An infinite slope, as of sqrt(u) at 0, would hold a Newton iterate where it is.
        if (some := np.flatnonzero((gap >= UNRESOLVED) & (self._value == 0) & ~is_flat)).size:
            slope[some] = _smaller(slope[some], self._estimate(some, wide[some])[0])
        return slope

    def _estimate(self, some: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, ...]:
        """The slope, its relative and absolute doubt, and the step, signed to stay defined."""
        ratio, first = np.full(len(some), BACK), self._secant(some, step)
        if (turned := ~np.isfinite(first)).any():
            step = np.where(turned, -step, step)
            first[turned], ratio[turned] = self._secant(some[turned], step[turned]), 1 + BACK
        second = self._secant(some, ratio * step)
        if (turned := ~np.isfinite(second)).any():
            ratio[turned] = 1 + BACK
            second[turned] = self._secant(some[turned], (ratio * step)[turned])
        error = abs(first - second) + 30 * EPSILON * abs(self._centre[some] / step)
        gap = error / np.maximum(abs(first), abs(second))
        gap[np.isnan(gap)] = np.inf
        slope = (second - ratio * first) / (1 - ratio)
        # At a kink or a jump, the gentler side is the one that has a slope.
        gentle = _smaller(slope, _smaller(first, second))
        return np.where(gap < UNRESOLVED, slope, gentle), gap, error, step

    def _shortest_felt(self, some: np.ndarray, step: np.ndarray, wide: np.ndarray) -> np.ndarray:
        """The step that first changes the output, to a factor of 10, by bisecting its exponent."""
        low, high = abs(step), np.maximum(wide, abs(step))
        while (high > 10 * low).any():
            middle = np.sqrt(low) * np.sqrt(high)
            is_felt = self._secant(some, np.copysign(middle, step)) != 0
            low, high = np.where(is_felt, low, middle), np.where(is_felt, middle, high)
        return high

    def _secant(self, some: np.ndarray, step: np.ndarray) -> np.ndarray:
        value, indices, points = self._value[some], self._indices[some], self._points[some]
        moved = [array[points] for array in self._arrays]
        for index in self._variables:
            moved[index] = np.where(indices == index, value + step, moved[index])
        table = _where_defined(self._function, moved, self._arrays, self._outputs)
        change = table[self._rows[some], np.arange(len(some))] - self._centre[some]
        return change / ((value + step) - value)


def _smaller(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where((abs(second) < abs(first)) | np.isnan(first), second, first)
