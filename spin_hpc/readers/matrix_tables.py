"""A plain table of text as a matrix: all its entries, or a row, a column and a value a line."""

import re
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.errors import InputError
from spin_hpc.readers.cells import check_last_number
from spin_hpc.readers.dialects import only_fit
from spin_hpc.readers.text import Table, decode

COUNTER = re.compile(
    r"|#|n|i|k|no\.?|nr\.?|id|idx|index|row|node|dof|unknown|unnamed: 0|steps?|sample"
    r"|scan|record|set|frame|point|(node|row|record|sample)[ _.]?(number|no\.?|nr\.?|id|#)"
)
LISTED = ("col", "dof", "j")  # a second heading that makes the table a list of entries


def counts_rows(column: np.ndarray) -> bool:
    """Whether it is 0, 1, 2, … or 1, 2, 3, …, as pandas, R and `export` write."""
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def matrix_in(text: bytes, role: str, size: int) -> Any:
    """The one reading that suits this role. `size` is the number of unknowns, or 0 if unknown."""
    matrix = only_fit(text, lambda table: _fit(table, role, size))
    check_last_number(decode(text))
    return matrix


def _fit(table: Table, role: str, size: int) -> Any:
    values, (rows, columns) = table.values, table.values.shape
    is_numbered = not table.names and rows > 1 and (values[0] == np.arange(columns)).all()
    if is_numbered and (columns > 3 or rows - 1 == size):  # pandas' header for nameless columns
        values, rows = values[1:], rows - 1
    is_named = bool(table.names and COUNTER.fullmatch(table.names[0].lower()))
    is_listed = is_named and columns > 1 and rows > 1 and role in ("loads", "outputs")
    if is_listed and (not counts_rows(values[:, 0]) or table.names[1].lower().startswith(LISTED)):
        raise InputError(
            f"its columns {', '.join(table.names)} list entries by number: save {role} as a full "
            "table in the order of the unknowns, or in Matrix Market"
        )
    if columns > 1 and rows > 1 and counts_rows(values[:, 0]):
        if is_named or (role in ("initial", "mass") and values.shape == (size, 2)):
            values, columns = values[:, 1:], columns - 1
        elif role in ("loads", "outputs") and rows == size > 3 and not table.names:
            raise InputError(
                "its first column may be the rows' numbers: head the columns, as in 'index,a,b', "
                "or save it in Matrix Market"
            )
    if role in ("mass", "linear") and rows != columns and (listed := _listed(values)) is not None:
        return listed
    if role == "feedthrough":
        return values
    is_unfit = size not in values.shape if size else rows != columns
    if is_unfit or (role == "initial" and values.size != size):
        wanted = f"there are {size} unknowns" if size else "it must be square"
        raise InputError(f"it has {rows} row(s) of {columns} value(s), but {wanted}")
    return values


def _listed(values: np.ndarray) -> Any:
    """Lines of row, column and value, as for MATLAB's spconvert; Abaqus gives node and dof."""
    places = values[:, :-1]
    if values.shape[1] not in (3, 5) or (places % 1).any() or abs(places).max() > 2**53:
        return None
    if places.shape[1] == 2 and places[0, 0] == places[0, 1] == places.max():
        values = values[int(values[0, 2] == len(values) - 1) :]  # Matrix Market's line of sizes
    places = values[:, :-1].astype(np.int64)
    if places.shape[1] == 4:
        places = np.unique(places.reshape(-1, 2), axis=0, return_inverse=True)[1].reshape(-1, 2) + 1
    if places.min() < 0 or places.max() > 2 * len(places) - 2:  # most rows would be empty
        return None
    places -= places.min() > 0
    return scipy.sparse.coo_matrix((values[:, -1], tuple(places.T)), (places.max() + 1,) * 2)
