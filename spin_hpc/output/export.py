"""For other programs: one state of a result, a box at a time or on its mesh; and the outputs."""

import csv
import io
import os
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any
from urllib.parse import quote

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.formats.paths import whole_file
from spin_hpc.formats.result import Result, state_reader
from spin_hpc.readers.cells import as_text
from spin_hpc.readers.mesh import mesh_of, quietly, read_mesh
from spin_hpc.readers.nodes import in_space, placements, used_axes
from spin_hpc.runtime.layout import AXES, Box, boxes

Pieces = Callable[[], Iterator[tuple[Box, np.ndarray]]]


def write_outputs(path: str, settings: Mapping[str, Any], series: Mapping[str, np.ndarray]) -> None:
    """A column for the time, and one for each output of each model, empty once that fails."""
    names, t0, dt = settings["outputs"], settings.get("t0", 0.0), settings["dt"]
    with whole_file(path) as name, open(name, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["t", *(f"{model}_{output}" for model in series for output in names)])
        for step in range(max(map(len, series.values()))):
            rows = (
                r[step].tolist() if step < len(r) else [""] * len(names) for r in series.values()
            )
            writer.writerow([f"{t0 + step * dt:.15g}", *(value for row in rows for value in row)])


def export(
    result: Result, model: str, step: int | None, path: str, mesh: str | None = None
) -> None:
    writers = {".npy": _write_npy, ".csv": _write_csv, ".vtk": _write_vtk}
    suffix = os.path.splitext(path)[1].lower()
    if result.settings.get("kind") == "matrices" and suffix != ".npy":
        if source := mesh_of(result, mesh):
            if suffix not in (".csv", ".vtk", ".vtu", ".xdmf"):
                raise InputError(f"--to {path} must end in .npy, .csv, .vtk, .vtu, .xdmf or .pvd")
            state = result.state(model, step)
            return write_on_mesh(state, read_mesh(source, [*map(len, state.values())]), path)
        if suffix != ".csv":
            raise InputError(f"--to {path} must end in .npy or .csv, unless you give --mesh FILE")
    if suffix not in writers:
        raise InputError(f"--to {path} must end in {', '.join(writers)} or .pvd")
    read = state_reader(result, model, step)
    shape = [len(axis) for axis in result.axes[::-1]]
    with whole_file(path) as name, open(name, "wb") as file:
        writers[suffix](file, result, lambda: ((box, read(box)) for box in boxes(shape, 2**18)))


def write_on_mesh(state: dict[str, np.ndarray], mesh: Any, path: str) -> None:
    """The fields that live on its points or its corners. Vectors get three components."""
    suffix, used = os.path.splitext(path)[1].lower(), used_axes(mesh)
    state = {name: matrix @ state[name] for name, matrix in placements(state, mesh).items()}
    state |= {name: in_space(values, used) for name, values in state.items() if values.ndim > 1}
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
    with whole_file(path) as name, quietly(f"meshio cannot write {path}"):
        if suffix == ".csv":
            titles = [*AXES]
            for field, values in state.items():
                titles += [f"{field}_{axis}" for axis in AXES] if values.ndim > 1 else [field]
            table, header = np.column_stack([points, *state.values()]), map(as_text, titles)
            np.savetxt(name, table, "%.17g", ",", header=",".join(header), comments="")
        else:  # XDMF's data would otherwise go into NAME.h5, which may be the result itself
            options = {"data_format": "XML"} if suffix == ".xdmf" else {}
            type(mesh)(points, mesh.cells, state).write(name, file_format=suffix[1:], **options)


def _write_npy(file: IO[bytes], result: Result, pieces: Pieces) -> None:
    fields = result._width
    shape = (*(len(axis) for axis in result.axes[::-1]), *[fields] * (fields > 1))
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    for _, values in pieces():
        file.write(values.astype("<f8").tobytes())


def _write_csv(file: IO[bytes], result: Result, pieces: Pieces) -> None:
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")  # type: ignore[type-var]
    writer = csv.writer(text, lineterminator="\n")
    axes = ["unknown"] if result.settings.get("kind") == "matrices" else AXES[: len(result.axes)]
    writer.writerow([*axes, *(["value"] if result._unknowns else map(as_text, result.fields))])
    for box, values in pieces():
        parts = [axis[part] for axis, part in zip(result.axes[::-1], box)]
        x = [axis.ravel() for axis in np.meshgrid(*parts, indexing="ij")[::-1]]
        writer.writerows(np.column_stack([*x, values.reshape(len(x[0]), -1)]).tolist())
    text.detach()


def _write_vtk(file: IO[bytes], result: Result, pieces: Pieces) -> None:
    axes = [*result.axes, *[np.zeros(1)] * (3 - len(result.axes))]
    spacing = [float(axis[1] - axis[0]) if len(axis) > 1 else 1.0 for axis in axes]
    lines = [
        "# vtk DataFile Version 3.0",
        "spin_hpc export",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS " + " ".join(str(len(axis)) for axis in axes),
        "ORIGIN " + " ".join(str(float(axis[0])) for axis in axes),
        "SPACING " + " ".join(map(str, spacing)),
        f"POINT_DATA {np.prod([len(axis) for axis in axes])}",
    ]
    file.write("\n".join([*lines, ""]).encode())
    for field, name in enumerate(result.fields):
        file.write(f"SCALARS {quote(name)} double 1\nLOOKUP_TABLE default\n".encode())
        for _, values in pieces():
            file.write(values[..., field].astype(">f8").tobytes())
        file.write(b"\n")
