"""What figures show of the fields in one vector: scalars, and a flow's speed and vorticity."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps

from spin_hpc.plots.gradient import gradient
from spin_hpc.plots.snapshots import Scale, scale_of
from spin_hpc.plots.streamlines import Streamlines
from spin_hpc.plots.surface import Surface
from spin_hpc.readers.nodes import in_space, placements

# Of the area, what the colours of the vorticity cover. A boundary layer is thinner than the rest.
COVERED = 0.98


def shown(values: np.ndarray) -> np.ndarray:
    """A scalar as it is, and a vector's length."""
    return values if values.ndim == 1 else np.linalg.norm(values, axis=1)


def magnitude(values: np.ndarray) -> np.ndarray:
    return abs(shown(values))


@dataclass(frozen=True)
class Quantity:
    """`of` a whole state gives its values: at the mesh's points, or else at the field's nodes."""

    field: str
    label: str
    of: Callable[[np.ndarray], np.ndarray]
    is_on_mesh: bool = True
    kind: str = "fields"  # the start of its figure's name
    scale: Scale = lambda states: scale_of([*map(shown, states)])
    streamlines: Streamlines | None = None


def quantities(fields: Mapping[str, np.ndarray], surface: Surface | None) -> Iterator[Quantity]:
    """A vector on a plane is taken for a flow, unless it is the displacement of a vibration."""
    matrices = placements(fields, surface.mesh) if surface else {}
    for name, numbers in fields.items():
        values = partial(_at_points, numbers, matrices.get(name))
        is_flow = numbers.ndim > 1 and name in matrices and f"{name}_t" not in fields
        if surface and surface.is_flat and is_flow:
            yield from _of_flow(name, values, surface)
        else:
            yield Quantity(
                name, f"|{name}|" if numbers.ndim > 1 else name, values, name in matrices
            )


def _at_points(numbers: np.ndarray, matrix: Any, state: np.ndarray) -> np.ndarray:
    return state[numbers] if matrix is None else matrix @ state[numbers]


def _of_flow(name: str, values: Callable, surface: Surface) -> Iterator[Quantity]:
    along_x, along_y = gradient(surface)
    order = [*surface.used, 3 - surface.used.sum()]  # the plane's own axes come first

    def velocity(state: np.ndarray) -> np.ndarray:
        return in_space(values(state), surface.used)[:, order]

    def vorticity(state: np.ndarray) -> np.ndarray:
        u, v, _ = velocity(state).T
        curl, terms = along_x @ v - along_y @ u, abs(along_x) @ abs(v) + abs(along_y) @ abs(u)
        return np.where(abs(curl) < 1e-12 * terms, 0.0, curl)  # or round-off would fill the scale

    of = "" if name == "velocity" else f" of {name}"
    yield Quantity(name, f"speed{of}", velocity, streamlines=Streamlines(surface))
    scale = partial(_diverging, surface.areas)
    yield Quantity(name, f"vorticity{of}", vorticity, kind="vorticity", scale=scale)


def _diverging(areas: np.ndarray, states: Sequence[np.ndarray]) -> dict[str, Any]:
    """About zero, up to a quantile by area: points crowd where the vorticity is largest."""
    limits, states = [], [np.nan_to_num(abs(one), posinf=0) for one in states]
    for sizes in states:
        order = np.argsort(sizes)
        limits.append(sizes[order[np.searchsorted(np.cumsum(areas[order]), COVERED * areas.sum())]])
    largest = float(np.max(states))
    limit = max(*limits, 0.02 * largest) or 1.0  # a lone vortex may cover less than the rest
    colours = colormaps["RdBu_r"].copy()
    colours.colorbar_extend = "both" if limit < largest else "neither"
    return {"cmap": colours, "vmin": -limit, "vmax": limit}
