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
            block[target] = _own_part(name, entry, own, shape, system.comm.size > 1)
    return system.admitted(layout.from_users_block(block), values)


def _places(system: Any, name: str) -> tuple[tuple, Any, tuple[int, ...]]:
    """Where a field lies in a caller's block; that block's part of the field; its whole shape."""
    layout = system.layout
    if system.problem.shape:
        return (..., system.fields.index(name)), layout.box, layout.shape
    numbers, (mine,) = system.unknowns.get(name, np.arange(layout.points)), layout.positions()
    own = (numbers >= mine[0]) & (numbers <= mine[-1]) if len(mine) else numbers < 0
    return (numbers[own] - mine[:1].sum(), 0), own, numbers.shape


def _own_part(name: str, entry: Any, own: Any, shape: tuple[int, ...], is_shared: bool) -> Any:
    """Of a number, the whole field or this rank's block, as `by_field` gives that."""
    try:
        field = np.asarray(entry)
    except (TypeError, ValueError):
        field = np.asarray(None)
    local, part = np.broadcast_to(0, shape)[own].shape, ...
    if isinstance(own, np.ndarray) and own.ndim > 1:  # a vector's node may lie on two ranks
        part = own[own.any(axis=1)]
        local = part.shape
    if field.dtype.kind in "fiub":
        if field.shape not in ((), shape, local):
            wanted = f"{shape}" + f", or this rank's {local}" * is_shared
            raise InputError(f"the state of {name} has the shape {field.shape}, not {wanted}")
        field = field[own if field.shape == shape else part] if field.ndim else field
        if np.isfinite(field).all():
            return field
    raise InputError(f"the state of {name} must be finite real numbers")
