"""Writers of every format and layout of matrices that is read. They share no code with it."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def is_symmetric(matrix):
    return np.array_equal(dense(matrix), dense(matrix).T)


def market(matrix, style="{:+.16E}", is_array=False, end="\n"):
    table, symmetric = dense(matrix), is_symmetric(matrix)
    places = [(i, j) for j in range(table.shape[1]) for i in range(j * symmetric, len(table))]
    places = [place for place in places if is_array or table[place]]
    lines = [
        f"%%MatrixMarket matrix {'array' if is_array else 'coordinate'} real "
        + ("symmetric" if symmetric else "general"),
        "% a comment",
        " ".join(map(str, [*table.shape, len(places)][: 3 - is_array])),
        *(f"{i + 1} {j + 1} " * (not is_array) + style.format(table[i, j]) for i, j in places),
    ]
    return (end.join(lines) + end).encode()


def harwell_boeing(matrix, rhs=None):
    """In fields that touch, as Fortran writes them."""
    symmetric = is_symmetric(matrix)
    columns = sp.csc_matrix(np.tril(dense(matrix)) if symmetric else dense(matrix))
    width = len(str(max(columns.nnz + 1, *columns.shape)))

    def cards(values, style, count):
        words = [style.format(value).replace("E", "D") for value in values]
        return ["".join(words[at : at + count]) for at in range(0, len(words), count)]

    whole = f"{{:{width}d}}"
    parts = [cards(columns.indptr + 1, whole, 10), cards(columns.indices + 1, whole, 10)]
    parts += [cards(one, "{:23.16E}", 3) for one in (columns.data, [] if rhs is None else rhs)]
    kind = "RSA" if symmetric else "RUA" if columns.shape[0] == columns.shape[1] else "RRA"
    head = [
        f"{'a matrix':72}{'key':8}",
        "".join(f"{count:14}" for count in (sum(map(len, parts)), *map(len, parts))),
        f"{kind:14}" + "".join(f"{count:14}" for count in (*columns.shape, columns.nnz, 0)),
        f"{f'(10I{width})':16}" * 2 + f"{'(1P,3D23.16)':20}" * 2,
        *[f"{'F':14}{1:14}{0:14}"] * (rhs is not None),
    ]
    return ("\n".join(head + sum(parts, [])) + "\n").encode()


def petsc(*matrices, integer=">i4"):
    parts = []
    for rows in map(sp.csr_matrix, matrices):
        numbers = [1211216, *rows.shape, rows.nnz, *np.diff(rows.indptr), *rows.indices]
        parts += [np.array(numbers, integer).tobytes(), rows.data.astype(">f8").tobytes()]
    return b"".join(parts)


def through(write):
    """The bytes of what `write(file, …)` writes."""

    def written(*arguments, **options):
        write(file := io.BytesIO(), *arguments, **options)
        return file.getvalue()

    return written


def triplets(matrix, first=1, row="{} {} {!r}\n"):
    if dense(matrix).shape[0] != dense(matrix).shape[1]:
        return table(matrix)
    entries = sp.coo_matrix(matrix)
    places = zip(entries.row + first, entries.col + first, entries.data.tolist())
    return "".join(row.format(*entry) for entry in places).encode()


def table(matrix, delimiter=",", decimal="."):
    text = through(np.savetxt)(dense(matrix), delimiter=delimiter)
    return text.replace(b".", decimal.encode())


def parts_of(named, kind):
    found = {}
    for name, matrix in named.items():
        matrix = sp.coo_matrix(matrix).asformat(kind)
        keys = ("row", "col") if kind == "coo" else ("indices", "indptr")
        found |= {f"{name}_{key}": getattr(matrix, key) for key in ("data", "shape", *keys)}
        found |= {f"{name}_format": kind} if kind != "coo" else {}
    return found


def hdf5(path, named, layout):
    with h5py.File(path, "w", userblock_size=512 * (layout == "matlab")) as file:
        for name, matrix in named.items():
            if layout == "dense" or not sp.issparse(matrix):
                file[name] = dense(matrix).T if layout == "matlab" else dense(matrix)
                continue
            group, columns = file.create_group(name), matrix.tocsc()
            keys = ("data", "ir", "jc") if layout == "matlab" else ("data", "indices", "indptr")
            for key, values in zip(keys, (columns.data, columns.indices, columns.indptr)):
                group[key] = values
            if layout == "matlab":
                group.attrs["MATLAB_sparse"] = np.uint64(columns.shape[0])
            else:
                group.attrs.update({"encoding-type": "csc_matrix", "shape": columns.shape})
    if layout == "matlab":
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    return Path(path).read_bytes()


def zipped(files):
    with zipfile.ZipFile(whole := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return whole.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(whole := io.BytesIO()), mode="w") as archive:
        for name, data in files.items():
            (header := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(header, io.BytesIO(data))
    return whole.getvalue()


def _markets(named):
    return {f"model/{name}.mtx": market(matrix) for name, matrix in named.items()}


def _scipys_harwell_boeing(matrix):
    if dense(matrix).shape[0] != dense(matrix).shape[1]:
        return harwell_boeing(matrix)
    scipy.io.hb_write(text := io.StringIO(), sp.csc_matrix(matrix))
    return text.getvalue().encode()


matlab, npz = through(scipy.io.savemat), through(np.savez)
sparse_npz = through(
    lambda file, matrix, kind: sp.save_npz(file, sp.coo_matrix(matrix).asformat(kind))
)
SINGLE = {  # one matrix a file: its suffix and its writer
    "market": (".mtx", market),
    "market array": (".mtx", lambda m: market(m, is_array=True)),
    "market of windows": (".mm", lambda m: market(m, end="\r\n").decode().encode("utf-16")),
    "market of scipy": ("", through(lambda f, m: scipy.io.mmwrite(f, m, precision=17))),
    "harwell boeing": (".rua", harwell_boeing),
    "harwell boeing of scipy": (".hb", _scipys_harwell_boeing),
    "table": (".csv", table),
    "german table": (".txt", lambda m: table(m, ";", ",")),
    "triplets": (".dat", lambda m: triplets(m, row="{} {} {:.17e}\n")),
    "triplets from zero": (".coo", lambda m: triplets(m, 0, "{} {} {:.17e}\n")),
    "abaqus": (".mtx", lambda m: triplets(m, 101, "{}, 11, {}, 11, {:.17e}\n")),
    "npy": (".npy", lambda m: through(np.save)(dense(m))),
    **{
        f"{kind} npz": (".npz", lambda m, k=kind: sparse_npz(m, k))
        for kind in ("csr", "csc", "coo", "dia", "bsr")
    },
    "petsc": (".mat", petsc),
    "petsc of 64 bits": (".bin", lambda m: petsc(m, integer=">i8")),
    "matlab": (".mat", lambda m: matlab({"values": m})),
}
WHOLE = {  # all in one file
    "matlab 4": (".mat", lambda named: matlab(named, format="4")),
    "matlab 5": (".mat", matlab),
    "matlab 7 struct": (".mat", lambda named: matlab({"sys": named}, do_compression=True)),
    "matlab 7.3": (".mat", lambda named: hdf5("scratch", named, "matlab")),
    "hdf5": (".h5", lambda named: hdf5("scratch", named, "dense")),
    "sparse hdf5": (".h5", lambda named: hdf5("scratch", named, "groups")),
    "npz": (".npz", lambda named: npz(**{name: dense(one) for name, one in named.items()})),
    **{
        f"{kind} parts": (".npz", lambda n, k=kind: npz(**parts_of(n, k)))
        for kind in ("csr", "csc", "coo")
    },
    "petsc in a row": (".petsc", lambda named: petsc(*(named[name] for name in "EABC"))),
    "zip": (".zip", lambda named: zipped(_markets(named))),
    "tar": (".tar", lambda named: tarred(_markets(named))),
}
PACKERS = {"": lambda data: data, ".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


def write(named, form, packer="", is_stem=False):
    """Into the working folder. Returns the argument of `spin-hpc matrices`, and the files."""
    suffix, writer = (SINGLE | WHOLE)[form]
    if form in WHOLE:
        files = {f"model{suffix}{packer}": writer(named)}
    else:
        stem = "model." if is_stem else "model/"
        files = {f"{stem}{name}{suffix}{packer}": writer(one) for name, one in named.items()}
    for name, data in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(PACKERS[packer](data))
    return (next(iter(files)) if form in WHOLE else "model"), list(map(Path, files))


def model(rng, size=None):
    size = size or int(rng.integers(6, 12))

    def square():
        values = rng.normal(size=(size, size)) * 10.0 ** rng.integers(-9, 9)
        return values * ((rng.random((size, size)) < 0.3) | np.eye(size, dtype=bool))

    mass, inputs, outputs = square(), rng.integers(1, 3), rng.integers(1, 5)
    named = {"E": sp.csc_matrix(mass + mass.T), "A": sp.csc_matrix(square())}
    return named | {"B": rng.normal(size=(size, inputs)), "C": rng.normal(size=(outputs, size))}


def read(source, **chosen):
    """The matrices by role, as a run would find them."""
    from spin_hpc.formats.paths import naming
    from spin_hpc.readers.assignment import assign, item_at

    found, size = {}, 0
    for role, place in assign(source, chosen).sources.items():
        with naming(place):
            found[role] = item_at(place, role, size).matrix(role, size).toarray()
        size = size or len(found[role])
    return found
