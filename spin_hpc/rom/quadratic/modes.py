"""Liftings and modes, with the mass and one Jacobian projected on them. All is collective.

Coordinates are those of the liftings, and then those of the modes. A lifting meets the constraints
under one profile of the inputs, and a mode under none.
"""

from typing import Any

import numpy as np

from spin_hpc.quadratic import Quadratic
from spin_hpc.rom.dense import padded
from spin_hpc.rom.quadratic.collocation import Stride
from spin_hpc.rom.quadratic.constraints import Constraints, Solve
from spin_hpc.rom.quadratic.profiles import Profiles
from spin_hpc.rom.quadratic.span import Span
from spin_hpc.runtime.compiled import product
from spin_hpc.system import System

NOTHING, DRIFT = 1e-300, 4.0  # a scale; by so much may two groups' scales part before new units


class Modes:
    """`groups` are those of the state, without multipliers. Each counts in its one of the `units`,
    and its error is relative to its one of the `scales`.

    `mass` and `jacobian` are [mode, mode]. The Jacobian may be that of an earlier state.
    """

    def __init__(self, system: System, equation: Quadratic, groups: np.ndarray) -> None:
        self._comm, self.equation, self.groups = system.comm, equation, groups
        self.size, width = equation.mass.shape
        is_member = system.layout.labels() == groups[:, None]
        self._members = padded(1.0 * is_member, 0, width - self.size)
        self.span = Span(system.comm, width, lambda block: block * self._metric)
        self.liftings, self.profiles = np.zeros((0, width)), Profiles.none(equation.loads.shape[1])
        self.slopes: Any = equation.linear
        self.scales = np.full(len(groups), NOTHING)
        self.mass = self.jacobian = np.zeros((0, 0))
        self._grams = np.zeros((len(groups), 0, 0))

    @property
    def lifted(self) -> int:
        return len(self.liftings)

    @property
    def count(self) -> int:
        return self.lifted + self.span.count

    @property
    def size_of_scales(self) -> float:
        """Of coordinates that would be as large as some group's scale."""
        return float((self._sized() / self.units).min())

    def fitting_units(self) -> np.ndarray:
        sized = self._sized()
        return self._shared(sized / sized.max()) if sized.max() > NOTHING else self.units

    def has_stale_units(self) -> bool:
        return bool(np.ptp(np.log(self.fitting_units() / self.units)) > np.log(DRIFT))

    def marks(self) -> list[float]:
        """Numbers that change with the equation, but not with its inputs."""
        equation, values = self.equation, np.cos(np.arange(self.liftings.shape[1]))[:, None]
        inputs = np.cos(np.arange(equation.loads.shape[1]))[:, None]
        parts = equation.mass @ values, equation.linear @ values, equation.loads @ inputs
        sums = np.array(
            [np.sum(one * values[: self.size]) for one in (*parts, equation.terms(values))]
        )
        return self._comm.allreduce(sums).tolist()

    def _sized(self) -> np.ndarray:
        """The scales, with the largest for each group that is still nothing."""
        return np.where(self.scales > 1e-30 * self.scales.max(), self.scales, self.scales.max())

    def _shared(self, scales: np.ndarray) -> np.ndarray:
        """Units for these scales. Tied groups need one, or a constraint's forces would do work."""
        return np.where(self.constraints.tied, scales, 0).max(axis=1)

    def weigh(self, units: np.ndarray) -> np.ndarray:
        """Returns the weights of the defects' squares. The span must then be rotated."""
        shares, members = self.equation.shares, self._members[:, : self.size]
        self.constraints = Constraints(self._comm, self.equation, members)
        sums = self._comm.allreduce(np.array([members @ abs(shares), members @ (shares != 0)]))
        usual = self._shared(sums[0] / sums[1].clip(1)).clip(1e-150)
        self._transposed = [one.T.tocsr() for one in (self.equation.mass, self.slopes)]
        self.units, self._metric = units, units**-2.0 @ self._members
        self.weights = np.sign(shares) * ((units**-2.0 / usual) @ members)
        return self.weights / np.where(shares, shares, 1)

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        """Extended ones, for rows of coordinates. Missing coordinates are zero."""
        own = coordinates[..., self.lifted :]
        lifted = coordinates[..., : self.lifted] @ self.liftings
        return lifted + own @ self.span.vectors[: own.shape[-1]]

    def norms(self, coordinates: np.ndarray) -> np.ndarray:
        """[row, group]. Not collective."""
        count = coordinates.shape[1]
        squares = (coordinates @ self._grams[:, :count, :count] * coordinates).sum(axis=2)
        return np.sqrt(squares.clip(0)).T

    def defects(self, stride: Stride) -> np.ndarray:
        """[row, stage]: f - M du/dt, without multipliers."""
        equation, nodes = self.equation, stride.nodes
        table = self.values(np.vstack([nodes[0], nodes[1:] - nodes[0]])).T
        values = np.add(table[:, 1:], table[:, :1], order="C")
        rates = table[:, 1:] @ (stride.tableau.derivative[:, 1:].T / stride.length)
        found = equation.terms(values) + product(equation.linear, values)
        found -= product(equation.mass, rates)
        return found + product(equation.loads, (nodes[1:, : self.lifted] @ self.profiles.shapes).T)

    def tested(self, defects: np.ndarray, first: int = 0) -> np.ndarray:
        """[state, mode], from the `first` mode on."""
        return self._comm.allreduce(
            (defects.T * self.weights) @ self.span.vectors[first:, : self.size].T
        )

    def linearise(self, coordinates: np.ndarray) -> None:
        self.slopes = self.equation.slopes(self.values(coordinates)) + self.equation.linear
        self._transposed[1] = self.slopes.T.tocsr()
        self.jacobian = self.tested(product(self.slopes, self.span.vectors.T)).T

    def extend(self, block: np.ndarray, solve: Solve) -> None:
        """By extended vectors, for one step unless they are kept.

        Round-off in the constraints is removed, or it would grow from each mode to the next.
        """
        first = self.span.count
        if self.span.extend(block):
            self.constraints.meet(self.span.vectors[first:], solve)
            self.project(first)

    def cut(self, count: int) -> None:
        """To so many modes."""
        self.span.count, whole = count, self.lifted + count
        self.mass, self.jacobian = self.mass[:count, :count], self.jacobian[:count, :count]
        self._grams = self._grams[:, :whole, :whole]

    def project(self, first: int = 0) -> None:
        """Renew the small matrices, but for the modes before the `first`."""
        vectors, lifted, size = self.span.vectors, self.lifted, self.size
        matrices = self.equation.mass, self.slopes
        if not first:
            whole = np.vstack([self.liftings, vectors])
            self.mass, self.jacobian = (self.tested(product(one, vectors.T)).T for one in matrices)
            self._grams = self._comm.allreduce(
                np.array([whole * one @ whole.T for one in self._members])
            )
            return
        new, ghosts = vectors[first:], vectors.shape[1] - size
        duals, columns = [new * one for one in self._members], np.ascontiguousarray(new.T)
        tests = columns[:size] * self.weights[:, None]
        for matrix, transposed in zip(matrices, self._transposed):
            duals += [
                padded(product(matrix, columns).T * self.weights, 0, ghosts),
                product(transposed, tests).T,
            ]
        stacked = np.vstack(duals)
        table = self._comm.allreduce(np.hstack([stacked @ self.liftings.T, stacked @ vectors.T]))
        table = table.reshape(len(duals), len(new), -1)
        grams, sides = table[: len(self.groups)], table[len(self.groups) :, :, lifted:]
        self._grams = np.array([_bordered(*one, one[1]) for one in zip(self._grams, grams)])
        self.mass = _bordered(self.mass, sides[0], sides[1])
        self.jacobian = _bordered(self.jacobian, sides[2], sides[3])


def _bordered(matrix: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """With these last columns and rows, each given as a row."""
    first, found = rows.shape[1] - len(rows), np.empty((rows.shape[1],) * 2)
    found[:first, :first], found[:, first:], found[first:] = matrix[:first, :first], columns.T, rows
    return found
