"""Many runs of one system, as in a sweep or a benchmark: the full model is solved only once."""

import dataclasses
import tempfile
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import numpy as np

from spin_hpc.description import FULL_MODELS
from spin_hpc.errors import OutputError, SolveError
from spin_hpc.rom.method import Method
from spin_hpc.runs.driver import Run
from spin_hpc.runs.presets import Choice
from spin_hpc.runs.report import describe, summarise
from spin_hpc.runtime.parallel import together
from spin_hpc.system import System

IN_MEMORY = 2**28  # bytes of a rank's recording; a longer one goes to a temporary file


def simulate(
    system: System,
    methods: Mapping[str, Choice],
    diagnose: bool = False,
    recording: Any = None,
    made: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """A whole run, and its summary. Collective."""
    with closing(Run(system, methods, diagnose, None, recording, made=made)) as run:
        run.advance()
        return summarise(run)


class Recording:
    """A full model's trajectory, solved once. It then stands in for that model. Collective."""

    communicates = True

    def __init__(self, system: System, name: str, settings: Choice, folder: str | None) -> None:
        self._name = name
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY, dir=folder)  # noqa: SIM115
        self._bytes = 8 * system.initial.getLocalSize()
        self.index = self.solves = self.linear_solves = self.states = 0
        with closing(Run(system, {name: settings})) as run:
            run.observers.append(lambda: self._record(run))
            self._record(run)
            run.advance()
            self.summary = summarise(run)

    def _record(self, run: Run) -> None:
        if run.models:
            with together(run.system.comm):
                try:
                    self._file.write(run.models[self._name].state(None).tobytes())
                except OSError as error:
                    raise OutputError(f"cannot record the full model: {error}") from None
            self.states += 1

    def discard(self) -> None:
        self._file.close()

    def close(self) -> None:
        """Rewind, for the next run."""
        self.index = 0

    def check(self) -> None:
        """A failure is raised by the step at which it happened."""

    def step(self) -> None:
        if self.index + 1 == self.states:
            raise SolveError(self.summary["models"][self._name]["message"])
        self.index += 1

    def state(self, scratch: Any = None) -> np.ndarray:
        self._file.seek(self.index * self._bytes)
        return np.frombuffer(self._file.read(self._bytes))

    def all_states(self) -> np.ndarray:
        self._file.seek(0)
        return np.frombuffer(self._file.read()).reshape(self.states, -1)


class Comparison:
    """Summaries of runs on one system. No model is run twice with the same effective settings."""

    def __init__(self, system: System, folder: str | None = None) -> None:
        self.system, self._folder = system, folder
        self._recordings: dict[tuple[str, Choice], Recording] = {}
        self._summaries: dict[tuple, dict[str, Any]] = {}

    def close(self) -> None:
        for recording in self._recordings.values():
            recording.discard()

    def recording(self, name: str = "fom", settings: Choice = None) -> Recording:
        if (name, settings) not in self._recordings:
            self._recordings[name, settings] = Recording(self.system, name, settings, self._folder)
        return self._recordings[name, settings]

    def summary(self, methods: Mapping[str, Choice], diagnose: bool = False) -> dict[str, Any]:
        """Collective."""
        truth = [(name, methods[name]) for name in FULL_MODELS if name in methods][:1]
        reports = {}
        for name, method in methods.items():
            single = self._single(name, method, tuple(truth), diagnose)
            reports[name] = single["models"][name]
        return single | {"settings": describe(self.system, methods), "models": reports}

    def _single(self, name: str, method: Choice, truth: tuple, diagnose: bool) -> dict[str, Any]:
        if (name, method) in truth:
            return self.recording(name, method).summary
        effective = method
        if isinstance(method, Method):
            unused: dict[str, Any] = {} if method.learns_in_span else {"gamma_in": 1.0}
            unused |= {} if method.corrects else {"gamma_out": 1.0}
            effective = dataclasses.replace(method, **unused)
        if (key := (effective, truth, diagnose)) not in self._summaries:
            recording = self.recording(*truth[0]) if truth else None
            methods = dict(truth) | {name: method}
            self._summaries[key] = simulate(self.system, methods, diagnose, recording)
        return self._summaries[key]
