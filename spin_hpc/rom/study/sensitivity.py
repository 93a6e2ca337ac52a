"""A run's derivative in a parameter: the difference of two runs on the same steps. Collective.

That needs no slope of the user's functions, and follows a breakpoint that moves.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spin_hpc.rom.adaptive.control import UNSEEN
from spin_hpc.rom.dense import norm, row_norms
from spin_hpc.rom.study.attempt import Case, Prediction, prepare, shared_out
from spin_hpc.rom.study.judge import Errors, caused
from spin_hpc.rom.study.kept import Kept
from spin_hpc.rom.study.nudges import NUDGE, TRIES, WEAK
from spin_hpc.rom.study.predict import REACH, Trial, repeat
from spin_hpc.rom.study.verify import Side, response
from spin_hpc.runtime.parallel import field_norms

NEWTON = 0.3 * NUDGE  # of a step's allowance, so that what Newton's method leaves does not show


@dataclass(frozen=True)
class Sensitivity:
    """`side` is the run with the parameter larger by `nudge`. The errors are the difference's."""

    side: Side
    nudge: float
    errors: Errors
    lacking: np.ndarray  # as in `Start`, of the initial states' difference
    changes: np.ndarray  # of the coordinates at the steps' ends


def sensitivities(
    kept: Kept, base: Prediction, typical: Mapping[str, float]
) -> dict[str, Sensitivity]:
    """In the parameters whose `typical` sizes are given, for use where one is 0.

    One is left out if the steps cannot be taken again with it.
    """
    values, found = base.case.variant.problem.values, dict[str, Sensitivity]()
    sizes = {
        name: abs(values[name]) or size or _size(kept, base, name) for name, size in typical.items()
    }
    nudges = {name: NUDGE * size for name, size in sizes.items()}
    for _ in range(TRIES):
        exact = {name: (values[name] + nudge) - values[name] for name, nudge in nudges.items()}
        cases = [prepare(kept, values | {name: values[name] + exact[name]}) for name in exact]
        trials, nudges = shared_out(kept, cases, partial(_repeat, kept, base)), {}
        for (name, nudge), case, trial in zip(exact.items(), cases, trials):
            one = _difference(kept, base, case, trial, nudge) if case and trial else None
            effect = row_norms(one.changes).max() / _largest(base) if one else 100 * NUDGE
            if one and effect <= 10 * NUDGE:
                found[name] = one
            else:
                nudges[name] = nudge * NUDGE / float(effect)
    return {name: found[name] for name in typical if name in found}


def _size(kept: Kept, base: Prediction, name: str) -> float:
    """Of a parameter that is 0, in whatever unit: the value that would change the state wholly.

    The basis may lack that change, so a solve finds it, once for the study.
    """
    values, size = base.case.variant.problem.values, 1.0
    for _ in range(0 if name in kept.sizes else TRIES + 1):
        if not (case := prepare(kept, values | {name: NUDGE * size})):
            break
        start, first = case.start, base.case.start
        moved = norm(start.state - first.state) + abs(start.error - first.error)
        effect = max(moved, response(kept, base.side, case.variant)) / _largest(base)
        if NUDGE / 100 < effect < 100 * NUDGE:
            kept.sizes[name] = size * NUDGE / effect * REACH  # a run has so many such steps
            break
        size *= NUDGE / effect if 0 < effect < np.inf else 1e-8 if effect else 1e8
    return kept.sizes.setdefault(name, 0.0) or 1.0


def _largest(base: Prediction) -> float:
    return float(base.errors.sizes.max()) or 1.0


def _repeat(kept: Kept, base: Prediction, case: Case) -> Trial | None:
    return repeat(kept, base.trial, base.case.variant.clock, case.start, base.accuracy)


def _difference(
    kept: Kept, base: Prediction, case: Case, other: Trial, nudge: float
) -> Sensitivity:
    variant, trial, comm = base.case.variant, base.trial, kept.space.system.comm
    changes, times = other.path.states[:, -1] - trial.path.states[:, -1], base.errors.times
    lacking = case.start.lacking - base.case.start.lacking if variant.has_own_start else np.zeros(0)
    initial = float(field_norms(comm, lacking, 1)[0])
    norms = caused(kept, trial, other.integrals - trial.integrals, initial)
    norms = np.maximum(norms - UNSEEN * trial.noise * np.ptp(trial.path.times, axis=1).max(), 0)
    own = np.interp(times, trial.times[1:], np.maximum.accumulate(row_norms(changes)))
    sizes = np.maximum(own, WEAK * NUDGE * base.errors.sizes)
    errors = replace(base.errors, norms=np.interp(times, trial.times[1:], norms), sizes=sizes)
    return Sensitivity(Side(case.variant, other), nudge, errors, lacking, changes)
