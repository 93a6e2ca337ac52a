"""A model's initial state, in whatever form it was given. All is collective."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.matrices.model import Model
from spin_hpc.matrices.problem import MatrixProblem
from spin_hpc.matrices.spread import Spread
from spin_hpc.runtime.parallel import on_root


class InitialState:
    """Of a vibration, the `model` is still that of second order. A restart does not need files."""

    def __init__(
        self, problem: MatrixProblem, model: Model, fields: Mapping[str, Any], is_needed: bool
    ) -> None:
        self._model, self._is_needed, size = model, is_needed, model.size
        source, self._parts = problem.initial, list[tuple[Any, Spread]]()
        source = problem.profiles.get(source, source) if isinstance(source, str) else source
        if problem.vibration:
            self._add(slice(size, 2 * size), size, problem.vibration.velocity, "velocity")
        if isinstance(source, Mapping):
            own = [name for name, numbers in fields.items() if numbers[0] < size]
            if not (fields and {*own} <= source.keys() <= fields.keys()):
                raise InputError(
                    f"initial must name each of the fields: {', '.join(own) or 'none is given'}"
                )
            for name, entry in source.items():
                self._add(fields[name], len(fields[name]), entry, f"initial[{name!r}]")
            return
        if (
            problem.vibration
            and 2 * size in model.sources.array(self._found(source), "initial", "initial").shape
        ):
            size *= 2  # a whole state, such as an earlier result's
        self._add(slice(0, size), size, source, "initial")

    def at(self, numbers: np.ndarray) -> np.ndarray:
        values = np.zeros(len(numbers))
        for where, spread in self._parts:
            if isinstance(where, slice):
                inside = np.flatnonzero((numbers >= where.start) & (numbers < where.stop))
                places = numbers[inside] - where.start
            else:
                _, inside, places = np.intersect1d(numbers, where, True, return_indices=True)
            values[inside] = spread.take(places)
        return values

    def _add(self, where: Any, size: int, source: Any, title: str) -> None:
        vector = self._model.sources.vector(self._found(source), title, size, "initial")
        self._parts.append((where, vector))

    def _found(self, source: Any) -> Any:
        """A flag gives a number as text."""
        if not isinstance(source, str) or on_root(self._model.comm, lambda: os.path.exists(source)):
            return source
        try:
            return float(source)
        except ValueError:
            return source if self._is_needed or ":" in source else 0.0
