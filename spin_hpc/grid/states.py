"""Users' states and snapshots, from an array, .npy, HDF5, an earlier result or text.

Nothing is unpickled or evaluated. Binary files are read a box at a time.
"""

from __future__ import annotations

import math
import os
import stat
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import h5py
import numpy as np

from spin_hpc.description import FULL_MODELS
from spin_hpc.errors import InputError
from spin_hpc.formats.paths import naming, split_source
from spin_hpc.formats.result import Result, state_reader
from spin_hpc.formats.store import is_hdf5, kind_of
from spin_hpc.grid import tables
from spin_hpc.grid.geometry import Geometry
from spin_hpc.grid.tables import Read
from spin_hpc.readers.dialects import text_of
from spin_hpc.runtime.layout import Box, Layout
from spin_hpc.runtime.parallel import on_root

MOST_SNAPSHOTS = 1000
FROM_A_TRAJECTORY = 64  # snapshots, evenly spaced


class StateFile:
    """`count` states. The ranks that do not read hold an empty one."""

    layout: Any

    def __init__(self, title: str = "", states: Sequence[Read] = ()) -> None:
        self.title, self._states, self.count = title, states, len(states)
        self.resources = ExitStack()

    def __enter__(self) -> StateFile:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.resources.close()

    def fill(self, number: int, values: np.ndarray) -> None:
        """Collective."""

        def read(box: Box) -> np.ndarray:
            with naming(self.title):
                values = np.asarray(self._states[number](box), dtype=float)
                if not np.isfinite(values).all():
                    where = np.argwhere(~np.isfinite(values))[0][:-1] + [part.start for part in box]
                    raise InputError(f"it holds NaN or infinity, first at index {where.tolist()}")
                return values

        self.layout.scatter(read, values)


def shared_states(
    source: Any, geometry: Geometry, fields: Sequence[str], layout: Layout, many: bool, title: str
) -> StateFile:
    """From a file, or an array with this title, which rank 0 reads. Collective."""
    opened = [StateFile()]

    def open_on_root() -> int:
        if isinstance(source, str | os.PathLike):
            opened[0] = open_states(source, geometry, fields, many)
        else:
            opened[0] = array_states(source, geometry, fields, many, title)
        return opened[0].count

    count = on_root(layout.comm, open_on_root)
    opened[0].count, opened[0].layout = count, layout
    return opened[0]


def array_states(
    array: Any, geometry: Geometry, fields: Sequence[str], many: bool, title: str
) -> StateFile:
    with naming(title):
        if isinstance(array, dict) and set(array) == set(fields):
            array = np.stack([array[name] for name in fields], axis=-1)
        return StateFile(title, _states_in(np.asarray(array), geometry, many))


def open_states(source: Any, geometry: Geometry, fields: Sequence[str], many: bool) -> StateFile:
    path, part = split_source(source)
    with naming(path), ExitStack() as stack:
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise InputError("it is not a regular file")
        with open(path, "rb") as file:
            magic = file.read(8)
        if magic.startswith(np.lib.format.MAGIC_PREFIX):
            states = _states_in(_map_npy(path), geometry, many)
        elif magic.startswith(b"PK\x03\x04"):
            raise InputError("it is a zip archive (.npz, .xlsx): save one .npy array or a .csv")
        elif not is_hdf5(path):
            states = _from_text(path, geometry, fields, many)
        elif (kind := kind_of(path)) == "checkpoint":
            raise InputError("it is a checkpoint, which --restart continues")
        elif kind:
            states = _from_result(stack.enter_context(Result(path)), part, geometry, fields, many)
        else:
            states = _from_hdf5(_open_hdf5(path, stack), part, geometry, fields, many)
        opened = StateFile(path, states)
        opened.resources = stack.pop_all()
        return opened


def _map_npy(path: str) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # a damaged header fails in many ways
        if "object" in str(error).lower():
            raise InputError("it holds Python objects, which are never unpickled") from None
        raise InputError("it is a truncated or damaged .npy file") from None


def _open_hdf5(path: str, stack: ExitStack) -> Any:
    """HDF5 refuses a file that is locked, or that this process has open with other flags."""
    for options in ({}, {"locking": False}):
        with suppress(OSError, ValueError):
            return stack.enter_context(h5py.File(path, "r", **options))
    try:  # the last choice, as it cannot follow links into other files
        return stack.enter_context(h5py.File(stack.enter_context(open(path, "rb")), "r"))
    except OSError as error:
        raise InputError(f"it is truncated, damaged or still being written ({error})") from None


def _from_text(path: str, geometry: Geometry, fields: Sequence[str], many: bool) -> list[Read]:
    data = text_of(path)
    if many:
        matrix = tables.read_matrix(data, geometry.points * geometry.fields)
        return _states_in(matrix, geometry, many)
    return [tables.read_state(data, geometry, fields)]


