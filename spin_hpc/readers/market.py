"""Matrix Market's text format (Boisvert, Pozo and Remington, NISTIR 5935).

SciPy's parser is not used, because its releases differ: they take the valid start of a bad number,
fill a short file with zeros, and drop what a line has too much.
"""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.errors import InputError, SpinWarning
from spin_hpc.readers.cells import check_last_number, numbers
from spin_hpc.readers.text import decode

BANNER = "%matrixmarket"
VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}  # an entry
MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}  # a_ji / a_ij
CHUNK = 2**22  # characters that are parsed at a time


def is_market(head: bytes) -> bool:
    return BANNER.encode() in head.replace(b"\0", b"").lower()


def read_market(data: bytes) -> Any:
    """A COO matrix, or an array."""
    text = decode(data).replace("\r\n", "\n").replace("\r", "\n")
    banner, _, rest = text[text[:4096].lower().find(BANNER) :].partition("\n")
    is_sparse, field, symmetry = _kind(banner)
    head, _, body = re.sub(r"(?m)^[ \t]*(%.*)?\n", "", rest + "\n").partition("\n")
    if not re.fullmatch(r"\s*" + r"\s+".join([r"\+?\d{1,18}"] * (2 + is_sparse)) + r"\s*", head):
        wanted = "rows, columns and entries" if is_sparse else "rows and columns"
        raise InputError(f"{head[:40]!r} is not its numbers of {wanted}")
    rows, columns, *announced = map(int, head.split())
    sign, width = MIRRORS[symmetry], 2 * is_sparse + VALUES[field]
    if sign and rows != columns:
        raise InputError(f"it is {symmetry} by its banner, but has the shape ({rows}, {columns})")
    count = announced[0] if is_sparse else rows * (rows + sign) // 2 if sign else rows * columns
    table = np.concatenate([np.zeros((0, width)), *_tables(body, width, field)])
    if len(table) != count:
        raise InputError(f"it announces {count} entries, but has {len(table)}")
    if count and (doubt := check_last_number(body.rstrip() + rest[-1] * rest[-1].isspace())):
        warnings.warn(f"a Matrix Market file: {doubt}", SpinWarning, 2)
    values = table[:, -1] if field != "complex" else table[:, -2] + 1j * table[:, -1]
    if "integer" in field and (fractions := values[values != np.round(values)]).size:
        raise InputError(f"its banner says {field}, but it holds {fractions[0]:g}")
    if not is_sparse and not sign:
        return values.reshape(columns, rows).T
    if is_sparse:
        i, j = _indices(table[:, 0], rows, "row"), _indices(table[:, 1], columns, "column")
    else:
        j, i = np.triu_indices(rows, k=int(sign < 0))
    return completed(scipy.sparse.coo_matrix((values, (i, j)), (rows, columns)), sign)


def completed(half: Any, sign: int) -> Any:
    """With a_ji = sign a_ij. The stored entries may lie on either side of the diagonal."""
    if not sign:
        return half
    if sign < 0 and half.data[half.row == half.col].any():
        raise InputError("it is skew-symmetric by its header, but has a diagonal")
    is_off = (half.row != half.col) & (half.data != 0)
    i, j, values = half.row[is_off], half.col[is_off], half.data[is_off]
    if (i < j).any() and (i > j).any():
        below, above = (np.unique([a[a > b], b[a > b]], axis=1) for a, b in ((i, j), (j, i)))
        both = np.hstack([below, above])
        if np.unique(both, axis=1).shape != both.shape:
            raise InputError(
                "its header says symmetric, which means one triangle, but it has entries of both: "
                "if it is the whole matrix, mark it as general"
            )
    entries = np.append(half.data, sign * values), (np.append(half.row, j), np.append(half.col, i))
    return scipy.sparse.coo_matrix(entries, half.shape)


def _kind(banner: str) -> tuple[bool, str, str]:
    words = banner.lower().split()[1:5]
    if "pattern" in words:
        raise InputError("it holds only a pattern, without values")
    known = (["matrix"], ["coordinate", "array"], VALUES, MIRRORS)
    if len(words) != 4 or any(word not in choices for word, choices in zip(words, known)):
        raise InputError(f"{banner[:70]!r} is not a banner of Matrix Market")
    return words[1] == "coordinate", words[2], words[3]


def _tables(body: str, width: int, field: str) -> Iterator[np.ndarray]:
    """The lines' numbers, some thousand lines at a time."""
    start = 0
    while start < len(body):
        end = body.find("\n", start + CHUNK) + 1 or len(body)
        chunk, start = body[start:end], end
        if "%" in chunk:
            chunk = re.sub(r"[ \t]%.*", "", chunk)
        if "," in chunk or ";" in chunk:
            line = re.findall(r"(?m)^.*[,;].*$", chunk)[0]
            raise InputError(f"{line[:40]!r} is not Matrix Market: use spaces and decimal points")
        words, lines = chunk.replace("\n", " ; ").split(), chunk.count("\n")
        if len(words) != lines * (width + 1) or words[width :: width + 1].count(";") != lines:
            line = next(line for line in chunk.split("\n") if len(line.split()) != width)
            raise InputError(
                f"the line {line[:60]!r} has {len(line.split())} number(s), "
                f"but its banner ({field}) needs {width}"
            )
        del words[width :: width + 1]
        yield numbers(words).reshape(lines, width)


def _indices(column: np.ndarray, count: int, title: str) -> np.ndarray:
    for index in column[~((column >= 1) & (column <= count) & (column == np.round(column)))][:1]:
        raise InputError(f"it has an entry in {title} {index:g}, which is not among 1 to {count}")
    return column.astype(np.int64) - 1
