"""What a run on a grid records over time: fields at points, and their means and extremes."""

import itertools
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from spin_hpc.errors import InputError, finite_number
from spin_hpc.grid.stencil import mean_area
from spin_hpc.outputs import Outputs

WHOLE = ("mean", "min", "max")
SIGNS = {"min": -1, "max": 1}
Probes = dict[str, Any]  # by label, a point or one of WHOLE


def read_probes(given: Any, corner: Sequence[float], lengths: Sequence[float]) -> Probes:
    """From a dict by label, or a list. There, plain numbers are taken so many for each point."""
    if isinstance(given, Mapping):
        return {str(label): _checked(entry, corner, lengths) for label, entry in given.items()}
    entries, dim = list[Any](), len(lengths)
    listed = given if np.iterable(given) and not isinstance(given, str) else [given]
    for is_number, run in itertools.groupby(listed, lambda entry: isinstance(entry, Real)):
        same = list(run)
        entries += [same[at : at + dim] for at in range(0, len(same), dim)] if is_number else same
    return {_label(probe := _checked(entry, corner, lengths)): probe for entry in entries}


def _checked(entry: Any, corner: Sequence[float], lengths: Sequence[float]) -> Any:
    if isinstance(entry, str):
        if entry not in WHOLE:
            raise InputError(f"the probe {entry!r} is neither a point, nor {', '.join(WHOLE)}")
        return entry
    point = tuple(finite_number("a probe's coordinate", x) for x in np.ravel(entry).tolist())
    if len(point) != len(lengths):
        raise InputError(f"the probe {_label(point)} needs {len(lengths)} coordinate(s)")
    for x, low, length in zip(point, corner, lengths):
        if not -1e-12 <= (x - low) / length <= 1 + 1e-12:
            raise InputError(
                f"the probe {_label(point)} is outside the box: {x:g} is not "
                f"within {low:g} to {low + length:g}"
            )
    return point


def _label(probe: Any) -> str:
    return probe if isinstance(probe, str) else ",".join(f"{x:.12g}" for x in probe)


def named(probes: Probes, fields: Sequence[str]) -> dict[str, tuple[Any, int]]:
    """Each output's probe and field, by its name. The extremes come last."""
    found = {}
    for label, probe in sorted(probes.items(), key=lambda pair: pair[1] in SIGNS):
        for number, field in enumerate(fields):
            name = f"{label}({field})" if isinstance(probe, str) else f"{field}({label})"
            found[label if len(fields) == 1 and label != _label(probe) else name] = probe, number
    return found


def outputs_of(probes: Probes, fields: Sequence[str], grid: Any, bounds: Any) -> Outputs:
    """For this rank's part of a `Partition`."""
    import scipy.sparse

    wanted, count = named(probes, fields), len(fields)
    columns, weights = [np.zeros(0, dtype=int)], [np.zeros(0)]
    for probe, field in wanted.values():
        if probe == "mean":
            columns.append(np.arange(grid.local_points) * count + field)
            weights.append(_volumes(grid))
        elif probe not in SIGNS:
            points, shares = _interpolation(probe, grid.geometry)
            mine, local = grid.owned(points)
            columns.append(local * count + field)
            weights.append(shares[mine])
    csr = np.concatenate(weights), np.concatenate(columns), np.cumsum(list(map(len, columns)))
    matrix = scipy.sparse.csr_matrix(csr, shape=(len(columns) - 1, grid.local_points * count))
    extremes = tuple((SIGNS[probe], field) for probe, field in wanted.values() if probe in SIGNS)
    linear = [at for one, at in wanted.values() if one not in SIGNS]
    limits = bounds.low[linear], bounds.high[linear]
    return Outputs(tuple(wanted), slice(None), matrix, extremes, limits)


def _volumes(grid: Any) -> np.ndarray:
    """Of this rank's cells, as shares of the whole."""
    geometry = grid.geometry
    radii = geometry.position(0, np.arange(geometry.shape[0]))
    areas = mean_area(radii, geometry.spacing[0], geometry.power)
    return np.broadcast_to(
        areas[grid.box[-1]] / areas.mean() / grid.points, grid.block_shape
    ).ravel()


def _interpolation(point: Sequence[float], geometry: Any) -> tuple[np.ndarray, np.ndarray]:
    """Linear in each direction. Beside a wall, the two nearest cells are extrapolated."""
    pairs = []
    for axis, x in enumerate(point):
        place = (x - geometry.position(axis, 0)) / geometry.spacing[axis]
        below = int(np.floor(place))
        if geometry.bounded[axis]:
            below = min(max(below, 0), geometry.shape[axis] - 2)
        pairs.append([(below, below + 1 - place), (below + 1, place - below)])
    index, shares = np.transpose(list(itertools.product(*pairs)))
    return geometry.natural(index.astype(int)), shares.prod(axis=0)
