"""Many runs of one case, as in a sweep or a benchmark: the full model is solved only once."""

from __future__ import annotations

import dataclasses
import tempfile
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import numpy as np

from spin_hpc.case import Case
from spin_hpc.comparison import Comparison, describe
from spin_hpc.errors import OutputError, SolveError
from spin_hpc.method import Method
from spin_hpc.parallel import together
from spin_hpc.plots.recorder import Recorder
from spin_hpc.plots.view import View

IN_MEMORY = 2**28  # bytes of a rank's recording; a longer one goes to a temporary file


def simulate(
    case: Case, methods: Mapping[str, Method | None], diagnose: bool = False, reference: Any = None
) -> dict[str, Any]:
    """A whole run, and its summary. Collective."""
    with closing(Comparison(case, methods, diagnose, reference=reference)) as run:
        while run.index < case.problem.steps and run.models:
            run.step()
        return run.summary()


def simulate_for_plots(
    case: Case, methods: Mapping[str, Method | None]
) -> tuple[dict[str, Any], View]:
    """A whole run with diagnostics; the view is complete on rank 0. Collective."""
    with closing(Comparison(case, methods, diagnose=True)) as run:
        recorder = Recorder(run)
        while run.index < case.problem.steps and run.models:
            run.step()
            recorder.record()
        return run.summary(), recorder.view()


class Recording:
    """The full model's trajectory, solved once. It then stands in for that model. Collective."""

    communicates = True

    def __init__(self, case: Case, folder: str | None = None) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY, dir=folder)  # noqa: SIM115
        self._bytes = 8 * case.initial.getLocalSize()
        self.index = self.solves = self.states = 0
        with closing(Comparison(case, {"fom": None})) as run:
            while run.models:
                with together(case.comm):
                    try:
                        self._file.write(run.state("fom").tobytes())
                    except OSError as error:
                        raise OutputError(f"cannot record the full model: {error}") from None
                self.states += 1
                if run.index == case.problem.steps:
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
    """Summaries of runs on one case. No model is run twice with the same effective settings."""

    def __init__(self, case: Case, folder: str | None = None) -> None:
        self.case, self._folder = case, folder
        self._recording: Recording | None = None
        self._summaries: dict[tuple, dict[str, Any]] = {}

    def close(self) -> None:
        if self._recording:
            self._recording.discard()

    @property
    def recording(self) -> Recording:
        self._recording = self._recording or Recording(self.case, self._folder)
        return self._recording

    def summary(
        self, methods: Mapping[str, Method | None], diagnose: bool = False
    ) -> dict[str, Any]:
        """Collective."""
        reports = {}
        for name, method in methods.items():
            single = self._single(method, "fom" in methods, diagnose)
            reports[name] = single["models"][name]
        return single | {"settings": describe(self.case.problem, methods), "models": reports}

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
            self._summaries[key] = simulate(self.case, methods, diagnose, reference)
        return self._summaries[key]
