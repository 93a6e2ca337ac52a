"""Tables of numbers in text, as people and spreadsheets save them.

A comma may separate columns or mark decimals, and nothing in a line says which. So the text is
read in each dialect that it could be in, and the caller keeps the reading that fits its grid.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spin_hpc.errors import InputError

LARGEST = 2**27  # bytes
LONGEST_PREAMBLE = 1000  # lines of title and header
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u3000": " "}
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")
)
_COMMENT = re.compile(r"(?:#(?![A-Z/]+[0!?]|N/A)|!|//|(?<![\d.])%).*")  # "#DIV/0!" is a bad cell
_CELL = re.compile(r"""=?"([^"]*)"|'([^']*)'|(.*)""", re.DOTALL)
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([+-]?\d+)|(?<=\.\d)([+-]\d{3}))?", re.A
)
_FORTRAN = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.A)  # 1.0-100 has lost its D
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|na|n/a|null|none)|#.*", re.IGNORECASE)


@dataclass
class Table:
    values: np.ndarray
    names: list[str]  # the header's, if it has one name for each column
    lines: list[int]  # of each row, counted from 1


class Misread(InputError):
    """This dialect does not fit; `line` says how far it got."""

    def __init__(self, line: int = 0, cause: str = "") -> None:
        super().__init__(f"line {line}: {cause}")
        self.line = line


def decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every 8-bit code page; only titles could come out wrong.
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08]", text.rstrip("\0")):
        raise InputError("it is neither text nor a .npy or HDF5 file")
    return text.rstrip("\0").translate(_PLAIN)


def readings(data: bytes, wanted: Sequence[str] = ()) -> Iterator[Table | Misread]:
    """The table in each dialect that the text allows, the most usual first.

    Under a header that names all the `wanted` columns, only those are read.
    """
    lines, remarks = [], []
    for number, line in enumerate(decode(data).splitlines(), 1):
        content = _COMMENT.sub("", line).strip(" ")
        if content.strip(" \t,;|\"'"):
            lines.append((number, content))
        elif not lines and line.strip():
            remarks.append(line.lstrip("#%!/ "))  # NumPy writes its header as a comment
    if not lines:
        raise InputError("it holds no numbers")
    sample = "\n".join(content for _, content in lines[len(lines) // 2 :][:200] + lines[-200:])
    sample = "\n".join(line for line in sample.split("\n") if re.search(r"\d", line))
    delimiters = [mark for mark in ";|\t" if mark in sample][:1]
    has_comma = any("," in content for _, content in lines)
    dialects = [(mark, ".") for mark in [*delimiters, *[","] * has_comma, None]]
    dialects += [(mark, ",") for mark in [*delimiters, None] if has_comma]
    dialects += [(",", ",")] * (has_comma and '"' in sample)
    for delimiter, decimal in dialects:
        try:
            yield _read(lines, remarks, delimiter, decimal, wanted)
        except Misread as misread:
            yield misread


def _split(content: str, delimiter: str | None) -> list[str]:
    if '"' not in content and "'" not in content:
        return [cell.strip() for cell in content.split(delimiter)]
    separator = re.escape(delimiter) if delimiter else r"\s+"
    cells = re.findall(rf"""\s*(=?"[^"]*"|.*?)\s*?(?:{separator}|$)""", content)
    unquoted = (match[match.lastindex or 0] for cell in cells if (match := _CELL.fullmatch(cell)))
    return [cell.strip().lstrip("'") for cell in unquoted]


def _number(cell: str, decimal: str) -> float | None:
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    if match := _NUMBER.fullmatch(cell) or _FORTRAN.fullmatch(cell):
        return float(f"{match[1]}e{match[match.lastindex] if match.lastindex != 1 else 0}")  # type: ignore[index]
    return np.nan if _NOT_FINITE.fullmatch(cell) else None


def _read(
    lines: list[tuple[int, str]],
    remarks: list[str],
    delimiter: str | None,
    decimal: str,
    wanted: Sequence[str],
) -> Table:
    preamble = [(0, _split(remark, delimiter)) for remark in remarks[-1:]]
    values: list[float] = []
    numbers: list[int] = []
    margin = width = 0  # empty columns on the left, and filled ones
    picked: list[int] = []
    header: list[str] = []
    for number, content in lines:
        cells = _split(content, delimiter)
        if picked:
            if any(cells[len(header) :]):
                raise Misread(number, f"it has more values than the header's {len(header)}")
            cells = [cells[at] if at < len(cells) else "" for at in picked]
            if not all(cells):
                raise Misread(number, "a cell is empty")
        elif not numbers and delimiter and wanted and all(cells.count(n) == 1 for n in wanted):
            header, picked = cells, [cells.index(name) for name in wanted]
            preamble.append((0, list(wanted)))
            continue
        while cells and not cells[-1]:
            cells.pop()
        if not numbers and cells[1:] and cells == ["", *map(str, range(len(cells) - 1))]:
            continue  # pandas' header for columns without names
        if not numbers:
            margin = next((at for at, cell in enumerate(cells) if cell), 0)
            width = len(cells) - margin
        row = [_number(cell, decimal) for cell in cells[margin:]]
        if not numbers and (None in row or not row) and len(preamble) < LONGEST_PREAMBLE:
            preamble.append((number, cells))
            continue
        if None in row:
            cell = cells[margin + row.index(None)]
            raise Misread(number, f"{cell[:40]!r} is not a number" if cell else "a cell is empty")
        if len(row) != width or any(cells[:margin]):
            count = sum(map(bool, cells))
            raise Misread(number, f"it has {count} value(s), but line {numbers[0]} has {width}")
        values += row  # type: ignore[arg-type]
        numbers.append(number)
    if not numbers:
        number, content = next((line for line in lines if re.search(r"\d", line[1])), lines[0])
        raise Misread(0, "") if decimal == "," else _nothing(number, content)
    table = np.reshape(values, (len(numbers), width))
    if not np.isfinite(table).all():
        bad = numbers[int(np.argmin(np.isfinite(table).all(axis=1)))]
        raise Misread(bad, "a value is missing, NaN or infinite")
    return Table(table, _header(preamble, margin, width, decimal), numbers)


def _nothing(number: int, content: str) -> Misread:
    misread = Misread(number, f"{content[:40]!r} is not a row of numbers, and no such row follows")
    misread.line = 1
    return misread


def _header(
    preamble: list[tuple[int, list[str]]], margin: int, width: int, decimal: str
) -> list[str]:
    """The column names. A damaged first row of data must not pass for a header."""
    for number, cells in preamble[-1:]:
        is_numeric = [bool(re.fullmatch(r"[+-]?[.,]?\d\S*", cell)) for cell in cells[margin:]]
        if number and len(is_numeric) == width and (is_numeric[0] or all(is_numeric[1:] or [0])):
            cell = next((c for c in cells[margin:] if _number(c, decimal) is None), "")
            raise Misread(number, f"{cell[:40]!r} is not a number" if cell else "a cell is empty")
    for _, cells in reversed(preamble):
        if len(cells) == margin + width:
            return cells[margin:]
    return []
