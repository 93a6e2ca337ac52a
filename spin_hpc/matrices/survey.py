"""What a look at all rows tells: the solver's traits, where to sample, and a fingerprint.

All is collective.
"""

from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.matrices.equation import Equation
from spin_hpc.matrices.operator import Halo
from spin_hpc.matrices.saddle import Blocks
from spin_hpc.matrices.smoothing import Response, arnoldi
from spin_hpc.matrices.solvers import Traits
from spin_hpc.matrices.weights import Weighed
from spin_hpc.outputs import Outputs
from spin_hpc.runtime.layout import uniform_hash
from spin_hpc.runtime.parallel import Comm, together

DOMINANT = 0.15  # of the sum of a row's entries, for its diagonal; quadratic elements have 0.3
LOCAL = 0.25  # of the rows; a term that reaches fewer is sampled on its own
PENALTY = 1e-8  # of the run: a constraint that is met so fast is as good as exact
PARTS = ("number of unknowns", "mass", "linear", "loads", "terms", "outputs")


def traits(
    equation: Equation, halo: Halo, slopes: np.ndarray, weighed: Weighed, blocks: Blocks
) -> Traits:
    """`slopes` are the terms' in the initial state."""
    rows, comm, ones = equation.rows, halo.comm, np.ones(len(equation.reads))
    jacobian = equation.matrix(slopes + equation.aligned(rows.linear))
    diagonal, sums = jacobian.diagonal(), abs(jacobian) @ ones
    is_weak = (abs(diagonal) < DOMINANT * sums) | (rows.mass.diagonal() < 0)
    weak, entries = comm.allreduce(np.array([is_weak.sum(), rows.pattern.nnz]))
    is_dominant = weak <= 0.05 * halo.sizes[1]
    pattern = rows.pattern
    reach = np.minimum.reduceat(pattern.indices, pattern.indptr[:-1]) - equation.own
    separator = comm.allreduce(-reach.mean()) / comm.size**0.5
    stiffness, typical, has_groups = weighed.stiffness, weighed.typical, rows.units.shape[1] > 2
    # A constraint between unknowns is stiff for any step, and between groups a saddle point.
    if comm.allreduce(bool((weighed.is_algebraic & (sums > 1.01 * abs(diagonal))).any()), op=max):
        stiffness, typical, is_dominant = np.inf, np.inf, is_dominant and not has_groups
    is_definite = comm.allreduce(bool((rows.shares > 0).all()), op=min) and is_dominant
    is_symmetric = not has_groups and _is_symmetric(equation, halo) and is_definite
    sizes = int(entries), float(separator), stiffness, typical
    own = weighed.slopes[np.arange(halo.size), equation.labels[equation.own]]
    is_weak = ((abs(diagonal) < DOMINANT * own) | (rows.shares < 0)) & ~weighed.is_algebraic
    is_weak |= abs(rows.mass.diagonal()) < DOMINANT * (abs(rows.mass) @ ones)
    weak, bound = comm.allreduce(np.array([is_weak.sum(), blocks.bound.sum()]))
    is_saddle = has_groups and bound > 0 and weak <= 0.05 * halo.sizes[1]
    return Traits(*sizes, is_symmetric, bool(is_dominant), has_groups, bool(is_saddle), blocks)


def blocks(
    equation: Equation, weighed: Weighed, fields: dict[str, np.ndarray], comm: Comm
) -> Blocks:
    """A group is bound if none of its rows has a mass, and one of them reads another group."""
    labels, count = equation.labels[equation.own], weighed.slopes.shape[1]
    others = weighed.slopes * (labels[:, None] != np.arange(count))
    marks = np.column_stack([~weighed.is_algebraic, others.any(axis=1)])
    found = comm.allreduce(np.array([np.bincount(labels, one, count) for one in marks.T]))
    bound = ((found[0] == 0) & (found[1] > 0))[labels]
    sides = [
        "_".join(
            name for name, own in fields.items() if comm.allreduce(bool((own & side).any()), op=max)
        )
        for side in (~bound, bound)
    ]
    return Blocks(fields, bound, (sides[0], sides[1]) if sides[0] != sides[1] else ("0", "1"))


def exactly_bound(
    equation: Equation, halo: Halo, weighed: Weighed, bound: np.ndarray
) -> np.ndarray:
    """Marks the `bound` groups whose constraints have no penalty, or one that acts at once.

    A penalty's time is a constraint's own term, over its multiplier's effect on the other terms.
    """
    rows, labels = equation.rows, equation.labels[: halo.size]
    own = (entries := abs(rows.linear)) @ halo.extended(1.0 * bound)
    effects = entries @ halo.extended(np.where(weighed.is_algebraic, 0, own / abs(rows.shares)))
    is_slow = bound & (own > PENALTY * equation.inputs.clock.end * effects)
    is_slow &= ~np.isin(equation.own, equation.held)
    slow = halo.comm.allreduce(np.bincount(labels, is_slow, weighed.slopes.shape[1]))
    return bound & (slow == 0)[labels]