def _from_result(
    result: Result, part: str, geometry: Geometry, fields: Sequence[str], many: bool
) -> list[Read]:
    if (len(result.axes), len(result.fields)) != (geometry.dim, len(fields)):
        raise InputError(
            f"it has {len(result.axes)} axes and {len(result.fields)} field(s), "
            f"but this problem has {geometry.dim} and {len(fields)}"
        )
    model, _, step = part.partition(":")
    if not model:  # the furthest state, or the most states, of the best model that has them
        best = [
            name for name in (*FULL_MODELS, "spin", "baseline", "static") if name in result.models
        ]
        held = {name: result.steps(name) for name in best}
        model = max(best, key=lambda m: min(len(held[m]), 3) if many else max(held[m], default=-1))
    if step and not step.isdecimal():
        raise InputError(f"{step!r} is not a step number")
    steps = [int(step)] if step else result.steps(model)[0 if many else -1 :]
    if not steps:
        raise InputError(f"it holds no state of {model}")
    chosen = np.unique(np.linspace(0, len(steps) - 1, FROM_A_TRAJECTORY).round().astype(int))
    readers = (state_reader(result, model, steps[at]) for at in chosen)
    return [tables.resampled(read, result.axes, geometry) for read in readers]


def _from_hdf5(
    file: Any, part: str, geometry: Geometry, fields: Sequence[str], many: bool
) -> list[Read]:
    if part and part not in file:
        raise InputError(f"it has no dataset {part!r}")
    node = file[part or "/"]
    if isinstance(node, h5py.Dataset):
        return _states_in(node, geometry, many)
    if all(isinstance(node.get(name), h5py.Dataset) for name in fields):
        each = [_states_in(node[name], geometry, many, fields=1) for name in fields]
        if len(set(map(len, each))) > 1:
            raise InputError("its fields have different numbers of snapshots")
        return [_joined(parts) for parts in zip(*each)]
    found: list[str] = []
    node.visititems(
        lambda name, item: found.append(name) if isinstance(item, h5py.Dataset) else None
    )
    found = [name for name in found if name not in ("x", "y", "z", "t")] or found
    if len(found) != 1:
        raise InputError(f"it has the datasets {found[:10]}: name one, as in FILE:DATASET")
    return _states_in(node[found[0]], geometry, many)


def _joined(parts: Sequence[Read]) -> Read:
    return lambda box: np.concatenate([read(box) for read in parts], axis=-1)


def _states_in(array: Any, geometry: Geometry, many: bool, fields: int | None = None) -> list[Read]:
    """The states in an array: one, or with `many` a first or last axis of them."""
    if array.dtype.kind not in "fiub":
        raise InputError(f"it holds {array.dtype}, not real numbers")
    if getattr(array, "is_virtual", False) and array.file.driver == "fileobj":
        raise InputError("its virtual dataset cannot be read while another program has it open")
    shape, fields = array.shape or (), fields or geometry.fields
    axes = [axis for axis, n in enumerate(shape) if n != 1]
    trials = [(None, axes)] + [(axes[0], axes[1:]), (axes[-1], axes[:-1])] * many if axes else []
    for counted, rest in trials:
        if found := _order([shape[axis] for axis in rest], geometry, fields):
            count = 1 if counted is None else shape[counted]
            if not 0 < count <= MOST_SNAPSHOTS:
                raise InputError(f"it holds {count} snapshots; 1 to {MOST_SNAPSHOTS} are read")
            return [_state(array, {counted: n}, rest, found, fields) for n in range(count)]
    wanted = ["snapshots"] * many + [*geometry.shape[::-1]] + [fields] * (fields > 1)
    order = ", in the order [z, y, x, field]" * (len(wanted) > 1 + many)
    raise InputError(
        f"it has shape {shape}, but the grid needs ({', '.join(map(str, wanted))}){order}"
    )


Order = tuple[Callable[[Box], Sequence[slice]], bool]  # a box's slices; whether fields lead


def _order(shape: list[int], geometry: Geometry, fields: int) -> Order | None:
    grid, extra = list(geometry.shape[::-1]), [fields] * (fields > 1)
    every = [slice(None)] * len(extra)

    def run(box: Box, width: int = 1) -> slice:  # boxes are consecutive in the natural order
        first = int(np.ravel_multi_index([part.start for part in box], grid))
        return slice(first * width, (first + math.prod(p.stop - p.start for p in box)) * width)

    known: list[tuple[list[int], Order]] = [
        (grid + extra, (lambda box: [*box, *every], False)),
        ([geometry.points, *extra], (lambda box: [run(box), *every], False)),
        ([geometry.points * fields], (lambda box: [run(box, fields)], False)),
        (extra + grid, (lambda box: [*every, *box], True)),
        ([*extra, geometry.points], (lambda box: [*every, run(box)], True)),
    ]
    return next((order for expected, order in known if shape == expected), None)


def _state(array: Any, fixed: dict, axes: list[int], order: Order, fields: int) -> Read:
    def read(box: Box) -> np.ndarray:
        chosen = fixed | dict(zip(axes, order[0](box)))
        values = np.asarray(array[tuple(chosen.get(axis, 0) for axis in range(len(array.shape)))])
        values = np.moveaxis(values, 0, -1) if order[1] else values
        return values.reshape(*(part.stop - part.start for part in box), fields)

    return read
