"""Collecting a `View` while a run goes. Each rank thins its own block before anything is sent."""

from array import array
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import numpy as np

from spin_hpc.plots.view import HISTORY, View, cuts, frame_steps
from spin_hpc.rom.method import Method
from spin_hpc.runs.driver import Run
from spin_hpc.runs.presets import Choice
from spin_hpc.runs.report import summarise
from spin_hpc.runtime.layout import coordinates
from spin_hpc.system import System


class Recorder:
    """`record` is collective at the steps that it keeps. Only rank 0 holds the frames."""

    def __init__(self, run: Run, saved: dict[str, Any] | None = None) -> None:
        self._run, shape = run, run.system.layout.shape[::-1]
        settings = run.system.settings() | {"mesh": run.system.mesh}
        self._cuts = cuts(shape, settings)
        steps = range(run.system.clock.steps + 1 if self._cuts else 0)
        self._wanted = set(frame_steps(steps, len(shape) == 1 and "kind" not in settings))
        self._frames: dict[str, dict[int, list[np.ndarray]]] = {name: {} for name in run.methods}
        self._rows = {
            name: array("d") for name, method in run.methods.items() if isinstance(method, Method)
        }
        if saved is None:
            if not run.is_between:
                self.record()
            return
        for name, rows in saved["rows"].items():
            table = np.reshape(rows, (-1, saved.get("columns", 4)))  # format 1 had four
            missing = (0, len(HISTORY) - table.shape[1])
            self._rows[name].extend(np.pad(table, ((0, 0), missing), constant_values=np.nan).flat)
        for name, frames in saved["frames"].items():
            for step, parts in frames.items():
                self._frames[name][int(step)] = [parts[str(at)] for at in range(len(parts))]

    def record(self) -> None:
        run = self._run
        for name, model in run.models.items():
            if name in self._rows:
                step, error = model.last, run.tallies[name].error
                self._rows[name].extend((run.index, error, step.estimate, step.length))
                self._rows[name].extend((model.rank, model.counts.linear_solves))
            if run.index in self._wanted:
                state = run.state(name)
                parts = [run.system.layout.gather(state, cut) for cut in self._cuts]
                if run.system.comm.rank == 0:
                    self._frames[name][run.index] = parts  # type: ignore[assignment]

    def view(self) -> View:
        run, system = self._run, self._run.system
        tol = next(
            (method.tol for name, method in run.methods.items() if method and name != "reference"),
            None,
        )
        histories = {
            name: dict(zip(HISTORY, np.array(rows).reshape(-1, len(HISTORY)).T))
            for name, rows in self._rows.items()
        }
        frames = {name: dict(sorted(kept.items())) for name, kept in self._frames.items()}
        diagnostics = {name: entry.tables() for name, entry in run.diagnostics.items()}
        axes = coordinates(system.layout.axes) if system.comm.rank == 0 else ()
        names = system.outputs.names if system.outputs else ()
        outputs = {model: dict(zip(names, rows.T)) for model, rows in run.outputs().items()}
        parts = (
            frames,
            histories,
            diagnostics,
            outputs,
            system.mesh,
            system.clock.t0,
            (),
            system.unknowns,
        )
        return View(system.name, system.fields, axes, system.clock.dt, tol, *parts)

    def save(self) -> dict[str, Any]:
        rows = {name: np.array(values) for name, values in self._rows.items()}
        frames: dict[str, dict] = {name: {} for name in self._frames}
        for name, kept in self._frames.items():
            for step, parts in kept.items():
                frames[name][str(step)] = {str(at): part for at, part in enumerate(parts)}
        return {"rows": rows, "columns": len(HISTORY), "frames": frames}


def simulate_for_plots(
    system: System, methods: Mapping[str, Choice]
) -> tuple[dict[str, Any], View]:
    """A whole run with diagnostics; the view is complete on rank 0. Collective."""
    with closing(Run(system, methods, diagnose=True)) as run:
        run.observers.append((recorder := Recorder(run)).record)
        run.advance()
        return summarise(run), recorder.view()
