"""One state of a result as .npy, .csv or ParaView's legacy .vtk, written a box at a time."""

import csv
import io
import os
from collections.abc import Callable, Iterator
from typing import IO
from urllib.parse import quote

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.runtime.layout import AXES, Box, boxes
from spin_hpc.storage.paths import whole_file
from spin_hpc.storage.result import Result, state_reader

Pieces = Callable[[], Iterator[tuple[Box, np.ndarray]]]


def export(result: Result, model: str, step: int | None, path: str) -> None:
    writers = {".npy": _write_npy, ".csv": _write_csv, ".vtk": _write_vtk}
    suffix = os.path.splitext(path)[1].lower()
    if suffix not in writers:
        raise InputError(f"--to {path} must end in {', '.join(writers)}")
    read = state_reader(result, model, step)
    shape = [len(axis) for axis in result.axes[::-1]]
    with whole_file(path) as name, open(name, "wb") as file:
        writers[suffix](file, result, lambda: ((box, read(box)) for box in boxes(shape, 2**18)))


def _write_npy(file: IO[bytes], result: Result, pieces: Pieces) -> None:
    fields = len(result.fields)
    shape = (*(len(axis) for axis in result.axes[::-1]), *[fields] * (fields > 1))
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    for _, values in pieces():
        file.write(values.astype("<f8").tobytes())


def _write_csv(file: IO[bytes], result: Result, pieces: Pieces) -> None:
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")  # type: ignore[type-var]
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*AXES[: len(result.axes)], *result.fields])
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
