"""The error so far, and how much an interval or a full-order step may add. Pure NumPy.

See docs/method/error.md. Each change gives a new `Estimate`, so a pass that is taken
back leaves no trace.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spin_hpc.rom.adaptive.growth import Growth
from spin_hpc.rom.dense import norm

# Of the tolerance: for all intervals of a run, and for all full-order steps. The tolerance is for
# the mean over time, which is half of the sum, and a step uses about half of what it may.
SHARE, FULL = 0.8, 1.5
LEAST_GAIN = 0.3  # a query measures the defect that it removes, and the next may be smoother
LEAST_RETENTION = 0.1  # errors that have faded so far may yet come to stay
SAFETY = 1.4  # without it the estimate is up to so much too low, where errors are transported
FIRST = 10  # intervals that a run is taken to have before it has had any


@dataclass(frozen=True)
class Estimate:
    """An error has four parts: what the defect's `integral` has caused in this interval, what is
    `carried` along in the basis from earlier ones, what lies `outside` the basis, and what the full
    model has `stepped`.

    The first two are in the units of the coordinates. The rest is relative to the state's size.
    """

    carried: np.ndarray
    integral: np.ndarray  # of the weighted defect at the samples; empty before a step
    outside: float = 0.0
    stepped: float = 0.0  # the sum of the full model's local errors
    gains: tuple[float, ...] = (1.0, 1.0, 1.0)  # |d| / (τ |δ|) of the last queries
    made: float = 0.0  # the sum of all errors, as they were made
    intervals: int = 0
    amplification: float = 1.0  # by which a new error will grow, in the mean over the rest
    transient: float = 1.0  # by which it can grow for a while
    is_unstable: bool = False  # whether the state has been found at an unstable equilibrium

    @property
    def gain(self) -> float:
        """The error that a unit of the defect's integral causes.

        One gain above 1 may only mean that the query's matrix was nearly singular. Two count.
        """
        _, middle, largest = sorted(self.gains)
        return SAFETY * max(min(largest, 1), middle, LEAST_GAIN)

    def total(self, size: float) -> float:
        """The relative error now."""
        return float(self.totals(norm(self.carried), self.gain * norm(self.integral), size))

    def totals(self, carried: Any, own: Any, sizes: Any) -> Any:
        """The same for these norms of the carried error, and of this interval's own."""
        inside = np.hypot(carried, own) / np.maximum(sizes, 1e-300)
        return np.minimum(np.hypot(inside, math.hypot(self.outside, self.stepped)), 1.0)

    def allowance(self, tol: float, size: float, span: Any) -> Any:
        """The relative error that an interval may add, if it lasts this `span` of the run.

        It gets its share by length, or by count while intervals are short. That is larger as far
        as errors have faded or cancelled, smaller as far as they will grow, and smaller once the
        error has passed the tolerance.
        """
        earlier = math.hypot(_over(norm(self.carried), size), self.outside, self.stepped)
        retention = min(max(earlier / self.made, LEAST_RETENTION), 1) if self.made else 1
        share = np.minimum(np.maximum(span, 1 / (self.intervals + FIRST)) / retention, 1)
        room = min(max(2 * tol - earlier, 0.1 * tol), tol)
        return SHARE * share * room / (self.amplification * self.transient)

    def full_allowance(self, tol: float, span: float, steps: int) -> float:
        """The same for a full-order step, after so many of this hand-over.

        Its first steps get more, a tenth in all, or they would follow each fast transient.
        """
        return FULL * max(span, 0.08 / (steps + 3) ** 1.5) * tol / self._full_growth

    def with_gain(self, gain: float | None) -> Estimate:
        return self if gain is None else replace(self, gains=(*self.gains[1:], gain))

    def with_unseen(self, integral: float, size: float) -> Estimate:
        """With the integral of a defect that the samples lacked. It may last, so it adds up."""
        error = _over(self.gain * integral, size)
        return replace(self, outside=min(self.outside + error, 1.0), made=self.made + error)

    def closed(self, size: float, direction: np.ndarray | None = None) -> Estimate:
        """At the end of an interval. Its error lies along the `direction` that the query found."""
        error = self.gain * norm(self.integral)
        ended = replace(self, integral=np.zeros(0), made=self.made + _over(error, size))
        ended = replace(ended, intervals=self.intervals + (self.integral.size > 0))
        if direction is None or not direction.any():
            return ended.plus(_over(error, size))
        return replace(ended, carried=self.carried + error * (direction / norm(direction)))

    def moved(self, carried: np.ndarray, lost: float, size: float) -> Estimate:
        """In another basis, which lacks a part of the carried error."""
        return replace(self, carried=carried).plus(_over(lost, size))

    def plus(self, error: float) -> Estimate:
        """With a further error outside the basis, in a direction of its own."""
        return replace(self, outside=min(math.hypot(self.outside, error), 1.0))

    def with_growth(self, growth: Growth, size: float, has_seeds: bool = True) -> Estimate:
        """Errors of the basis that come to lie on an unstable equilibrium count as grown, once."""
        if not growth.worst:
            return replace(
                self, amplification=growth.typical, transient=growth.transient, is_unstable=False
            )
        seed = replace(self, stepped=0.0).total(size) * (has_seeds and not self.is_unstable)
        return replace(self.plus(seed * growth.worst), amplification=growth.worst, is_unstable=True)

    def frozen(self, size: float) -> Estimate:
        """Nothing is carried in a hand-over, so that error counts with its growth to come."""
        lost = self.amplification * _over(norm(self.carried), size)
        return replace(self, carried=0 * self.carried).plus(lost)

    def after_full_step(self, error: float) -> Estimate:
        """Nothing carries these errors along, so they are taken to add up."""
        return replace(
            self, stepped=self.stepped + self._full_growth * error, made=self.made + error
        )

    @property
    def _full_growth(self) -> float:
        """A full step's error in a rate of growth shifts a front by the same in each e-fold."""
        return max(math.log(self.amplification) / 2, 1)


def _over(error: float, size: float) -> float:
    return error / size if size else float(error > 0)
