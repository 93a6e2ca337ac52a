"""One step of Radau collocation in small coordinates, and its Newton updates."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import lapack

from spin_hpc.rom.adaptive.path import Tableau, tableau


@dataclass(frozen=True)
class Stride:
    """A step. `nodes` are the coordinates at its `times`, the first of which is its start."""

    times: np.ndarray
    nodes: np.ndarray
    multipliers: np.ndarray  # their coordinates, at all nodes but the first

    @property
    def length(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def tableau(self) -> Tableau:
        return tableau(len(self.times) - 1)

    @property
    def rates(self) -> np.ndarray:
        return self.tableau.derivative @ (self.nodes - self.nodes[0]) / self.length

    def ahead(self, times: np.ndarray) -> np.ndarray:
        """A guess for the next step."""
        if not self.length:
            return np.tile(self.nodes[-1], (len(times), 1))
        shares = np.minimum((times - self.times[0]) / self.length, 2.2)
        return self.nodes[-1] + self.tableau.ahead(shares) @ (self.nodes - self.nodes[-1])

    def like(self, other: "Stride") -> "Stride":
        """At the `other`'s times, with the amounts of the inputs that are its nodes."""
        nodes = self.tableau.values(other.tableau.nodes) @ self.nodes
        nodes[1:, : other.nodes.shape[1]] = other.nodes[1:]
        return Stride(other.times, nodes, other.multipliers)

    def last_terms(self) -> np.ndarray:
        """The two highest of its polynomial, in Legendre's."""
        return _legendre(len(self.times) - 1)[-2:] @ (self.nodes - self.nodes[0])


class Newton:
    """Updates of a step's nodes, with one Jacobian for all."""

    def __init__(self, stride: Stride, mass: np.ndarray, jacobian: np.ndarray) -> None:
        self._tableau, self._size = stride.tableau, len(mass)
        shifts = self._tableau.shifts[: self._size and None] / stride.length
        self._factors = [lapack.zgetrf(shift * mass - jacobian)[:2] for shift in shifts]

    def update(self, residuals: np.ndarray, lifted: int) -> np.ndarray:
        """For [stage, mode], as [node, coordinate]."""
        found = np.zeros((len(residuals) + 1, lifted + self._size))
        if self._size:
            sides = zip(self._factors, self._tableau.into @ residuals)
            solved = [lapack.zgetrs(*factors, side)[0] for factors, side in sides]
            found[1:, lifted:] = (self._tableau.out_of @ solved).real
        return found


@cache
def _legendre(stages: int) -> np.ndarray:
    return np.linalg.inv(legendre.legvander(2 * tableau(stages).nodes - 1, stages))
