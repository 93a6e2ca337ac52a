"""A model's initial state, in whatever form it was given. All is collective."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.equations.callbacks import call, with_parameters
from spin_hpc.errors import InputError
from spin_hpc.matrices.partition import Numbering
from spin_hpc.matrices.problem import MatrixProblem
from spin_hpc.matrices.sources import Sources
from spin_hpc.matrices.spread import Spread
from spin_hpc.runtime.parallel import on_root, together

MOST_SNAPSHOTS = 1000


class InitialState:
    """Of a vibration, `size` counts the displacements. A restart does not need files."""

    def __init__(
        self,
        problem: MatrixProblem,
        sources: Sources,
        size: int,
        fields: Mapping[str, Any],
        is_needed: bool,
    ) -> None:
        self._sources, self._is_needed, self._values = sources, is_needed, problem.values
        source, self._parts = self._called(problem.initial_source), list[tuple[Any, Spread]]()
        if problem.vibration:
            self._add(slice(size, 2 * size), size, problem.vibration.velocity, "velocity")
        if isinstance(source, Mapping):
            own = [name for name, numbers in fields.items() if numbers.flat[0] < size]
            if not (fields and {*own} <= source.keys() <= fields.keys()):
                raise InputError(
                    f"initial must name each of the fields: {', '.join(own) or 'none is given'}"
                )
            for name, entry in source.items():
                if fields[name].ndim > 1:
                    self._add_vectors(fields[name], entry, f"initial[{name!r}]")
                else:
                    self._add(fields[name], len(fields[name]), entry, f"initial[{name!r}]")
            return
        if (
            problem.vibration
            and 2 * size in sources.array(self._found(source), "initial", "initial").shape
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
        vector = self._sources.vector(self._found(self._called(source)), title, size, "initial")
        self._parts.append((where, vector))

    def _add_vectors(self, where: np.ndarray, source: Any, title: str) -> None:
        """From [node, component], the same flattened, one vector for all nodes, or a number."""
        source, components = self._found(self._called(source)), where.shape[1]
        table = self._sources.matrix(source, title, "initial")
        if table.shape == where.shape:
            for numbers, column in zip(where.T, table.local.toarray().T):
                self._parts.append((numbers, Spread(table.comm, column, table.is_whole)))
        elif sorted(table.shape) == [1, components]:
            vector = table.take(np.arange(table.shape[0])).toarray().ravel()
            for numbers, value in zip(where.T, vector):
                self._add(numbers, len(numbers), value, title)
        elif sorted(table.shape) in ([1, 1], [1, where.size]):
            self._add(where.ravel(), where.size, source, title)
        else:
            raise InputError(
                f"{title} has the shape {table.shape}, not [node, component], {where.shape}"
            )

    def _called(self, source: Any) -> Any:
        """A function of the parameters that it names."""
        if not callable(source) or hasattr(source, "getSize"):
            return source
        with together(self._sources.comm):
            return call(source, **with_parameters(source, self._values))

    def _found(self, source: Any) -> Any:
        """A flag gives a number as text."""
        if not isinstance(source, str) or on_root(
            self._sources.comm, lambda: os.path.exists(source)
        ):
            return source
        try:
            return float(source)
        except ValueError:
            return source if self._is_needed or ":" in source else 0.0


def has_varying_start(problem: MatrixProblem) -> bool:
    """Whether the initial state, or a prescribed value in it, names a parameter."""
    source = problem.initial_source
    given = [*source.values()] if isinstance(source, Mapping) else [source]
    given += [value for _, value in problem.prescribed]
    given += [problem.vibration.velocity] if problem.vibration else []
    return any(with_parameters(one, problem.values) for one in given)


def snapshot_table(source: Any, layout: Numbering) -> np.ndarray:
    """[unknown here, state], from a matrix with a state in each column, or in each row."""
    sources, size = Sources(layout.comm), layout.points
    sources.unknowns = size
    states = sources.matrix(source, "snapshots", "snapshots")
    if size not in states.shape or states.shape[states.shape[0] == size] > MOST_SNAPSHOTS:
        raise InputError(
            f"the snapshots have the shape {states.shape}, not up to {MOST_SNAPSHOTS} "
            f"states of {size} unknowns"
        )
    states = states if states.shape[0] == size else states.transposed()
    return states.take(layout.naturals).toarray()
