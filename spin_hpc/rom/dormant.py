"""Finds where a field rests on an unstable level, as it does ahead of an invading front.

Any error there is a seed, however small, and no norm of the state shows it. A basis spreads its
errors over the mesh, while the full model's are in proportion to what is there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spin_hpc.runtime.parallel import Comm, field_norms, field_ranges

FOLDS = 11.0  # of growth in the time that is left; the budget's margin covers fewer
FAINT = 1e-5  # of a field's largest value: a seed that needs about so many e-folds to matter
PEAK, LOUDEST = 30.0, 1e-2  # an error's largest value over its rms; of the field, at the most
FEW = 2, 0.1  # points, and of the unstable ones: so many rest on a line of symmetry
ROUND_OFF = 1.5e-12  # of a level, that the basis leaves on it


@dataclass(frozen=True)
class Dormant:
    departure: float  # the field's from that level, as a share of the field
    noise: float  # what the errors on the level grow to, in the mean over the time that is left


def find_dormant(
    comm: Comm, table: np.ndarray, rates: Callable[[], np.ndarray], time_left: float, seed: float
) -> Dormant | None:
    """`rates` gives f at the [point, field] `table`, which is changed and restored. Collective.

    `seed` is the relative error that a basis has already spread over the mesh.
    """
    low, high = field_ranges(comm, table)
    usual = rates().copy()

    def slopes(field: int, nudge: float, where: np.ndarray | bool) -> np.ndarray:
        kept = table[:, field].copy()
        table[:, field] += nudge * where
        change = rates()[:, field] - usual[:, field]
        table[:, field] = kept
        return change / nudge

    for field, size in enumerate(np.maximum(-low, high)):
        if not size > 0:
            continue
        values, nudge = table[:, field], max(FAINT, min(PEAK * seed, LOUDEST)) * size
        growth = slopes(field, nudge, True)
        is_unstable = growth * time_left > FOLDS
        rests = is_unstable & (abs(usual[:, field]) < growth * nudge)
        if not comm.allreduce(rests.sum()):
            continue
        # Near a wall, a scheme of high order seems to grow too, but only by its neighbours' nudge.
        rests &= abs(slopes(field, nudge, is_unstable) - growth) < growth / 2
        level = _common_level(comm, values[rests], is_unstable.sum(), nudge)
        # Of several fields, only one that is absent grows by its own slope, whatever the others do.
        if level is not None and (level == 0 or len(low) == 1):
            folds = min(comm.allreduce(growth[rests].max(initial=0), op=max) * time_left, 50)
            away, whole = (field_norms(comm, part, 1)[0] for part in (values - level, values))
            noise = max(seed, ROUND_OFF * abs(level) / size) * math.exp(folds) / folds
            return Dormant(min(float(away / whole), 1.0), min(float(noise), 1.0))
    return None


def _common_level(comm: Comm, resting: np.ndarray, unstable: int, nudge: float) -> float | None:
    """A standing interface rests too, but on many levels, and its neighbours hold it."""
    sums = np.array([len(resting), (abs(resting) < 2 * nudge).sum(), unstable, resting.sum()])
    count, zeros, unstable, total = comm.allreduce(sums)
    if count <= max(FEW[0], FEW[1] * unstable):
        return None
    if 2 * zeros > count:
        return 0.0
    spread = comm.allreduce(abs(resting - total / count).max(initial=0), op=max)
    return total / count if spread < 2 * nudge else None
