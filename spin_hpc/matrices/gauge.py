"""A group whose constant no equation sets, as the pressure's within closed walls. Collective."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spin_hpc.matrices.equation import Rows
from spin_hpc.matrices.inputs import Inputs
from spin_hpc.runtime.layout import uniform_hash
from spin_hpc.runtime.parallel import Comm, warn

ZERO = 1e-9  # of the largest sum of terms
FAINTEST = 1e-12  # `_penalty`; in a driven cavity, the constant is off by about 1e-16 over that


def fix_constants(
    rows: Rows,
    reads: np.ndarray,
    labels: np.ndarray,
    inputs: Inputs,
    title: Callable[[int], str],
    comm: Comm,
) -> None:
    """Such a group gets 0 at its first unknown, whose own row is the sum of the others.

    That holds only for inputs that balance, as the flows in and out do, so they are watched.
    """
    is_held, size = np.isin(reads, inputs.held), rows.mass.shape[0]
    has_mass, draws = np.diff(rows.mass.indptr) > 0, (0.5 + uniform_hash(reads)) * ~is_held
    for group in range(comm.allreduce(labels.max(initial=0), op=max) + 1):
        marks = 1.0 * (labels == group)
        is_own = marks[:size] > 0
        if comm.allreduce(bool((has_mass | is_held[:size])[is_own].any()), op=max):
            continue
        is_other = ~is_held[:size] & ~is_own
        is_felt = any(
            _is_felt(matrix, some, marks)
            for matrix, some in (
                (rows.linear, is_other),
                (rows.mass, ~is_held[:size]),
                *((one, slice(None)) for term in rows.terms for one in term.gathers),
            )
        ) or any(term.scatter[is_own].nnz for term in rows.terms)
        own = rows.linear[is_own]
        if not comm.allreduce(bool((abs(rows.linear) @ marks)[~is_own].any()), op=max):
            continue  # nothing but the constant itself could be wanted of it
        if comm.allreduce(is_felt, op=max) or not _cancel(own, draws * (1 - marks), comm):
            continue
        if comm.allreduce(_is_felt(rows.linear, is_own, marks), op=max):
            if _penalty(rows, marks, is_own, is_other, inputs.clock.end, comm) < FAINTEST:
                text = f"the penalty on {title(group)} is so small that round-off sets its constant"
                warn(comm, f"{text}: leave the penalty out, or use only differences of that field")
            continue
        if not _cancel(own, draws * marks, comm):
            continue
        sums = np.zeros((2, inputs.loads + len(inputs.held)))
        places = inputs.loads + np.searchsorted(inputs.held, reads[is_held])
        for row, form in zip(sums, (lambda one: one, abs)):
            row[: inputs.loads] = np.ones(own.shape[0]) @ form(rows.loads[is_own])
            row[places] = (np.ones(own.shape[0]) @ form(own))[is_held]
        first = comm.allreduce(int(reads[:size][is_own].min(initial=2**62)), op=min)
        inputs.pin(first, comm.allreduce(sums), title(group))
        is_held = np.isin(reads, inputs.held)


def _is_felt(matrix: Any, rows: Any, marks: np.ndarray) -> bool:
    """Whether these rows change with a constant in the marked unknowns."""
    sizes = (abs(matrix) @ marks)[rows]
    return bool((abs(matrix @ marks)[rows] > ZERO * sizes.max(initial=0)).any())


def _cancel(rows: Any, values: np.ndarray, comm: Comm) -> bool:
    """Whether the rows of all ranks sum to zero at these values, which are not negative."""
    total, terms = comm.allreduce(
        np.array([(rows @ values).sum(), (abs(rows) @ values).max(initial=0)])
    )
    return bool(abs(total) <= ZERO * terms)


def _penalty(
    rows: Rows, marks: np.ndarray, is_own: np.ndarray, is_other: np.ndarray, end: float, comm: Comm
) -> float:
    """The size of the group's own block, over that of its Schur complement."""
    entries = abs(rows.linear) + abs(rows.mass) / end
    blocks = [
        (entries @ columns)[some].max(initial=0)
        for some in (is_own, is_other)
        for columns in (marks, 1 - marks)
    ]
    own, constraint, force, rest = comm.allreduce(np.array(blocks), op=np.maximum)
    return own * rest / (constraint * force) if constraint * force else np.inf
