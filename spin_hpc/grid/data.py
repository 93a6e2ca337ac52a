"""Fixed fields on the grid, which the equation reads as it reads the others. All is collective."""

import copy
import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from spin_hpc.equations.callbacks import as_values, call
from spin_hpc.errors import InputError, finite_number
from spin_hpc.grid.partition import Partition
from spin_hpc.grid.states import shared_states
from spin_hpc.runtime.layout import Layout
from spin_hpc.runtime.parallel import together


def read_data(name: str, source: Any, grid: Partition) -> np.ndarray:
    """This rank's values, from a number, a function of x, an array or a file."""
    values = np.empty(grid.block_shape)
    if callable(source):
        with together(grid.comm), np.errstate(all="ignore"):
            for box in grid.blocks():
                x = grid.positions(box)
                values[box] = as_values(source, call(source, x), x[0].shape, finite=True)
    elif np.ndim(source) == 0 and not isinstance(source, str | os.PathLike):
        values[:] = finite_number(f"the data {name}", source)
    else:
        single = copy.copy(grid.geometry)
        single.fields, single.array_shape = 1, (*grid.shape, 1)
        layout = Layout(grid.comm, grid.shape, grid.box, 1)
        try:
            with shared_states(source, single, [name], layout, False, "the array") as states:
                states.fill(0, values)
        except InputError as error:
            raise InputError(f"the data {name}: {error}") from None
    return values


def with_ghosts(values: np.ndarray, grid: Partition) -> np.ndarray:
    """Beyond a wall it goes on along the smaller of its last two slopes, so a jump does not."""
    geometry, width = grid.geometry, grid.geometry.width
    own = tuple(slice(width, -width) for _ in grid.shape)
    with ExitStack() as stack:
        exchange = _exchange(grid, stack)
        padded = exchange(values)
        inside = padded.copy()
        for axis, end in np.ndindex(geometry.dim, 2):
            if geometry.periodic[axis]:
                continue
            along, outward = geometry.dim - 1 - axis, 2 * end - 1
            rises = exchange((inside - np.roll(inside, outward, along))[own])
            if (grid.stop[axis] == geometry.shape[axis]) if end else (grid.start[axis] == 0):
                table, rises = np.moveaxis(padded, along, 0), np.moveaxis(rises, along, 0)
                edge = len(table) - 1 - width if end else width
                rise = np.median([rises[edge], rises[edge - outward], 0 * table[edge]], axis=0)
                for cells in range(1, width + 1):
                    table[edge + cells * outward] = table[edge] + cells * rise
    padded.flags.writeable = False
    return padded


def _exchange(grid: Partition, stack: ExitStack) -> Callable[[np.ndarray], np.ndarray]:
    dm = grid.dm.duplicate(dof=1)
    owned, local = dm.createGlobalVec(), dm.createLocalVec()
    for thing in (dm, owned, local):
        stack.callback(thing.destroy)

    def exchange(values: np.ndarray) -> np.ndarray:
        owned.array[:] = values.ravel()
        dm.globalToLocal(owned, local)
        return local.array_r.reshape([n + 2 * grid.geometry.width for n in values.shape]).copy()

    return exchange
