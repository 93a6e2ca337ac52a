"""Looks at a problem before its run: for what is brief or narrow, and at its walls."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.equations.callbacks import examining
from spin_hpc.equations.compiled import Arrays, Pointwise
from spin_hpc.equations.peaks import Peaks, find_peaks
from spin_hpc.equations.probes import examine
from spin_hpc.equations.timeline import Timeline, timeline
from spin_hpc.grid.geometry import Geometry
from spin_hpc.grid.rates import Equation, Points
from spin_hpc.grid.residual import Halo, leaving
from spin_hpc.grid.walls import wall_functions
from spin_hpc.runtime.layout import AXES


def probed(
    geometry: Geometry, equation: Equation, sample: Points
) -> Iterator[tuple[Pointwise, Arrays, Arrays, list[int]]]:
    """The equation and the boundary functions at the sample: variables, places, fields."""
    x, fields = sample.positions(), list(range(geometry.fields)) * len(geometry.offsets)
    yield equation.compiled.pointwise, sample.values, x, fields
    for field, axis, end, function in wall_functions(geometry):
        wall = geometry.compiled[id(function)].pointwise
        face = [*x[:axis], 0 * x[0] + geometry.face(axis, end), *x[axis + 1 : geometry.dim]]
        level = [sample.values[geometry.centre * geometry.fields + field]] * wall.variables
        yield wall, level, face, [field] * len(level)


def scan(
    geometry: Geometry, equation: Equation, sample: Points, known: list[float]
) -> tuple[Timeline, Peaks]:
    """What steps must not pass over, in time and in the state."""
    found, peaks = Timeline(), []
    for pointwise, variables, places, fields in probed(geometry, equation, sample):
        found += timeline(pointwise, variables, places, known)
        peaks += find_peaks(pointwise, variables, places, fields, known[-1]).table
    return found, Peaks(peaks)


def examine_walls(geometry: Geometry, sample: Points, time: float) -> None:
    """Refuse a wall's function that is not repeatable or not pointwise."""
    dim, some = geometry.dim, slice(1 if geometry.dim == 1 else None)
    for field, axis, end, function in wall_functions(geometry):
        wall = (compiled := geometry.compiled[id(function)]).pointwise
        level = [sample.values[geometry.centre * geometry.fields + field]] * wall.variables
        arrays = [along.ravel()[some] for along in (*sample.positions()[:dim], *level)]
        arrays[axis] = np.full(len(arrays[0]), geometry.face(axis, end))
        when, places = geometry.clock.absolute(time), (arrays[dim:], arrays[:dim])
        if not compiled.kernel(when, lambda places=places: places):
            with examining(function):
                examine(partial(_on_wall, wall, when), arrays, [])


def _on_wall(wall: Pointwise, time: float, arrays: list) -> list[Any]:
    copies = [array.copy() for array in arrays]
    return list(wall.call(copies[wall.places :], copies[: wall.places], time, wall.parameters))


def ghost_trap(halo: Halo, equation: Equation, time: float) -> str | None:
    """Where on this rank a ghost's value turns the equation's diffusion backwards, if anywhere."""
    grid, geometry = halo.grid, halo.grid.geometry
    for field, axis, end in () if equation.frame.has_flux_form else geometry.walls:
        offset = tuple((2 * end - 1) * (other == axis) for other in range(geometry.dim))
        local = grid.owned(geometry.natural(leaving(grid, field, offset)))[1]
        if not (local := local[:: 1 + len(local) // 1000]).size:
            continue
        ghost = geometry.offsets.index(offset) * geometry.fields + field
        actual, places = halo.stencils(local), partial(grid.places_at, local)
        level = actual.copy()
        level[ghost] = level[geometry.centre * geometry.fields + field]
        found, usual = (
            equation.linearise(Points(list(values), places), time)[1][field].get(ghost, 0.0)
            for values in (actual, level)
        )
        if np.any((found < 0) & (usual > 0)):
            return (
                f"the ghost value of {equation.names[field]} beyond the side {AXES[axis]}"
                f"{'-+'[end]} is far from the boundary value, and rhs is so nonlinear in it that "
                "the flux there is wrong: write nonlinear diffusion with s.diffusion"
            )
    return None


def jacobian_gaps(halo: Halo, equation: Equation, jacobian: Any, time: float) -> np.ndarray:
    """On this rank, by row and entry: the largest error of the user's Jacobian, and its size."""
    geometry = halo.grid.geometry
    fields, entries = geometry.fields, len(geometry.offsets) * geometry.fields
    gaps, sizes = tables = np.zeros((2, fields, entries))
    for _, points in halo.blocks:
        # A rough state too: a smooth or zero one hides wrong terms.
        noise = np.random.default_rng(0).uniform(0, 0.1, (entries, *points.shape))
        rough = [v + n * (abs(v).max() or 1.0) for v, n in zip(points.values, noise)]
        trial = Points(rough, points.positions)
        derived = equation.differentiate(trial, time)[1]
        supplied = equation.supplied(jacobian, trial, time)
        for row, index in np.ndindex(fields, entries):
            right = derived[row].get(index, 0.0)
            gap = np.nan_to_num(abs(supplied[row].get(index, 0.0) - right), nan=np.inf)
            gaps[row, index] = np.max(gap, where=right == right, initial=gaps[row, index])
            sizes[row, index] = np.max(abs(np.nan_to_num(right)), initial=sizes[row, index])
    return tables
