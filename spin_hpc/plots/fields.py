"""Figures of the states: profiles and space-time fields in 1-D, planes in 2-D, slices in 3-D."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spin_hpc.plots.style import LABELS, legend, line, panels
from spin_hpc.plots.view import View, cuts, spread
from spin_hpc.runtime.layout import AXES


def state_figures(view: View) -> Iterator[tuple[str, Any]]:
    if not any(view.frames.values()):
        return
    if len(view.axes) == 1:
        yield "profiles", profiles(view)
    for field, name in enumerate(view.fields):
        suffix = (
            "_" + "".join(c if c.isalnum() else "_" for c in name) if len(view.fields) > 1 else ""
        )
        steps = _four_times(view)
        if len(view.axes) > 1:
            yield f"fields{suffix}", planes(view, field, [(step, 0) for step in steps])
        if len(view.axes) == 3:
            yield f"slices{suffix}", planes(view, field, [(steps[-1], cut) for cut in range(3)])
        if len(view.axes) == 1 and any(len(frames) > 2 for frames in view.frames.values()):
            yield f"space_time{suffix}", space_time(view, field)


def profiles(view: View) -> Any:
    steps = _four_times(view)
    figure, grid = panels(
        len(view.fields), len(steps), f"{view.name}: profiles", (3.2, 2.7), sharey="row"
    )
    for field, row in enumerate(grid):
        for step, axes in zip(steps, row):
            draw_profile(axes, view, step, field)
            axes.set(title=f"t = {step * view.dt:g}")
        row[0].set(ylabel=view.fields[field])
    legend(grid[0, -1])
    return figure


def draw_profile(axes: Any, view: View, step: int, field: int = 0) -> None:
    x = view.axes[0][cuts([len(view.axes[0])])[0]]
    for model, frames in view.frames.items():
        if step in frames:
            width = 2.6 if model == "fom" else 1.6
            axes.plot(x, frames[step][0][:, field], **line(model, linewidth=width))
    axes.set(xlabel="x")


def space_time(view: View, field: int) -> Any:
    stacks = {
        model: {step: parts[0][:, field] for step, parts in frames.items()}
        for model, frames in view.frames.items()
        if len(frames) > 2
    }
    exact, x = stacks.get("fom", {}), view.axes[0][cuts([len(view.axes[0])])[0]]
    rows = 2 if exact and len(stacks) > 1 else 1
    figure, grid = panels(
        rows, len(stacks), f"{view.name}: {view.fields[field]} over space and time"
    )
    limits = _limits(list((exact or list(stacks.values())[-1]).values()))
    for (model, stack), column in zip(stacks.items(), grid.T):
        times = np.array(list(stack)) * view.dt
        _image(
            column[0],
            x,
            times,
            list(stack.values()),
            "x",
            "t",
            LABELS[model],
            view.fields[field],
            limits,
        )
        shared = [step for step in stack if step in exact]
        if rows == 2 and (model == "fom" or len(shared) < 2):
            column[1].set_axis_off()
        elif rows == 2:
            errors = [abs(stack[step] - exact[step]) for step in shared]
            _image(
                column[1],
                x,
                np.array(shared) * view.dt,
                errors,
                "x",
                "t",
                f"{LABELS[model]}: error",
                "absolute error",
            )
    return figure


def planes(view: View, field: int, columns: list[tuple[int, int]]) -> Any:
    """A column for each (step, cut): the models' fields, and the last model's error."""
    models = [model for model, frames in view.frames.items() if frames]
    has_error = len(models) > 1 and models[0] == "fom"
    title = f"{view.name}: {view.fields[field]}"
    figure, grid = panels(len(models) + has_error, len(columns), title, (3.3, 2.6))
    for (step, cut), column in zip(columns, grid.T):
        box = cuts([len(axis) for axis in view.axes])[cut][::-1]
        kept = [(name, axis[part]) for name, axis, part in zip(AXES, view.axes, box)]
        (across, x), (up, y) = (entry for entry in kept if len(entry[1]) > 1)
        where = "".join(f", {name} = {axis[0]:.2g}" for name, axis in kept if len(axis) == 1)
        found = {
            m: view.frames[m][step][cut][..., field].squeeze()
            for m in models
            if step in view.frames[m]
        }
        limits = _limits(found.get("fom", list(found.values())[-1]))
        for axes, model in zip(column, models):
            if model in found:
                title = f"{LABELS[model]}, t = {step * view.dt:g}{where}"
                _image(axes, x, y, found[model], across, up, title, view.fields[field], limits)
        if has_error and {"fom", models[-1]} <= found.keys():
            error = abs(found[models[-1]] - found["fom"])
            _image(
                column[-1],
                x,
                y,
                error,
                across,
                up,
                f"{LABELS[models[-1]]}: error",
                "absolute error",
            )
        for axes in column:
            if not axes.collections:
                axes.set_axis_off()
    return figure


def _four_times(view: View) -> list[int]:
    steps = spread(max((list(frames) for frames in view.frames.values()), key=len), 4)
    return steps[1:] if len(steps) > 4 else steps


def _limits(values: Any) -> tuple[float, float]:
    return float(np.min(values)), float(np.max(values))


def _image(
    axes: Any,
    x: Any,
    y: Any,
    values: Any,
    across: str,
    up: str,
    title: str,
    unit: str,
    limits: tuple[Any, Any] | None = None,
) -> None:
    """A field between `limits`, or without them an error."""
    low, high = limits or (0, None)
    colours = "viridis" if limits else "magma"
    geometry = axes.pcolormesh(
        x, y, np.array(values), cmap=colours, vmin=low, vmax=high, shading="nearest"
    )
    axes.set(xlabel=across, ylabel=up)
    axes.set_title(title, fontsize="medium")
    axes.figure.colorbar(geometry, ax=axes, label=unit).formatter.set_powerlimits((-2, 3))
