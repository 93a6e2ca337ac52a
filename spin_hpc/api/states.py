"""Where a `Solution` has its states: in a temporary result file. All ranks call it together."""

from __future__ import annotations

import os
import tempfile
import weakref
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from typing import Any, Protocol

import numpy as np

from spin_hpc.errors import InputError, OutputError
from spin_hpc.formats.result import Result
from spin_hpc.formats.trajectory import time_reader
from spin_hpc.runtime.parallel import on_root, together

MODEL = "spin"


class States(Protocol):
    """A run on one rank has no `layout`. `unknowns` are each field's, if they share one vector."""

    layout: Any
    unknowns: Any

    @property
    def axes(self) -> tuple[np.ndarray, ...]: ...

    def block(self, time: float, local: bool) -> np.ndarray:
        """[z, y, x, field] at a time since the start: all points, or this rank's."""

    def filed(self) -> Filed: ...

    def close(self) -> None: ...


class Filed:
    """Rank 0 has the `result` open. The file goes with `files`."""

    def __init__(self, path: str, files: ExitStack, layout: Any) -> None:
        self.path, self.layout = path, layout
        self.result: Any = None

        def open_result() -> tuple[Any, Any]:
            self.result = files.enter_context(Result(path))
            return self.result.axes, self.result._unknowns

        self.axes, self.unknowns = self.on_root(open_result)
        self._cleaner = weakref.finalize(self, files.pop_all().close)

    def block(self, time: float, local: bool) -> np.ndarray:
        layout = self.filed().layout
        with together(layout.comm) if layout else nullcontext():
            read = self.result and time_reader(self.result, MODEL, time)
        if not (local and layout):
            return self.on_root(lambda: read(tuple(slice(None) for _ in self.axes)))
        layout.scatter(read, values := np.empty(layout.local_points * layout.fields))
        return layout.users_block(values)

    def filed(self) -> Filed:
        if not self._cleaner.alive:
            raise InputError("this Solution is closed")
        return self

    def close(self) -> None:
        self._cleaner()

    def on_root(self, action: Callable[[], Any]) -> Any:
        return on_root(self.layout.comm, action) if self.layout else action()


def temporary_path(files: ExitStack) -> str:
    try:
        return os.path.join(files.enter_context(tempfile.TemporaryDirectory()), "solution.h5")
    except OSError as error:
        raise OutputError(f"cannot make a temporary folder ({error}): set TMPDIR") from None
