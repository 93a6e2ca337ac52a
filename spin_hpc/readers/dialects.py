"""Choosing among the readings of a text, by what the caller can use."""

import os
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.readers.packing import decompressed, is_archive, members
from spin_hpc.readers.text import LARGEST, ErrorCell, Misread, Table, readings

T = TypeVar("T")


def check_length(size: int) -> None:
    if size > LARGEST:
        raise InputError(f"text is read up to {LARGEST >> 20} MiB: save it as .npy or HDF5")


def text_of(path: str) -> bytes:
    """Unpacked, if it is compressed."""
    check_length(os.path.getsize(path))
    with open(path, "rb") as file:
        data = decompressed(file.read(), LARGEST)
    if is_archive(data) and len(files := members(data)) != 1:
        kind = (
            "a workbook" if "[Content_Types].xml" in files or "mimetype" in files else "an archive"
        )
        raise InputError(f"it is {kind}: save the one table as CSV")
    return files.popitem()[1] if is_archive(data) else data


def only_fit(data: bytes, fit: Callable[[Table], T], wanted: Sequence[str] = ()) -> T:
    """What `fit` makes of the one reading that it does not refuse with an `InputError`."""
    check_length(len(data))
    fits: list[tuple[Table, T]] = []
    misreads, misfits = [], []
    for table in readings(data, wanted):
        if isinstance(table, Misread):
            misreads.append(table)
        elif not any(np.array_equal(table.values, other.values) for other, _ in fits):
            try:
                fits.append((table, fit(table)))
            except InputError as error:
                misfits.append((table, error))
    if fits:
        return unambiguous(fits, wanted)
    for error_cell in (misread for misread in misreads if isinstance(misread, ErrorCell)):
        raise error_cell
    for at in (at for table, _ in misfits for at in table.hashes):
        raise ErrorCell(at, "####")
    # A dialect that takes most of the file for a title is no reading of it.
    longest = max((len(table.lines) for table, _ in misfits), default=0)
    furthest = max(misreads, key=lambda misread: (misread.is_named, misread.line), default=None)
    if furthest and (furthest.is_named or not misfits or longest < 2):
        raise furthest
    raise max(misfits, key=lambda misfit: (len(misfit[0].lines), -misfit[0].values.shape[1]))[1]


def unambiguous(fits: list[tuple[Table, T]], wanted: Sequence[str]) -> T:
    """A header may settle which reading is meant; and alone, the point in 1.234 marks decimals."""
    fits = [fit for fit in fits if wanted and fit[0].names == wanted] or fits
    fits = [fit for fit in fits if fit[0].names[1:] and fit[0].names[-1] in wanted] or fits
    fits = fits[:1] + [
        (table, state)
        for table, state in fits[1:]
        if not (table.grouped and table.is_doubtful and "." in table.grouped[1])
    ]
    if len(fits) == 1 and not fits[0][0].is_doubtful:
        return fits[0][1]
    for at, cell in (table.grouped for table, _ in fits if table.grouped):
        raise InputError(
            f"line {at}: {cell!r} may hold a thousands separator, or else a decimal mark or two "
            "values; save the numbers with decimal points and without thousands separators, and "
            "with semicolons between any columns"
        )
    at, content = fits[0][0].first
    raise InputError(
        f"line {at}: a comma may be a decimal mark or a separator in {content[:40]!r}, and "
        "both fit; use decimal points, or semicolons between the columns"
    )
