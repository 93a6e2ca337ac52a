"""A model's stored states as a GIF: curves in 1-D, else a plane or the mesh, on fixed scales."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from spin_hpc.description import Description
from spin_hpc.errors import InputError
from spin_hpc.formats.paths import whole_file
from spin_hpc.formats.result import Result, state_reader, times_of
from spin_hpc.plots.quantities import Quantity, quantities, shown
from spin_hpc.plots.style import LABELS, literal, panels, plane_size
from spin_hpc.plots.surface import Surface
from spin_hpc.plots.view import cuts, spread
from spin_hpc.readers.mesh import mesh_of, read_mesh, sizes_of
from spin_hpc.runtime.layout import AXES

FRAMES, FRAME_TIME = 60, 80  # milliseconds
Update = Callable[[int], None]  # it shows the frame of this number


def animate(
    result: Result, model: str, mesh: str | None, path: str, since: float | None = None
) -> None:
    settings, source = result.settings, mesh_of(result, mesh)
    if settings.get("kind") == "matrices" and not source:
        raise InputError("an animation of matrices needs --mesh FILE")
    steps = result.steps(model)
    if since is not None:
        steps = [one for one in steps if times_of(settings, one) >= since - 1e-9 * settings["dt"]]
    if len(steps := spread(steps, FRAMES)) < 2:
        when = "" if since is None else f" since t = {since:g}"
        raise InputError(
            f"an animation needs two states of {model}{when}, and there are {len(steps)}"
        )
    box = cuts([len(axis) for axis in result.axes], settings | {"mesh": source})[0]
    frames = np.array([state_reader(result, model, step)(box) for step in steps])
    figure, updates = (
        _on_mesh(result, source, frames[..., 0]) if source else _on_grid(result, box, frames)
    )
    name = f"{result.summary['problem']}, " * (result.summary["problem"] != Description.name)
    canvas, images = FigureCanvasAgg(figure), []
    for at, step in enumerate(steps):
        time = times_of(settings, step)
        figure.suptitle(literal(f"{name}{LABELS[model]}: t = {time:g}"))
        for update in updates:
            update(at)
        canvas.draw()
        figure.set_layout_engine("none")  # or the axes would wobble
        images.append(Image.fromarray(np.array(canvas.buffer_rgba())[..., :3]))
    with whole_file(path) as name:
        options: dict[str, Any] = {"append_images": images[1:], "duration": FRAME_TIME, "loop": 0}
        images[0].save(name, "GIF", save_all=True, **options)


def _panels(count: int) -> tuple[Any, np.ndarray]:
    figure, grid = panels(-(-count // 3), min(count, 3), " ", (4.4, 3.6))
    for axes in grid.flat[count:]:
        axes.set_axis_off()
    return figure, grid


def _on_grid(result: Result, box: tuple, frames: np.ndarray) -> tuple[Any, list[Update]]:
    """In 3-D, of the middle plane."""
    x = [axis[part] for axis, part in zip(result.axes, box[::-1])][:2]
    frames = frames[:, 0] if len(result.axes) == 3 else frames
    figure, grid = _panels(len(result.fields))
    draw, fields = _curve if len(x) == 1 else _plane, np.moveaxis(frames, -1, 0)
    return figure, [draw(*one, *x) for one in zip(grid.flat, result.fields, fields)]


def _on_mesh(result: Result, source: Any, states: np.ndarray) -> tuple[Any, list[Update]]:
    count = states.shape[1]
    surface = Surface(read_mesh(source, sizes_of(result._unknowns, count)))
    fields = result._unknowns or {result.fields[0]: np.arange(count)}
    listed = [one for one in quantities(fields, surface) if one.is_on_mesh]
    if surface.is_long:
        figure, grid = panels(len(listed), 1, " ", (surface.size[0] + 2, surface.size[1]))
    else:
        figure, grid = _panels(len(listed))
    updates = []
    for axes, quantity in zip(grid.flat, listed):
        values = [quantity.of(state) for state in states]
        if surface.plane is None:
            x = surface.mesh.points[:, surface.used[0]]
            updates.append(_curve(axes, quantity.label, np.array([*map(shown, values)]), x))
        else:
            updates.append(_surface(axes, quantity, values, surface))
    return figure, updates


def _curve(axes: Any, name: str, values: np.ndarray, x: np.ndarray) -> Update:
    order = np.argsort(x)
    axes.update_datalim([(x[0], values.min()), (x[0], values.max())])
    (curve,) = axes.plot(x[order], values[0, order])
    axes.set(xlabel="x", ylabel=literal(name))
    return lambda at: curve.set_ydata(values[at, order])


def _plane(axes: Any, name: str, values: np.ndarray, *x: np.ndarray) -> Update:
    image = axes.pcolormesh(*x, values[0], shading="nearest", vmin=values.min(), vmax=values.max())
    axes.set(xlabel=AXES[0], ylabel=AXES[1], aspect=plane_size(*map(np.ptp, x))[1])
    axes.figure.colorbar(image, ax=axes, label=literal(name))
    return lambda at: image.set_array(values[at])


def _surface(axes: Any, quantity: Quantity, values: list[np.ndarray], surface: Surface) -> Update:
    image, lines = surface.draw(axes, shown(values[0]), quantity.scale(values)), list[Any]()
    axes.set_axis_off()
    axes.set_title(literal(quantity.label), fontsize="medium")
    axes.figure.colorbar(image, ax=axes, aspect=10 if surface.is_long else 20, pad=0.02)

    def update(at: int) -> None:
        image.set_array(shown(values[at]))
        while lines:
            lines.pop().remove()
        if quantity.streamlines:
            lines.extend(quantity.streamlines.draw(axes, values[at]))

    return update
