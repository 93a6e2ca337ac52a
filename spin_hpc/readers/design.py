"""The cases of a study, from a table in any of its usual forms."""

import difflib
import os
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.formats.paths import naming
from spin_hpc.readers.dialects import only_fit, text_of
from spin_hpc.readers.text import Misread, Table, decode

HEAD = 20  # lines, among which the header is
COUNTERS = {"", "case", "run", "id", "index"}  # columns that only number the rows


def read_design(cases: Any, known: Sequence[str], names: Any = None) -> dict[str, np.ndarray]:
    """A column for each of the `known` parameters that the cases give.

    They are a file, a dict of columns, a list of dicts, a data frame, a structured array, or an
    array whose columns are those of `names`, or else of all the parameters.
    """
    if isinstance(cases, str | os.PathLike):
        with naming(os.fspath(cases)):
            return _of_text(text_of(os.fspath(cases)), known)
    if hasattr(cases, "random"):
        raise InputError("give the sample, not its engine: qmc.scale(engine.random(n), low, high)")
    if fields := getattr(getattr(cases, "dtype", None), "names", None):
        cases = {name: cases[name] for name in fields}
    elif hasattr(cases, "keys"):
        cases = {name: cases[name] for name in cases.keys()}  # noqa: SIM118
    elif np.iterable(cases) and (cases := list(cases)) and isinstance(cases[0], Mapping):
        if any(not isinstance(row, Mapping) or row.keys() != cases[0].keys() for row in cases):
            raise InputError("all the cases must name the same parameters")
        cases = {name: [row[name] for row in cases] for name in cases[0]}
    else:
        names = [names] if isinstance(names, str) else list(known if names is None else names)
        cases = _of_array(_numbers(cases, "the cases"), names)
    return _checked(cases, known)


def _of_array(array: np.ndarray, names: list[str]) -> dict[str, np.ndarray]:
    if not array.size:
        raise InputError("there are no cases")
    array = array[:, None] if array.ndim == 1 and len(names) == 1 else array
    if array.shape[1:] != (len(names),) or len({*names}) < len(names):
        raise InputError(
            f"the cases have the shape {array.shape}, but need a column for each of "
            f"{', '.join(names)}; names= says which parameters the columns are"
        )
    return dict(zip(names, array.T))


def _of_text(data: bytes, known: Sequence[str]) -> dict[str, np.ndarray]:
    """Beside a column of words, other columns are passed over, unless they seem misspelt."""
    lines = [re.findall(r"[^\s,;|\"'#]+", line) for line in decode(data).splitlines()[:HEAD]]
    header = max(lines, key=lambda words: sum(_meant(w, known) in known for w in words), default=[])
    named = [word for word in header if _meant(word, known) in known]
    try:
        found = only_fit(data, partial(_of_table, known))
    except Misread:
        others = (word for word in header if word not in named)
        if not named or any(difflib.get_close_matches(word, known) for word in others):
            raise
        found = only_fit(data, partial(_of_table, known), named)
    for word in (word for word in named if _meant(word, known) not in found):
        raise InputError(f"the column {word} has no values")
    return found


def _of_table(known: Sequence[str], table: Table) -> dict[str, np.ndarray]:
    names = [_meant(name, known) for name in table.names]
    if not names or len({*names}) < len(names):
        raise InputError(f"it needs a header that names each column once, from {', '.join(known)}")
    columns = zip(names, table.values.T)
    return _checked(
        {n: one for n, one in columns if n in known or n.lower() not in COUNTERS}, known
    )


def _meant(word: str, known: Sequence[str]) -> str:
    """In any case of its letters, unless that leaves a doubt."""
    alike = [name for name in known if name.lower() == word.lower()]
    return alike[0] if len(alike) == 1 else word


def _checked(cases: Mapping[str, Any], known: Collection[str]) -> dict[str, np.ndarray]:
    for name in (name for name in cases if name not in known):
        raise InputError(f"there is no parameter {name!r}, only {', '.join(known) or 'none'}")
    columns = {name: _numbers(column, f"the cases' {name}") for name, column in cases.items()}
    shapes = {column.shape for column in columns.values() if column.ndim}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError("the cases must be columns of one length, with at least one row")
    for name, column in columns.items():
        for at in np.flatnonzero(~np.isfinite(column))[:1]:
            raise InputError(f"{name} is not a finite number in row {at + 1} of the cases")
    return {name: column + np.zeros(shape) for name, column in columns.items()}


def _numbers(given: Any, title: str) -> np.ndarray:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{title} must be real numbers") from None
