"""Figures of states on a user's mesh: lines, a plane mesh, or the surface of a body."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spin_hpc.plots.quantities import Quantity, magnitude, quantities, shown
from spin_hpc.plots.snapshots import snapshots
from spin_hpc.plots.style import legend, line, literal, panels
from spin_hpc.plots.surface import Surface
from spin_hpc.plots.view import View
from spin_hpc.readers.mesh import read_mesh, sizes_of
from spin_hpc.runtime.layout import AXES


def on_mesh(view: View) -> Iterator[tuple[str, str, Any]]:
    """Each figure's kind, its field and itself. A field off the mesh is drawn over its numbers."""
    count = len(view.axes[0])
    fields = view.unknowns or {view.fields[0]: np.arange(count)}
    surface = view.mesh and Surface(read_mesh(view.mesh, sizes_of(view.unknowns, count)))
    for quantity in quantities(fields, surface):
        if quantity.kind == "fields":  # a field's vorticity follows it, at the same times
            steps = view.of_values("", quantity.of).telling_steps()
        one = view.of_values(quantity.label, quantity.of)
        if not quantity.is_on_mesh:
            numbers = fields[quantity.field]
            figure = _along(
                one, steps, np.arange(len(numbers)), ("unknown", "node")[numbers.ndim - 1]
            )
        elif surface.plane is None:
            figure = _along(
                one, steps, surface.mesh.points[:, surface.used[0]], AXES[surface.used[0]]
            )
        else:
            figure = _on_surface(one, steps, surface, quantity)
        yield quantity.kind, quantity.field, figure


def _on_surface(view: View, steps: list[int], surface: Surface, quantity: Quantity) -> Any:
    def draw(axes: Any, column: int, values: np.ndarray, style: dict) -> Any:
        image = surface.draw(axes, shown(values), style)
        if quantity.streamlines and values.ndim > 1:  # and is no error
            quantity.streamlines.draw(axes, values)
        return image

    columns, remarks = [(step, 0) for step in steps], [""] * len(steps)
    options: Any = {"scale": quantity.scale, "distance": magnitude, "is_long": surface.is_long}
    return snapshots(view, 0, columns, remarks, surface.size, draw, **options)


def _along(view: View, steps: list[int], x: np.ndarray, name: str) -> Any:
    figure, (row,) = panels(1, len(steps), view.title("profiles"), (3.2, 2.7), sharey="row")
    order = np.argsort(x)
    for step, axes in zip(steps, row):
        for model, frames in view.frames.items():
            if step in frames:
                axes.plot(
                    x[order],
                    shown(frames[step][0][..., 0])[order],
                    **line(model, **{"marker": "o"} if len(x) == 1 else {}),
                )
        axes.set(xlabel=name, title=f"t = {view.time(step):g}")
    row[0].set(ylabel=literal(view.fields[0]))
    legend(row[-1])
    return figure
