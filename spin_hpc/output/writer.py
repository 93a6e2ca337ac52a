"""Writing a result file as the run goes. Rank 0 writes, and sees tall vectors in bounded pieces."""

import contextlib
import json
import os
import platform
import uuid
from functools import partial
from typing import Any

import h5py
import numpy as np
import scipy

from spin_hpc.errors import InputError, closing_on_failure
from spin_hpc.formats.journal import remove_journal
from spin_hpc.formats.paths import partial_path, publish
from spin_hpc.formats.store import Store, write_tree
from spin_hpc.rom.adaptive.exact import ExactSegment
from spin_hpc.rom.adaptive.model import AdaptiveModel
from spin_hpc.rom.adaptive.state import Segment
from spin_hpc.rom.dense import thinned
from spin_hpc.rom.method import Method, capacity, sampled
from spin_hpc.rom.model import ReducedModel
from spin_hpc.rom.study.replay import Replay
from spin_hpc.runs.driver import Run
from spin_hpc.runs.report import summarise
from spin_hpc.runtime.layout import Layout, boxes
from spin_hpc.runtime.machine import free_memory
from spin_hpc.runtime.parallel import on_root, together
from spin_hpc.runtime.petsc import versions
from spin_hpc.version import __version__

CHUNK = 2**17  # values
HELD_ROWS = 256
SMALL = 2**12  # unknowns; vectors of so few wait with the rows, for a write costs more than a step
HELD_ROTATIONS = 64  # that may well wait in memory; HDF5 takes 8 at a time
WIDEST_CHUNK = 56  # columns of a small table
FEW_NODES = 64  # of an exact window


def stream_into(
    store: Store | None, layout: Layout, values: np.ndarray, dataset: Any, *row: int
) -> None:
    """Write a distributed vector to `dataset[row]`, in the natural order. Collective."""
    for box, piece in layout.stream(values):
        if store and not store.raw.has_failed:
            dataset[(*row, *box)] = piece
    with together(layout.comm):
        if store:
            store.check()


def stamp(store: Store) -> None:
    libraries = {"numpy": np, "scipy": scipy, "h5py": h5py}
    found = {"spin_hpc": __version__, "python": platform.python_version(), **versions()}
    found |= {name: module.__version__ for name, module in libraries.items()}
    store.file.attrs["versions"] = json.dumps(found)


