"""From fields as a user gives them to this rank's values of a state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.runtime.parallel import together


def with_fields(system: Any, values: np.ndarray, given: Any) -> np.ndarray:
    """A copy of the values in which these fields are replaced. Collective."""
    layout, names = system.layout, system.fields
    block = layout.users_block(system.shown(values)).copy()
    with together(system.comm):
        if not isinstance(given, Mapping) and len(names) > 1:
            raise InputError(f"give the state as a dict of the fields {', '.join(names)}")
        for name, entry in (given if isinstance(given, Mapping) else {names[0]: given}).items():
            if name not in names:
                raise InputError(f"there is no field {name!r}, only {', '.join(names)}")
            target, own, shape = _places(system, name)
            field = _numbers(name, entry)
            if field.shape not in ((), shape, block[target].shape):
                wanted = f"{shape}" + f", or this rank's {block[target].shape}" * (
                    system.comm.size > 1
                )
                raise InputError(f"the state of {name} has the shape {field.shape}, not {wanted}")
            block[target] = field[own] if field.shape == shape else field
    return system.admitted(layout.from_users_block(block), values)


def _places(system: Any, name: str) -> tuple[tuple, Any, tuple[int, ...]]:
    """Where a field lies in a caller's block; that block's part of the field; its whole shape."""
    layout = system.layout
    if system.problem.shape:
        return (..., system.fields.index(name)), layout.box, layout.shape
    numbers, (mine,) = system.unknowns.get(name, np.arange(layout.points)), layout.positions()
    own = (numbers >= mine[0]) & (numbers <= mine[-1]) if len(mine) else numbers < 0
    return (numbers[own] - mine[:1].sum(), 0), own, numbers.shape


def _numbers(name: str, entry: Any) -> np.ndarray:
    try:
        field = np.asarray(entry)
    except (TypeError, ValueError):
        field = np.asarray(None)
    if field.dtype.kind not in "fiub" or not np.isfinite(field).all():
        raise InputError(f"the state of {name} must be finite real numbers")
    return field
