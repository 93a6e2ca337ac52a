"""A table of inputs over time: which column is the time, in which unit, and which an input."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.formats.paths import naming, split_source
from spin_hpc.readers.cells import check_last_number, is_doubtful
from spin_hpc.readers.dialects import check_length, text_of, unambiguous
from spin_hpc.readers.matrix_tables import COUNTER, counts_rows
from spin_hpc.readers.records import TIMES, Column, Records, means_time, read_records, words_in
from spin_hpc.readers.stamps import SECONDS, time_unit
from spin_hpc.readers.text import ErrorCell, Misread, Table, content_of, decode, dialects_of

Span = tuple[float, float]  # the first and the final time
_QUOTED = re.compile(r'(?<=[,;\t])"[^"]*"(?=[,;\t\r\n])')  # a note may have several lines
NO_UNIT = ("", "-", "1")
NOTES = {"note", "notes", "comment", "comments", "remark", "remarks", "label", "description"}
NOTES |= {"event", "annotation", "kommentar", "bemerkung", "notiz", "commentaire"}


@dataclass(frozen=True)
class Signal:
    """`rows` have the time, and each input or one for all. `account` says where they are from."""

    rows: np.ndarray
    account: str
    unit: str | None  # the model's, if the table's time has one


def read_signal(source: str, count: int, span: Span, unit: str | None = None) -> Signal:
    """`source` is FILE, or FILE:TIME,INPUT,… to choose the columns. `unit` is the model's."""
    path, part = split_source(source)
    with naming(path):
        check_length(len(data := text_of(path)))
        check_last_number(text := decode(data))
        text = _QUOTED.sub(lambda cell: " ".join(cell[0].splitlines()), text)
        lines, remarks, _ = content_of(text, has_words=True)
        fits, failures = list[tuple[Table, Signal]](), list[tuple[tuple, InputError]]()
        for delimiter, decimal in dialects_of(lines):
            reader = None
            try:
                reader = _Reader(read_records(lines, remarks, delimiter, decimal), path)
                signal = reader.signal(part, count, span, unit)
            except InputError as error:
                failures.append((reader.merit(error) if reader else (0,), error))
                continue
            if not any(np.array_equal(signal.rows, other.rows) for _, other in fits):
                grouped, numbers = reader.records.grouped, reader.records.lines
                first = next((line for line in lines[-len(numbers) :] if "," in line[1]), lines[-1])
                is_open = bool(grouped) and all(is_doubtful(cell) for _, cell in grouped)
                table = Table(
                    signal.rows, [], numbers, first, min(grouped, default=None), is_open, []
                )
                fits.append((table, signal))
        if not fits:
            raise max(failures, key=lambda failure: failure[0])[1]
        return unambiguous(fits, ())


