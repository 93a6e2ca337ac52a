"""Trials of a function: is it repeatable, is it pointwise, and do duals follow it?

The given state may be too smooth to show a fault, so made-up states are tried as well. They
need not lie in the function's domain: a state at which it raises or gives NaN proves nothing.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spin_hpc.equations.differences import BACK, EPSILON, SINGULAR, STEP, Function, evaluate
from spin_hpc.equations.dual import Dual, split
from spin_hpc.errors import ProblemError

SAME = 1e-12
SLACK = 1e-6  # for an iteration that runs until all its points have converged
ROUND_OFF = 1e-14


class NotRepeatable(ProblemError):
    """Two calls with the same arguments gave other values."""


class NotPointwise(ProblemError):
    """A value depended on the other points, on its place among them, or on their number."""


def examine(function: Function, arrays: Sequence[np.ndarray], groups: Sequence[int]) -> bool:
    """Whether duals give the function's values and slopes, at and around `arrays`.

    Raises `NotRepeatable` or `NotPointwise`, for the caller to put into words.
    """
    probe = _Probe(function, list(arrays), groups)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        probe.visit(list(arrays))
        for alternatives in _ranges(arrays, groups):
            any(probe.visit_within(low, high) for low, high in alternatives)
    return probe.follows_duals


def _ranges(arrays: Sequence[np.ndarray], groups: Sequence[int]) -> Iterator[list[tuple]]:
    """Lists of bounds on the variables. Of each list, the first that is usable is enough."""
    if not groups:
        return
    values = np.nan_to_num([array.ravel() for array in arrays[: len(groups)]])
    is_kin = np.equal.outer(groups, groups)
    low = np.where(is_kin, values.min(axis=1), np.inf).min(axis=1)
    high = np.where(is_kin, values.max(axis=1), -np.inf).max(axis=1)
    size = np.maximum(abs(low), abs(high))
    unit = np.where(size > 0, size, 1)
    if (low < high).any():
        yield [(low, high)]
    yield [(np.minimum(low, 0), high + unit)] + [
        bounds
        for margin in (unit, 1e-3 * unit, 1e-9 * unit)
        for bounds in ((low, high + margin), (low - margin, high))
    ]
    if (unit < 1e-3).any():  # nonlinear terms do not show in a small seed
        yield [(low, np.maximum(high, 1))]


class _Probe:
    def __init__(self, function: Function, arrays: list[np.ndarray], groups: Sequence[int]) -> None:
        self._function, self._groups, self._fixed = function, groups, arrays[len(groups) :]
        self._shape, self._random = arrays[0].shape, np.random.default_rng(0)
        self.follows_duals = True

    def visit_within(self, low: np.ndarray, high: np.ndarray) -> bool:
        """A level state, where stiff differences vanish and hide nothing, and a rough one."""
        level = {group: self._random.random(self._shape) for group in sorted(set(self._groups))}
        rough = self._random.random((len(low), *self._shape))

        def state(draws: Any) -> list[np.ndarray]:
            return [a + (b - a) * draw for a, b, draw in zip(low, high, draws)] + self._fixed

        is_usable = self.visit(state([level[group] for group in self._groups]), with_duals=False)
        return self.visit(state(rough), high - low) and is_usable

    def visit(
        self, arrays: list[np.ndarray], spans: np.ndarray | None = None, with_duals: bool = True
    ) -> bool:
        """Whether the function is defined on a fair part of this state."""
        outputs = self._outputs(arrays)
        if outputs is None:
            return False
        self._rearrange(arrays, outputs)
        if with_duals and self.follows_duals and self._groups:
            self.follows_duals = self._duals_agree(arrays, outputs, spans)
        return bool(np.isfinite(outputs).all(axis=0).mean() > 0.25)

    def _outputs(self, arrays: list[np.ndarray]) -> np.ndarray | None:
        """[output, point], unless the function raises."""
        try:
            return evaluate(self._function, arrays).reshape(-1, arrays[0].size)
        except ProblemError:
            return None

    def _rearrange(self, arrays: list[np.ndarray], outputs: np.ndarray) -> None:
        """The same points in other company, in other places, and in a shorter, flat array."""
        own, level = np.arange(arrays[0].size), arrays[0].ravel()
        shuffled = self._random.permutation(own)
        orders = [
            np.where(shuffled % 2, own, shuffled).reshape(self._shape),
            np.full(self._shape, level.argmin()),
            np.full(self._shape, level.argmax()),
            shuffled[: len(own) // 3 | 1],
        ]
        for order in orders:
            moved = [array.take(order) for array in arrays]
            found, expected = self._outputs(moved), outputs.take(order.ravel(), axis=1)
            if found is None:
                raise NotPointwise
            if not _exceeds(found, expected, 0.0):
                continue
            self._repeat(moved, found)
            self._repeat(arrays, outputs)
            # Vector units round by place and length, so a point that has kept both is exact.
            stays = order.ravel() == own if order.shape == self._shape else False
            slack, noise = self._tolerances(arrays, outputs)[:, :, order.ravel()]
            if _exceeds(found, expected, slack + np.where(stays, 0, noise)):
                raise NotPointwise

    def _repeat(self, arrays: list[np.ndarray], outputs: np.ndarray) -> None:
        again = self._outputs(arrays)
        if again is not None and _exceeds(again, outputs, SAME * abs(outputs)):
            raise NotRepeatable

    def _tolerances(self, arrays: list[np.ndarray], outputs: np.ndarray) -> np.ndarray:
        """What a small common change of the variables does, and what their round-off does."""
        variables = arrays[: len(self._groups)]

        def response(changes: Any) -> Any:
            for sign in (-1, 1):
                moved = [value * (1 + sign * change) for value, change in zip(variables, changes)]
                if (found := self._outputs(moved + self._fixed)) is not None:
                    return abs(found - outputs)
            return 0.0

        jitter = self._random.uniform(0, 2 * ROUND_OFF, (len(variables), *self._shape))
        slack = SLACK * abs(outputs) + response([SLACK] * len(variables))
        table = np.array([slack, response(jitter) + 0 * slack])
        table[~np.isfinite(table)] = 0
        return table + np.quantile(table, 0.75, axis=-1, keepdims=True)

    def _duals_agree(
        self, arrays: list[np.ndarray], outputs: np.ndarray, spans: np.ndarray | None
    ) -> bool:
        """Slopes are compared on rough states only: a smooth one may sit on a limiter's kink."""
        variables = [array.view() for array in arrays[: len(self._groups)]]
        for array in variables:
            array.flags.writeable = False
        try:
            duals = [Dual(value, {index: 1.0}) for index, value in enumerate(variables)]
            found, partials = split(self._function([*duals, *self._fixed]))
        except ProblemError:
            return False
        values = evaluate(lambda _: found, arrays).reshape(outputs.shape)

        def total(weights: Any, measure: Any = np.positive) -> np.ndarray:
            sums = [
                sum(measure(slope * weights[key]) for key, slope in row.items() if key != SINGULAR)
                for row in partials
            ]
            return evaluate(lambda _: sums, arrays).reshape(outputs.shape)

        noise = 30 * EPSILON * (abs(outputs) + np.nan_to_num(total(variables, abs)))
        if (np.isfinite(values) != np.isfinite(outputs)).any() or _exceeds(values, outputs, noise):
            return False
        if spans is None:
            return True
        steps = [STEP * span * self._random.uniform(-1, 1, self._shape) for span in spans]
        ahead, behind = (
            self._outputs([v + ratio * step for v, step in zip(variables, steps)] + self._fixed)
            for ratio in (1, BACK)
        )
        if ahead is None or behind is None:
            return True
        ahead, behind = ahead - outputs, (behind - outputs) / BACK
        size = total(steps, abs) + abs(ahead)
        is_reliable = abs(ahead - behind) + noise < 1e-4 * size
        is_wrong = is_reliable & (abs(ahead - total(steps)) > 2e-3 * size)
        return bool(is_wrong.mean(axis=1).max() < 0.05)  # a few points may straddle a kink


def _exceeds(one: np.ndarray, other: np.ndarray, tolerance: Any) -> bool:
    gap = abs(one - other)
    return bool(((gap > tolerance) & (gap < np.inf)).any())
