"""A problem's matrices, loaded and fitted to each other, in the user's numbering. Collective."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.errors import InputError
from spin_hpc.linear import Part
from spin_hpc.matrices.problem import MatrixProblem, Term
from spin_hpc.matrices.sources import Sources
from spin_hpc.matrices.spread import Spread, even_starts
from spin_hpc.matrices.sums import Weights, summands, total
from spin_hpc.runtime.parallel import Comm, together, warn


@dataclass
class LoadedTerm:
    scatter: Spread
    gathers: list[Spread]
    data: dict[str, Any]  # a `Spread`, or what the function gets as it is


class Model:
    """`outputs` is Cᵀ, so that all matrices but the gathers have a row for each unknown.

    Of a vibration, `linear` is the stiffness; outputs and gathers may reach over its velocities.
    If any matrix depends on the parameters, `parts` has the summands of them all.
    """

    def __init__(self, problem: MatrixProblem, comm: Comm) -> None:
        self.comm, self.sources = comm, Sources(comm)
        self.parts, self.weights, self._values = list[Part](), Weights(), problem.values
        vibration, self._sides = problem.vibration, 1 + bool(problem.vibration)
        title, given = (
            ("stiffness", vibration.stiffness) if vibration else ("linear", problem.linear)
        )
        first = (summands(given, title) or [(given, None)])[0][0]
        linear = None if first is None else self.sources.matrix(first, title, title)
        if linear and linear.shape[0] != linear.shape[1]:
            raise InputError(f"{title} has the shape {linear.shape}, but must be square")
        self.size = self.sources.unknowns = linear.shape[0] if linear else self._count(problem)
        if self.size < comm.size:
            raise InputError(f"{self.size} unknown(s) cannot be divided among {comm.size} rank(s)")
        if problem.mass is None and title in self.sources.origins:
            self.sources.origins["mass"] = "1"

        def load_linear(source: Any, name: str) -> Spread:
            return linear if linear and source is first else self._square(source, name, 0.0)

        self.linear = self._sum("linear", given, title, load_linear)
        self.mass = self._sum("mass", problem.mass, "mass", partial(self._square, default=1.0))
        if vibration:
            load = partial(self._square, default=0.0)
            self.damping = self._sum("damping", vibration.damping, "damping", load)
        self._mirror(problem.symmetric)
        self.loads = self._sum("loads", problem.loads, "loads", self._loads)
        is_named = isinstance(problem.loads, Mapping)
        numbered = (f"w{at + 1}" for at in range(self.loads.shape[1]))
        self.load_names = tuple(map(str, problem.loads if is_named else numbered))
        self.parts *= bool(self.weights.functions)
        self.terms = [self._term(term, f"terms[{at}]") for at, term in enumerate(problem.terms)]
        if isinstance(problem.outputs, Mapping):
            self.names = tuple(map(str, problem.outputs))
            self.outputs = self._named(problem.outputs, "output", 1)
        else:
            self.outputs = self._tall(problem.outputs, "outputs", 1)
            self.names = tuple(f"y{at + 1}" for at in range(self.outputs.shape[1]))
        self.feedthrough = self._feedthrough(problem.feedthrough)

    def _sum(self, kind: str, source: Any, title: str, load: Callable[..., Spread]) -> Spread:
        """At the problem's own parameters."""
        parts = []
        for given, function in summands(source, title) or [(source, None)]:
            with together(self.comm):
                weight = self.weights.add(function, self._values)
            parts.append(Part(kind, weight, load(given, title)))
        if len(shapes := {part.matrix.shape for part in parts}) > 1:
            raise InputError(f"the summands of {title} differ in their shapes: {sorted(shapes)}")
        self.parts += parts
        if len(parts) == 1 and not weight:
            return parts[0].matrix
        blocks = [replace(part, matrix=part.matrix.block()) for part in parts]
        return Spread(self.comm, total(blocks, kind, self.weights.values))

    def _mirror(self, symmetric: bool | None) -> None:
        """Where a sum is one half of a symmetric matrix, each of its summands is."""
        before = {part.kind: getattr(self, part.kind) for part in self.parts}
        (self._mirror_halves if self._sides > 1 else self._complete_triangles)(symmetric)
        self.parts = [
            replace(part, matrix=part.matrix.mirrored())
            if getattr(self, part.kind) is not before[part.kind] and len({*part.matrix.sides()}) > 1
            else part
            for part in self.parts
        ]

    def _count(self, problem: MatrixProblem) -> int:
        given = [(gather, 1) for term in problem.terms for gather in term.gathers]
        given += [(term.scatter, 0) for term in problem.terms]
        for source, axis in given:
            if source is not None:
                return self.sources.matrix(source, "a term's matrix").shape[axis]
        return max(self.sources.matrix(problem.initial, "initial", "initial").shape)

    def diagonal(self, values: Any) -> Spread:
        first, last = even_starts(self.size, self.comm.size)[self.comm.rank :][:2]
        count = last - first
        csr = np.zeros(count) + values, np.arange(first, last), np.arange(count + 1)
        matrix = scipy.sparse.csr_matrix(csr, shape=(count, self.size))
        matrix.eliminate_zeros()
        return Spread(self.comm, matrix)

    def _square(self, source: Any, title: str, default: float) -> Spread:
        """A number or a vector is a diagonal."""
        given = default if source is None else source
        matrix = self.sources.matrix(given, title, title)
        if matrix.shape in ((1, 1), (1, self.size), (self.size, 1)):
            if matrix.shape == (1, 1) and isinstance(source, str | os.PathLike):
                number = matrix.take(np.zeros(1, dtype=int))[0, 0]
                self.sources.origins[title] += f" (the number {number:g})"
                return self.diagonal(number)
            return self.diagonal(self.sources.vector(given, title, self.size, title).block())
        if matrix.shape != (self.size, self.size):
            raise self._misfit(title, matrix, f"({self.size}, {self.size})")
        return matrix

    def _mirror_halves(self, symmetric: bool | None) -> None:
        """A structure's matrices are symmetric, so a triangle can only be one half."""
        for name, title in (("mass", "mass"), ("linear", "stiffness"), ("damping", "damping")):
            if symmetric is not False and len(set((matrix := getattr(self, name)).sides())) > 1:
                setattr(self, name, matrix.mirrored())
                if title in self.sources.origins:
                    self.sources.origins[title] += " and its mirror image"

    def _complete_triangles(self, symmetric: bool | None) -> None:
        """Exports often hold one triangle. But an upwind scheme's matrices are triangular too."""
        if symmetric is False:
            return
        sides = [matrix.sides() for matrix in (self.mass, self.linear)]
        half_mass, half_linear = (below != above for below, above in sides)
        whole, origins = (
            self.linear.mirrored() if half_linear else self.linear,
            self.sources.origins,
        )
        if symmetric is None:
            conducts = half_linear and self._balance(whole) > max(0.5, self._balance(self.linear))
            if not (half_mass or conducts or (half_linear and self._may_decay(whole))):
                return
            doubt = (
                f"{'mass' if half_mass else 'linear'} is triangular, and may be one half of a "
                "symmetric matrix: say symmetric=True or False (--symmetric yes or no)"
            )
            if not (half_mass or conducts or "linear" in origins):
                return warn(self.comm, doubt)  # a program's own array is likely as it was meant
            if not (half_mass and conducts):
                raise InputError(doubt)
        self.mass, self.linear = self.mass.mirrored() if half_mass else self.mass, whole
        for title in origins.keys() & {*["mass"] * half_mass, *["linear"] * half_linear}:
            origins[title] += " and its mirror image"

    def _may_decay(self, whole: Spread) -> bool:
        """Mirrored, an upwind scheme or a chain of decays would gain as much as it passes on."""
        rows, first = whole.block(), even_starts(self.size, self.comm.size)[self.comm.rank]
        beside = abs(rows).sum() - abs(rows.diagonal(first)).sum()
        gain, passed = self.comm.allreduce(np.array([rows.sum(), beside / 2]))
        return bool(gain < 0.25 * passed)

    def _balance(self, matrix: Spread) -> float:
        """The share of rows that sum to zero, as those of a diffusion do."""
        rows, ones = matrix.block(), np.ones(self.size)
        return self.comm.allreduce(np.sum(abs(rows @ ones) < 1e-5 * (abs(rows) @ ones))) / self.size

    def _tall(self, source: Any, title: str, axis: int) -> Spread:
        """A matrix whose `axis` runs over the unknowns, or failing that its other one."""
        if source is None:
            return Spread(self.comm, scipy.sparse.csr_matrix((self.size, 0)), is_whole=True)
        matrix = self.sources.matrix(source, title, title)
        sizes = {self.size, self.size * (self._sides if axis else 1)}
        if not sizes & {*matrix.shape}:
            raise self._misfit(title, matrix, f"{self.size} {'columns' if axis else 'rows'}")
        axis = axis if matrix.shape[axis] in sizes else 1 - axis
        return matrix.transposed() if axis else matrix

    def _feedthrough(self, source: Any) -> np.ndarray | None:
        """Whole, on every rank."""
        if source is None:
            return None
        shape = self.outputs.shape[1], self.loads.shape[1]
        spread = self.sources.matrix(source, "feedthrough", "feedthrough")
        if spread.shape not in (shape, shape[::-1], (1, 1)):
            raise InputError(
                f"feedthrough has the shape {spread.shape}, but {shape[0]} output(s) and "
                f"{shape[1]} input(s) need {shape}"
            )
        matrix = spread.take(np.arange(spread.shape[0])).toarray()
        if matrix.any() and matrix.size != shape[0] * shape[1]:
            raise InputError(f"feedthrough is one number, but must have the shape {shape}")
        return (matrix if matrix.shape == shape else matrix.T) if matrix.any() else None

    def _loads(self, source: Any, title: str) -> Spread:
        is_named = isinstance(source, Mapping)
        return self._named(source, "load", 0) if is_named else self._tall(source, title, 0)

    def _named(self, vectors: Mapping[str, Any], kind: str, axis: int) -> Spread:
        """As `_tall`, from a vector for each name."""
        size = self.size * (self._sides if axis else 1)
        rows = np.arange(*even_starts(size, self.comm.size)[self.comm.rank :][:2])
        columns = [scipy.sparse.csr_matrix((len(rows), 0))]
        for name, vector in vectors.items():
            column = self._tall(vector, f"the {kind} {name}", axis)
            if column.shape[1] != 1:
                what = "rows" if axis else "columns"
                raise InputError(f"the {kind} {name} has {column.shape[1]} {what}, not one")
            columns.append(column.take(rows[rows < column.shape[0]]))
            columns[-1].resize(len(rows), 1)
        return Spread(self.comm, scipy.sparse.hstack(columns, format="csr"))

    def _term(self, term: Term, title: str) -> LoadedTerm:
        def load(source: Any, name: str) -> Spread:
            return self.diagonal(1.0) if source is None else self.sources.matrix(source, name)

        names = [f"{title}.gather" + f"[{at}]" * term.has_many for at in range(len(term.gathers))]
        gathers = list(map(load, term.gathers, names))
        gathers = [g.transposed() if g.shape == (self.size, 1) else g for g in gathers]
        points = gathers[0].shape[0]
        for name, gather in zip(names, gathers):
            if gather.shape not in ((points, self.size), (points, self._sides * self.size)):
                raise self._misfit(name, gather, f"({points}, {self.size})")
        scatter = load(term.scatter, f"{title}.scatter")
        if scatter.shape != (self.size, points):
            wanted = f"({self.size}, {points}), a column for each row of the gather"
            raise self._misfit(f"{title}.scatter", scatter, wanted)
        data = dict(term.data or {})
        for name, entry in data.items():
            values = self.sources.array(entry, f"{title}.data[{name!r}]")
            if not np.isscalar(entry) or isinstance(entry, str):
                data[name] = self._per_point(values, points, f"{title}.data[{name!r}]", entry)
        return LoadedTerm(scatter, gathers, data)

    def _per_point(self, values: Spread, points: int, title: str, entry: Any) -> Spread:
        if scipy.sparse.issparse(values.local) or values.shape in ((points, 1), (1, points)):
            values = self.sources.vector(entry, title, points)
        if values.shape[0] != points:
            raise InputError(f"{title} has the shape {values.shape}, but its gather {points} rows")
        return values

    def _misfit(self, title: str, matrix: Spread, wanted: str) -> InputError:
        title += f" ({origin})" if (origin := self.sources.origins.get(title)) else ""
        return InputError(
            f"{title} has the shape {matrix.shape}, but {self.size} unknowns need {wanted}"
        )
