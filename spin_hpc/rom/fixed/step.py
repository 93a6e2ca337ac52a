"""A reduced step that ends on the root that is continuous with the old state."""

import numpy as np

from spin_hpc.errors import ProblemError, SolveError
from spin_hpc.fom.continuation import follow
from spin_hpc.rom.fixed.lspg import lspg
from spin_hpc.rom.fixed.sampled import SampledResidual
from spin_hpc.rom.roots import is_in_doubt

ATTEMPTS = 60


def reduced_step(
    residual: SampledResidual,
    previous: np.ndarray,
    guess: np.ndarray,
    time: float,
    dt: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The new coordinates, and the residual that they leave.

    If the guess fails, or leads to a root in doubt, the step is followed from the old state.
    """
    reached = previous
    left, cause = np.zeros(0), ""

    def attempt(fraction: float, start: np.ndarray | None = None) -> bool:
        nonlocal reached, left, cause
        residual.begin_step(previous + (1 - fraction) * (reached - previous), time, fraction * dt)
        try:
            root, rows = lspg(residual, reached if start is None else start)
        except (SolveError, ProblemError) as error:
            cause = str(error)
            return False
        if is_in_doubt(residual.patch, (root, reached, previous), start, time, fraction * dt):
            cause = "the reduced step has no root that is continuous with the old state"
            return False
        reached, left = root, rows
        return True

    if attempt(1.0, guess):
        return reached, left
    # An exception at the old state is no trial's either.
    if blamed := residual.patch.blame(previous, time):
        raise SolveError(blamed)
    if not follow(attempt, ATTEMPTS):
        raise SolveError(cause)
    return reached, left
