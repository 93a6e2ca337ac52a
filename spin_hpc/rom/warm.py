"""A first basis from an earlier result. It only offers modes, so any on this grid will do."""

import os
from contextlib import ExitStack
from typing import Any

import numpy as np

from spin_hpc.errors import InputError, closing_on_failure
from spin_hpc.rom.ansatz import Ansatz
from spin_hpc.rom.isvd import leading_modes
from spin_hpc.rom.lspg import norm
from spin_hpc.rom.method import Method
from spin_hpc.rom.training import Trained, capacity, new_basis
from spin_hpc.runtime.parallel import field_norms, on_root
from spin_hpc.storage.paths import naming
from spin_hpc.storage.result import Result, combination
from spin_hpc.storage.trajectory import learnt
from spin_hpc.system import System

HEAVY = 1e3  # the weight of the initial state, which must lie in the basis
BATCH = 8  # stored vectors that are added in at a time


def warm_start(system: System, method: Method, ansatz: Ansatz) -> Trained:
    """The POD of the initial state and the earlier trajectory. Collective."""
    basis = new_basis(system, method, capacity(system, method))
    with closing_on_failure(basis):
        ansatz.observe(system.initial.array_r)
        ansatz.renew(slack=1)
        first, columns = basis.columns[0], basis.columns[1:]
        ansatz.to_reduced(system.initial.array_r, first)
        columns = columns[: _read(system, os.fspath(method.basis), columns, basis.blocks)]
        for column in columns:
            ansatz.to_scaled(column)
        basis.width = 1 + len(columns)
        whole, *sizes = (field_norms(system.comm, one, 1)[0] for one in (first, *columns))
        if not np.isfinite(sizes).all():
            raise InputError(f"cannot use {os.fspath(method.basis)}: it holds NaN or infinity")
        columns *= (whole or 1) / (max(sizes, default=0) or 1) / HEAVY
        coordinates = basis.pod(method.rank - 1)[1]
        coordinates[:, 1:] *= HEAVY
        turn, values = system.comm.bcast(leading_modes(coordinates, method.rank))
        basis.rotate(turn)
        initial = coordinates[:, 0] @ turn * bool(whole)  # or round-off would be all of it
        basis.combine(initial, rest := basis.columns[basis.width])
        ansatz.to_reduced(system.initial.array_r, exact := np.empty(len(rest)))
        lost = norm(field_norms(system.comm, rest - exact, 1))
    return Trained(basis, np.diag(values), initial, lost)


def _read(system: System, path: str, columns: np.ndarray, blocks: list[slice]) -> int:
    """Fill the first columns with vectors that have the trajectory's covariance. How many."""
    layout, opened = system.layout, list[Any]()
    with ExitStack() as stack:

        def open_on_root() -> tuple[str, np.ndarray]:
            with naming(path):
                opened.append(result := stack.enter_context(Result(path)))
                theirs = _size([len(axis) for axis in result.axes], len(result.fields))
                if theirs != (ours := _size(layout.shape[::-1], layout.fields)):
                    raise InputError(
                        f"a basis must come from the same grid, but it has {theirs}, "
                        f"and this problem {ours}"
                    )
                return learnt(result, len(columns))

        model, weights = on_root(system.comm, open_on_root)
        used, batch = np.flatnonzero(weights.any(axis=0)), np.empty((BATCH, columns.shape[1]))
        for first in range(0, len(used), BATCH):
            numbers = used[first : first + BATCH]
            for number, values in zip(numbers, batch):
                readers = [combination(one, model, {number: 1.0}, False) for one in opened]
                layout.scatter(lambda box, readers=readers: readers[0](box), values)  # type: ignore[misc]
            for rows in blocks:
                columns[: len(weights), rows] += weights[:, numbers] @ batch[: len(numbers), rows]
    return len(weights)


def _size(shape: Any, fields: int) -> str:
    return f"{'x'.join(map(str, shape))} points of {fields} field(s)"
