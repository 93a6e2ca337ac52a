"""Collecting a `View` while a run goes. Each rank thins its own block before anything is sent."""

from __future__ import annotations

from array import array
from typing import Any

import numpy as np

from spin_hpc.comparison import Comparison
from spin_hpc.plots.view import HISTORY, View, cuts, frame_steps


class Recorder:
    """`record` is collective at the steps that it keeps. Only rank 0 holds the frames."""

    def __init__(self, run: Comparison, saved: dict[str, Any] | None = None) -> None:
        self._run, mesh = run, run.case.mesh
        self._cuts = cuts(mesh.shape)
        self._wanted = set(frame_steps(range(run.case.problem.steps + 1), mesh.dim))
        self._frames: dict[str, dict[int, list[np.ndarray]]] = {name: {} for name in run.methods}
        self._rows = {name: array("d") for name, method in run.methods.items() if method}
        if saved is None:
            self.record()
            return
        for name, rows in saved["rows"].items():
            self._rows[name].extend(rows)
        for name, frames in saved["frames"].items():
            for step, parts in frames.items():
                self._frames[name][int(step)] = [parts[str(at)] for at in range(len(parts))]

    def record(self) -> None:
        run = self._run
        for name, model in run.models.items():
            if name in self._rows:
                step = model.last
                self._rows[name].extend(
                    (run.index, run.tallies[name].error, step.estimate, step.length)
                )
            if run.index in self._wanted:
                state = run.state(name)
                parts = [run.case.grid.gather(state, cut) for cut in self._cuts]
                if run.case.comm.rank == 0:
                    self._frames[name][run.index] = parts  # type: ignore[assignment]

    def view(self) -> View:
        run, problem = self._run, self._run.case.problem
        tol = next((method.tol for method in run.methods.values() if method), None)
        histories = {
            name: dict(zip(HISTORY, np.array(rows).reshape(-1, len(HISTORY)).T))
            for name, rows in self._rows.items()
        }
        frames = {name: dict(sorted(kept.items())) for name, kept in self._frames.items()}
        diagnostics = {name: entry.tables() for name, entry in run.diagnostics.items()}
        axes = run.case.mesh.axes() if run.case.comm.rank == 0 else []
        return View(
            problem.name, problem.fields, axes, problem.dt, tol, frames, histories, diagnostics
        )

    def save(self) -> dict[str, Any]:
        frames = {
            name: {
                str(step): {str(at): part for at, part in enumerate(parts)}
                for step, parts in kept.items()
            }
            for name, kept in self._frames.items()
        }
        return {
            "rows": {name: np.array(rows) for name, rows in self._rows.items()},
            "frames": frames,
        }
