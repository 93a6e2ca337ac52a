"""c(u) du/dt = f in conservation form. The unknown is the enthalpy, and u a function of it.

That unknown is θ = u₀ + ∫ c du / c₀, with the least capacity c₀ near the initial state. So it has
the unit of u, and its error bounds that of u.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.equations.callbacks import as_values, call, describe, with_parameters
from spin_hpc.equations.compiled import Pointwise
from spin_hpc.equations.curve import Curve
from spin_hpc.equations.peaks import levels_of
from spin_hpc.errors import ProblemError

ACCURACY, MOST_KNOTS = 1e-9, 50_000
NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)


def enthalpy_curve(
    function: Callable[..., Any], parameters: Mapping[str, float], low: float, high: float
) -> tuple[Curve, float, tuple[float, float]]:
    """u as a function of θ, for a field that starts within these levels; c₀; and the range of u
    in which c is positive, as far as that ends.
    """
    named, size = with_parameters(function, parameters), max(abs(low), abs(high))
    capacity = partial(_capacity, function, named)
    traced = Pointwise(
        function, lambda u, x, t, given: [call(function, u[0], **given)], 1, 0, named
    )
    with np.errstate(all="ignore"):
        knots = np.union1d(levels_of(traced, size), [low, high])
        is_sound = capacity(knots) > 0
        first, last = np.searchsorted(knots, [low, high])
        for level in knots[first : last + 1][~is_sound[first : last + 1]][:1]:
            as_values(function, call(function, np.array([level]), **named), (1,), finite=True)
            raise ProblemError(f"the capacity {describe(function)} is not positive at {level:g}")
        start = first + 1 - np.argmin(np.append(is_sound[first::-1], False))
        stop = last + np.argmin(np.append(is_sound[last:], False))
        ends = knots[start] if start else -np.inf, knots[stop - 1] if stop < len(knots) else np.inf
        sound = knots[start:stop]
        least = float(capacity(sound[abs(2 * sound - low - high) <= high - low + size / 2]).min())

        def relative(levels: np.ndarray) -> np.ndarray:
            """Ghost cells may lie outside."""
            is_inside, values = (levels >= ends[0]) & (levels <= ends[1]), np.ones(levels.shape)
            values[is_inside] = capacity(levels[is_inside]) / least
            return values

        return _tabulated(relative, knots, low, size), least, ends


def capacity_marks(problem: Any, curves: Mapping[int, Curve]) -> tuple[bytes, ...]:
    """The capacities at the levels of their curves, which a change of one would show."""
    marks = []
    for field, curve in curves.items():
        function, levels = problem.capacities[list(problem.fields)[field]], curve.table.values
        with np.errstate(all="ignore"):
            marks.append(_capacity(function, with_parameters(function, problem.values), levels))
    return tuple(one.tobytes() for one in marks)


def _capacity(function: Callable[..., Any], named: Mapping[str, float], levels: np.ndarray) -> Any:
    """NaN where it has no value, as beyond a table."""
    try:
        values = as_values(function, call(function, levels.ravel(), **named), (levels.size,))
    except ProblemError:
        if levels.size <= 8 or np.ptp(levels) < 1e-3 * abs(levels).max():
            return np.full(levels.shape, np.nan)
        halves = np.array_split(levels.ravel(), 2)
        values = np.concatenate([_capacity(function, named, half) for half in halves])
    return np.where(np.isfinite(values), values + 0 * levels.ravel(), np.nan).reshape(levels.shape)


def _tabulated(
    capacity: Callable[[np.ndarray], Any], knots: np.ndarray, origin: float, size: float
) -> Curve:
    """Cells are halved until a parabola meets u at their quarters."""
    while True:
        lengths = np.diff(knots)
        points = (np.arange(4)[:, None] + (NODES + 1) / 2) / 4
        table = capacity(knots[:-1, None, None] + lengths[:, None, None] * points)
        rises = np.cumsum(np.nan_to_num(table) @ WEIGHTS, axis=1) * (lengths / 8)[:, None]
        shares = rises[:, :3] / rises[:, 3:]
        bends = (np.array([0.25, 0.5, 0.75]) - shares) / (shares * (1 - shares))
        misses = np.nan_to_num(np.ptp(bends, axis=1)) * lengths
        sizes = np.maximum(abs(knots[:-1]), size)
        is_coarse = (misses > 10 * ACCURACY * sizes) & (lengths > ACCURACY * sizes)
        is_coarse &= sizes < 1e4 * (size or 1e3)
        if not is_coarse.any() or len(knots) + is_coarse.sum() > MOST_KNOTS:
            break
        knots = np.union1d(knots, (knots[:-1] + lengths / 2)[is_coarse])
    at, steps = np.searchsorted(knots, origin), rises[:, 3]
    sums = np.concatenate([-np.cumsum(steps[:at][::-1])[::-1], [0], np.cumsum(steps[at:])])
    return Curve(origin + sums, knots, np.nan_to_num(bends[:, 1]).clip(-0.9, 0.9))
