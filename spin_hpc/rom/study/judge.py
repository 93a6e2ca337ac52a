"""The estimated error of a run on the kept model. Pure NumPy."""

from dataclasses import dataclass, replace

import numpy as np

from spin_hpc.rom.adaptive.sizes import FAINT, Sizes
from spin_hpc.rom.dense import row_norms
from spin_hpc.rom.study.kept import Kept
from spin_hpc.rom.study.predict import Trial

JUDGED = 200  # outputs, at most
LEAST_FADING = 0.3  # that a piece leaves of an error: one outside the basis may fade more slowly


@dataclass(frozen=True)
class Errors:
    """At some of the output `times`: the error's norm, and the size that it is relative to."""

    times: np.ndarray
    norms: np.ndarray
    sizes: np.ndarray

    @property
    def relative(self) -> np.ndarray:
        return np.nan_to_num(np.minimum(self.norms / self.sizes.clip(1e-300), 1), nan=1.0)

    @property
    def mean(self) -> float:
        return float(self.relative.mean())

    def size_at(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.sizes)

    def plus(self, norms: np.ndarray) -> "Errors":
        return replace(self, norms=self.norms + norms)


def judge(kept: Kept, trial: Trial, initial: float) -> Errors:
    """For a run whose initial state has an error of this norm."""
    clock = kept.space.system.clock
    steps = np.unique(np.linspace(1, clock.steps, JUDGED).round().astype(int))
    times = np.array(list(map(clock.time, steps.tolist())))
    norms = caused(kept, trial, trial.integrals, initial)
    return Errors(times, np.interp(times, trial.times[1:], norms), _sizes(kept, trial, times))


def caused(kept: Kept, trial: Trial, integrals: np.ndarray, initial: float) -> np.ndarray:
    """The error's norm after each step, for a defect with these integrals over the steps.

    The defect's integral counts twice, and the larger result stands. Once it grows and fades as the
    run's probe does. Once it only fades, but has the growth that the samples foresee for it.
    """
    assert kept.learnt
    probed, foreseen, first, found = np.zeros(integrals.shape[1]), 0.0, 0, []
    for count, growth in zip(trial.counts, trial.growths):
        part = slice(first, first := first + count)
        factors = np.maximum(row_norms(trial.path.carried[part, -1]), LEAST_FADING)[:, None]
        own = growth.transient * np.cumsum(integrals[part], axis=0)
        sums = factors * probed + own, np.minimum(factors, 1) * foreseen + growth.typical * own
        starts = initial * np.maximum(factors[:, 0], 1)
        found.append(np.hypot(kept.learnt.gain * np.maximum(*map(row_norms, sums)), starts))
        probed, foreseen, initial = sums[0][-1], sums[1][-1], starts[-1]
    return np.concatenate(found)


def _sizes(kept: Kept, trial: Trial, times: np.ndarray) -> np.ndarray:
    """As the loop has them, but with the whole run's change known."""
    assert kept.surrogate and kept.learnt
    space, units = kept.space, kept.space.scaling.units
    clock, states = space.system.clock, trial.at(np.append(0.0, times), trial.path.states)
    norms = _group_norms(kept.surrogate.grams, states, 1.0) * units
    changes = _group_norms(kept.surrogate.grams, states - states[0], 0.0) * units
    sizes = replace(Sizes.at_start(norms[0]), noise=kept.learnt.noise)
    sizes = sizes.along(norms, changes, np.append(0.0, times) / clock.end)
    peak = sizes.peak
    scales = space.with_floors(sizes.scales_along(clock.end, clock, space.tol), peak[-1]) / units
    found = scales[1:, peak[-1] > 0].min(axis=1, initial=np.inf if peak.any() else 0.0)
    return found if clock.times else np.maximum(found, FAINT * found.max())


def _group_norms(grams: np.ndarray, states: np.ndarray, level: float) -> np.ndarray:
    """[state, group]"""
    rows = np.column_stack([states, np.full(len(states), level)])
    unit = abs(rows).max() or 1.0
    return unit * np.sqrt(((rows / unit @ grams) * (rows / unit)).sum(axis=2).clip(0)).T
