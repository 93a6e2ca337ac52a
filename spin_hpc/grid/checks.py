"""Looks at a problem's walls before its run: at their functions, and for a trap in the ghosts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.equations.callbacks import as_values, call, examining
from spin_hpc.equations.probes import examine
from spin_hpc.grid.geometry import Geometry
from spin_hpc.grid.rates import Equation, Points
from spin_hpc.grid.residual import Halo, leaving
from spin_hpc.grid.walls import reads_wall, wall_functions
from spin_hpc.runtime.layout import AXES


def examine_walls(geometry: Geometry, sample: Points, time: float) -> None:
    """Refuse a wall's function that is not repeatable or not pointwise."""
    dim, some = geometry.dim, slice(1 if geometry.dim == 1 else None)
    for field, axis, end, function in wall_functions(geometry):
        level = [sample.values[geometry.centre * geometry.fields + field]] * reads_wall(function)
        arrays = [along.ravel()[some] for along in (*sample.positions()[:dim], *level)]
        arrays[axis] = np.full(len(arrays[0]), geometry.face(axis, end))
        when, places = geometry.clock.absolute(time), (arrays[dim:], arrays[:dim])
        if not geometry.compiled[id(function)].kernel(when, lambda places=places: places):
            with examining(function):
                examine(partial(_on_wall, function, when, dim), arrays, [])


def _on_wall(function: Callable[..., Any], time: float, dim: int, arrays: list) -> list[Any]:
    copies = [array.copy() for array in arrays]
    values = call(function, tuple(copies[:dim]), time, *copies[dim:])
    return [as_values(function, values, arrays[0].shape)]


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
                f"{'-+'[end]} is far from the wall's, and rhs is so nonlinear in it that the flux "
                "there is wrong: write nonlinear diffusion with s.diffusion"
            )
    return None
