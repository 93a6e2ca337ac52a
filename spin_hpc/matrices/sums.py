"""Matrices that depend on the parameters: ``[A0, (A1, function), …]`` is A0 + function(…) A1 + …"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from spin_hpc.equations.callbacks import as_values, call, with_parameters
from spin_hpc.errors import InputError
from spin_hpc.linear import Part


def summands(source: Any, title: str = "") -> list[tuple[Any, Any]]:
    """Each matrix with its function, or with None. Empty for what is no sum, as rows of numbers."""
    entries = [source] if _is_weighted(source) else source
    if not isinstance(entries, list | tuple) or not any(map(_is_summand, entries)):
        return []
    for entry in entries:
        if inspect.isfunction(entry) or (isinstance(entry, tuple) and not _is_weighted(entry)):
            raise InputError(f"each summand of {title} is a matrix, or a pair (matrix, function)")
    return [entry if _is_weighted(entry) else (entry, None) for entry in entries]


def _is_weighted(entry: Any) -> bool:
    is_pair = isinstance(entry, tuple) and len(entry) == 2
    return is_pair and callable(entry[1]) and not hasattr(entry[1], "getSize")


def _is_summand(entry: Any) -> bool:
    is_matrix = hasattr(entry, "tocsr") or isinstance(entry, str | os.PathLike)
    return is_matrix or _is_weighted(entry) or hasattr(entry, "getSize")


class Weights:
    """The `functions` of all the sums, and their `values`, which begin with a 1. It is local."""

    def __init__(self) -> None:
        self.functions, self.values = list[Callable[..., Any]](), np.ones(1)

    def add(self, function: Callable[..., Any] | None, parameters: Mapping[str, float]) -> int:
        """Returns the weight's number."""
        if function:
            self.functions.append(function)
            self.values = self.of(parameters)
        return len(self.functions) if function else 0

    def of(self, parameters: Mapping[str, float]) -> np.ndarray:
        found = ((one, call(one, **with_parameters(one, parameters))) for one in self.functions)
        return np.array([1.0, *(as_values(*pair, (), finite=True) for pair in found)], float)


def total(parts: Sequence[Part], kind: str, weights: np.ndarray) -> Any:
    """Of sparse matrices."""
    first, *rest = (weights[one.weight] * one.matrix for one in parts if one.kind == kind)
    (matrix := sum(rest, first)).eliminate_zeros()
    return matrix
