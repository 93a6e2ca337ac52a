"""Checkpoints: all that a run needs to go on. See docs/reference/formats.md."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.errors import InputError, closing_on_failure
from spin_hpc.formats.paths import partial_path, publish
from spin_hpc.formats.store import Store, read_tree, write_tree
from spin_hpc.output.writer import stamp, stream_into
from spin_hpc.runtime.layout import Box, Layout
from spin_hpc.runtime.parallel import Comm, on_root, together

PARTS = ("setup", "run", "result", "recorder")


def write_checkpoint(
    path: str,
    layout: Layout,
    small: Mapping[str, Any],
    tall: Mapping[str, list[np.ndarray]],
    kind: str = "checkpoint",
) -> None:
    """The old checkpoint stays until the new one is whole and on disk. Collective."""
    store = None
    try:
        with together(layout.comm):
            if layout.comm.rank == 0:
                store = Store(partial_path(path), kind, "w")
                store.path = path
                stamp(store)
                write_tree(store.file.create_group("state"), small)
        for name, vectors in tall.items():
            shape = (len(vectors), *layout.array_shape)
            dataset = store and store.file.create_dataset(f"vectors/{name}", shape, float)
            for number, values in enumerate(vectors):
                stream_into(store, layout, values, dataset, number)
        with together(layout.comm):
            if store:
                with store.writing():
                    store.commit()
                    publish(partial_path(path), path)
    finally:
        if store:
            store.close()
            with contextlib.suppress(OSError):
                os.remove(partial_path(path))


class Checkpoint:
    """An open checkpoint. `small` is on all ranks; the vectors are read when asked. Collective."""

    def __init__(
        self, path: str, comm: Comm, kind: str = "checkpoint", parts: tuple[str, ...] = PARTS
    ) -> None:
        """A study's file is of the same make, with other `parts`."""
        self.path, self._kind, self._parts = path, kind, parts
        self._store: Store | None = None
        with closing_on_failure(self, InputError):
            self.small = on_root(comm, self._open)

    def close(self) -> None:
        if self._store:
            self._store.close()

    def read(self, layout: Layout, name: str, number: int, values: np.ndarray) -> None:
        def read_box(box: Box) -> np.ndarray:
            assert self._store is not None
            with self._store.reading():
                return self._store.file["vectors"][name][(number, *box)]

        layout.scatter(read_box, values)

    def _open(self) -> dict[str, Any]:
        self._store = Store(self.path, self._kind)
        with self._store.reading():
            small = read_tree(self._store.file["state"])
            return {key: small[key] for key in self._parts}
