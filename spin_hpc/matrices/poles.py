"""Whether a step has carried a term across a pole, beyond which Newton's method converges too.

A few suspect points are led back from the root to the start: where each gathered value is least,
is largest and has moved most. What is not smooth on the way is zoomed in on.
"""

from collections.abc import Mapping

import numpy as np

from spin_hpc.errors import ProblemError
from spin_hpc.matrices.functions import TermFunction

NODES = np.linspace(0, 1, 17)
ZOOMS = 12
GROWTH = 100.0  # of the roughness, by zooming; a jump's stays, and a kink's fades
MARGIN = 0.25  # of a value's range, by which it is examined further on both sides


class Poles:
    """For one term. It remembers the ranges of the gathered values that it has found calm."""

    def __init__(self, function: TermFunction, data: Mapping[str, np.ndarray]) -> None:
        self._function, self._data = function, data
        self._calm: list[tuple[float, float]] | None = None

    def is_calm(self, values: list[np.ndarray]) -> bool:
        return self._calm is not None and all(
            low <= array.min() and array.max() <= high
            for array, (low, high) in zip(values, self._calm)
        )

    def are_crossed(self, start: np.ndarray, root: np.ndarray, time: float) -> bool:
        """Both are [gather, point]."""
        lowest, highest = root.argmin(axis=1), root.argmax(axis=1)
        moves, gathers = root - start, np.arange(len(root))
        points = np.concatenate([lowest, highest, moves.argmin(axis=1), moves.argmax(axis=1)])
        low = np.minimum(start.min(axis=1), root.min(axis=1))
        high = np.maximum(start.max(axis=1), root.max(axis=1))
        low, high, further = (
            low - MARGIN * (high - low),
            high + MARGIN * (high - low),
            root[:, points],
        )
        further[gathers, gathers], further[gathers, len(root) + gathers] = low, high
        if self._search(start[:, points], further, points, time) is False:
            self._calm = list(zip(low, high))
            return False
        self._calm = None
        return bool(self._search(start[:, points], root[:, points], points, time))

    def _search(
        self, first: np.ndarray, last: np.ndarray, points: np.ndarray, time: float
    ) -> bool | None:
        """Whether there is a pole between them; None if the function fails there."""
        least = roughness = np.zeros(len(points))
        for zoom in range(ZOOMS):
            widths = (last - first)[..., None] * NODES[1]
            values = first[..., None] + (last - first)[..., None] * NODES
            data = {name: entry[points.repeat(len(NODES))] for name, entry in self._data.items()}
            try:
                table = self._function.table([*values.reshape(len(first), -1)], time, data, True)
            except ProblemError:
                return None
            if np.isinf(table[0]).any():  # a node has hit it
                return True
            table = table.reshape(len(table), len(points), -1)
            rises, tangents = np.diff(table[0]), (table[1:] * widths).sum(axis=0)
            # Over a smooth piece or a kink, the rise lies between those of the two tangents.
            one, other = rises - tangents[:, 1:], rises - tangents[:, :-1]
            gaps = np.where(one * np.sign(other) > 0, np.minimum(abs(one), abs(other)), 0)
            gaps = np.nan_to_num(gaps - 1e-14 * abs(table[0, :, 1:]) - 1e-6 * abs(rises))
            worst, gaps = gaps.argmax(axis=1), gaps.max(axis=1)
            least = np.minimum(least, gaps) if zoom else gaps
            kept = np.flatnonzero(gaps > 0.01 * roughness)
            if kept.size == 0 or (gaps > GROWTH * least)[kept].any():
                return bool(kept.size)
            first, last = (values[:, kept, worst[kept] + side] for side in (0, 1))
            points, least, roughness = points[kept], least[kept], gaps[kept]
        return False
