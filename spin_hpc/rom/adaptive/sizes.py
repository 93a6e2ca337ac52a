"""What an error is relative to: a field's size, or its change since the start if that is less."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spin_hpc.clock import Clock
from spin_hpc.rom.dense import norm, row_norms

# Of a field's size: no error is asked to be smaller. A basis holds a state to about a hundredth.
RESOLUTION = 1e-12
# A field that decays beside others is followed by so many e-folds in a run, and to this share.
FADING, DEEPEST = 10.0, 0.01
FAINT = 1e-3  # of a run's largest scale: before its first load, no error is relative to less
NOTHING = 1e-60  # of the largest scale, for a field that is still zero: in any unit, a change shows


@dataclass(frozen=True)
class Sizes:
    """All are norms by field, in the fields' own units. Some may have a row for each time."""

    first: np.ndarray  # of the initial state
    now: np.ndarray
    peak: np.ndarray  # the largest so far
    recent: np.ndarray  # the same, but fading, so that a swing through zero does not count
    change: np.ndarray  # the largest distance from the initial state so far
    foreseen: np.ndarray  # the change that a query expects, as for a state that starts from nothing
    noise: np.ndarray  # what round-off may add to it in a run
    since: float = 0.0  # the time of that query
    until: float = 0.0  # and that at which what has been seen counts alone
    sharpness: float = 1.0  # by which errors must be smaller, near a narrow peak of the equation
    least: float = 0.0  # of any field's scale, for a caller with an absolute tolerance

    @classmethod
    def at_start(cls, norms: np.ndarray) -> Sizes:
        return cls(norms, norms, norms, norms, 0 * norms, 0 * norms, 0 * norms)

    def after(self, norms: np.ndarray, change: np.ndarray, span: float) -> Sizes:
        """With a further state, this share of the run later."""
        recent = np.fmax(self.recent * np.exp(-FADING * span), norms)
        peak, change = np.fmax(self.peak, norms), np.fmax(self.change, change)
        return replace(self, now=norms, peak=peak, recent=recent, change=change)

    def along(self, norms: np.ndarray, changes: np.ndarray, spans: np.ndarray) -> Sizes:
        """With a row for each of further states, which are these shares of the run later."""
        fading = np.exp(FADING * np.minimum(spans, 50))[:, None]
        recent = np.maximum(self.recent, np.maximum.accumulate(norms * fading)) / fading
        peak = np.maximum(self.peak, np.maximum.accumulate(norms))
        change = np.maximum(self.change, np.maximum.accumulate(changes))
        return replace(self, now=norms, peak=peak, recent=recent, change=change)

    def row(self, at: int) -> Sizes:
        now, peak, recent, change = self.now[at], self.peak[at], self.recent[at], self.change[at]
        return replace(self, now=now, peak=peak, recent=recent, change=change)

    def scales_along(self, time: float, clock: Clock, tol: float) -> np.ndarray:
        """For such rows, whose last is at this time. Its change serves all that are dt apart."""
        if clock.times:
            return self.scales(clock.end, clock.end, tol, 1.0)
        scales = replace(self, change=self.change[-1:]).scales(time, clock.end, tol, 1.0)
        faint = FAINT * scales.max(axis=0)
        return np.where(self.peak < faint, faint, scales)

    def foreseeing(self, change: np.ndarray, time: float, until: float) -> Sizes:
        """A field that is zero and would stay so may yet follow the others, as a product does."""
        change = np.where(self.peak + change > 0, change, change.max())
        change = np.fmax(change, self._foreseen(time))
        return replace(self, foreseen=change, since=time, until=max(until, self.until))

    def scales(self, time: float, end: float, tol: float, further: float) -> np.ndarray:
        """By field. All are zero if nothing has happened yet.

        The change is that of the whole run, which is taken to go on as the root of the time,
        but no `further` than so many times what was seen or foreseen.
        """
        least = RESOLUTION / tol
        change = self.change * max(end / time, 1) ** 0.5 if time else self.change
        change = np.minimum(change, further * np.maximum(self.change, self._foreseen(time)))
        left = _most(self.now / np.maximum(self.peak, 1e-300)) * self.peak  # all may have decayed
        sizes = np.minimum(np.maximum(self.recent, DEEPEST * left), left)
        scales = np.maximum(np.minimum(sizes, change), least * self.peak)
        scales = np.maximum(scales, self.floors(time))
        # A field that starts from nothing may be the others' round-off.
        noise = np.minimum(self.noise / tol, least * _most(scales)) * (self.first == 0)
        return np.maximum(scales, np.maximum(noise, NOTHING * _most(scales)))

    def floors(self, time: float) -> np.ndarray:
        return np.maximum(self._foreseen(time), self.least)

    def _foreseen(self, time: float) -> np.ndarray:
        """A linear solve may be far off, so it gives way to the change that is seen."""
        if time >= self.until:
            return 0 * self.foreseen
        share = (time - self.since) / (self.until - self.since)
        seen = np.minimum(self.peak, self.change)
        return self.foreseen ** (1 - share) * np.where(seen > 0, seen, self.foreseen) ** share


def _most(norms: np.ndarray) -> np.ndarray:
    return norms.max(axis=-1, keepdims=True)


@dataclass(frozen=True)
class Size:
    """What the error of coordinates is relative to. A state that shrinks takes it along."""

    most: float
    least: float

    def __call__(self, coordinates: np.ndarray) -> Any:
        if coordinates.ndim == 1:
            return min(self.most, max(norm(coordinates), self.least))
        return np.minimum(self.most, np.maximum(row_norms(coordinates), self.least))