class ResultWriter:
    """All methods are collective, but `record` only when a basis has changed or the FOM is stored.

    `saved` is what `commit` returned: the file is then cut back to that point and continued.
    One that `is_dense` has every reduced step, and so the states between the outputs.
    """

    def __init__(
        self,
        path: str,
        run: Run,
        fom_every: int,
        saved: dict[str, Any] | None = None,
        is_dense: bool = False,
    ) -> None:
        self._path, self._run, self._fom_every, self._is_dense = path, run, fom_every, is_dense
        self._layout, self._comm = run.system.layout, run.system.comm
        self._store: Store | None = None
        self._rows: dict[tuple[str, str], list] = {}
        self._bases = dict.fromkeys(run.methods, 0)
        self._is_published = saved is not None
        if saved:
            summary = self.summary()
            self._bases = on_root(self._comm, lambda: self._reopen(saved, summary))
            for model in run.models.values():
                if isinstance(model, ReducedModel):
                    model.basis.mark()
            return
        with closing_on_failure(self):
            on_root(self._comm, self._create)
            self._write_references()
            if not run.is_between:
                self.record()
            self.commit()
        for name, model in run.models.items():
            if (
                is_dense
                and isinstance(model, AdaptiveModel | Replay)
                and model.method.scheme == "adaptive"
            ):
                model.after_pass.append(partial(self._record_nodes, name, model))

    def close(self) -> None:
        if self._store:
            self._store.close()
            if not self._is_published:
                with contextlib.suppress(OSError):
                    os.remove(partial_path(self._path))

    def record(self) -> None:
        """Add the current step."""
        run = self._run
        for name, model in run.models.items():
            if isinstance(model, ReducedModel):
                self._record_reduced(name, model)
            elif run.index in (0, run.system.clock.steps) or (
                self._fom_every and run.index % self._fom_every == 0
            ):
                self._append_vector(name, run.state(name))
                self._hold(name, steps=run.index)
        if run.index % HELD_ROWS == 0:
            self._write_rows()

    def commit(self, summary: dict[str, Any] | None = None) -> dict[str, Any]:
        """Make all that was recorded durable, with the run's summary or this one."""
        summary = summary or self.summary()
        for name, model in self._run.models.items():
            if self._run.is_between and isinstance(model, ReducedModel):
                self._record_basis(name, model)  # a restart goes on from it
        return on_root(self._comm, lambda: self._commit(summary))

    def summary(self) -> dict[str, Any]:
        summary = summarise(self._run)
        for report in summary["models"].values():
            report.pop("diagnostics", None)
        return summary

    def _record_basis(self, name: str, model: ReducedModel) -> None:
        """If it has changed."""
        basis = model.basis
        if basis.changed:
            kept = basis.lineage.shape[1]
            for column in basis.columns[kept : basis.width]:
                self._append_vector(name, model.scaling.unscaled(column))
            self._hold(name, counts=(kept, basis.width - kept), rotations=basis.lineage)
            self._bases[name] += 1
            basis.mark()

    def _record_nodes(self, name: str, model: ReducedModel, segment: Segment) -> None:
        """Each step's new nodes. Its last has the count of all that its polynomial has."""
        self._record_basis(name, model)
        steps: Any = zip(segment.ends, segment.times, segment.weights)
        if isinstance(segment, ExactSegment):  # a few nodes, for what a later run may learn
            self._record_window(name, segment.verdict.trial)
            times = segment.ends[1:][thinned(len(segment.ends) - 1, FEW_NODES)]
            steps = zip(-times, times[:, None], segment.at(times)[:, None])
        for start, times, weights in steps:
            for time, row in zip(times[times > start], weights[times > start]):
                node = {"time": time, "count": len(times) * (time == times[-1])}
                node |= {"basis": self._bases[name] - 1, "coordinates": row}
                self._hold(name, **{f"nodes/{table}": value for table, value in node.items()})
        if len(self._rows.get((name, "nodes/time"), ())) >= HELD_ROWS:
            self._write_rows()

    def _record_window(self, name: str, trial: Any) -> None:
        """The small model and its inputs, which give the state at any time."""
        if self._store:
            form, windows = (
                trial.scheme.form,
                self._store.file["models"][name].require_group("windows"),
            )
            tree = {key: getattr(form, key) for key in ("matrix", "loads", "lift", "direct")}
            tree |= {"ends": trial.drive.ends, "inputs": trial.drive.coefficients}
            tree |= {"states": trial.steps[:, : len(form.matrix)], "basis": self._bases[name] - 1}
            write_tree(windows.create_group(str(len(windows))), tree)

    def _record_reduced(self, name: str, model: ReducedModel) -> None:
        self._record_basis(name, model)
        if not (step := model.last).failure:
            self._hold(
                name,
                steps=self._run.index,
                basis=self._bases[name] - 1,
                coordinates=step.weights,
                error=self._run.tallies[name].error,
                estimate=step.estimate,
                interval=step.length,
                rank=model.rank,
                solves=model.counts.linear_solves,
            )

    def _hold(self, name: str, **entries: Any) -> None:
        if self._store:
            for table, value in entries.items():
                self._rows.setdefault((name, table), []).append(value)

    def _write_rows(self) -> None:
        while self._store and self._rows:
            (name, table), rows = self._rows.popitem()
            if (dataset := self._store.file["models"][name].get(table)) is None:
                continue  # a result of format 1 is continued as such
            dataset.resize(len(dataset) + len(rows), axis=0)
            if table.endswith(("coordinates", "rotations")):  # what they lack reads as zero
                rows = _padded(rows)
                if rows.size:
                    dataset[(slice(-len(rows), None), *map(slice, rows.shape[1:]))] = rows
            else:
                dataset[-len(rows) :] = rows

    def _append_vector(self, name: str, values: np.ndarray) -> None:
        if self._is_dense and self._layout.points * self._layout.fields <= SMALL:
            whole = tuple(slice(0, count) for count in self._layout.shape)
            return self._hold(name, vectors=self._layout.gather(values, whole))
        dataset, row = None, 0
        if self._store:
            dataset = self._store.file["models"][name]["vectors"]
            row = len(dataset)
            dataset.resize(row + 1, axis=0)
        stream_into(self._store, self._layout, values, dataset, row)

    def _write_references(self) -> None:
        for name, model in self._run.models.items():
            if isinstance(model, ReducedModel):
                reference = model.scaling.reference
                group = self._store and self._store.file["models"][name]
                if reference.ndim > 1:
                    shape = self._layout.array_shape
                    dataset = group and group.create_dataset("reference", shape, float)
                    stream_into(self._store, self._layout, reference.ravel(), dataset)
                elif group:
                    group["reference"] = reference

    def _create(self) -> None:
        layout = self._layout
        self._store = store = Store(partial_path(self._path), "result", "w")
        stamp(store)
        store.file.attrs["run"] = uuid.uuid4().hex
        axes = map(np.array, zip(*layout.axes))
        store.file.create_group("grid").attrs.update(zip(("points", "lengths", "shifts"), axes))
        for number, numbers in enumerate(self._run.system.unknowns.values()):
            dataset = store.file.create_dataset(f"unknowns/{number}", data=numbers.ravel())
            if numbers.ndim > 1:
                dataset.attrs["components"] = numbers.shape[1]
        if (mesh := self._run.system.mesh) and not isinstance(mesh, str):
            store.file["mesh/points"] = mesh.points
            for number, block in enumerate(mesh.cells):
                dataset = store.file.create_dataset(f"mesh/cells/{number}", data=block.data)
                dataset.attrs["kind"] = block.type
        for field, curve in self._run.system.curves.items():
            store.file[f"curves/{field}"] = curve.table.numbers()
        pieces = boxes(layout.shape, CHUNK // layout.fields)
        chunk = np.max([[part.stop - part.start for part in box] for box in pieces], axis=0)
        for name, method in self._run.methods.items():
            group = store.file.create_group(f"models/{name}")
            _table(group, "vectors", layout.array_shape, float, (1, *chunk, layout.fields))
            tables: dict[str, tuple] = {"steps": ((), np.int64)}
            if isinstance(method, Method):
                columns = capacity(self._run.system, method)
                usual = capacity(self._run.system, sampled(self._run.system, method))
                if HELD_ROTATIONS * 8 * usual**2 > free_memory():
                    raise InputError(
                        f"a result has {columns}² values for each basis, which is beyond this "
                        f"node's memory: give a lower --{'max-' * bool(method.max_rank)}rank"
                    )
                tables |= dict.fromkeys(("basis", "interval", "rank", "solves"), ((), np.int64))
                tables |= dict.fromkeys(("error", "estimate"), ((), float))
                tables |= {"coordinates": ((columns,), float), "counts": ((2,), np.int64)}
                tables |= {"rotations": ((columns, columns), float)}
                if self._is_dense:
                    alike = {"time": "error", "count": "rank", "basis": "basis"}
                    alike["coordinates"] = "coordinates"
                    tables |= {f"nodes/{node}": tables[kind] for node, kind in alike.items()}
            for table, (shape, dtype) in tables.items():
                _table(group, table, shape, dtype)

    def _commit(self, summary: dict[str, Any]) -> dict[str, Any]:
        store = self._store
        assert store is not None
        with store.writing():
            self._write_rows()
            store.file.attrs["summary"] = json.dumps(summary)
            for name, diagnostics in self._run.diagnostics.items():
                group = store.file["models"][name].require_group("diagnostics")
                for table, values in diagnostics.tables().items():
                    _grow(group, table, values)
            for name, values in self._run.outputs().items():
                _grow(store.file["models"][name], "outputs", values)
            store.commit()
            if not self._is_published:
                publish(store.path, self._path)
                remove_journal(self._path)
                store.path = store.raw.path = self._path
                self._is_published = True
        return {"run": store.file.attrs["run"], "rows": _row_counts(store.file["models"])}

    def _reopen(self, saved: dict[str, Any], summary: dict[str, Any]) -> dict[str, int]:
        path = self._path
        with contextlib.closing(Store(path, "result")) as store, store.reading():
            if store.file.attrs["run"] != saved["run"]:  # before anything is written
                raise InputError(f"{path} is the result of another run than the checkpoint")
        with contextlib.closing(Store(path, "result", "r+")) as store:
            with store.reading():
                models = store.file["models"]
                if any(len(models[table]) < rows for table, rows in saved["rows"]):
                    raise InputError(f"{path} ends before the checkpoint's step")
                store.file.attrs["summary"] = json.dumps(summary)
                _cut_back(models, saved["rows"])
            store.commit()
        # Opened afresh, HDF5 forgets the space just freed, and so writes only past the end.
        self._store = Store(path, "result", "r+")
        return {name: dict(saved["rows"]).get(f"{name}/counts", 0) for name in self._bases}


def _padded(rows: list[np.ndarray]) -> Any:
    table = np.zeros((len(rows), *np.max([row.shape for row in rows], axis=0)))
    for target, row in zip(table, rows):
        target[tuple(map(slice, row.shape))] = row
    return table


def _table(group: Any, name: str, shape: tuple, dtype: Any, chunks: tuple | None = None) -> None:
    """A chunk that is never written takes no space."""
    chunks = chunks or (8 if len(shape) > 1 else 64, *(min(one, WIDEST_CHUNK) for one in shape))
    group.create_dataset(name, (0, *shape), dtype, maxshape=(None, *shape), chunks=chunks)


def _grow(group: Any, name: str, values: np.ndarray) -> None:
    """Add the rows that a table lacks."""
    if name not in group:
        _table(group, name, values.shape[1:], values.dtype)
    done = min(len(group[name]), len(values))
    group[name].resize(len(values), axis=0)
    group[name][done:] = values[done:]


def _cut_back(models: Any, counts: list[tuple[str, int]]) -> None:
    """Drop later rows but leave their bytes, which a reader may still be using.

    HDF5 would clear the rest of a chunk, so a table is replaced by a copy. The copies are placed
    before any space is freed, and then hold the end of the file.
    """
    longer = [(name, rows, models[name]) for name, rows in counts if len(models[name]) > rows]
    for name, rows, table in longer:
        if table.chunks[0] > 1:
            del models[name]  # its space stays taken while `table` is open
            models.create_dataset(
                name, data=table[:rows], maxshape=table.maxshape, chunks=table.chunks
            )
    models.file.flush()
    for _, rows, table in longer:
        if table.chunks[0] == 1:
            table.resize(rows, axis=0)


def _row_counts(models: Any) -> list[tuple[str, int]]:
    names: list[str] = []
    models.visit(names.append)
    growing = [name for name in names if None in getattr(models[name], "maxshape", ())]
    return [(name, len(models[name])) for name in growing]
