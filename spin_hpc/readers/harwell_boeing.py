"""The Harwell-Boeing and Rutherford-Boeing formats: compressed columns in Fortran's fixed fields.

SciPy reads only the unsymmetric kind, and no right-hand side. Finite-element codes write both.
"""

import re
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.errors import InputError
from spin_hpc.readers.cells import numbers
from spin_hpc.readers.market import completed
from spin_hpc.readers.text import decode

_HEADER = re.compile(
    r"[^\n]*\n(?P<cards>(?: *\d+){4,5}) *\n"
    r" *(?P<kind>[RICPQ][SUHZR][AE])(?P<sizes>(?: +\d+){3,4}) *\n(?P<formats> *\([^\n]*)\n",
    re.IGNORECASE,
)
_FIELD = re.compile(r"\((?:[+-]?\d+P,?)?\s*\d*\(?(?:I|ES|E|D|F|G)(\d+)", re.IGNORECASE)
MIRRORS = {"S": 1, "H": 1, "Z": -1}


def is_harwell_boeing(head: bytes) -> bool:
    return bool(_HEADER.match(_lines(head.replace(b"\0", b"").decode("latin-1"))))


def read_harwell_boeing(data: bytes) -> dict[str, Any]:
    """The matrix under the name "", and any full right-hand sides as "rhs"."""
    text = _lines(decode(data))
    if not (header := _HEADER.match(text)):
        raise InputError("its Harwell-Boeing header is damaged")
    kind, cards = header["kind"].upper(), [*map(int, header["cards"].split()), 0][1:5]
    rows, columns, entries = map(int, header["sizes"].split()[:3])
    if kind[0] in "PQ":
        raise InputError("it holds only a pattern, without values")
    if kind[2] == "E":
        raise InputError("it holds the matrices of single elements: export the assembled matrix")
    widths = [*map(int, _FIELD.findall(header["formats"])), 0]
    lines, parts = text[header.end() :].rstrip().split("\n"), 1 + (kind[0] == "C")
    about_rhs = lines.pop(0).upper().split() if cards[3] else []
    if len(lines) != sum(cards) or len(widths) < 4:
        raise InputError(f"it announces {sum(cards)} lines of numbers, but has {len(lines)}")
    ends = np.cumsum([0, *cards])
    blocks = [lines[first:last] for first, last in zip(ends, ends[1:])]
    is_open = not text[-1].isspace()
    counts = columns + 1, entries, parts * entries
    starts, indices, values = map(_block, blocks, widths, counts, [is_open] * 3)
    if starts[0] != 1 or starts[-1] != entries + 1 or (np.diff(starts) < 0).any():
        raise InputError("it is damaged: the lengths of its columns do not add up")
    if (starts % 1).any() or (indices % 1).any() or ((indices < 1) | (indices > rows)).any():
        raise InputError(f"it is damaged: an index is not among 1 to {rows}")
    if kind[1] in MIRRORS and rows != columns:
        raise InputError(f"it is symmetric by its header, but has the shape ({rows}, {columns})")
    places = indices.astype(np.int64) - 1, np.repeat(range(columns), np.diff(starts).astype(int))
    half = scipy.sparse.coo_matrix(
        (values.view([float, complex][parts - 1]), places), (rows, columns)
    )
    found = {"": completed(half, MIRRORS.get(kind[1], 0))}
    if about_rhs and about_rhs[0].startswith("F") and parts == 1:
        count, sets = int(about_rhs[1]), 1 + sum(mark in about_rhs[0][1:] for mark in "GX")
        sides = _block(
            blocks[3], widths[3], sets * count * rows, is_open
        )  # guesses and solutions follow
        found["rhs"] = sides[: count * rows].reshape(count, rows).T
    return found


def _lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _block(lines: list[str], width: int, count: int, is_open: bool) -> np.ndarray:
    """Full fields may touch. But some writers, SciPy among them, do not keep to their widths.

    In a file that `is_open`, without a last line end, the last number may be cut short.
    """
    words = " ".join(lines).split()
    if len(words) != count and width:
        lines = [line.rstrip() for line in lines]
        if any(len(line) % width for line in lines):
            words = re.sub(r"(?<=\d)(?=[+-]\d*\.)", " ", " ".join(lines)).split()
        else:
            words = [line[at : at + width] for line in lines for at in range(0, len(line), width)]
    if len(words) != count:
        raise InputError(f"it announces {count} numbers for one of its parts, but has {len(words)}")
    ends = [len(word.partition(".")[2]) for word in words[-2:]]
    if is_open and ends != sorted(ends):
        raise InputError("it is truncated in its last number")
    return numbers([word.strip() for word in words])
