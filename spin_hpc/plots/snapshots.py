"""States side by side, on a grid or a mesh: a row for each model, and one for the last's error."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spin_hpc.plots.style import LABELS, colour_bar, panels
from spin_hpc.plots.view import View

ERRORS = {"cmap": "magma", "vmin": 0}
Draw = Callable[[Any, int, np.ndarray, dict], Any]  # axes, column, values, colours; gives the image
Scale = Callable[[Sequence[np.ndarray]], dict[str, Any]]  # the colours for these states


def scale_of(states: Sequence[np.ndarray]) -> dict[str, Any]:
    low, high = min(np.min(one) for one in states), max(np.max(one) for one in states)
    return {"cmap": "viridis", "vmin": float(low), "vmax": float(high)}


def snapshots(
    view: View,
    field: int,
    columns: Sequence[tuple[int, int]],
    remarks: Sequence[str],
    size: tuple[float, float],
    draw: Draw,
    *,
    scale: Scale = scale_of,
    distance: Callable[[np.ndarray], np.ndarray] = np.abs,
    is_long: bool = False,
) -> Any:
    """A column for each (step, cut), or a row if the domain `is_long`.

    All states share one `scale`. All errors, which are the `distance` of a difference, another.
    """
    rows = {
        model: {
            at: frames[step][cut][..., field]
            for at, (step, cut) in enumerate(columns)
            if step in frames
        }
        for model, frames in view.frames.items()
    }
    rows = {model: row for model, row in rows.items() if row}
    exact, (last, latest) = rows.get(view.truth, {}), list(rows.items())[-1]
    errors = {
        at: distance(latest[at] - exact[at]) for at in latest if at in exact and latest is not exact
    }
    name = view.fields[field]
    colours = scale([*(exact if exact.keys() >= latest.keys() else latest).values()])
    shape = len(rows) + bool(errors), len(columns)
    down, across = shape[::-1] if is_long else shape
    figure, grid = panels(down, across, view.title(name), size)
    if is_long:
        grid = grid.T
        figure.set_figheight(figure.get_figheight() + 0.9)  # for the colour bars
    for line, (model, row) in zip(grid, rows.items()):
        for at, values in row.items():
            image = draw(line[at], at, values, colours)
            title = f"{LABELS[model]}, t = {view.time(columns[at][0]):g}{remarks[at]}"
            line[at].set_title(title, fontsize="medium")
    colour_bar(image, grid[: len(rows)], name, is_long)
    for at, values in errors.items():
        highest = float(max(np.max(one) for one in errors.values()))
        image = draw(grid[-1, at], at, values, ERRORS | {"vmax": highest or 1.0})
        grid[-1, at].set_title(f"{LABELS[last]}: error", fontsize="medium")
    if errors:
        colour_bar(image, grid[-1], "absolute error", is_long)
    for axes in grid[:, :-1].flat if is_long else ():
        axes.set(xlabel="")
    for axes in (axes for axes in grid.flat if not axes.collections):
        axes.set_axis_off()
    return figure
