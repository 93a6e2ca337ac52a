"""Tables of numbers in text, as people and spreadsheets save them.

A comma may separate columns or thousands, or mark decimals, and nothing in a line says which. So
the text is read in each dialect that it could be in, and the caller keeps the one that fits.
"""

import codecs
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.readers.cells import ERROR, is_doubtful, is_error, keep_groups, number, ungrouped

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
_SIGN = re.compile("[#!%]|//")
_COMMENT = re.compile(  # or else, in the first group, an error that fills a cell
    rf"""(?<![^\s,;|"'=])((?:{ERROR})(?=["']? *[,;|\t]|["']?(?:\s+(?:[-+.,\deE]+|{ERROR}))*\s*$))"""
    r"|(?:#|!|//|(?<![\d.])%).*"
)
_CELL = re.compile(r"""=?"([^"]*)"|'([^']*)'|(.*)""", re.DOTALL)
_FENCE = re.compile(r"(```|~~~)[`~]* ?[\w+-]*")
_RULE = re.compile(r"[|+][-=+:| ]*|:?[-=]{3}[-=+:| ]*|[-: ]+\|[-:| ]*")
_SPACED = re.compile(r" \d{3}(?<=\d \d{3})(?!\d)")
_DOTTED = re.compile(r"\.\d{3}\.")
WIDE = "  "  # between columns whose numbers hold single spaces

Line = tuple[int, str]  # its number, counted from 1, and some of its text


@dataclass
class Table:
    values: np.ndarray
    names: list[str]  # the header's, if it has one name for each column
    lines: list[int]  # of each row
    first: Line  # the first row with a comma, or else the first
    grouped: Line | None  # the first cell with a thousands separator
    is_doubtful: bool  # all those separators could be decimal marks
    hashes: list[int]  # lines of #### in a single column: dividers, or cells too wide to show


class Misread(InputError):
    """This dialect does not fit; `line` says how far it got."""

    is_named = False  # the header names the wanted columns in this dialect

    def __init__(self, line: int = 0, cause: str = "") -> None:
        super().__init__(f"line {line}: {cause}")
        self.line = line


class ErrorCell(Misread):
    def __init__(self, line: int = 0, cell: str = "") -> None:
        fix = "widen its column" if cell.startswith("##") else "mend its formula"
        super().__init__(line, f"{cell!r} is a spreadsheet's error cell: {fix}, and save again")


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
    return keep_groups(text.rstrip("\0")).translate(_PLAIN)


