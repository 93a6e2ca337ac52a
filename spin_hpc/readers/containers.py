"""Binary files of named arrays: NumPy's, MATLAB's and HDF5. Nothing is unpickled."""

import io
import math
import re
import struct
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from spin_hpc.errors import InputError
from spin_hpc.readers.entries import Entry, check_room, checked, refusing_damage

NO_NUMBERS = ("char", "string", "cell", "function_handle")  # MATLAB's classes
MATLAB_ARRAY, MATLAB_TYPES = 14, {*range(1, 8), 9, *range(12, 19)}  # of a file's elements


def read_npy(data: bytes) -> Entry:
    file, form = io.BytesIO(data), np.lib.format
    is_first = form.read_magic(file) == (1, 0)
    shape, _, kind = (form.read_array_header_1_0 if is_first else form.read_array_header_2_0)(file)
    if kind.hasobject:
        return Entry.refused(
            "it is a Python object, which is never unpickled: save a sparse matrix with "
            "scipy.sparse.save_npz or scipy.io.savemat"
        )
    if math.prod(shape) * kind.itemsize != (size := len(data) - file.tell()):
        raise InputError(f"it is truncated or damaged: {size} bytes are not the shape {shape}")
    return Entry.of(np.load(io.BytesIO(data), allow_pickle=False))


def with_sparse_joined(entries: dict[str, Entry]) -> dict[str, Entry]:
    """Arrays such as A_data, A_indices, A_indptr and A_shape become the matrix A."""
    joined = dict(entries)
    for name in entries:
        if match := re.fullmatch(r"(.*[._/]|)(indptr|rows?|offsets|coords)", name):
            stem, known = match[1], "data indices indptr shape format row col rows cols offsets"
            keys = [key for key in (*known.split(), "coords", "_is_array") if stem + key in joined]
            if "data" in keys:
                parts = {key: joined.pop(stem + key) for key in keys}
                joined[stem[:-1]] = Entry(partial(_sparse, stem[:-1], parts))
    return joined


@refusing_damage()
def _sparse(name: str, entries: dict[str, Entry]) -> Any:
    parts = {key: entry.read() for key, entry in entries.items()}
    data, shape = parts["data"], tuple(parts["shape"].tolist()) if "shape" in parts else None
    if "offsets" in parts:
        return scipy.sparse.dia_matrix((data, parts["offsets"]), shape)
    if "indptr" not in parts:
        places = [parts[key] for key in ("row", "rows", "col", "cols") if key in parts]
        places = places or list(parts["coords"])
        if len(places) == 1:  # SciPy's sparse vector
            places, shape = [places[0], 0 * places[0]], shape and (*shape, 1)
        return scipy.sparse.coo_matrix((data, tuple(places)), shape)
    compressed, lines = (data, parts["indices"], parts["indptr"]), len(parts["indptr"]) - 1
    if parts["indptr"][-1] != len(data):
        raise InputError(f"its {name or 'matrix'} has {len(data)} values, unlike its indptr")
    if "format" in parts:
        kind = np.ravel(parts["format"]).astype(str)[0]
        return checked(getattr(scipy.sparse, f"{kind}_matrix")(compressed, shape))
    if shape and shape[0] != lines:
        return checked(scipy.sparse.csc_matrix(compressed, shape))
    matrix = checked(scipy.sparse.csr_matrix(compressed, shape))
    is_square = matrix.shape[0] == matrix.shape[1]
    if is_square and abs(matrix - matrix.T).max() > 1e-13 * abs(matrix).max():
        key = f"{name}_format" if name else "format"
        raise InputError(
            f"its {name or 'matrix'} may be stored by rows (CSR) or by columns (CSC), and is not "
            f"symmetric: add the entry {key}='csr' or 'csc', or use scipy.sparse.save_npz"
        )
    return matrix


