"""Fitting a table of numbers to the grid: which columns are coordinates, and which are fields."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.grid.geometry import Geometry
from spin_hpc.readers.dialects import only_fit
from spin_hpc.readers.text import Table
from spin_hpc.runtime.layout import AXES, Box

Read = Callable[[Box], np.ndarray]  # a box of one state, as [z, y, x, field]


def read_state(data: bytes, geometry: Geometry, fields: Sequence[str]) -> Read:
    """The one reading of the text that fits the grid."""
    wanted = [*AXES[: geometry.dim], *fields]
    return only_fit(data, lambda table: _fit(table, geometry, fields), wanted)


def read_matrix(data: bytes, size: int) -> np.ndarray:
    """A table with `size` rows or `size` columns."""

    def fit(table: Table) -> np.ndarray:
        if size not in table.values.shape:
            rows, columns = table.values.shape
            raise InputError(f"it has {rows} rows of {columns} values, but a state has {size}")
        return table.values

    return only_fit(data, fit)


def _fit(table: Table, geometry: Geometry, fields: Sequence[str]) -> Read:
    axes = [*AXES[: geometry.dim]]
    values = _named_columns(table, axes, fields)
    rows, columns = values.shape
    plain, placed = len(fields), len(axes) + len(fields)  # columns without and with coordinates
    if "x" in set(_bare(table.names)) - set(fields) and columns < placed:
        raise InputError(f"its columns are {', '.join(table.names)}: a field is missing")
    is_counted = columns > 1 and values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all()
    is_position = columns == placed and abs(geometry.lengths[0] - rows) <= 1
    if is_counted and not is_position and columns - 1 in (plain, placed):
        values, columns = values[:, 1:], columns - 1  # row numbers, as pandas and R write them
    is_matrix = plain == 1 and (rows == 1 or columns == geometry.shape[0])
    if values.size == geometry.points * plain and (columns in (1, plain) or is_matrix):
        return values.reshape(geometry.array_shape).__getitem__
    if columns == placed and rows > 1:
        return _scattered(values, table.lines, geometry)
    raise InputError(
        f"from line {table.lines[0]} on, it has {rows} row(s) of {columns} value(s), but the grid "
        f"needs {geometry.points} rows of {plain}, or rows of {', '.join([*axes, *fields])}"
    )


def _bare(names: list[str]) -> list[str]:
    """Without units."""
    return [re.sub(r"\s*[(\[].*", "", name) for name in names]


def _named_columns(table: Table, axes: list[str], fields: Sequence[str]) -> np.ndarray:
    """The columns in the order axes, fields, as far as the header names them."""
    names = _bare(table.names)
    if not {*fields} <= {*names}:
        names, fields = [name.lower() for name in names], [name.lower() for name in fields]
    placed = [names.index(axis) for axis in axes if names.count(axis) == 1]
    placed = placed if len(placed) == len(axes) else []
    rest = [at for at in range(len(names)) if at not in placed]
    if all(names.count(name) == 1 for name in fields) and (placed or len(rest) == len(fields)):
        return table.values[:, placed + [names.index(name) for name in fields]]
    return table.values[:, placed + rest] if placed and len(rest) == len(fields) else table.values


def _scattered(values: np.ndarray, lines: list[int], geometry: Geometry) -> Read:
    """Rows of coordinates and fields, in any order, that form a tensor grid."""
    axes, index = zip(*(np.unique(c, return_inverse=True) for c in values[:, : geometry.dim].T))
    shape = [len(axis) for axis in axes[::-1]]
    if np.prod(shape, dtype=float) > len(values):
        raise InputError(f"its {len(values)} points do not form a full grid")
    place = np.ravel_multi_index(index[::-1], shape)
    order = np.argsort(place, kind="stable")
    if (repeats := np.flatnonzero(np.diff(place[order]) == 0)).size:
        first, second = (lines[order[repeats[0] + step]] for step in (0, 1))
        raise InputError(f"line {second}: it repeats the position of line {first}")
    return resampled(values[order, geometry.dim :].reshape(*shape, -1).__getitem__, axes, geometry)


def resampled(read: Read, axes: Sequence[np.ndarray], geometry: Geometry) -> Read:
    """A state on the points `axes`, interpolated linearly to the grid, which they must cover."""
    for name, points, low, length in zip(AXES, axes, geometry.corner, geometry.lengths):
        along, gap = points - low, 1.01 * np.diff(points).max(initial=0)
        if max(abs(along[0]), abs(along[-1] - length)) > gap and (
            along[0] > 0 or along[-1] < length or along[-1] - along[0] > 2 * length
        ):
            raise InputError(
                f"its {name} runs from {points[0]:g} to {points[-1]:g}, "
                f"but the domain from {low:g} to {low + length:g}"
            )

    def read_box(box: Box) -> np.ndarray:
        pairs = [_neighbours(geometry, a, axes[a], part) for a, part in enumerate(box[::-1])][::-1]
        source = tuple(slice(int(index.min()), int(index.max()) + 1) for index, _ in pairs)
        values = read(source)
        for axis, ((index, weight), part) in enumerate(zip(pairs, source)):
            below, above = (values.take(side - part.start, axis) for side in index)
            values = below + weight.reshape(-1, *[1] * (geometry.dim - axis)) * (above - below)
        return values

    return read_box


def _neighbours(
    geometry: Geometry, axis: int, along: np.ndarray, part: slice
) -> tuple[np.ndarray, np.ndarray]:
    """The source points below and above each grid point, and the weight of the upper one."""
    own, length = np.arange(part.start, part.stop), geometry.lengths[axis]
    if len(along) == geometry.shape[axis]:  # the grid's own points, printed with few digits
        drift = abs(along - geometry.position(axis, np.arange(len(along)))).max()
        if drift < 0.2 * geometry.spacing[axis]:
            return np.array([own, own]), np.zeros(len(own))
    number = np.arange(len(along), dtype=float)
    if not geometry.bounded[axis] and along[-1] - along[0] < length:
        along = np.concatenate([[along[-1] - length], along, [along[0] + length]])
        number = np.arange(-1.0, len(along) - 1)
    place = np.interp(geometry.position(axis, own), along, number)
    below = np.floor(place).astype(int)
    index = np.array([below, np.ceil(place).astype(int)])
    return index % round(number[-1] + 1 + number[0]), place - below
