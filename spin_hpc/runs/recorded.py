"""Many runs of one system, as in a sweep or a benchmark: the full model is solved only once."""

import dataclasses
import tempfile
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import numpy as np

from spin_hpc.errors import OutputError, SolveError
from spin_hpc.rom.method import Method
from spin_hpc.runs.lockstep import Comparison, describe
from spin_hpc.runtime.parallel import together
from spin_hpc.system import System

IN_MEMORY = 2**28  # bytes of a rank's recording; a longer one goes to a temporary file


def simulate(
    system: System,
    methods: Mapping[str, Method | None],
    diagnose: bool = False,
    reference: Any = None,
) -> dict[str, Any]:
    """A whole run, and its summary. Collective."""
    with closing(Comparison(system, methods, diagnose, reference=reference)) as run:
        while run.index < system.clock.steps and run.models:
            run.step()
        return run.summary()


class Recording:
    """The full model's trajectory, solved once. It then stands in for that model. Collective."""

    communicates = True

    def __init__(self, system: System, folder: str | None = None) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY, dir=folder)  # noqa: SIM115
        self._bytes = 8 * system.initial.getLocalSize()
        self.index = self.solves = self.states = 0
        with closing(Comparison(system, {"fom": None})) as run:
            while run.models:
                with together(system.comm):
                    try:
                        self._file.write(run.state("fom").tobytes())
                    except OSError as error:
                        raise OutputError(f"cannot record the full model: {error}") from None
                self.states += 1
                if run.index == system.clock.steps:
                    break
                run.step()
            self.summary = run.summary()

    def discard(self) -> None:
        self._file.close()

    def close(self) -> None:
        """Rewind, for the next run."""
        self.index = 0

    def check(self) -> None:
        """A failure is raised by the step at which it happened."""

    def step(self) -> None:
        if self.index + 1 == self.states:
            raise SolveError(self.summary["models"]["fom"]["message"])
        self.index += 1

    def state(self, scratch: Any = None) -> np.ndarray:
        self._file.seek(self.index * self._bytes)
        return np.frombuffer(self._file.read(self._bytes))


class Study:
    """Summaries of runs on one system. No model is run twice with the same effective settings."""

    def __init__(self, system: System, folder: str | None = None) -> None:
        self.system, self._folder = system, folder
        self._recording: Recording | None = None
        self._summaries: dict[tuple, dict[str, Any]] = {}

    def close(self) -> None:
        if self._recording:
            self._recording.discard()

    @property
    def recording(self) -> Recording:
        self._recording = self._recording or Recording(self.system, self._folder)
        return self._recording

    def summary(
        self, methods: Mapping[str, Method | None], diagnose: bool = False
    ) -> dict[str, Any]:
        """Collective."""
        reports = {}
        for name, method in methods.items():
            single = self._single(method, "fom" in methods, diagnose)
            reports[name] = single["models"][name]
        return single | {"settings": describe(self.system, methods), "models": reports}

    def _single(self, method: Method | None, compare: bool, diagnose: bool) -> dict[str, Any]:
        if method is None:
            return self.recording.summary
        unused: dict[str, Any] = {} if method.learns_in_span else {"gamma_in": 1.0}
        unused |= {} if method.corrects else {"gamma_out": 1.0}
        key = (dataclasses.replace(method, **unused), compare, diagnose)
        if key not in self._summaries:
            methods: dict[str, Method | None] = {"fom": None} if compare else {}
            reference = self.recording if compare else None
            methods[method.model] = method
            self._summaries[key] = simulate(self.system, methods, diagnose, reference)
        return self._summaries[key]