def _is_symmetric(equation: Equation, halo: Halo) -> bool:
    """Whether x·K y = y·K x for each part K of the Jacobian, whatever the terms' slopes."""
    rows, size = equation.rows, halo.size
    x, y = (uniform_hash(2 * equation.reads + shift) - 0.5 for shift in (0, 1))
    x[equation.held] = y[equation.held] = 0
    pairs = [(x[:size] * (m @ y), y[:size] * (m @ x)) for m in (rows.mass, rows.linear)]
    for term in rows.terms:
        for gather in term.gathers:
            slope = np.cos(1e3 * (gather @ uniform_hash(equation.reads)) / (_peak(gather, halo)))
            one, other = (term.scatter @ (slope * (gather @ z)) for z in (y, x))
            pairs.append((x[:size] * one, y[:size] * other))
    sums = np.array([[(one - other).sum(), one @ one] for one, other in pairs])
    gaps, squares = halo.comm.allreduce(sums).T
    return bool((abs(gaps) <= 1e-9 * np.sqrt(squares)).all())


def _peak(matrix: Any, halo: Halo) -> float:
    return halo.comm.allreduce(abs(matrix.data).max(initial=0), op=max) or 1.0


def salience(equation: Equation, comm: Comm) -> np.ndarray | None:
    """An equal share for each load, each set of prescribed values, and each term on few rows."""
    rows, inputs = equation.rows, equation.inputs
    group = np.append(np.arange(inputs.loads), inputs.loads + inputs.groups)
    entries = abs(rows.loads).tocoo()
    sizes = entries.data / abs(rows.shares[entries.row])
    kinds = 2 * group[entries.col] + (np.diff(rows.mass.indptr) == 0)[entries.row]
    totals = comm.allreduce(np.bincount(kinds, sizes, 2 * group.max(initial=0) + 2))
    scores = np.zeros(len(rows.shares))
    np.add.at(scores, entries.row, sizes / np.where(totals, totals, 1)[kinds])
    for term in rows.terms:
        sizes = abs(term.scatter) @ np.ones(term.scatter.shape[1]) / abs(rows.shares)
        count, total, unknowns = comm.allreduce(
            np.array([sizes.astype(bool).sum(), sizes.sum(), len(sizes)])
        )
        if 0 < count < LOCAL * unknowns:
            scores += sizes / total
    total = comm.allreduce(scores.sum())
    return scores / total if total else None


def fingerprint(
    equation: Equation, outputs: Outputs | None, feedthrough: np.ndarray | None, comm: Comm
) -> np.ndarray:
    """A number for each of `PARTS` that no partition changes beyond round-off."""
    rows, draws = equation.rows, uniform_hash(equation.reads)
    own, is_free = draws[equation.own], np.diff(rows.mass.indptr) > 0
    loads = abs(rows.loads) @ uniform_hash(np.arange(rows.loads.shape[1]))
    terms = sum(
        (
            abs(term.scatter) @ (abs(gather) @ draws)
            for term in rows.terms
            for gather in term.gathers
        ),
        0 * own,
    )
    parts = abs(rows.mass) @ draws, abs(rows.linear) @ draws * is_free, loads * is_free, terms
    seen = (abs(outputs.matrix) @ own[outputs.reads]).sum() if outputs else 0.0
    if feedthrough is not None:
        seen += feedthrough.ravel() @ uniform_hash(np.arange(feedthrough.size)) / comm.size
    return comm.allreduce(np.array([len(own), *(own @ part for part in parts), seen]))


def compare(found: np.ndarray, saved: np.ndarray, name: str) -> None:
    for part, new, old in zip(PARTS, found, saved):
        if abs(new - old) > 1e-10 * abs(old):
            raise InputError(f"{name} has changed its {part} since the checkpoint was written")


def response(equation: Equation, halo: Halo, state: np.ndarray, load: int) -> Response:
    """To one load, of the equation linearised at this state and with a diagonal mass."""
    rows, clock, slopes = equation.rows, equation.inputs.clock, np.zeros(equation.rows.pattern.nnz)
    values = halo.extended(state)
    with together(halo.comm), np.errstate(all="ignore"):
        equation.rates(values, clock.dt, slopes)
    jacobian = equation.matrix(slopes + equation.aligned(rows.linear))
    push = rows.loads[:, load].toarray().ravel() / rows.shares
    return arnoldi(
        lambda one: jacobian @ halo.extended(one) / rows.shares, push, halo.comm, clock.end
    )
