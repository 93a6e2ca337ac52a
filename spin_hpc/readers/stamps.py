"""Dates, times of day and units of time, as loggers and spreadsheets write them."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from spin_hpc.readers.text import Misread

_SPELLINGS = {
    "ns": (1e-9, "nanosecond nsec"),
    "us": (1e-6, "µs μs usec microsecond"),
    "ms": (1e-3, "msec millisecond millis millisec millisekunde millisekunden"),
    "s": (1.0, "sec second sek sekunde sekunden seconde segundo"),
    "min": (60.0, "minute minuten minuto"),
    "h": (3600.0, "hr hour std stunde stunden heure hora"),
    "d": (86400.0, "day tag tage jour dia día"),
    "wk": (604800.0, "week woche wochen"),
    "yr": (31557600.0, "a y year jahr jahre an"),  # Julian
}
SECONDS = {unit: seconds for unit, (seconds, _) in _SPELLINGS.items()}
_UNITS = {word: unit for unit, (_, words) in _SPELLINGS.items() for word in (unit, *words.split())}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATE = r"(\d{4}|\d\d?)([-/. ])(\d\d?|[A-Za-z]{3})\2(\d{4}|\d\d?)"
_CLOCK = (
    r"(\d+):(\d\d)(?::(\d\d))?([.,]\d+)? ?([AaPp][Mm])? ?(?:Z|UTC|GMT)?(?:([+-]\d\d):?(\d\d)?)?"
)
_STAMP = re.compile(rf"(?=\d)(?:{_DATE}(?:[T_]|,? +|$))?(?:{_CLOCK})?", re.A)


def time_unit(word: str) -> str:
    """Its short name, or nothing. Single capitals are other units: A, S, H."""
    word = word.strip().rstrip(".")
    word = word.lower() if len(word) > 1 and word != "mS" else word
    return _UNITS.get(word) or _UNITS.get(word.removesuffix("s") if len(word) > 2 else "", "")


def is_stamp(cell: str) -> bool:
    """A date, a time of day, or both. In 1.234.567 the points are thousands separators."""
    return bool(_STAMP.fullmatch(cell)) and not re.fullmatch(r"\d+ \d+ \d+", cell)


def elapsed(cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    """The seconds since the first stamp."""
    parts = []
    for cell, line in zip(cells, lines):
        if not (match := _STAMP.fullmatch(cell)):
            raise Misread(line, f"{cell[:40]!r} is not a date or a time" if cell else "no time")
        parts.append(match.groups())
    forms = [
        (part[0] is None, bool(part[9] or cell[-1] in "ZCT")) for cell, part in zip(cells, parts)
    ]
    for cell, line, form in zip(cells, lines, forms):
        if form != forms[0]:  # with and without a date, or a zone
            raise Misread(line, f"{cell!r} is not written like {cells[0]!r}")
    if not any(part[0] or part[6] or part[7] or part[8] for part in parts):
        raise Misread(lines[0], f"{cells[0]!r} may be hours or minutes: write hh:mm:ss")
    whole, fractions = np.transpose([_seconds(part[4:], line) for part, line in zip(parts, lines)])
    whole += 86400 * _days([part[:4] for part in parts], cells, lines)
    if parts[0][0] is None and whole.max() < 86400:  # times of day may pass midnight
        whole[1:] += 86400 * np.cumsum(np.diff(whole) < -43200)
    return (whole - whole[0]) + (fractions - fractions[0])


def _seconds(clock: tuple, line: int) -> tuple[float, float]:
    """Since midnight in Greenwich, and the fraction apart, so that it keeps its digits."""
    first, second, third, fraction, noon, zone, zone_minutes = clock
    if first is None:
        return 0.0, 0.0
    is_short = third is None and fraction  # mm:ss.f
    hours, minutes, seconds = map(
        int, (0, first, second) if is_short else (first, second, third or 0)
    )
    if seconds > 60 or (minutes > 59 and not is_short):
        raise Misread(line, f"{first}:{second}:{third or '00'} is not a time")
    hours = hours % 12 + 12 * (noon[0] in "Pp") if noon else hours
    ahead = 60 * int(zone) + int(zone[0] + (zone_minutes or "0")) if zone else 0
    return 3600 * hours + 60 * (minutes - ahead) + seconds, float(f"0.{(fraction or '.0')[1:]}")


def _days(dates: Sequence[tuple], cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    """01/02/2026 is read both ways, and refused if they are both possible and differ."""
    if dates[0][0] is None:
        return np.zeros(len(dates))
    first, mark, month, _ = dates[0]
    orders = ["ymd"] if len(first) == 4 else ["dmy"] if mark == "." or month.isalpha() else []
    found, bad = [], 0
    for order in orders or ["dmy", "mdy", *["ymd"] * (len(dates[0][3]) < 4)]:
        known = {one: _ordinal(dict(zip(order, (one[0], *one[2:])))) for one in set(dates)}
        days = np.array([known[one] for one in dates], dtype=float)
        if np.isfinite(days).all():
            found.append(days - days[0])
        bad = max(bad, int(np.argmin(np.isfinite(days))))
    if not found:
        raise Misread(lines[bad], f"{cells[bad]!r} is not a date")
    found = [days for days in found if (np.diff(days) >= 0).all()] or found[:1]
    if any((days != found[0]).any() for days in found):
        raise Misread(
            lines[-1], f"{cells[-1]!r} may have the day or the month first: write yyyy-mm-dd"
        )
    return found[0]


def _ordinal(parts: dict[str, str]) -> float:
    try:
        month = int(m) if (m := parts["m"]).isdigit() else _MONTHS.index(m.lower()) + 1
        year = int(parts["y"]) + 2000 * (len(parts["y"]) < 3)
        return date(year, month, int(parts["d"])).toordinal()
    except (ValueError, AttributeError):
        return np.nan