def read_matlab(data: bytes) -> dict[str, Entry]:
    """Versions 4 to 7."""
    from scipy.io import loadmat

    def flattened(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
        if scipy.sparse.issparse(value):
            yield name, Entry.of(checked(value))
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for key in value.dtype.names:
                yield from flattened(f"{name}.{key}", value.flat[0][key])
        elif isinstance(value, np.ndarray) and value.size:
            is_numbers = value.dtype.kind in "fiubc"
            yield (
                name,
                Entry.of(value) if is_numbers else _no_numbers(name, value.dtype.kind == "U"),
            )

    if order := {b"IM": "<", b"MI": ">"}.get(data[126:128]):
        _check_elements(memoryview(data)[128:], order, is_inner=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # either kind of sparse matrix will do
        warnings.filterwarnings("error", "Unreadable variable|Duplicate variable")
        stored = loadmat(io.BytesIO(data))
    named = (flattened(name, value) for name, value in stored.items() if name[:2] != "__")
    return {name: entry for entries in named for name, entry in entries}


def _check_elements(data: memoryview, order: str, is_inner: bool) -> None:
    """SciPy's reader crashes on an unknown type, and on an array that lacks one of its parts."""
    at, heads = 0, list[int]()
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)  # 4 bytes fit into the tag
        if kind not in MATLAB_TYPES or at + 8 + size > len(data):
            raise InputError("it is truncated or damaged: a variable breaks off")
        if kind == MATLAB_ARRAY:
            _check_elements(data[at + 8 : at + 8 + size], order, is_inner=True)
        at, heads = at + 8 + size + -size % 8 * is_inner, [*heads[:7], kind]
    if is_inner and heads:
        flags = struct.unpack_from(f"{order}I", data, 8)[0]
        parts = 4 + 2 * (flags & 0xFF == 5) + bool(flags & 0x800)  # sparse; complex
        if 4 <= flags & 0xFF <= 15 and (len(heads) < parts or {14, 15} & {*heads}):
            raise InputError("it is truncated or damaged: a variable breaks off")


def _no_numbers(name: str, is_text: bool) -> Entry:
    """Text fills no role. A cell or an object might hold a matrix."""
    what = "text" if is_text else "a cell or an object"
    refused = Entry.refused(f"its {name} is {what}, not a matrix of numbers")
    return Entry(refused.read, () if is_text else None)


def read_hdf5(opener: Callable[[], Any], is_matlab: bool) -> dict[str, Entry]:
    """`opener` gives what h5py opens. MATLAB's version 7.3 is HDF5, with its arrays transposed."""

    @refusing_damage()
    def read(path: str) -> Any:
        with h5py.File(opener(), "r") as file:
            node = file[path]
            if isinstance(node, h5py.Group):
                return _sparse_group(path, node)
            return _values(node).T if is_matlab else _values(node)

    def walk(group: Any, place: str, above: tuple) -> Iterator[tuple[str, Entry]]:
        for key in (key for key in group if not key.startswith("#")):
            path = f"{place}/{key}".lstrip("/")
            name, reader = path.replace("/", "."), partial(read, path)
            try:
                node = group[key]
            except (KeyError, OSError, RuntimeError):
                is_link = not isinstance(group.get(key, getlink=True), h5py.HardLink)
                cause = "a link that leads nowhere" if is_link else "damaged"
                yield name, Entry.refused(f"its {name} is {cause}")
                continue
            kind = _text(node.attrs.get("MATLAB_class", ""))
            if "MATLAB_empty" in node.attrs or isinstance(node, h5py.Datatype):
                continue
            if kind in NO_NUMBERS or node.attrs.get("MATLAB_object_decode"):
                yield name, _no_numbers(name, kind in NO_NUMBERS[:2])
            elif isinstance(node, h5py.Group):
                if "MATLAB_sparse" in node.attrs or {"data", "indices", "indptr"} <= set(node):
                    yield name, Entry(reader)
                elif node not in (*above, group):  # a link may lead in a circle
                    yield from walk(node, path, (*above, group))
            elif node.dtype.kind in "fiubc" or node.dtype.names == ("real", "imag"):
                yield name, Entry(reader, (node.shape or ())[:: -1 if is_matlab else 1])
            else:
                yield (
                    name,
                    Entry(reader if key.endswith("format") else _no_numbers(name, True).read, ()),
                )

    with h5py.File(opener(), "r") as file:
        return with_sparse_joined(dict(walk(file["/"], "", ())))


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _values(dataset: Any) -> np.ndarray:
    check_room(dataset.shape, math.prod(dataset.shape) * dataset.dtype.itemsize)
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _sparse_group(name: str, group: Any) -> Any:
    """MATLAB's, or SciPy's parts with the attributes that h5sparse and AnnData give them."""
    if "MATLAB_sparse" in group.attrs:
        starts = _values(group["jc"]).astype(np.int64)
        values, rows = (_values(group[k]) if k in group else np.zeros(0) for k in ("data", "ir"))
        csc = values[: starts[-1]], rows[: starts[-1]].astype(np.int64), starts
        shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
        return checked(scipy.sparse.csc_matrix(csc, shape=shape))
    parts = {key: _values(group[key]) for key in group}
    for key, value in group.attrs.items():
        if key.endswith("shape"):
            parts["shape"] = np.array(value)
        elif key.endswith(("format", "encoding-type")):
            parts["format"] = np.array(_text(value)[:3])
    return _sparse(name, {key: Entry.of(value) for key, value in parts.items()})
