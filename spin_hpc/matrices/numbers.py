"""The numbers of the unknowns that a user names: those that are prescribed, and each field's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.errors import InputError

ONLY, REST, RATE = "u", "rest", "{}_t"  # the names of fields that the user does not name


def unknowns_of(where: Any, count: int, title: str) -> np.ndarray:
    """From whole numbers, a slice or a mask."""
    numbers = np.arange(count)[where] if isinstance(where, slice) else np.ravel(np.asarray(where))
    if numbers.dtype == bool and len(numbers) == count:
        return np.flatnonzero(numbers)
    if numbers.size and numbers.dtype.kind not in "iu":
        raise InputError(f"{title} must be whole numbers, or a mask of {count}")
    for number in numbers[(numbers < -count) | (numbers >= count)][:1]:
        raise InputError(f"{title}: the unknown {number} is not among 0 to {count - 1}")
    return numbers.astype(np.int64) % count


def field_numbers(given: Mapping[str, Any], count: int, has_rates: bool) -> dict[str, np.ndarray]:
    """Each unknown is in one field. Empty if that is the only one, and is not named."""
    fields = {name: unknowns_of(one, count, f"unknowns of {name}") for name, one in given.items()}
    uses = np.bincount(np.concatenate([np.zeros(0, np.int64), *fields.values()]), minlength=count)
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
