"""What a run records of its state over time: a problem's outputs, or a grid's probes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spin_hpc.runtime.layout import Layout


@dataclass(frozen=True)
class Outputs:
    """y = C u + `direct`(t). This rank's share is `matrix` times its local unknowns `reads`.

    The last `names` are those of the `extremes`: (sign, field) for a field's least or largest.
    """

    names: tuple[str, ...]
    reads: np.ndarray | slice
    matrix: Any
    extremes: tuple[tuple[int, int], ...] = ()
    limits: Any = (-np.inf, np.inf)  # that the others are cut off at
    direct: Callable[[float], Any] | None = None

    def share(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.matrix @ values[self.reads])

    def finished(self, shares: np.ndarray, time: float) -> np.ndarray:
        """From the sum of all ranks' shares."""
        return (shares + self.direct(time) if self.direct else shares).clip(*self.limits)

    def directs(self, times: Any) -> Any:
        """[time, output], or 0."""
        return np.array([self.direct(float(time)) for time in times]) if self.direct else 0.0

    def of_state(self, values: np.ndarray, time: float, layout: Layout) -> np.ndarray:
        """All of them. Collective."""
        found = self.finished(layout.comm.allreduce(self.share(values)), time)
        return np.append(found, self.peaks(values, layout) if self.extremes else ())

    def peaks(self, values: np.ndarray, layout: Layout) -> np.ndarray:
        """The `extremes` of a state. Collective."""
        table, (signs, _) = values.reshape(-1, layout.fields), np.transpose(self.extremes)
        found = [
            table[:, at].max() if sign > 0 else -table[:, at].min() for sign, at in self.extremes
        ]
        return signs * layout.comm.allreduce(np.array(found), op=np.maximum)
