"""A table of text whose columns hold numbers, timestamps or notes, under names and units."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from spin_hpc.readers.cells import is_error, number, ungrouped
from spin_hpc.readers.stamps import elapsed, is_stamp, time_unit
from spin_hpc.readers.text import WIDE, ErrorCell, Line, Misread, not_a_number, split

TIMES = {"time", "times", "timestamp", "datetime", "date", "elapsed", "tiempo", "tempo", "temps"}
TIMES |= {"zeit", "zeitstempel", "uhrzeit", "datum", "tijd"}
SAMPLE = 400  # rows that tell a column's kind
# Meant as a number, if perhaps in another dialect.
_NUMERAL = re.compile(r"[-+(]?[.,]?\d[-+\d.,;|'’\seEdD)]*|[-+]?(nan|inf|infinity)", re.IGNORECASE)
_PATTERN = re.compile(r"(yyyy|dd[./-]|hh:|UTC$)", re.IGNORECASE)
_UNIT = re.compile(r"(.*?)\s*(?:[(\[{]\s*(?:in )?([^)\]}]*)[)\]}]|(?:/|,| in )\s*(\S+))\s*")


@dataclass(eq=False)
class Column:
    """`kind` is "numbers", "stamps", "text" or "empty". `place` counts from 1."""

    place: int
    heading: str
    unit: str
    kind: str
    cells: list[str]

    @property
    def name(self) -> str:
        """The heading without its unit."""
        match = _UNIT.fullmatch(self.heading)
        return match[1] if match and match[1] else self.heading

    def __str__(self) -> str:
        unit = f" [{self.unit}]" * bool(self.unit and self.unit not in self.heading)
        return repr(self.heading + unit) if self.heading else f"column {self.place}"


@dataclass
class Records:
    """One dialect's reading. `grouped` collects the cells that had thousands separators."""

    columns: list[Column]
    lines: list[int]
    preamble: str  # all text above the rows
    decimal: str
    grouped: list[Line] = field(default_factory=list)

    def values(self, column: Column) -> np.ndarray:
        """Of timestamps, the seconds since the first."""
        if column.kind == "stamps":
            return elapsed(column.cells, self.lines)
        values = np.empty(len(self.lines))
        for row, (cell, line) in enumerate(zip(column.cells, self.lines)):
            if (value := number(cell, self.decimal)) is None:
                if (value := number(ungrouped(cell, self.decimal), self.decimal)) is None:
                    raise ErrorCell(line, cell) if is_error(cell) else _bad(line, cell, column)
                self.grouped.append((line, cell))
            if not math.isfinite(value):
                raise Misread(line, f"a value of {column} is missing, NaN or infinite")
            values[row] = value
        return values


def means_time(heading: str) -> bool:
    """As t, Time (s), time_ms, t/h, elapsedTime and Zeitstempel do. T may be a temperature."""
    words = words_in(heading)
    return words[:1] == ["t"] or any(word.lower() in TIMES for word in words)


def words_in(heading: str) -> list[str]:
    heading = re.sub(r"(?i)^(time|t(?=[mun]s$))(?=[mun]s$|sec$|min$)", r"\1 ", heading)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading))


def _bad(line: int, cell: str, column: Column) -> Misread:
    return not_a_number(line, cell) if cell else Misread(line, f"a cell of {column} is empty")


def read_records(
    lines: list[Line], remarks: list[str], delimiter: str | None, decimal: str
) -> Records:
    """The rows begin where the columns that mostly hold values all do."""
    rows = [split(_in_hours(content), delimiter) for _, content in lines]
    late = [row for row in rows[-SAMPLE:] if sum(map(_is_value, row)) > 1]
    late = late or [row for row in rows[-SAMPLE:] if any(map(_is_value, row))]
    width = max(map(len, late), default=0)
    filled = [at for at in range(width) if 2 * sum(map(_is_value, _cells(late, at))) > len(late)]
    first = next((at for at, row in enumerate(rows) if _is_row(row, filled)), None)
    if first is None:
        at, content = next((line for line in lines if re.search(r"\d", line[1])), lines[0])
        raise Misread(at, f"{content[:40]!r} is not a row of numbers, and no such row follows")
    above = [split(remark, delimiter) for remark in remarks] + rows[:first]
    body, width = rows[first:], max(map(len, rows[first:]))
    columns = [Column(at + 1, "", "", "", _cells(body, at)) for at in range(width)]
    is_spaced = delimiter in (None, WIDE)
    for column in columns:
        column.kind = _kind(column.cells)
    if is_spaced:  # the words of a note fall into columns of their own
        kinds = [one.kind for one in columns]
        is_named = any(len(row) == width for row in above)
        if "text" in kinds[2:] and not is_named:
            del columns[kinds.index("text", 2) + 1 :]
    if not any(one.kind in ("numbers", "stamps") for one in columns):
        raise Misread(lines[first][0], "no column holds numbers from here on")
    _name(columns, above, is_spaced)
    preamble = "\n".join([*remarks, *(content for _, content in lines[:first])])
    return Records(_joined(columns), [at for at, _ in lines[first:]], preamble, decimal)


