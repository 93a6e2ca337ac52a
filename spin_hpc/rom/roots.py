"""Whether a reduced backward-Euler step has found the root that is continuous with its start."""

import numpy as np

from spin_hpc.rom.dense import norm, row_norms
from spin_hpc.system import Patch

EXPECTED = 0.5  # of the step; a root that is this near its guess brings no news
EVERY = 8  # of the steps that bring none, the patch judges one in so many


def is_in_doubt(
    patch: Patch,
    path: tuple[np.ndarray, ...],
    guess: np.ndarray | None,
    time: float,
    dt: float,
) -> bool:
    """The patch's judgement of (root, start, origin), with the news of how near the guess was."""
    root, _, origin = path
    is_expected = guess is not None and (
        (miss := norm(root - guess)) <= EXPECTED * norm(root - origin) or miss <= 1e-9 * norm(root)
    )
    return patch.is_in_doubt(path, time, dt, is_expected)


def first_in_doubt(
    patch: Patch, steps: np.ndarray, change: np.ndarray, times: np.ndarray, dt: float
) -> int:
    """Of [step, start or root] in a row, each guessed from the `change` before. Or their count."""
    changes = np.concatenate([change[None], steps[:, 1] - steps[:, 0]])
    misses, moves, sizes = map(row_norms, (np.diff(changes, axis=0), changes[1:], steps[:, 1]))
    is_expected, sure = misses <= np.maximum(EXPECTED * moves, 1e-9 * sizes), 0
    for at, usual in enumerate(is_expected.tolist()):
        if not usual or at + 1 - sure == EVERY or at + 1 == len(steps):
            if patch.is_in_doubt(
                (steps[at, 1], steps[at, 0], steps[sure, 0]), times[at], dt, usual
            ):
                return sure
            sure = at + 1
    return sure
