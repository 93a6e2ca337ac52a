"""Figures of the states: profiles and space-time fields in 1-D, planes in 2-D, slices in 3-D."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from spin_hpc.plots.mesh import on_mesh
from spin_hpc.plots.style import LABELS, legend, line, panels
from spin_hpc.plots.view import View, spread


def state_figures(view: View) -> Iterator[tuple[str, Any]]:
    if not any(view.frames.values()):
        return
    if view.mesh:
        yield "fields", on_mesh(view)
        return
    if len(view.axes) == 1:
        yield "profiles", profiles(view)
    for field, name in enumerate(view.fields):
        suffix = "_" + re.sub(r"\W", "_", name) if len(view.fields) > 1 else ""
        steps = _four_times(view)
        if len(view.axes) > 1:
            yield f"fields{suffix}", planes(view, field, [(step, 0) for step in steps])
        if len(view.axes) == 3:
            yield f"slices{suffix}", planes(view, field, [(steps[-1], cut) for cut in range(3)])
        if len(view.axes) == 1 and any(len(frames) > 2 for frames in view.frames.values()):
            yield f"space_time{suffix}", space_time(view, field)


def profiles(view: View) -> Any:
    steps = _four_times(view)
    title = f"{view.name}: profiles"
    figure, grid = panels(len(view.fields), len(steps), title, (3.2, 2.7), sharey="row")
    for field, row in enumerate(grid):
        for step, axes in zip(steps, row):
            draw_profile(axes, view, step, field)
            axes.set(title=f"t = {view.time(step):g}")
        row[0].set(ylabel=view.fields[field])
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
    figure, grid = panels(rows, len(stacks), f"{view.name}: {name} over space and time")
    colours = _colours(list((exact or list(stacks.values())[-1]).values()))
    for (model, stack), column in zip(stacks.items(), grid.T):
        plane = x | {"t": view.time(np.array(list(stack)))}
        _image(column[0], plane, list(stack.values()), LABELS[model], name, colours)
        shared = [step for step in stack if step in exact]
        if rows == 2 and (model == view.truth or len(shared) < 2):
            column[1].set_axis_off()
        elif rows == 2:
            errors = [stack[step] - exact[step] for step in shared]
            _error_image(column[1], x | {"t": view.time(np.array(shared))}, errors, model)
    return figure


def planes(view: View, field: int, columns: list[tuple[int, int]]) -> Any:
    """A column for each (step, cut): the models' fields, and the last model's error."""
    models = [model for model, frames in view.frames.items() if frames]
    has_error = len(models) > 1 and models[0] == view.truth
    title = f"{view.name}: {view.fields[field]}"
    figure, grid = panels(len(models) + has_error, len(columns), title, (3.3, 2.6))
    for (step, cut), column in zip(columns, grid.T):
        kept = view.coordinates(cut)
        plane = {name: axis for name, axis in kept.items() if len(axis) > 1}
        where = "".join(f", {name} = {kept[name][0]:.2g}" for name in kept if name not in plane)
        frames = {model: view.frames[model].get(step) for model in models}
        found = {m: parts[cut][..., field].squeeze() for m, parts in frames.items() if parts}
        colours = _colours(found.get(view.truth, list(found.values())[-1]))
        for axes, model in zip(column, models):
            if model in found:
                title = f"{LABELS[model]}, t = {view.time(step):g}{where}"
                _image(axes, plane, found[model], title, view.fields[field], colours)
        if has_error and {view.truth, models[-1]} <= found.keys():
            _error_image(column[-1], plane, found[models[-1]] - found[view.truth], models[-1])
        for axes in column:
            if not axes.collections:
                axes.set_axis_off()
    return figure


def _four_times(view: View) -> list[int]:
    steps = spread(max((list(frames) for frames in view.frames.values()), key=len), 4)
    return steps[1:] if len(steps) > 4 else steps


def _colours(values: Any) -> dict[str, Any]:
    """One scale for the images of all models."""
    return {"cmap": "viridis", "vmin": float(np.min(values)), "vmax": float(np.max(values))}


def _image(axes: Any, plane: dict, values: Any, title: str, unit: str, style: dict) -> None:
    """`plane` has the coordinates across and up, by name."""
    across, up = plane
    mesh = axes.pcolormesh(*plane.values(), np.array(values), shading="nearest", **style)
    axes.set(xlabel=across, ylabel=up)
    axes.set_title(title, fontsize="medium")
    axes.figure.colorbar(mesh, ax=axes, label=unit).formatter.set_powerlimits((-2, 3))


def _error_image(axes: Any, plane: dict, errors: Any, model: str) -> None:
    style = {"cmap": "magma", "vmin": 0}
    _image(axes, plane, np.abs(errors), f"{LABELS[model]}: error", "absolute error", style)
