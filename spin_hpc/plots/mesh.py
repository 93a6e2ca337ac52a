"""Figures of states on a user's mesh: lines, a plane mesh, or the surface of a body."""

from typing import Any

import numpy as np
from matplotlib.tri import Triangulation

from spin_hpc.plots.style import LABELS, legend, line, panels
from spin_hpc.plots.view import View, spread
from spin_hpc.runtime.layout import AXES
from spin_hpc.storage.mesh import read_mesh, triangles

# Across, up and towards the viewer, who looks at a body from beyond its upper corner.
OBLIQUE = np.array([[-0.6, 0.8, 0], [-0.4, -0.3, 0.866], [0.693, 0.52, 0.5]])


def flattened(mesh: Any) -> tuple[np.ndarray, Any]:
    """The axes that a mesh uses, and its triangles as the viewer sees them; None for a line."""
    used, cells = np.flatnonzero(np.ptp(mesh.points, axis=0)), triangles(mesh)
    points = mesh.points[:, used]
    if len(cells) and len(used) == 3:
        points = points @ OBLIQUE.T
        cells = cells[np.argsort(points[cells, 2].mean(axis=1))]
    return used, Triangulation(points[:, 0], points[:, 1], cells) if len(cells) else None


def on_mesh(view: View) -> Any:
    """A column for each time: the models' states, and the last model's error."""
    mesh = read_mesh(view.mesh, len(view.axes[0]))
    steps = spread(max((list(frames) for frames in view.frames.values()), key=len), 4)[-4:]
    used, plane = flattened(mesh)
    if plane is None:
        return _along(view, steps, mesh.points[:, used[0]], AXES[used[0]])
    models = [model for model, frames in view.frames.items() if frames]
    has_error = len(models) > 1 and models[0] == view.truth
    figure, grid = panels(len(models) + has_error, len(steps), f"{view.name}: u", (3.3, 2.6))
    for step, column in zip(steps, grid.T):
        found = {m: view.frames[m][step][0][:, 0] for m in models if step in view.frames[m]}
        scale = found.get(view.truth, list(found.values())[-1])
        images = {
            models.index(model): (values, f"{LABELS[model]}, t = {view.time(step):g}", "viridis")
            for model, values in found.items()
        }
        if has_error and {view.truth, models[-1]} <= found.keys():
            error = abs(found[models[-1]] - found[view.truth])
            images[len(models)] = error, f"{LABELS[models[-1]]}: absolute error", "magma"
        for row, axes in enumerate(column):
            if row not in images or len(used) == 3:
                axes.set_axis_off()
            if row in images:
                values, title, colours = images[row]
                limits = {"vmin": scale.min(), "vmax": scale.max()} if row < len(models) else {}
                image = axes.tripcolor(plane, values, shading="gouraud", cmap=colours, **limits)
                axes.set(aspect="equal", xlabel=AXES[used[0]], ylabel=AXES[used[1]])
                axes.set_title(title, fontsize="medium")
                figure.colorbar(image, ax=axes).formatter.set_powerlimits((-2, 4))
    return figure


def _along(view: View, steps: list[int], x: np.ndarray, name: str) -> Any:
    figure, (row,) = panels(1, len(steps), f"{view.name}: profiles", (3.2, 2.7), sharey="row")
    order = np.argsort(x)
    for step, axes in zip(steps, row):
        for model, frames in view.frames.items():
            if step in frames:
                axes.plot(x[order], frames[step][0][order, 0], **line(model))
        axes.set(xlabel=name, title=f"t = {view.time(step):g}")
    row[0].set(ylabel="u")
    legend(row[-1])
    return figure
