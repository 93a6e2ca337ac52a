"""The range that each field cannot leave."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spin_hpc.errors import InputError, finite_number


class Bounds:
    """`low` and `high` have one entry per field. It is false if nothing is bounded."""

    def __init__(self, given: Mapping[str, Any], names: Sequence[str]) -> None:
        self._names, self._labels = names, np.arange(len(names))
        self.low, self.high = np.full(len(names), -np.inf), np.full(len(names), np.inf)
        for name, ends in given.items():
            if np.ndim(ends) != 1 or len(ends) != 2:
                raise InputError(f"the bounds of {name} must be (low, high), not {ends!r}")
            field = names.index(name)
            for limits, end in zip((self.low, self.high), ends):
                if end is not None and end != limits[field]:
                    limits[field] = finite_number(f"a bound of {name}", end)
            if not self.low[field] < self.high[field]:
                raise InputError(f"the bounds of {name}, {ends!r}, leave it no room")
        self._any = bool(np.isfinite([self.low, self.high]).any())

    def __bool__(self) -> bool:
        return self._any

    def at(self, labels: np.ndarray) -> Bounds:
        """With an entry for each of some values, whose fields are these."""
        if not self._any or len(self.low) == 1:
            return self
        other = copy.copy(self)
        other.low, other.high, other._labels = (
            one[labels] for one in (self.low, self.high, self._labels)
        )
        return other

    def settings(self) -> dict[str, list[float | None]]:
        """As JSON values, which the constructor takes back."""
        ends = zip(self._names, np.transpose([self.low, self.high]).tolist())
        return {name: [end if np.isfinite(end) else None for end in pair] for name, pair in ends}

    def clip(self, values: np.ndarray) -> None:
        """In place."""
        if self._any:
            table = values.reshape(-1, len(self.low))
            np.clip(table, self.low, self.high, out=table)

    def breach(self, values: np.ndarray, slack: Any = 0.0) -> str | None:
        """Which field is further outside than `slack`, in words."""
        if self._any:
            table, slack = values.reshape(-1, len(self.low)), np.ravel(slack)
            for ends, outside in (
                (self.low, table.min(axis=0) < self.low - slack),
                (self.high, table.max(axis=0) > self.high + slack),
            ):
                for field in np.flatnonzero(outside):
                    return f"{self._names[self._labels[field]]} passes its bound {ends[field]:g}"
        return None
