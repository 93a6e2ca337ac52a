"""What the figures of a run need: thinned states at some steps, and the histories."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spin_hpc.description import FULL_MODELS, Description
from spin_hpc.formats.result import Result, state_reader
from spin_hpc.readers.mesh import mesh_of
from spin_hpc.runtime.layout import AXES, Box

LINE_POINTS, PLANE_POINTS, SPACE_TIME_FRAMES = 1024, 256, 100
EARLY = (0.01, 0.02, 0.04, 0.08, 0.18)  # of the run
HISTORY = ("steps", "error", "estimate", "interval", "rank", "solves")


@dataclass
class View:
    """`frames[model][step]` has one array for each of the grid's `cuts`."""

    name: str
    fields: Sequence[str]
    axes: Sequence[np.ndarray]
    dt: float
    tol: float | None
    frames: dict[str, dict[int, list[np.ndarray]]] = field(default_factory=dict)
    histories: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    diagnostics: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    outputs: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    mesh: Any = None  # for `read_mesh`; with one, a frame is a whole state
    t0: float = 0.0
    times: Sequence[float] = ()  # of the outputs, if they are not even
    unknowns: Mapping[str, np.ndarray] = field(default_factory=dict)  # of fields in one vector

    def time(self, steps: Any) -> Any:
        return (
            np.array(self.times)[np.asarray(steps, int)]
            if self.times
            else self.t0 + steps * self.dt
        )

    def of_values(self, name: str, values: Callable[[np.ndarray], np.ndarray]) -> "View":
        """Of what a function makes of each whole state, as if that were the only field."""
        frames = {
            model: {step: [values(parts[0][:, 0])[..., None]] for step, parts in kept.items()}
            for model, kept in self.frames.items()
        }
        return replace(self, fields=[name], frames=frames, unknowns={})

    @property
    def truth(self) -> str:
        """The model that errors are against."""
        return next((name for name in FULL_MODELS if name in self.frames), "fom")

    def title(self, text: str) -> str:
        return text if self.name == Description.name else f"{self.name}: {text}"

    def telling_steps(self, field: int | None = None) -> list[int]:
        """Four that divide the change of the state evenly, so that a brief transient shows."""
        frames = max(self.frames.values(), key=len)
        if len(steps := list(frames)) <= 5:
            return steps[-4:]
        states = np.array([parts[0].reshape(-1, len(self.fields)) for parts in frames.values()])
        states = np.nan_to_num(states if field is None else states[..., field, None])
        states = states / np.maximum(abs(states).max(axis=(0, 1)), 1e-300)
        moves = np.cumsum(np.linalg.norm(np.diff(states, axis=0), axis=1), axis=0)
        moves = (moves / np.maximum(moves[-1], 1e-300)).mean(axis=1)
        progress = 0.8 * moves + 0.2 * np.array(steps[1:]) / steps[-1]  # rest counts a little
        chosen = [len(progress) - 1]
        for place in (3, 2, 1):
            misses = abs(progress[place - 1 : chosen[0]] - progress[-1] * place / 4)
            chosen.insert(0, place - 1 + int(misses.argmin()))
        return [steps[1 + at] for at in chosen]

    def coordinates(self, cut: int) -> dict[str, np.ndarray]:
        """Of the points of one cut, by axis."""
        box = cuts([len(axis) for axis in self.axes])[cut]
        return {name: axis[part] for name, axis, part in zip(AXES, self.axes, box[::-1])}


def cuts(shape: Sequence[int], settings: Mapping[str, Any] | None = None) -> list[Box]:
    """The thinned grid, or in 3-D its middle planes across z, y and x. `shape` runs x, y, z.

    Matrices have a whole state to show if they have a mesh or several fields, and else nothing.
    """
    if settings and settings.get("kind") == "matrices":
        return [(slice(0, shape[0]),)] * bool(settings.get("mesh") or settings["fields"][1:])
    most = LINE_POINTS if len(shape) == 1 else PLANE_POINTS
    thinned = [slice(0, n, -(-n // most)) for n in shape[::-1]]
    if len(shape) < 3:
        return [tuple(thinned)]
    middles = [slice(n // 2, n // 2 + 1, 1) for n in shape[::-1]]
    return [(*thinned[:axis], middles[axis], *thinned[axis + 1 :]) for axis in range(3)]


def spread(steps: Sequence[int], count: int) -> list[int]:
    """The first of the steps, and `count` more, evenly spaced up to the last."""
    chosen = np.linspace(0, len(steps) - 1, count + 1).round().astype(int)
    return sorted({steps[at] for at in chosen}) if len(steps) else []


def frame_steps(steps: Sequence[int], is_line: bool) -> list[int]:
    """Of planes only a few are kept, and more of them early, where transients are."""
    if is_line or not len(steps):
        return spread(steps, SPACE_TIME_FRAMES)
    early = {steps[round(share * (len(steps) - 1))] for share in EARLY}
    return sorted({*spread(steps, 8), *early})


def view_of(result: Result, mesh: str | None = None) -> View:
    settings, shape = dict(result.settings), [len(axis) for axis in result.axes]
    settings["mesh"] = mesh = mesh_of(result, mesh)
    title, tol = result.summary["problem"], settings.get("tol")
    view = View(title, result.fields, result.axes, settings["dt"], tol, mesh=mesh)
    view.t0, view.times, view.unknowns = (
        settings.get("t0", 0.0),
        settings.get("times", ()),
        result._unknowns,
    )
    stored, boxes = {name: result.steps(name) for name in result.models}, cuts(shape, settings)
    is_line = len(shape) == 1 and settings.get("kind") != "matrices"
    wanted = frame_steps(max(stored.values(), key=len), is_line) if boxes else []
    if not is_line and len(exact := next(filter(None, map(stored.get, FULL_MODELS)), [])) > 4:
        wanted = frame_steps(exact, is_line)
    for name, steps in stored.items():
        readers = {step: state_reader(result, name, step) for step in sorted({*wanted} & {*steps})}
        view.frames[name] = {step: [*map(read, boxes)] for step, read in readers.items()}
        if outputs := result.outputs(name):
            view.outputs[name] = outputs
        if name not in FULL_MODELS:
            view.histories[name] = result.history(name)
        if tables := result.diagnostics(name):
            view.diagnostics[name] = tables
    return view