class _Reader:
    def __init__(self, records: Records, path: str) -> None:
        self.records, self._path = records, path
        self._known: dict[Column, np.ndarray] = {}

    def merit(self, error: InputError) -> tuple:
        """Of several dialects' errors, that of the one which made most sense is shown."""
        named = sum(bool(one.heading) for one in self.records.columns)
        is_whole = named >= max(2, sum(one.kind == "numbers" for one in self.records.columns))
        readable = sum(map(self._is_readable, self.records.columns))
        reached = getattr(error, "line", np.inf)
        return 1, is_whole, readable > 0, isinstance(error, ErrorCell), reached, readable

    def signal(self, part: str, count: int, span: Span, unit: str | None) -> Signal:
        if part:
            time, *inputs = map(self._called, part.split(","))
        else:
            time = self._time(count)
            inputs = self._inputs(time, count)
        times, values = self._values(time), list(map(self._values, inputs))
        lines = self.records.lines
        if len(inputs) not in (1, count) or len(lines) < 2:
            raise InputError(
                f"from line {lines[0]} on, it has {len(lines)} row(s) of {len(inputs) + 1} "
                f"value(s), but the loads need two or more rows of the time and {count} input(s)"
                + f": choose columns with {self._example(time)}"
                * (len(inputs) > count)
            )
        for at in np.flatnonzero(np.diff(times) < 0)[:1]:
            raise InputError(f"line {lines[at + 1]}: the time, {time}, goes backwards")
        times, how, unit = self._converted(time, times, span, unit)
        if not _covers(times, span):
            raise InputError(
                f"its times, {time}{how}, run from {times[0]:g} to {times[-1]:g}, "
                f"but the run from {span[0]:g} to {span[1]:g}"
            )
        roles = [f"w{at + 1} = {column}" for at, column in enumerate(inputs)]
        roles = [f"all {count} inputs = {inputs[0]}"] if len(inputs) < count else roles
        rest = [one for one in self.records.columns if one is not time and one not in inputs]
        if skipped := ", ".join(str(one) for one in rest if one.heading or one.kind != "empty"):
            roles.append(f"not {skipped}")
        return Signal(
            np.column_stack([times, *values]), ", ".join([f"t = {time}{how}", *roles]), unit
        )

    def _values(self, column: Column) -> np.ndarray:
        if column not in self._known:
            self._known[column] = self.records.values(column)
        return self._known[column]

    def _is_readable(self, column: Column) -> bool:
        try:
            return self._values(column) is not None
        except Misread:
            return False

    def _rises(self, column: Column) -> bool:
        steps = np.diff(self._values(column))
        return bool((steps >= 0).all() and steps.any())

    def _called(self, word: str) -> Column:
        columns, word = self.records.columns, word.strip()
        found = [one for one in columns if word in (one.heading, one.name)]
        found = found or [one for one in columns if word == str(one.place)]
        if len(found) != 1:
            listed = ", ".join(map(str, columns))
            raise InputError(f"{word!r} is not just one of its columns, {listed}: give its number")
        return found[0]

    def _example(self, time: Column | None = None) -> str:
        name = "TIME" if time is None else time.name or str(time.place)
        return f"--inputs '{self._path}:{name},INPUT,…' (names or numbers)"

    def _data(self) -> list[Column]:
        return [one for one in self.records.columns if one.kind in ("numbers", "stamps")]

    def _time(self, count: int) -> Column:
        """By its stamps, its name or its unit; and else the first that does not count the rows."""
        data = self._data()
        named = [one for one in data if one.kind == "stamps" or _is_time(one)]
        named = list(filter(_is_surely_time, named)) or named
        if not named and data:
            named = self._unnamed_times(data, count)
        rising = [one for one in named if len(named) == 1 or self._rises(one)]
        rising.sort(key=lambda one: one.kind == "stamps")  # numbers also say when the table starts
        if len(named) > 1 and not rising:
            return named[0]
        if rising and all(self._is_same_clock(rising[0], other) for other in rising[1:]):
            return rising[0]
        listed = " and ".join(map(str, rising))
        doubt = f"both {listed} could be the time" if rising else "no column is called the time"
        raise InputError(f"{doubt}: choose with {self._example()}")

    def _unnamed_times(self, data: list[Column], count: int) -> list[Column]:
        """The first column, unless it has another unit; and a T without one."""
        is_named = any(one.heading for one in data)
        is_spare = len(data) > 2 and (is_named or len(data) == count + 2)
        first = data[is_spare and self._is_counter(data[0])]
        capitals = [one for one in data if one.heading == "T" and one is not first and not one.unit]
        capitals = list(filter(self._rises, capitals))
        is_possible = first.unit in NO_UNIT or _unit_of(first)
        return [first] * bool(is_possible and (not capitals or self._rises(first))) + capitals

    def _is_counter(self, column: Column) -> bool:
        return bool(COUNTER.fullmatch(column.name.lower())) and counts_rows(self._values(column))

    def _is_same_clock(self, one: Column, other: Column) -> bool:
        """As a timestamp and the seconds since the start are."""
        if not all(column.kind == "stamps" or _is_time(column) for column in (one, other)):
            return False
        first, second = (
            (self._values(c) - self._values(c)[0]) * SECONDS[_unit_of(c) or "s"]
            for c in (one, other)
        )
        return bool(abs(first - second).max() <= 1e-3 * first[-1])

    def _inputs(self, time: Column, count: int) -> list[Column]:
        inputs = [one for one in self._data() if one is not time and one.kind != "stamps"]
        for column in inputs.copy():
            is_spare, is_note = len(inputs) > count, column.name.lower() in NOTES
            is_surely_no_input = is_spare or _is_surely_time(column)
            if (
                (is_note and (is_spare or not self._is_readable(column)))
                or (is_surely_no_input and self._is_same_clock(time, column))
                or (len(inputs) > 1 and self._is_counter(column) and (column.heading or is_spare))
                or (len(inputs) > 1 and column.place < time.place and self._is_counter(column))
            ):
                inputs.remove(column)
        first = inputs[0] if len(inputs) > 1 and len(self.records.lines) > 2 else time
        if first.place < time.place and counts_rows(self._values(first)):
            raise InputError(
                f"its column {first} may count the rows: choose columns with {self._example(time)}"
            )
        others = [one for one in self.records.columns if one.kind in ("text", "empty")]
        for column in (one for one in others if one.heading and one.name.lower() not in NOTES):
            if len(inputs) < count:
                state = "is empty" if column.kind == "empty" else "holds no numbers"
                raise InputError(
                    f"its column {column} {state}, and the loads need {count} inputs: fill it in, "
                    f"or choose columns with {self._example(time)}"
                )
        labels = [re.fullmatch(r"(\D*)(\d+)", one.name) for one in inputs]
        if all(labels) and len({label[1] for label in labels if label}) == 1:
            numbers = [int(label[2]) for label in labels if label]
            if numbers != sorted(numbers) and max(numbers) <= count:
                raise InputError(
                    f"its inputs {', '.join(map(str, inputs))} are not in the order of their "
                    f"numbers: give the order of B's columns with {self._example(time)}"
                )
        return inputs

    def _converted(
        self, column: Column, times: np.ndarray, span: Span, unit: str | None
    ) -> tuple[np.ndarray, str, str | None]:
        """To the model's unit. Where that is not given, the table's end must leave no doubt."""
        is_stamped = column.kind == "stamps"
        own = "s" if is_stamped else _unit_of(column) or _unit_in(self.records.preamble)
        if not own:
            is_scaled = re.search(r"\d\d|\de", column.unit)  # as in 1e-3 s
            if column.unit not in NO_UNIT and _is_time(column) and (unit or is_scaled):
                raise InputError(f"{column.unit!r} is none of the units {', '.join(SECONDS)}")
            return times, "", unit

        def in_unit(name: str) -> np.ndarray:
            ratio = SECONDS[own] / SECONDS[name]
            return (times * ratio if ratio > 1 else times / (1 / ratio)) + span[0] * is_stamped

        if unit is None:
            others = ("min", "h", "d") if is_stamped else (own,) * (own != "s")
            fitting = [name for name in ("s", *others) if _covers(in_unit(name), span)]
            ending = [name for name in fitting if _ends_with(in_unit(name), span)]
            if ending == [own] or not set(fitting) - {"s"} or ending == ["s"]:
                unit = ending[0] if ending else "s"
            elif is_stamped and not ending:
                unit = "s"
            else:
                other = [name for name in ending or fitting if name != "s"][0]
                raise InputError(
                    f"its time, {column}, is in {'dates' if is_stamped else own}, and the "
                    f"model's may be in s or in {other}: say which with --time-unit (time_unit=)"
                )
        how = f" in {unit} since its first row" if is_stamped else f" from {own} to {unit}"
        return (
            in_unit(unit),
            how if is_stamped or own != unit else f" in {own}" * (own != "s"),
            unit,
        )


