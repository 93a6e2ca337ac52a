"""Passing SPIN's basis from each case of a sweep to the next, through a temporary result file."""

import contextlib
import dataclasses
import os
import secrets
from collections.abc import Mapping
from functools import partial
from typing import Any

from spin_hpc.output.writer import ResultWriter
from spin_hpc.runs.recorded import Comparison
from spin_hpc.runtime.parallel import Comm


class Relay:
    """For one group of ranks. A case on another grid than the last starts cold. Collective."""

    def __init__(self, comm: Comm, folder: str, is_on: bool) -> None:
        self._comm, self._folder, self._is_on = comm, folder, is_on
        self._path, self._shape = "", ()

    def close(self) -> None:
        if self._path and self._comm.rank == 0:
            with contextlib.suppress(OSError):
                os.remove(self._path)
        self._path = ""

    def summary(
        self, study: Comparison, methods: Mapping[str, Any], diagnose: bool
    ) -> dict[str, Any]:
        if not self._is_on:
            return study.summary(methods, diagnose)
        shape: Any = study.system.layout.shape
        if is_warm := bool(self._path) and shape == self._shape:
            methods = {**methods, "spin": dataclasses.replace(methods["spin"], basis=self._path)}
        path = self._comm.bcast(os.path.join(self._folder, f"basis-{secrets.token_hex(8)}.h5"))
        try:
            writer = partial(ResultWriter, path, fom_every=0, is_dense=True)
            summary = study.summary(methods, diagnose, writer)
        finally:
            self.close()
            self._path, self._shape = path, shape
        if is_warm:
            summary["settings"]["basis"] = "the case before"
        if summary["models"]["spin"]["status"] != "ok":
            self.close()
        return summary
