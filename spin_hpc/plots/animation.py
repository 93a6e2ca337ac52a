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
from spin_hpc.plots.mesh import flattened
from spin_hpc.plots.style import LABELS, literal, panels, plane_size
from spin_hpc.plots.view import cuts, spread
from spin_hpc.readers.mesh import on_points, read_mesh, sizes_of
from spin_hpc.runtime.layout import AXES

FRAMES, FRAME_TIME = 60, 80  # milliseconds


def animate(result: Result, model: str, mesh: str | None, path: str) -> None:
    settings = result.settings | ({"mesh": mesh} if mesh else {})
    if not (boxes := cuts([len(axis) for axis in result.axes], settings)):
        raise InputError("an animation of matrices needs --mesh FILE")
    if len(steps := spread(result.steps(model), FRAMES)) < 2:
        raise InputError(f"an animation needs two states of {model}, and there are {len(steps)}")
    frames = np.array([state_reader(result, model, step)(boxes[0]) for step in steps])
    names = list(result.fields)
    if result._unknowns and not settings.get("mesh"):
        raise InputError("an animation of matrices needs --mesh FILE")
    if settings.get("mesh"):
        whole = read_mesh(settings["mesh"], sizes_of(result._unknowns, frames.shape[1]))
        if numbers := on_points(result._unknowns, whole):
            names, frames = list(numbers), frames[:, np.transpose([*numbers.values()]), 0]
        used, plane = flattened(whole)
        x = [whole.points[:, axis] for axis in used]
    else:  # in 3-D, the middle plane
        x, plane = [axis[part] for axis, part in zip(result.axes, boxes[0][::-1])][:2], None
        frames = frames[:, 0] if len(result.axes) == 3 else frames
    count = len(names)
    figure, grid = panels(-(-count // 3), min(count, 3), " ", (4.4, 3.6))
    updates = []
    for axes, name, values in zip(grid.flat, names, np.moveaxis(frames, -1, 0)):
        updates.append(_draw(axes, literal(name), values, x, plane))
    for axes in grid.flat[count:]:
        axes.set_axis_off()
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


def _draw(axes: Any, name: str, values: np.ndarray, x: list, plane: Any) -> Callable[[int], None]:
    """The first frame of one field. Returns what shows another."""
    low, high = float(values.min()), float(values.max())
    if plane is None and values.ndim == 2:
        order = np.argsort(x[0])
        axes.update_datalim([(x[0][0], low), (x[0][0], high)])
        (curve,) = axes.plot(x[0][order], values[0, order])
        axes.set(xlabel="x", ylabel=name)
        return lambda at: curve.set_ydata(values[at, order])
    if plane is None:
        image = axes.pcolormesh(*x, values[0], shading="nearest", vmin=low, vmax=high)
        axes.set(xlabel=AXES[0], ylabel=AXES[1], aspect=plane_size(*map(np.ptp, x))[1])
    else:
        image = axes.tripcolor(plane, values[0], shading="gouraud", vmin=low, vmax=high)
        axes.set_aspect(plane_size(np.ptp(plane.x), np.ptp(plane.y))[1])
        axes.set_axis_off()
    axes.figure.colorbar(image, ax=axes, label=name)
    return lambda at: image.set_array(values[at])