def _is_time(column: Column) -> bool:
    """T [degC] is none, nor is t [degC] or `time constant [K]`; but x [ms] and `hours` are."""
    if column.unit and not time_unit(column.unit):
        return column.name.lower() in TIMES
    words = [word for word in words_in(column.name) if not time_unit(word) and word != "in"]
    is_plain = means_time(column.name) and (words == ["t"] or words[0] != "t")
    return is_plain or bool(_unit_of(column) and (column.unit or not words))


def _is_surely_time(column: Column) -> bool:
    """Unlike `on time` or `tau [s]`, which count only where there is no such column."""
    words = [word for word in words_in(column.name) if not time_unit(word)]
    is_named = _is_time(column) and {word.lower() for word in words} <= {*TIMES, "t", "in"}
    return column.kind == "stamps" or (is_named and bool(words))


def _unit_of(column: Column) -> str:
    """Given apart, or as the last word of the name. Alone, a letter is just a name."""
    words = words_in(column.name)
    if means_time(column.name) and not column.unit:  # as in time_ms_rel
        words = ([word for word in words[1:] if len(word) > 1 and time_unit(word)] or words)[-2:]
    is_spelt = len(words) > 1 or len("".join(words)) > 1
    is_apart = column.unit and (
        len(column.unit) > 1 or column.unit in "shd" or means_time(column.name)
    )
    return time_unit(column.unit if is_apart else words[-1] if is_spelt and not column.unit else "")


def _unit_in(preamble: str) -> str:
    """As in a comment "time in hours", or in a header whose words are not the columns'."""
    names = "|".join(["t", "units?", *sorted(TIMES)])
    pattern = rf"\b(?:{names})\b(?: is| unit)?(?: *[(\[/:=]| in) *(?:in )?(\w+)"
    found = (time_unit(word) for word in re.findall(pattern, preamble, re.IGNORECASE))
    return next((unit for unit in found if unit and unit != "yr"), "")


def _covers(times: np.ndarray, span: Span) -> bool:
    slack = 1e-6 * (span[1] - span[0])
    return times[0] <= span[0] + slack and times[-1] >= span[1] - slack


def _ends_with(times: Sequence[float] | np.ndarray, span: Span) -> bool:
    """Units differ by a factor of 24 at least."""
    return times[-1] - span[0] <= 1.05 * (span[1] - span[0])