def dialects_of(lines: list[Line]) -> list[tuple[str | None, str]]:
    """The delimiters and decimal marks that these lines allow, the most usual first."""
    sample = "\n".join(content for _, content in lines[len(lines) // 2 :][:200] + lines[-200:])
    sample = "\n".join(line for line in sample.split("\n") if re.search(r"\d", line))
    delimiters = [mark for mark in ";|\t" if mark in sample][:1]
    has_comma = any("," in content for _, content in lines)
    has_spaced = any(_SPACED.search(content) for _, content in lines)
    has_columns = has_comma and ("." in sample or not re.search(r"\d,\d{6,}[eE]", sample))
    spaces = [None, *[WIDE] * (has_spaced and not delimiters)]
    dialects = [(mark, ".") for mark in [*delimiters, *[","] * has_columns, *spaces]]
    if has_comma or any(_DOTTED.search(content) for _, content in lines):
        dialects += [(mark, ",") for mark in [*delimiters, *spaces]]
    return dialects + [(",", ",")] * (has_comma and '"' in sample)


def readings(data: bytes, wanted: Sequence[str] = ()) -> Iterator[Table | Misread]:
    """The table in each dialect. Under a header that names all the `wanted` columns, just those."""
    lines, remarks, hashes = content_of(decode(data))
    for delimiter, decimal in dialects_of(lines):
        try:
            yield _read(lines, remarks, hashes, delimiter, decimal, wanted)
        except Misread as misread:
            misread.is_named = any(
                _names(split(content, delimiter), delimiter, wanted) for _, content in lines[:20]
            )
            yield misread


def content_of(text: str, has_words: bool = False) -> tuple[list[Line], list[str], list[int]]:
    """The lines without comments and Markdown; the comments above them; the lines of ####.

    Where cells may have words, as "duty [%]" and "run #1" do, no comment begins after one.
    """
    lines: list[Line] = []
    remarks, hashes, end = [], [], 0
    for at, line in enumerate(text.splitlines(), 1):
        content = line.strip(" ")
        if content.startswith("|"):
            content = "" if _RULE.fullmatch(content) else re.sub("[*`]", "", content)
            end = len(lines) + bool(content)
        elif _FENCE.fullmatch(content) or _RULE.fullmatch(content):
            content, end = "", len(lines) if content[0] in "`~" else end
        elif (sign := _SIGN.search(content)) and not (
            has_words and re.search(r"(?<![\d.])[^\W\d_]", content[: sign.start()])
        ):
            content = _COMMENT.sub(r"\1", content).strip(" ")
        if content.startswith("###") and not content.strip("#\t,; "):
            hashes.append(at)
        elif content.strip(" \t,;|\"'"):
            lines.append((at, content))
        elif not lines and _SIGN.search(line):
            remarks.append(line.lstrip("#%!/ "))  # NumPy writes its header as a comment
    is_prose = re.compile(r"[-*>\s\d.]*[^\W\d_]{2}(?!.*[\t;|]\s*[-\d])").match
    if any(re.search(r"\d", content) for _, content in lines[:end]) and all(
        is_prose(content) for _, content in lines[end:]
    ):
        del lines[end:]  # the text after a fence or a table
    if not lines:
        raise InputError("it holds no numbers")
    return lines, remarks, hashes


def split(content: str, delimiter: str | None) -> list[str]:
    if delimiter == WIDE:
        return [cell.strip('"') for cell in re.split(r"\s{2,}", content)]
    if '"' not in content and "'" not in content:
        return [cell.strip() for cell in content.split(delimiter)]
    separator = re.escape(delimiter) if delimiter else r"\s+"
    cells = re.findall(rf"""\s*(=?"[^"]*"|.*?)\s*?(?:{separator}|$)""", content)
    unquoted = (match[match.lastindex or 0] for cell in cells if (match := _CELL.fullmatch(cell)))
    return [cell.strip().lstrip("'") for cell in unquoted]


def _names(cells: list[str], delimiter: str | None, wanted: Sequence[str]) -> bool:
    """Whether this is a header that names each wanted column."""
    return bool(delimiter and wanted) and all(cells.count(name) == 1 for name in wanted)


def _read(
    lines: list[Line],
    remarks: list[str],
    hashes: list[int],
    delimiter: str | None,
    decimal: str,
    wanted: Sequence[str],
) -> Table:
    preamble = [(0, split(remark, delimiter)) for remark in remarks[-1:]]
    values: list[float] = []
    numbers: list[int] = []
    margin = width = 0  # empty columns on the left, and filled ones
    picked: list[int] = []
    header: list[str] = []
    grouped: list[Line] = []
    for at, content in lines:
        cells = split(content, delimiter)
        if picked:
            if any(cells[len(header) :]):
                raise Misread(at, f"it has more values than the header's {len(header)}")
            cells = [cells[column] if column < len(cells) else "" for column in picked]
            if not all(cells):
                raise Misread(at, "a cell is empty")
        elif not numbers and _names(cells, delimiter, wanted):
            header, picked = cells, [cells.index(name) for name in wanted]
            preamble.append((0, list(wanted)))
            continue
        while cells and not cells[-1]:
            cells.pop()
        if not numbers and cells[1:] and cells == ["", *map(str, range(len(cells) - 1))]:
            preamble.append((0, cells))  # pandas' header for columns without names
            continue
        if not numbers:
            margin = next((column for column, cell in enumerate(cells) if cell), 0)
            width = len(cells) - margin
        row = [number(cell, decimal) for cell in cells[margin:]]
        if None in row:
            plain = [ungrouped(cell, decimal) for cell in cells[margin:]]
            row = [number(cell, decimal) for cell in plain]
            bad = [cell for cell, value in zip(plain, row) if value is None]
            errors = [cell for cell in bad if is_error(cell)]
            if errors and (numbers or errors == bad):
                raise ErrorCell(at, errors[0])
            if not bad:
                grouped += [(at, cell) for cell, new in zip(cells[margin:], plain) if cell != new]
        if not numbers and (None in row or not row) and len(preamble) < LONGEST_PREAMBLE:
            preamble.append((at, cells))
            continue
        if None in row:
            raise not_a_number(at, cells[margin + row.index(None)])
        if len(row) != width or any(cells[:margin]):
            count = sum(map(bool, cells))
            raise Misread(at, f"it has {count} value(s), but line {numbers[0]} has {width}")
        values += row  # type: ignore[arg-type]
        numbers.append(at)
    if not numbers:
        at, content = next((line for line in lines if re.search(r"\d", line[1])), lines[0])
        raise Misread(0, "") if decimal == "," else _nothing(at, content)
    table = np.reshape(values, (len(numbers), width))
    if not np.isfinite(table).all():
        at = numbers[int(np.argmin(np.isfinite(table).all(axis=1)))]
        raise Misread(at, "a value is missing, NaN or infinite")
    rows = lines[-len(numbers) :]
    return Table(
        table,
        _header(preamble, margin, width, decimal, is_delimited=delimiter not in (None, WIDE)),
        numbers,
        first=next((line for line in rows if "," in line[1]), rows[0]),
        grouped=grouped[0] if grouped else None,
        is_doubtful=bool(grouped) and all(is_doubtful(cell) for _, cell in grouped),
        hashes=[at for at in hashes if width == 1 and at >= numbers[0] - len(hashes)],
    )


def not_a_number(at: int, cell: str) -> Misread:
    return Misread(at, f"{cell[:40]!r} is not a number" if cell else "a cell is empty")


def _nothing(at: int, content: str) -> Misread:
    misread = Misread(at, f"{content[:40]!r} is not a row of numbers, and no such row follows")
    misread.line = 1
    return misread


def _header(
    preamble: list[tuple[int, list[str]]], margin: int, width: int, decimal: str, is_delimited: bool
) -> list[str]:
    """The column names. A damaged first row of data must not pass for a header."""
    for at, cells in preamble[-1:]:
        row = [ungrouped(cell, decimal) for cell in cells[margin:]]
        is_numeric = [bool(re.fullmatch(r"[+-]?[.,]?\d(\S| \d)*", cell)) for cell in row]
        if at and len(is_numeric) == width and (is_numeric[0] or all(is_numeric[1:] or [0])):
            raise not_a_number(at, next((c for c in row if number(c, decimal) is None), ""))
    for _, cells in reversed(preamble):
        # Between delimiters, the last names may be those of empty columns.
        if len(cells) == margin + width or (is_delimited and len(cells) > margin + width):
            return cells[margin : margin + width]
    return []
