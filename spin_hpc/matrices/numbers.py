"""The numbers of the unknowns that a user names: those that are prescribed, and each field's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.errors import InputError

ONLY, REST, RATE = "u", "rest", "{}_t"  # the names of fields that the user does not name


def unknowns_of(where: Any, count: int, title: str) -> np.ndarray:
    """From whole numbers, a slice or a mask."""
    try:
        numbers = np.arange(count)[where] if isinstance(where, slice) else np.ravel(where)
    except (TypeError, ValueError):  # as rows of different lengths
        numbers = np.array([None])
    if numbers.dtype == bool and len(numbers) == count:
        return np.flatnonzero(numbers)
    if numbers.size and numbers.dtype.kind not in "iu":
        raise InputError(f"{title} must be whole numbers, or a mask of {count}")
    for number in numbers[(numbers < -count) | (numbers >= count)][:1]:
        raise InputError(f"{title}: the unknown {number} is not among 0 to {count - 1}")
    return numbers.astype(np.int64) % count


def _of_field(where: Any, count: int, name: str) -> np.ndarray:
    """A table of numbers keeps its shape, unless it is a single row or column."""
    numbers, shape = unknowns_of(where, count, f"unknowns of {name}"), np.shape(where)
    if sum(length > 1 for length in shape) < 2 or np.asarray(where).dtype == bool:
        return numbers
    if len(shape) > 2 or shape[1] > 3:
        raise InputError(
            f"the unknowns of {name} have the shape {shape}, but a vector's are [node, component], "
            "with 2 or 3 components: " + ("transpose" if shape[0] <= 3 else "flatten") + " them"
        )
    return numbers.reshape(shape)


def field_numbers(given: Mapping[str, Any], count: int, has_rates: bool) -> dict[str, np.ndarray]:
    """Each unknown is in one field. Empty if that is the only one, and is not named.

    The numbers of a vector field are [node, component].
    """
    fields = {name: _of_field(one, count, name) for name, one in given.items()}
    named = np.concatenate([np.zeros(0, np.int64), *fields.values()], axis=None)
    uses = np.bincount(named, minlength=count)
    for name in (name for name, numbers in fields.items() if not numbers.size):
        raise InputError(f"the field {name} has no unknowns")
    for number in np.flatnonzero(uses > 1)[:1]:
        names = " and ".join(name for name, numbers in fields.items() if number in numbers)
        raise InputError(f"the unknown {number} is named more than once, in {names}")
    if not uses.all() and (given or has_rates):
        if REST in given:
            raise InputError(f"the unknown {uses.argmin()} is in no field, not even in {REST}")
        fields[REST if given else ONLY] = np.flatnonzero(uses == 0)
    rates = {RATE.format(name): count + numbers for name, numbers in fields.items() if has_rates}
    for name in rates.keys() & fields.keys():
        raise InputError(f"{name} is the name of a velocity: rename that field")
    return fields | rates


def labels_of(fields: Mapping[str, np.ndarray], numbers: np.ndarray) -> np.ndarray:
    """For each of these unknowns, the place of its field."""
    labels = np.zeros(len(numbers), dtype=np.intp)
    for label, members in list(enumerate(fields.values()))[1:]:
        labels[np.isin(numbers, members)] = label
    return labels
