"""A model's states over time, as a collection that ParaView opens as one data set."""

import math
import os
from collections.abc import Callable
from xml.sax.saxutils import quoteattr

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.formats.paths import check_folder, whole_file
from spin_hpc.formats.result import Result, state_reader, times_of
from spin_hpc.output.export import write_on_mesh
from spin_hpc.readers.mesh import mesh_of, read_mesh, sizes_of
from spin_hpc.runtime.layout import boxes


def export_series(result: Result, model: str, every: int, path: str, mesh: str | None) -> None:
    """`path` lists the times, and is written last. The states go into a folder beside it."""
    settings, stored, stem = result.settings, result.steps(model), os.path.splitext(path)[0]
    on_mesh = None
    if settings.get("kind") == "matrices":
        if not (source := mesh_of(result, mesh)):
            raise InputError(f"--to {path} needs --mesh FILE for a result of matrices")
        on_mesh = read_mesh(source, sizes_of(result._unknowns, len(result.axes[0])))
    check_folder("--to", folder := f"{stem}_steps")
    lines = []
    for step in (step for step in stored if step % every == 0 or step == stored[-1]):
        name = f"{step:0{len(str(stored[-1]))}}.{'vtu' if on_mesh else 'vti'}"
        if on_mesh:
            write_on_mesh(result.state(model, step), on_mesh, os.path.join(folder, name))
        else:
            _write_image(result, state_reader(result, model, step), os.path.join(folder, name))
        time, file = (
            times_of(settings, step),
            f"{os.path.basename(folder)}/{name}",
        )
        lines.append(f'<DataSet timestep="{time:.15g}" file={quoteattr(file)}/>\n')
    with whole_file(path) as name, open(name, "w", encoding="utf-8") as listing:
        listing.write('<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n')
        listing.write(f"<Collection>\n{''.join(lines)}</Collection>\n</VTKFile>\n")


def _write_image(result: Result, read: Callable[[tuple], np.ndarray], path: str) -> None:
    """VTK's XML image, with each field appended in binary behind its length."""
    axes = [*result.axes, *[np.zeros(1)] * (3 - len(result.axes))]
    extent, size = " ".join(f"0 {len(axis) - 1}" for axis in axes), 8 * math.prod(map(len, axes))
    origin = " ".join(str(float(axis[0])) for axis in axes)
    spacing = " ".join(str(float(np.ptp(axis) / max(len(axis) - 1, 1)) or 1.0) for axis in axes)
    arrays = "".join(
        f'<DataArray type="Float64" Name={quoteattr(name)} format="appended" '
        f'offset="{number * (size + 8)}"/>\n'
        for number, name in enumerate(result.fields)
    )
    head = (
        '<?xml version="1.0"?>\n<VTKFile type="ImageData" version="1.0" '
        'byte_order="LittleEndian" header_type="UInt64">\n'
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n'
        f'<Piece Extent="{extent}">\n<PointData Scalars={quoteattr(result.fields[0])}>\n{arrays}'
        '</PointData>\n</Piece>\n</ImageData>\n<AppendedData encoding="raw">\n_'
    ).encode()
    with whole_file(path) as name, open(name, "wb") as file:
        file.write(head)
        done = 0
        for box in boxes([len(axis) for axis in result.axes[::-1]], 2**18):
            values = read(box).astype("<f8")
            for number in range(len(result.fields)):
                file.seek(len(head) + number * (size + 8) + (done and done + 8))
                file.write(size.to_bytes(8, "little") * (not done))
                file.write(values[..., number].tobytes())
            done += values[..., 0].nbytes
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
