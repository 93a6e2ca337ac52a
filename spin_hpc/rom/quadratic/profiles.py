"""Many inputs as a few profiles, by interpolation: no input's unit matters. Pure NumPy."""

from dataclasses import dataclass

import numpy as np

ROUND_OFF = 1e-13


@dataclass(frozen=True)
class Profiles:
    """w = z `shapes`. Each shape is 1 at one of the `pivots`, and 0 at the earlier ones."""

    shapes: np.ndarray
    pivots: np.ndarray
    peaks: np.ndarray  # of each input so far

    @classmethod
    def none(cls, inputs: int) -> "Profiles":
        return cls(np.zeros((0, inputs)), np.zeros(0, np.int64), np.zeros(inputs))

    def amounts(self, inputs: np.ndarray) -> np.ndarray:
        """z, for [time, input]."""
        if not self.pivots.size:
            return inputs[:, :0]
        return inputs[:, self.pivots] @ np.linalg.inv(self.shapes[:, self.pivots])

    def grown(self, inputs: np.ndarray, accuracy: float) -> "Profiles":
        """With as many more as these inputs need."""
        found = Profiles(self.shapes, self.pivots, np.maximum(self.peaks, abs(inputs).max(axis=0)))
        while True:
            amounts = found.amounts(inputs)
            rests = inputs - amounts @ found.shapes
            least = accuracy * found.peaks + ROUND_OFF * (abs(amounts) @ abs(found.shapes))
            if not (misses := abs(rests) * (abs(rests) > least)).any():
                return found
            time, pivot = np.unravel_index(misses.argmax(), misses.shape)
            shapes = np.vstack([found.shapes, rests[time] / rests[time, pivot]])
            found = Profiles(shapes, np.append(found.pivots, pivot), found.peaks)
