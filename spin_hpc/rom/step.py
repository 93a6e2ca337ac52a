"""A reduced step that ends on the root that is continuous with the old state."""

import numpy as np

from spin_hpc.errors import ProblemError, SolveError
from spin_hpc.fom.continuation import follow
from spin_hpc.rom.lspg import lspg, norm
from spin_hpc.rom.sampled import SampledResidual

ATTEMPTS = 60
EXPECTED = 0.5  # of the step; a root that is this near its guess brings no news


def reduced_step(
    residual: SampledResidual,
    previous: np.ndarray,
    guess: np.ndarray,
    time: float,
    dt: float,
    tolerance: float = 0.0,
    old: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The new coordinates, and the residual that they leave.

    If the guess fails, or leads to a root in doubt, the step is followed from the old state. A
    formula whose `previous` is not its `old` state can shorten its step instead, and just fails.
    """
    origin = reached = previous if old is None else old
    left, cause = np.zeros(0), ""

    def attempt(fraction: float, start: np.ndarray | None = None) -> bool:
        nonlocal reached, left, cause
        residual.begin_step(previous + (1 - fraction) * (reached - previous), time, fraction * dt)
        try:
            root, rows = lspg(residual, reached if start is None else start, tolerance)
        except (SolveError, ProblemError) as error:
            cause = str(error)
            return False
        if is_in_doubt(residual, (root, reached, origin), start, time, fraction * dt):
            cause = "the reduced step has no root that is continuous with the old state"
            return False
        reached, left = root, rows
        return True

    if attempt(1.0, guess):
        return reached, left
    if old is not None:
        raise SolveError(cause)
    # An exception at the old state is no trial's either.
    if blamed := residual.patch.blame(previous, time):
        raise SolveError(blamed)
    if not follow(attempt, ATTEMPTS):
        raise SolveError(cause)
    return reached, left


def is_in_doubt(
    residual: SampledResidual,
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
    return residual.patch.is_in_doubt(path, time, dt, is_expected)
