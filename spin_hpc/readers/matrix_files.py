"""What a file of matrices holds, by name. Its kind is told from its content."""

import io
import os
from functools import cache, partial
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.formats.store import SIGNATURE, is_hdf5
from spin_hpc.readers import containers, packing
from spin_hpc.readers.entries import Entry, check_room, refusing_damage
from spin_hpc.readers.harwell_boeing import is_harwell_boeing, read_harwell_boeing
from spin_hpc.readers.market import is_market, read_market
from spin_hpc.readers.petsc_binary import index_type, read_petsc
from spin_hpc.readers.roles import is_no_matrix, without_suffixes
from spin_hpc.readers.text import decode

HEAD = 4096  # bytes that tell the kind
DEEPEST = 3  # archives within archives


@refusing_damage()
def contents(path: str) -> dict[str, Entry]:
    """A matrix without a name, as in Matrix Market, has the name ""."""
    with open(path, "rb") as file:
        head = file.read(HEAD)
    if integer := index_type(head):
        return {name: Entry.of(one) for name, one in read_petsc(path, integer).items()}
    if not packing.is_archive(head) and not packing.is_compressed(head) and is_hdf5(path):
        return containers.read_hdf5(lambda: path, head.startswith(b"MATLAB"))
    if _is_text(head) and not is_harwell_boeing(head):
        return {"": Entry(cache(lambda: _from_text(_bytes(path))))}
    return _from_bytes(_bytes(path), path, 0)


def _bytes(path: str) -> bytes:
    check_room((size := os.path.getsize(path),), size)
    with open(path, "rb") as file:
        return file.read()


def _from_bytes(data: bytes, name: str, depth: int) -> dict[str, Entry]:
    data = packing.decompressed(data)
    head = data[:HEAD]
    if packing.is_archive(head) and depth < DEEPEST:
        return _from_archive(data, depth)
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        return {"": containers.read_npy(data)}
    if integer := index_type(head):
        found = read_petsc(data, integer)
        return {key: Entry.of(one.rows(0, one.shape[0])) for key, one in found.items()}
    if SIGNATURE in (head[:8], head[512:520]):
        return containers.read_hdf5(partial(io.BytesIO, data), head.startswith(b"MATLAB"))
    if is_harwell_boeing(head):
        return {key: Entry.of(one) for key, one in read_harwell_boeing(data).items()}
    if _is_text(head):
        return {"": Entry(cache(partial(_from_text, data)))}
    # Version 4 has no mark of its own.
    if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI") or ".mat" in name.lower():
        return containers.read_matlab(data)
    raise InputError(
        "it is neither text nor a file of MATLAB, NumPy, HDF5 or PETSc, nor an archive of these"
    )


def _is_text(head: bytes) -> bool:
    """Doubles that are mostly zero pass for UTF-16, but not for its digits and letters."""
    try:
        text = decode(head[: len(head) // 4 * 4])
    except InputError:
        return False
    is_plain = b"\0" not in head or 2 * len(text.encode("ascii", "ignore")) > len(text)
    marks = b"MATLAB", np.lib.format.MAGIC_PREFIX, packing.ZIP
    return is_plain and not (head.startswith(marks) or packing.is_compressed(head))


def _from_text(data: bytes) -> Any:
    return read_market(data) if is_market(data[:HEAD]) else data


def _from_archive(data: bytes, depth: int) -> dict[str, Entry]:
    """An npz file is one too."""
    found: dict[str, Entry] = {}
    for path, member in packing.members(data).items():
        if is_no_matrix(path) and not path.endswith(".npy"):
            continue
        name = without_suffixes(path)
        name = path if name in found else name
        try:
            with refusing_damage():
                entries = _from_bytes(member, path, depth + 1)
        except InputError as error:
            entries = {"": Entry.refused(f"{path}: {error}")}
        if len(entries) == 1:
            entries = {"": entries.popitem()[1]}
        found |= {f"{name}.{key}" if key else name: entry for key, entry in entries.items()}
    return containers.with_sparse_joined(found)
