"""A rising function of one value, as a table of parabolas. It takes arrays, duals and symbols."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.equations.dual import Dual
from spin_hpc.equations.graph import Table
from spin_hpc.equations.symbols import Field


class Curve:
    """In the cell k, at the share s of it, y = y_k + (s + bend_k s (1 - s)) (y_k+1 - y_k)."""

    def __init__(self, knots: np.ndarray, values: np.ndarray, bends: np.ndarray) -> None:
        is_kept = np.diff(knots, prepend=-np.inf) > 0
        knots, values, bends = knots[is_kept], values[is_kept], bends[is_kept[1:]]
        self.table = Table(knots, values, float(values[0]), float(values[-1]), bends)

    @classmethod
    def of(cls, numbers: np.ndarray) -> "Curve":
        """From those of its table."""
        count = int(numbers[0])
        return cls(*np.split(numbers[3:], [count, 2 * count]))

    def __call__(self, x: Any) -> Any:
        if isinstance(x, Field):
            return Field(x.tracer, x.tracer.graph.add("interp", [x.node], self.table), x.value + 0)
        if isinstance(x, Dual):
            return (x - x.value) * self.table.slope(x.value) + self.table.interp(x.value)
        return self.table.interp(x)

    def inverse(self, y: Any) -> Any:
        knots, values, _, _, bends = self.table
        assert bends is not None
        at = values[1:-1].searchsorted(y, side="right")
        rise, bend = (y - values[at]) / (values[at + 1] - values[at]), bends[at]
        share = 2 * rise / (1 + bend + np.sqrt((1 + bend) ** 2 - 4 * bend * rise))
        return knots[at] + share * (knots[at + 1] - knots[at])


def shown(table: np.ndarray, curves: Mapping[int, Curve]) -> np.ndarray:
    """[…, field] with each field's curve applied. It is a copy if there are any."""
    table = table.copy() if curves else table
    for field, curve in curves.items():
        table[..., field] = curve(table[..., field])
    return table