def _in_hours(content: str) -> str:
    """pandas writes a duration as 1 days 02:00:00."""
    if " day" not in content:
        return content
    return re.sub(r"(\d+) days?,? (\d+):", lambda at: f"{24 * int(at[1]) + int(at[2])}:", content)


def _is_value(cell: str) -> bool:
    return bool(_NUMERAL.fullmatch(cell) or is_stamp(cell) or is_error(cell))


def _is_row(row: list[str], filled: list[int]) -> bool:
    """One bad cell must not make a first row pass for a header; but pandas numbers its names."""
    if not filled or (row[1:] and row == ["", *map(str, range(len(row) - 1))]):
        return False
    are_values = [at < len(row) and _is_value(row[at]) for at in filled]
    if len(row) <= filled[-1] or not any(are_values):
        return False
    return are_values[0] or (all(are_values[1:]) and not row[filled[0]][:1].isalpha())


def _cells(rows: list[list[str]], at: int) -> list[str]:
    return [row[at] if at < len(row) else "" for row in rows]


def _kind(cells: list[str]) -> str:
    filled = list(filter(None, cells))
    filled = filled[:: len(filled) // SAMPLE + 1]
    if not filled:
        return "empty"
    if 2 * sum(map(_is_value, filled)) < len(filled):
        return "text"
    return "stamps" if 2 * sum(map(is_stamp, filled)) >= len(filled) else "numbers"


def _name(columns: list[Column], above: list[list[str]], is_spaced: bool) -> None:
    """From the last line above that has a cell for each column, or the last two with units."""
    needed = max(one.place for one in columns if one.kind in ("numbers", "stamps"))
    above = [
        row[: max((at + 1 for at, cell in enumerate(row) if cell), default=0)] for row in above
    ]
    if is_spaced:
        above = [row if row[0][:1] in "[({" else _with_units_joined(row) for row in above if row]
    least, most = (needed, len(columns)) if is_spaced else (max(2, needed - 1), math.inf)
    found = [at for at, row in enumerate(above) if least <= len(row) <= most]
    timed = [at for at in found if any(map(means_time, above[at]))]
    # Below the names there may be units, and further rows, as of a logger's kind of average.
    names, units = above[found[-1]] if found else [], list[str]()
    for at in timed[-1:] or found[-2:]:
        if below := [row for row in above[at + 1 :] if row and _are_units(row, above[at])]:
            names, units = above[at], [cell.strip("[](){}- ") for cell in below[0]]
            break
    is_counted = columns[0].cells == list(map(str, range(1, len(columns[0].cells) + 1)))
    is_counted |= columns[0].cells == list(map(str, range(len(columns[0].cells))))
    if not is_spaced and len(names) == needed - 1 and is_counted:
        names = ["", *names]  # R gives its row numbers no heading
    blank = [""] * len(columns[0].cells)
    columns += [Column(at + 1, "", "", "empty", blank) for at in range(len(columns), len(names))]
    for column, heading, unit in zip(columns, names, units + [""] * len(columns)):
        match = _UNIT.fullmatch(heading)
        column.heading, column.unit = heading, unit or (match and (match[2] or match[3])) or ""


def _with_units_joined(words: list[str]) -> list[str]:
    text = re.sub(r" (?=[(\[{/])|(?<=/) | (?=in )|(?<= in) ", "\0", " ".join(words))
    return [word.replace("\0", " ") for word in text.split(" ")]


def _are_units(cells: list[str], names: list[str]) -> bool:
    """Whether the row is all in brackets, or has a unit of time and no name of the time."""
    words = [cell.strip("[](){} ") for cell in cells]
    is_timed = any(time_unit(word) or _PATTERN.match(word) for word in words)
    is_below_time = any(map(means_time, names)) and len(cells) == len(names)
    is_named = any(means_time(word) and not time_unit(word) for word in words)
    return all(cell[:1] in "[({" for cell in cells) or (
        (is_timed or is_below_time) and not is_named
    )


def _joined(columns: list[Column]) -> list[Column]:
    """A date and a time of day may have a column each."""
    for day, clock in zip(columns, columns[1:]):
        if day.kind == clock.kind == "stamps" and ":" not in day.cells[0] and ":" in clock.cells[0]:
            day.cells = [f"{one} {other}" for one, other in zip(day.cells, clock.cells)]
            return [column for column in columns if column is not clock]
    return columns
