"""What each row's defect counts for: its share of the mass, and the unit that it has. Collective.

Slopes between two groups have the ratio of their units, so only those within a group are rates.
"""

from dataclasses import dataclass

import numpy as np

from spin_hpc.matrices.assembly import scaled
from spin_hpc.matrices.equation import Equation
from spin_hpc.runtime.parallel import Comm

RELAXED = 50.0  # times in the horizon: a constraint seems to act at least so fast
INSTANT = 1e10  # times in the horizon, from which on a row may be a constraint in disguise
MASSLESS, PENALTY = 1e-12, 1e6  # of its group's largest mass; of its usual rate
# A constraint is measured in the unit of its own unknown, unless another term is so much larger.
OVERSHADOWED = 1e4


@dataclass(frozen=True)
class Weighed:
    is_algebraic: np.ndarray  # of each row: it has no mass, or none that counts
    stiffness: float  # the fastest rate of any other row
    typical: float
    slopes: np.ndarray  # [row, group]: the sums of |∂f/∂u|
    terms: np.ndarray  # [a, b]: the most that a constraint on the group a adds up of the group b

    def levels(self, counts: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """As `System.levels`, for groups of so many unknowns."""
        return np.maximum(norms, np.sqrt(counts) * (self.terms @ (norms / np.sqrt(counts))))


def weigh_rows(
    equation: Equation, slopes: np.ndarray, count: int, end: float, comm: Comm
) -> Weighed:
    """Fill in the rows' `shares` and `units`. `slopes` are the terms', for `count` groups.

    A constraint weighs as much as the stiffest row. Else a reduced model would bend it to relieve
    its neighbours, through the mass, and be unstable. `drives[a, b]` is the rate that a unit of the
    group b gives the group a, over that row's: a constraint's unknown counts by that effect too.
    """
    rows, jacobian = equation.rows, equation.matrix(slopes + equation.aligned(equation.rows.linear))
    each, own = np.arange(len(rows.shares)), equation.labels[equation.own]
    members = 1.0 * (equation.labels[:, None] == np.arange(count))
    masses, sums = abs(rows.mass) @ members, abs(jacobian) @ members
    home = np.where(masses[each, own] > 0, own, masses.argmax(axis=1))
    mass, diagonal = masses[each, home], rows.mass.diagonal()
    shares = np.where(abs(diagonal) > 1e-3 * mass, diagonal, mass)
    with np.errstate(all="ignore"):
        rates = sums[each, home] / abs(shares)
        logs = np.nan_to_num(np.log(rates), posinf=0, neginf=0)
        totals = comm.allreduce(np.array([np.bincount(own, w, count) for w in (logs, logs != 0)]))
        usual = np.exp(totals[0] / totals[1].clip(1))
        is_fast = rates * end > INSTANT
        is_light = (masses <= MASSLESS * largest(masses, own, comm)[own]).all(axis=1)
        is_massless = (mass == 0) | (is_fast & is_light)
        excess = (-2 * jacobian.diagonal() - sums[each, own]) / shares
        is_algebraic = is_massless | (is_fast & (excess > PENALTY * usual[own]))
        between = largest(np.where(is_algebraic[:, None], 0, (sums.T / abs(shares)).T), home, comm)
    stiffness = float(np.sqrt(between * between.T).max())
    roots = comm.allreduce(np.array([np.sqrt(rates[~is_algebraic]).sum(), len(rates)]))
    rows.shares, rows.units = (
        shares,
        np.pad(masses / np.where(mass, mass, 1)[:, None], [(0, 0), (0, count)]),
    )
    fastest = max(stiffness, RELAXED / end)
    equation.drives = between / fastest
    sizes = np.where(is_algebraic & (sums[each, own] > 0), sums[each, own], np.inf)
    terms = largest(sums / sizes[:, None], own, comm)
    if is_algebraic.any():
        rows.mass, some = scaled(rows.mass, ~is_massless), sums[is_algebraic]
        first, is_own = some[np.arange(len(some)), own[is_algebraic]], members[each[is_algebraic]]
        size = np.where(first, first, some.max(axis=1)).clip(1e-300)
        weights = np.where(first, 1 / OVERSHADOWED, 1)[:, None] * (1 - is_own)
        signs = np.where(jacobian.diagonal()[is_algebraic] > 0, -1, 1)
        rows.shares[is_algebraic] = signs * size / fastest
        rows.units[is_algebraic] = np.hstack([weights * some, is_own * some]) / size[:, None]
    return Weighed(is_algebraic, stiffness, float(roots[0] / roots[1]) ** 2, sums, terms)


def largest(table: np.ndarray, labels: np.ndarray, comm: Comm) -> np.ndarray:
    """[group, column]: over the rows of each group."""
    found = [table[labels == group].max(axis=0, initial=0) for group in range(table.shape[1])]
    return comm.allreduce(np.array(found), op=np.maximum)
