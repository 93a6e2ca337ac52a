"""A run's first state. An earlier result only offers modes, so any on this grid will do."""

import os
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.formats.paths import naming
from spin_hpc.formats.result import Result, combination
from spin_hpc.formats.trajectory import learnt
from spin_hpc.rom.adaptive.control import Credit
from spin_hpc.rom.adaptive.estimate import Estimate
from spin_hpc.rom.adaptive.learn import ROUND_OFF
from spin_hpc.rom.adaptive.prices import is_large, pays_to_read
from spin_hpc.rom.adaptive.sizes import Sizes
from spin_hpc.rom.adaptive.space import FIRST_REACH, Space
from spin_hpc.rom.adaptive.state import Position, State
from spin_hpc.rom.dense import norm, padded
from spin_hpc.rom.model import Counts
from spin_hpc.runtime.parallel import on_root
from spin_hpc.system import System

BATCH = 8  # stored vectors that are added in at a time


def first_state(space: Space, credit: Credit) -> State:
    clock, none = space.system.clock, np.zeros(0)
    reach = space.system.first_step(min(FIRST_REACH * clock.end, clock.sight))
    reach = clock.dt if space.is_euler else reach
    return State(
        Position(0.0, none, none, reach, 0.0, reach),
        Estimate(none, none),
        Sizes.at_start(space.norms(space.origin)),
        credit,
        Counts(),
        factor=np.zeros((0, 0)),
        spots=np.zeros(0, dtype=np.int64),
        held=none,
    )


def with_modes(state: State, factor: np.ndarray) -> State:
    """A first state, for a basis that has modes with this factor of their covariance."""
    none = np.zeros(len(factor))
    position = replace(state.position, state=none, rate=none)
    return replace(
        state, position=position, estimate=replace(state.estimate, carried=none), factor=factor
    )


def warm_start(space: Space, state: State) -> State:
    """With the leading modes of the earlier trajectory, and their covariance. Collective."""
    basis, path = space.basis, os.fspath(space.method.basis)
    basis.reserve(space.columns(state))
    most = min(space.most_modes(0), len(basis.columns)) - 2
    is_useful = pays_to_read(space.system) and not state.credit.wait  # as for explicit steps
    columns = basis.columns[: most * is_useful]
    basis.width = _read(space.system, path, columns, basis.blocks)
    sizes = np.array([space.norms(column) for column in columns[: basis.width]])
    if not np.isfinite(sizes).all():
        raise InputError(f"cannot use {path}: it holds NaN or infinity")
    # States count relative to their change. The first column is mostly their mean, the second that.
    if basis.width and not (space.projection or space.quadratic):  # those weigh fields themselves
        changes = space.with_floors(np.linalg.norm(sizes[1:], axis=0), sizes[0])
        space.scaling.set_units(space.scaling.units_for(changes))
    factor = np.zeros((0, 0))
    for _ in basis.release():
        factor = take_in(space, factor)
    change = norm(factor[:, 1:].ravel()) or norm(factor.ravel()) or 1
    return with_modes(state, space.system.comm.bcast(factor / change))


def take_in(space: Space, factor: np.ndarray) -> np.ndarray:
    """The first free column becomes a mode, unless it is nothing new, and joins the covariance."""
    basis = space.basis
    space.scaling.to_scaled(basis.columns[basis.width])
    found = space.system.comm.bcast(basis.take())
    kept = np.eye(len(found))[:, : len(found) - (found[-1] <= ROUND_OFF * norm(found))]
    basis.turn(kept)
    return kept.T @ np.column_stack([padded(factor), found])


def _read(system: System, path: str, columns: np.ndarray, blocks: list[slice]) -> int:
    """Fill the first columns with vectors that have the trajectory's covariance. How many."""
    layout, opened = system.layout, list[Any]()
    with ExitStack() as stack:

        def open_on_root() -> tuple[str, np.ndarray]:
            with naming(path):
                opened.append(result := stack.enter_context(Result(path)))
                theirs = _size([len(axis) for axis in result.axes], result._width)
                if theirs != (ours := _size(layout.shape[::-1], layout.fields)):
                    raise InputError(
                        f"a basis must come from the same grid, but it has {theirs}, "
                        f"and this problem {ours}"
                    )
                report = result.summary["models"].get("spin", {})
                # If the full model took most of that run, it will of this one.
                is_full = report.get("full_steps", 0) > report.get("fom_solves", 0) / 2
                return learnt(result, 0 if is_full and is_large(system) else len(columns))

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
