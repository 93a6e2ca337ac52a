"""What the runs of one window tell: the error's gain, and where to query next. Pure NumPy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spin_hpc.rom.adaptive.sizes import Sizes
from spin_hpc.rom.dense import norm, padded, thinned
from spin_hpc.rom.linear.probes import PROBES
from spin_hpc.rom.linear.trial import Tables, Trial, probed

SAFETY, LEAST_GAIN = 2.0, 0.5
BETTER = 3.0  # a run with a defect so much smaller than an earlier one's shows that one's error
SATURATED = 0.3  # a larger relative error no longer grows with the defect
COMPARED = 128  # times of a window
LEADING = 0.05  # of the defect's first shape; a weaker one waits for a later round
STUCK = 64  # directions, from which on doubling their number must at least halve the defect
Sides = Sequence[tuple[Trial, float]]  # a sum of trials, each with its factor


@dataclass(frozen=True)
class Verdict:
    """Of a trial or a sum of some, at the judged times.

    `now` and `recent` are [time, group, probe], and `seen` is their norm by group. `scales` are
    what each group's error is relative to.
    """

    trial: Trial
    states: np.ndarray
    now: np.ndarray
    recent: np.ndarray
    seen: np.ndarray
    sizes: Sizes
    scales: np.ndarray

    @cached_property
    def relative(self) -> np.ndarray:
        return _relative(self.seen, self.scales)


def _relative(norms: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """By time, in the worst group. What has overflowed is wholly wrong."""
    found = (norms / np.maximum(scales, 1e-300)).max(axis=1)
    return np.where(np.isfinite(found + scales.sum(axis=1)), np.minimum(found, 1e30), 1e30)


class Rounds:
    """The earlier runs of a window, on leading parts of the present basis."""

    def __init__(self) -> None:
        self._earlier: list[tuple[np.ndarray, np.ndarray, int, float]] = []

    @property
    def has_queried(self) -> bool:
        return bool(self._earlier)

    def note(self, verdict: Verdict, rank: int) -> None:
        rows = thinned(len(verdict.states), COMPARED)
        self._earlier.append((verdict.states[rows], verdict.seen[rows], rank, _level(verdict)))

    def gain(self, verdict: Verdict, norms: Callable[[np.ndarray], np.ndarray]) -> float | None:
        """The largest error for a unit of the defect, in the last two runs that this one shows."""
        if not self._earlier:
            return None
        rows, gains = thinned(len(verdict.states), COMPARED), list[float]()
        states, scales, present = verdict.states[rows], verdict.scales[rows], verdict.relative[rows]
        for old, seen, *_ in reversed(self._earlier):
            if (
                len(gains) < 2
                and (defect := _relative(seen, scales).mean()) > BETTER * present.mean()
            ):
                change = states - padded(old, 0, states.shape[1] - old.shape[1])
                if (error := _relative(norms(change), scales).mean()) < SATURATED:
                    gains.append(error / defect)
        return SAFETY * max(*gains, LEAST_GAIN) if gains else None

    def is_stuck(self, verdict: Verdict, rank: int) -> bool:
        before = [level for *_, old, level in self._earlier if STUCK <= old <= rank / 2]
        since = [level for *_, old, level in self._earlier if old > rank / 2]
        return bool(before) and min([*since, _level(verdict)]) > min(before) / 2


def _level(verdict: Verdict) -> float:
    """A geometric mean, which falls also while some times are still wholly wrong."""
    return float(np.exp(np.log(verdict.relative.clip(1e-12)).mean()))


def _weights(verdict: Verdict) -> np.ndarray:
    """[time, group, 1]. No time counts for more than being wholly wrong, as if a run blows up."""
    scales = np.maximum(verdict.scales, verdict.seen.max(axis=0) * 1e-100 + verdict.seen)
    return np.nan_to_num(1 / np.where(scales > 0, scales, np.inf))[..., None]


def shapes(verdict: Verdict, sides: Sides) -> list[Tables]:
    """For each side, the terms of the combinations of its defects that matter most."""
    trial, weights = verdict.trial, _weights(verdict)
    rows, early = thinned(len(weights), 2 * COMPARED), trial.early()
    rows = np.union1d(rows, np.argsort(-verdict.relative)[:PROBES])
    rows = rows[np.isfinite(verdict.seen[rows] + verdict.scales[rows]).all(axis=1)]
    times = np.append(early, trial.drive.judged[rows])
    terms = [[factor * part for part in one.terms(times)] for one, factor in sides]
    seen = np.sum([probed(one.scheme.probes, own) for (one, _), own in zip(sides, terms)], axis=0)
    brief = trial.early_shares()[:, None, None] * weights[0]
    table = np.nan_to_num(seen.reshape(len(times), -1, PROBES) * np.vstack([brief, weights[rows]]))
    left, values, _ = np.linalg.svd(table.reshape(len(times), -1), full_matrices=False)
    count = np.sum(values > LEADING * values[:1])
    # The rows are weighed by group, so the combinations are by each time's heaviest weight.
    mix = left[:, :count].T * np.vstack([brief, weights[rows]]).max(axis=(1, 2))
    mix /= abs(mix).max(axis=1, keepdims=True, initial=1e-300)
    return [[mix @ part for part in own] for own in terms]


def next_shift(verdict: Verdict, usual: float) -> float:
    """The rate at which the defect changes, at the times where it matters."""
    weights, spacing = _weights(verdict), verdict.trial.drive.spacing
    now, recent = (np.nan_to_num(one * weights) for one in (verdict.now, verdict.recent))
    if not recent.any():  # backward Euler
        recent = np.nan_to_num(np.vstack([0 * now[:1], verdict.now[:-1] * weights[1:]]))
    size = norm(recent.ravel())
    rate = norm((now - recent).ravel()) / size / spacing if size else usual
    return float(np.clip(rate, usual / 10, 10 / verdict.trial.drive.finest))
