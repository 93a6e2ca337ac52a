"""How often a prediction is checked on all rows: ever less, while the samples keep agreeing."""

from collections.abc import Mapping
from dataclasses import dataclass, field

FEWEST = 4
MARGIN = 0.25, 1e-3  # of a parameter's range so far, and of its size, beyond which a value is new


@dataclass(frozen=True)
class Trust:
    """`ranges` has each parameter's least and largest value, in the cases that have agreed."""

    streak: int = 0
    turn: int = 0  # counts all cases, and moves the times of the checks
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)

    def checks(self, values: Mapping[str, float], most: int) -> int:
        """A case with a new value gets the `most`, as a run with queries does."""
        for name, (low, high) in self.ranges.items():
            margin = MARGIN[0] * (high - low) + MARGIN[1] * abs(values[name])
            if not low - margin <= values[name] <= high + margin:
                return most
        return max(most >> self.streak // 2, FEWEST)

    def after(self, values: Mapping[str, float], has_agreed: bool) -> "Trust":
        if not has_agreed:
            return Trust(0, self.turn + 1, self.ranges)
        known = {name: (*self.ranges.get(name, ()), value) for name, value in values.items()}
        return Trust(
            self.streak + 1, self.turn + 1, {n: (min(v), max(v)) for n, v in known.items()}
        )
