"""Some rows of M du/dt = f(u, t), with f and its Jacobian, in SciPy. Nothing communicates.

A rank's rows and the sampled rows are both an `Equation`. A prescribed value reaches the other rows
as a load, and its own row is the constraint 0 = value - u. So the Jacobian keeps its symmetry.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.equations.callbacks import describe
from spin_hpc.linear import Part
from spin_hpc.matrices.functions import TermFunction
from spin_hpc.matrices.inputs import Inputs
from spin_hpc.matrices.partition import compressed
from spin_hpc.matrices.poles import Poles
from spin_hpc.matrices.spread import stacked
from spin_hpc.matrices.sums import Weights, total
from spin_hpc.runtime import compiled


@dataclass
class TermRows:
    scatter: Any
    gathers: list[Any]
    data: dict[str, np.ndarray]

    def take(self, rows: np.ndarray) -> TermRows:
        """With the points that these rows need."""
        scatter, points = compressed(self.scatter[rows])
        data = {name: values[points] for name, values in self.data.items()}
        return TermRows(scatter, [gather[points] for gather in self.gathers], data)


@dataclass
class Rows:
    """`loads` has a column for each of the `Inputs`, and `pattern` is the Jacobian's.

    `shares` of the mass bring each row to the units of du/dt. Which u that is, `units` tells:
    a row's unit is the largest of its entries there, each times the unit of that column's group.
    The groups come twice: the second time with the unit by which they drive the others.
    """

    mass: Any
    linear: Any
    loads: Any
    pattern: Any
    shares: np.ndarray
    units: np.ndarray
    terms: list[TermRows]
    parts: list[Part]  # the summands of the first three, if any depends on the parameters

    def take(self, rows: np.ndarray) -> Rows:
        terms = [term.take(rows) for term in self.terms]
        parts = [replace(part, matrix=part.matrix[rows]) for part in self.parts]
        whole = self.mass, self.linear, self.loads, self.pattern, self.shares, self.units
        return Rows(*(one[rows] for one in whole), terms, parts)  # type: ignore[call-arg]

    def renumbered(self, number: Callable[[np.ndarray], Any], count: int) -> Rows:
        def moved(matrix: Any) -> Any:
            csr = matrix.data.copy(), number(matrix.indices), matrix.indptr
            new = scipy.sparse.csr_matrix(csr, shape=(matrix.shape[0], count))
            new.sort_indices()  # or SciPy would do so later, and in place
            return new

        terms = [TermRows(t.scatter, list(map(moved, t.gathers)), t.data) for t in self.terms]
        mass, linear, pattern = map(moved, (self.mass, self.linear, self.pattern))
        parts = [p if p.kind == "loads" else replace(p, matrix=moved(p.matrix)) for p in self.parts]
        return Rows(mass, linear, self.loads, pattern, self.shares, self.units, terms, parts)

    @staticmethod
    def joined(parts: Sequence[Rows]) -> Rows:
        if len(parts) == 1:
            return parts[0]
        terms = [
            TermRows(
                scipy.sparse.block_diag([term.scatter for term in same], format="csr"),
                [stacked(list(kin)) for kin in zip(*(term.gathers for term in same))],
                {name: stacked([term.data[name] for term in same]) for name in same[0].data},
            )
            for same in zip(*(part.terms for part in parts))
        ]
        names = "mass", "linear", "loads", "pattern", "shares", "units"
        whole = (stacked([getattr(part, name) for part in parts]) for name in names)
        summands = [
            replace(same[0], matrix=stacked([one.matrix for one in same]))
            for same in zip(*(part.parts for part in parts))
        ]
        return Rows(*whole, terms, summands)  # type: ignore[call-arg]


class Equation:
    """Its columns are the unknowns with the user's numbers `reads`; `own` are the rows' columns.

    `labels` has each column's group, and `drives` is that of `weights.py`.
    """

    def __init__(
        self,
        rows: Rows,
        reads: np.ndarray,
        labels: np.ndarray,
        own: np.ndarray,
        inputs: Inputs,
        functions: Sequence[TermFunction],
        weights: Weights,
    ) -> None:
        self.rows, self.reads, self.labels, self.own = rows, reads, labels, own
        self.inputs, self.functions, self.drives = inputs, functions, np.zeros((1, 1))
        self.held = np.flatnonzero(np.isin(reads, inputs.held))
        self._sources = inputs.loads + np.searchsorted(inputs.held, reads[self.held])
        self._work = np.zeros(len(reads))
        self._present = [pair for pair in zip(functions, rows.terms) if pair[1].scatter.nnz]
        self._tables_of = [
            one.bind(term.scatter.shape[1], term.data) for one, term in self._present
        ]
        self._block_tables: dict[int, list[Any]] = {}  # the same for so many states at once
        self._poles = [Poles(function, term.data) for function, term in self._present]
        self.weights, self.summed = weights, weights.values  # the values that the rows have
        for kind in {part.kind for part in rows.parts}:  # as `follow` sums them, to the last bit
            setattr(rows, kind, total(rows.parts, kind, weights.values))
        self.note_shares()
        self._gathered: list[list[np.ndarray]] = [[] for _ in self._present]

    def note_shares(self) -> None:
        """From these on, each row's share follows its mass, or a constraint's its linear part."""
        self._noted = self.rows.shares, self._row_sums() if self.rows.parts else np.zeros(0)

    def follow(self) -> None:
        """After a change of the parameters."""
        rows, values = self.rows, self.weights.values
        self._poles = [Poles(function, term.data) for function, term in self._present]
        if kinds := {p.kind for p in rows.parts if values[p.weight] != self.summed[p.weight]}:
            vars(rows).update({kind: total(rows.parts, kind, values) for kind in kinds})
            (shares, before), now, self.summed = self._noted, self._row_sums(), values
            rows.shares = shares * np.where(before * now, now / before.clip(1e-300), 1)

    def keeps_constraints(self, weights: np.ndarray) -> bool:
        """Whether the same rows would have no mass under these weights."""
        masses = [part for part in self.rows.parts if part.kind == "mass"]
        counts = sum(np.diff(part.matrix.indptr) for part in masses if weights[part.weight])
        return not masses or not np.any((counts > 0) != (np.diff(self.rows.mass.indptr) > 0))

    def _row_sums(self) -> np.ndarray:
        mass, linear = (
            abs(one) @ np.ones(one.shape[1]) for one in (self.rows.mass, self.rows.linear)
        )
        return np.where(mass, mass, linear)

    def row_scales(self, units: np.ndarray) -> np.ndarray:
        """Each row's unit, if the groups have these."""
        driving = units / np.maximum((self.drives * units / units[:, None]).max(axis=0), 1)
        return (self.rows.units * np.append(units, driving)).max(axis=1)

    def imposed(self, values: np.ndarray, time: float) -> np.ndarray:
        """With the prescribed values in their places."""
        if self.held.size:
            values = values.copy()
            values[self.held] = self.inputs.at(time)[self._sources]
        return values

    def rates(self, values: np.ndarray, time: float, slopes: np.ndarray | None = None) -> Any:
        """f. The terms' part of the Jacobian is written into `slopes`, in the pattern's order."""
        rates = self.rows.linear @ values
        if self.rows.loads.nnz:
            rates += self.rows.loads @ self.inputs.at(time)
        return self.add_terms(values, time, rates, slopes)

    def add_terms(
        self, values: np.ndarray, time: float, rates: np.ndarray, slopes: np.ndarray | None
    ) -> np.ndarray:
        if slopes is not None:
            slopes.fill(0)
        for term, _, table in self._tables(values, time, slopes is not None):
            rates += term.scatter @ table[0]
            for gather, slope in zip(term.gathers, table[1:]):
                if slopes is not None and slope.any():
                    self.add_product(term.scatter, slope, gather, slopes)
        if slopes is not None and self.held.size:
            slopes[self.into_held] = 0
        return rates

    def terms_of(self, states: np.ndarray) -> np.ndarray:
        """[row, state] for [column, state], of terms without the time. No value is imposed."""
        count, rates = states.shape[1], np.zeros((len(self.own), states.shape[1]))
        if count not in self._block_tables:
            self._block_tables[count] = [
                one.bind(
                    count * term.scatter.shape[1],
                    {k: v.repeat(count, 0) for k, v in term.data.items()},
                )
                for one, term in self._present
            ]
        for table_of, (_, term) in zip(self._block_tables[count], self._present):
            gathered = [compiled.product(gather, states).ravel() for gather in term.gathers]
            rates += compiled.product(
                term.scatter, table_of(gathered, 0.0, False).reshape(-1, count)
            )
        return rates

    def term_slopes(self, values: np.ndarray) -> Any:
        """Their Jacobian, likewise."""
        slopes = np.zeros(self.rows.pattern.nnz)
        for table_of, (_, term) in zip(self._tables_of, self._present):
            table = table_of([gather @ values for gather in term.gathers], 0.0, True)
            for gather, slope in zip(term.gathers, table[1:]):
                self.add_product(term.scatter, slope, gather, slopes)
        return self.matrix(slopes)

    def add_product(self, scatter: Any, slope: np.ndarray, gather: Any, out: np.ndarray) -> None:
        """out += S diag(slope) G"""
        pattern = self.rows.pattern
        indices = [a for m in (scatter, gather, pattern) for a in (m.indptr, m.indices)]
        if compiled.library and all(array.dtype == np.int32 for array in indices):
            arrays = [*indices[:2], scatter.data, slope, *indices[2:4], gather.data, *indices[4:]]
            pointers = (array.ctypes.data for array in (*arrays, out, self._work))
            compiled.library.add_product(pattern.shape[0], *pointers)
        else:
            out += self.aligned(scatter.multiply(slope).tocsr() @ gather)

    def aligned(self, matrix: Any) -> np.ndarray:
        """A matrix's entries in the pattern's order."""
        values = np.zeros(self.rows.pattern.nnz)
        values[np.searchsorted(_keys(self.rows.pattern), _keys(matrix))] = matrix.data
        return values

    def matrix(self, values: np.ndarray) -> Any:
        """The reverse of that."""
        pattern = self.rows.pattern
        return scipy.sparse.csr_matrix((values, pattern.indices, pattern.indptr), pattern.shape)

    @cached_property
    def into_held(self) -> np.ndarray:
        """The pattern's entries in the columns of prescribed unknowns."""
        return np.flatnonzero(np.isin(self.rows.pattern.indices, self.held))

    def blame(self, values: np.ndarray, time: float) -> str | None:
        """Where a term is not finite although its input is."""
        self.inputs.at(time)
        tables = self._tables(values, time, linearise=False)
        for (function, _), (_, gathered, table) in zip(self._present, tables):
            for at in np.flatnonzero(~np.isfinite(table[0]) & np.isfinite(gathered).all(axis=0)):
                where = ", ".join(f"{array[at]:.6g}" for array in gathered)
                return (
                    f"{describe(function.function)} returned NaN or infinity "
                    f"for the value(s) {where} at t = {self.inputs.when(time):.6g}"
                )
        return None

    def leaps(self, states: Iterable[np.ndarray]) -> bool:
        """Whether a gathered value crosses a narrow peak from one of these states to the next."""
        some = [(function.peaks, term) for function, term in self._present if function.peaks]
        table = np.transpose(list(states)) if some else None
        return any(peaks.are_leapt([(one @ table).T for one in t.gathers]) for peaks, t in some)

    def is_calm(self) -> bool:
        """Whether the last evaluation was within ranges that hold no pole."""
        return all(poles.is_calm(values) for poles, values in zip(self._poles, self._gathered))

    def crosses_pole(self, root: np.ndarray, start: np.ndarray, time: float) -> bool:
        ends = self.imposed(start, time), self.imposed(root, time)
        for poles, (_, term) in zip(self._poles, self._present):
            before, after = (np.array([one @ end for one in term.gathers]) for end in ends)
            if poles.are_crossed(before, after, time):
                return True
        return False

    def runs_away(self, path: Sequence[np.ndarray], time: float, h: float) -> bool:
        """Whether, of (root, start, origin), the root is on the unstable branch of a reaction.

        Then an unknown has changed its sign, and a disturbance there grows by more than 1 / h.
        """
        root, start, origin = path
        moves, has_turned = root - start, root * start < 0
        if not has_turned.any():
            return False
        is_far = (abs(moves) > 0.1 * abs(start - origin)) & (abs(root) > 1e-6 * abs(start).max())
        if not (crossed := (has_turned & is_far)[self.own]).any():
            return False
        slopes = np.empty(self.rows.pattern.nnz)
        self.add_terms(root, time, np.zeros(len(self.own)), slopes)
        along, level = (
            h * (self.matrix(slopes) @ direction) / self.rows.shares
            for direction in (moves * has_turned, np.ones(len(root)))
        )
        return bool(
            ((along[crossed] / moves[self.own][crossed] >= 1) & (level[crossed] >= 1)).any()
        )

    def _tables(self, values: np.ndarray, time: float, linearise: bool) -> Any:
        """Of each term that has points here: the term, its gathered values and g's table."""
        values = self.imposed(values, time) if self._present else values
        for at, (table, (_, term)) in enumerate(zip(self._tables_of, self._present)):
            self._gathered[at] = gathered = [gather @ values for gather in term.gathers]
            yield term, gathered, table(gathered, time, linearise)


def _keys(matrix: Any) -> np.ndarray:
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
    return rows * matrix.shape[1] + matrix.indices
