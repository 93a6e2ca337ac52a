"""How much the equation will amplify an error, judged from the samples. Pure NumPy.

Ahead of a Fisher-KPP front u is near 0, an unstable equilibrium. An error of 1e-8 there grows like
exp(σ t), although no norm shows it. It stops growing when the solution leaves the equilibrium: an
error at a point that moves at the speed v is a shift in time, and grows by σ / v at most.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from spin_hpc.rom.adaptive.project import ReducedOde
from spin_hpc.rom.dense import norm

# A basis spreads its errors over the mesh, while the full model's are in proportion to what is
# there. Beyond this growth exponent, on this share of the points, only the latter will do.
MOST_EXPONENT, FEW = 11.0, 0.01
# Diffusion and saturation take some of the growth. On Fisher-KPP this power of it meets the
# tolerance with the fewest solves.
REALISED = 0.8
MOST_TRANSIENT = 30.0  # of a nilpotent Jacobian
BRIEF = 0.01  # of the fastest time scale; with a step as long as that, a wave looks normal


@dataclass(frozen=True)
class Growth:
    typical: float = 1.0  # the rms factor, over the rest of the run, for an error like the last
    worst: float = 0.0  # the same for one that is spread evenly; 0 if a basis can afford it
    transient: float = 1.0  # the factor for a while, without any instability


def growth(
    ode: ReducedOde, state: np.ndarray, scales: np.ndarray, left: float, error: np.ndarray
) -> Growth:
    """At the `state` that `ode` was last linearised at, with this much time `left`.

    `scales` are the groups' sizes, and `error` has the coordinates of a typical error.
    """
    shares = ode.samples.fit**2  # the points that each sample stands for
    if not (scales.all() and (responses := ode.patch.responses())):
        return Growth()
    units = (scales / np.sqrt(ode.sizes))[ode.groups].reshape(-1, len(shares))
    rates, speeds = _rates_and_speeds(responses, ode.values(state), units, left)
    exponents = np.nan_to_num(np.minimum(rates * left, np.log(np.maximum(rates, 0) / speeds)))
    exponents = exponents.clip(1e-9, 50)
    factors = np.expm1(exponents) / exponents
    if np.average(exponents > MOST_EXPONENT, weights=shares) > FEW:
        return Growth(1.0, float(np.sqrt(np.average(factors**2, weights=shares))))
    rows, transient = ode.weights * (ode.modes @ error), transient_growth(ode)
    if not (largest := abs(rows).max()) > 0:
        return Growth(transient=transient)
    weights = np.square(rows / largest).reshape(units.shape).sum(axis=0)
    return Growth(float(np.average(factors**2, weights=weights)) ** (REALISED / 2), 0.0, transient)


def _rates_and_speeds(
    responses: tuple[np.ndarray, ...], values: np.ndarray, units: np.ndarray, left: float
) -> tuple[np.ndarray, np.ndarray]:
    """At each point: σ, the growth rate of a uniform disturbance; and the speed v, in `units`.

    A standing interface has f = 0 too. But there the neighbours differ, which shows in
    J u - σ u = D Δu and in J u² - 2 u J u + σ u² = 2 D |∇u|². Both count as speed.
    """
    fields = len(units)
    values, (rates, level, first, second) = values.reshape(fields, -1), responses
    level = np.nan_to_num(level.reshape(fields, fields, -1).T, posinf=0, neginf=0)  # [point, f, g]
    first, second = (
        one.reshape(fields, -1) - np.einsum("pfg,gp->fp", level, values**n)
        for n, one in ((1, first), (2, second))
    )
    spread = np.ptp(values / units, axis=1, keepdims=True)
    speeds = (
        abs(rates.reshape(fields, -1))
        + abs(first)
        + abs(second - 2 * values * first) / (np.maximum(spread, 1e-3) * units)
    )
    level = level * (units.T[:, None] / units.T[..., None])
    own = np.einsum("pff->pf", level)
    growing = (abs(level).sum(axis=2) - abs(own) + own).max(axis=1)  # Gershgorin's bound
    if fields > 1 and (some := growing * left > 0.5).any():
        growing[some] = np.linalg.eigvals(level[some]).real.max(axis=1)
    return growing, np.linalg.norm(speeds / units, axis=0)


def transient_growth(ode: ReducedOde) -> float:
    """By which an error can grow for a while, as a wave's displacement does into its velocity.

    That is the reduced Jacobian's departure from normality: |Kᵀ K| = |K²| for a normal K. The mass
    may be singular, so K = (M - h J)⁺ J, for a brief step h.
    """
    mass, slopes = (ode.weights[:, None] * rows for rows in (ode.mass, ode.slopes))
    if not 0 < (fastest := norm(slopes.ravel())) < np.inf:
        return 1.0
    step = mass - (BRIEF * norm(mass.ravel()) / fastest) * slopes
    small = lapack.dposv(step.T @ step, step.T @ slopes)[1]
    if not 0 < (size := norm(small.ravel())) < np.inf:
        return 1.0
    small = small / size
    ratio = norm((small.T @ small).ravel()) / max(norm((small @ small).ravel()), 1e-12)
    return min(ratio, MOST_TRANSIENT)
