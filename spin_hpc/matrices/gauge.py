"""A group whose constant no equation sets, as the pressure's within closed walls. Collective."""

from collections.abc import Callable

import numpy as np

from spin_hpc.matrices.equation import Rows
from spin_hpc.matrices.inputs import Inputs
from spin_hpc.runtime.layout import uniform_hash
from spin_hpc.runtime.parallel import Comm

ZERO = 1e-9  # of the largest sum of terms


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
        is_felt = any(
            (abs(matrix @ marks) > ZERO * (abs(matrix) @ marks)[some].max(initial=0))[some].any()
            for matrix, some in (
                *((rows.linear, some) for some in (is_own, ~is_held[:size] & ~is_own)),
                (rows.mass, ~is_held[:size]),
                *((one, slice(None)) for term in rows.terms for one in term.gathers),
            )
        ) or any(term.scatter[is_own].nnz for term in rows.terms)
        own = rows.linear[is_own]
        if not comm.allreduce(bool((abs(rows.linear) @ marks)[~is_own].any()), op=max):
            continue  # nothing but the constant itself could be wanted of it
        total, terms = comm.allreduce(
            np.array([(own @ draws).sum(), (abs(own) @ draws).max(initial=0)])
        )
        if comm.allreduce(is_felt, op=max) or abs(total) > ZERO * terms:
            continue
        sums = np.zeros((2, inputs.loads + len(inputs.held)))
        places = inputs.loads + np.searchsorted(inputs.held, reads[is_held])
        for row, form in zip(sums, (lambda one: one, abs)):
            row[: inputs.loads] = np.ones(own.shape[0]) @ form(rows.loads[is_own])
            row[places] = (np.ones(own.shape[0]) @ form(own))[is_held]
        first = comm.allreduce(int(reads[:size][is_own].min(initial=2**62)), op=min)
        inputs.pin(first, comm.allreduce(sums), title(group))
        is_held = np.isin(reads, inputs.held)
