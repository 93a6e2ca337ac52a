"""Figures of states on a user's mesh: lines, a plane mesh, or the surface of a body."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.tri import Triangulation

from spin_hpc.plots.snapshots import snapshots
from spin_hpc.plots.style import legend, line, literal, panels, plane_size
from spin_hpc.plots.view import View
from spin_hpc.readers.mesh import read_mesh, sizes_of, triangles
from spin_hpc.runtime.layout import AXES

# Across, up and towards the viewer, who looks at a body from beyond its upper corner.
OBLIQUE = np.array([[-0.6, 0.8, 0], [-0.4, -0.3, 0.866], [0.693, 0.52, 0.5]])


def flattened(mesh: Any) -> tuple[np.ndarray, Any]:
    """The axes that a mesh uses, and its triangles as the viewer sees them; None for a line."""
    used, cells = np.flatnonzero(np.ptp(mesh.points, axis=0)), triangles(mesh)
    points = mesh.points[:, used]
    if len(cells) and len(used) == 3:
        points = points @ OBLIQUE.T
        cells = cells[np.argsort(points[cells, 2].mean(axis=1))]
    if len(used) == 2 and not any(block.dim for block in mesh.cells):  # points alone
        return used, Triangulation(*points.T)
    return used, Triangulation(points[:, 0], points[:, 1], cells) if len(cells) else None


def on_mesh(view: View) -> Iterator[Any]:
    """A figure for each field. One that has no value for each point is drawn over its unknowns."""
    mesh = view.mesh and read_mesh(view.mesh, sizes_of(view.unknowns, len(view.axes[0])))
    for one in list(map(view.of_field, view.unknowns)) or [view]:
        if mesh and len(mesh.points) == len(one.axes[0]):
            yield _on_points(one, mesh)
        else:
            yield _along(one, one.telling_steps(), one.axes[0], "unknown")


def _on_points(view: View, mesh: Any) -> Any:
    steps = view.telling_steps()
    used, plane = flattened(mesh)
    if plane is None:
        return _along(view, steps, mesh.points[:, used[0]], AXES[used[0]])
    size, aspect = plane_size(np.ptp(plane.x), np.ptp(plane.y))

    def draw(axes: Any, column: int, values: np.ndarray, style: dict) -> Any:
        axes.set(aspect=aspect, xlabel=AXES[used[0]], ylabel=AXES[used[1]], xmargin=0, ymargin=0)
        if len(used) == 3:
            axes.set_axis_off()
        return axes.tripcolor(plane, values, shading="gouraud", **style)

    return snapshots(view, 0, [(step, 0) for step in steps], [""] * len(steps), size, draw)


def _along(view: View, steps: list[int], x: np.ndarray, name: str) -> Any:
    figure, (row,) = panels(1, len(steps), view.title("profiles"), (3.2, 2.7), sharey="row")
    order = np.argsort(x)
    for step, axes in zip(steps, row):
        for model, frames in view.frames.items():
            if step in frames:
                axes.plot(
                    x[order],
                    frames[step][0][order, 0],
                    **line(model, **{"marker": "o"} if len(x) == 1 else {}),
                )
        axes.set(xlabel=name, title=f"t = {view.time(step):g}")
    row[0].set(ylabel=literal(view.fields[0]))
    legend(row[-1])
    return figure
