"""Figures of the states: profiles and space-time fields in 1-D, planes in 2-D, slices in 3-D."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from spin_hpc.plots.mesh import on_mesh
from spin_hpc.plots.snapshots import ERRORS, scale_of, snapshots
from spin_hpc.plots.style import LABELS, colour_bar, legend, line, literal, panels, plane_size
from spin_hpc.plots.view import View


def state_figures(view: View) -> Iterator[tuple[str, Any]]:
    if not any(view.frames.values()):
        return
    words = [re.sub(r"\W", "_", name)[:50] for name in view.fields]
    suffixes = [
        f"_{word}" * (len(words) > 1)
        + f"-{at + 1}" * ([*map(str.lower, words)].count(word.lower()) > 1)
        for at, word in enumerate(words)
    ]
    if view.mesh or view.unknowns:
        for kind, name, figure in on_mesh(view):
            yield kind + suffixes[view.fields.index(name)], figure
        return
    if len(view.axes) == 1:
        yield "profiles", profiles(view)
    for field, suffix in enumerate(suffixes):
        steps = view.telling_steps(field)
        if len(view.axes) > 1:
            yield f"fields{suffix}", planes(view, field, [(step, 0) for step in steps])
        if len(view.axes) == 3:
            yield f"slices{suffix}", planes(view, field, [(steps[-1], cut) for cut in range(3)])
        if len(view.axes) == 1 and any(len(frames) > 2 for frames in view.frames.values()):
            yield f"space_time{suffix}", space_time(view, field)


def profiles(view: View) -> Any:
    steps = view.telling_steps()
    title = view.title("profiles")
    figure, grid = panels(len(view.fields), len(steps), title, (3.2, 2.7), sharey="row")
    for field, row in enumerate(grid):
        for step, axes in zip(steps, row):
            draw_profile(axes, view, step, field)
            axes.set(title=f"t = {view.time(step):g}")
        row[0].set(ylabel=literal(view.fields[field]))
    legend(grid[0, -1])
    return figure


def draw_profile(axes: Any, view: View, step: int, field: int = 0) -> None:
    x = view.coordinates(0)["x"]
    for model, frames in view.frames.items():
        if step in frames:
            width = 2.6 if model == view.truth else 1.6
            axes.plot(x, frames[step][0][:, field], **line(model, linewidth=width))
    axes.set(xlabel="x")


def space_time(view: View, field: int) -> Any:
    stacks = {
        model: {step: parts[0][:, field] for step, parts in frames.items()}
        for model, frames in view.frames.items()
        if len(frames) > 2
    }
    exact, x, name = stacks.get(view.truth, {}), view.coordinates(0), view.fields[field]
    rows = 2 if exact and len(stacks) > 1 else 1
    figure, grid = panels(rows, len(stacks), view.title(f"{name} over space and time"))
    colours = scale_of(list((exact or list(stacks.values())[-1]).values()))
    for (model, stack), column in zip(stacks.items(), grid.T):
        plane = x | {"t": view.time(np.array(list(stack)))}
        image = _image(column[0], plane, list(stack.values()), colours)
        column[0].set_title(LABELS[model], fontsize="medium")
        shared = [step for step in stack if step in exact]
        if rows == 2 and (model == view.truth or len(shared) < 2):
            column[1].set_axis_off()
        elif rows == 2:  # the models' errors differ by decades, so each has a scale of its own
            errors = [abs(stack[step] - exact[step]) for step in shared]
            plane = x | {"t": view.time(np.array(shared))}
            colour_bar(_image(column[1], plane, errors, ERRORS), column[1], "absolute error")
            column[1].set_title(f"{LABELS[model]}: error", fontsize="medium")
    colour_bar(image, grid[0], name)
    return figure


def planes(view: View, field: int, columns: list[tuple[int, int]]) -> Any:
    """A column for each (step, cut)."""
    kept = [view.coordinates(cut) for _, cut in columns]
    places = [{name: axis for name, axis in axes.items() if len(axis) > 1} for axes in kept]
    sides = [
        [np.ptp(axis) * len(axis) / (len(axis) - 1) for axis in one.values()] for one in places
    ]
    size, aspect = max((plane_size(*pair) for pair in sides), key=lambda found: found[0][1])

    def draw(axes: Any, column: int, values: np.ndarray, style: dict) -> Any:
        axes.set_aspect(aspect)
        return _image(axes, places[column], values.squeeze(), style)

    remarks = [
        "".join(f", {name} = {axes[name][0]:.2g}" for name in axes if name not in plane)
        for axes, plane in zip(kept, places)
    ]
    return snapshots(view, field, columns, remarks, size, draw)


def _image(axes: Any, plane: dict, values: Any, style: dict) -> Any:
    """`plane` has the coordinates across and up, by name."""
    across, up = plane
    axes.set(xlabel=across, ylabel=up)
    return axes.pcolormesh(*plane.values(), np.array(values), shading="nearest", **style)
