"""The multipliers, such as a pressure: those that leave the least defect. All is collective."""

import numpy as np

from spin_hpc.quadratic import Quadratic
from spin_hpc.rom.quadratic.span import Span
from spin_hpc.runtime.compiled import product
from spin_hpc.system import System


class Multipliers:
    """The `span` holds the extended values at `places`. Its norm is that of their forces."""

    def __init__(self, system: System, equation: Quadratic) -> None:
        self._equation, self._size = equation, equation.mass.shape[0]
        self.places = np.flatnonzero(equation.extended(1.0 * equation.multipliers[None])[0])
        self.span = Span(system.comm, len(self.places), self._dual)

    def weigh(self, weights: np.ndarray) -> None:
        """Anew, with these weights of the rows' squares."""
        self.forces = self._equation.linear[:, self.places].tocsr()
        self._tests = self.forces.T.multiply(weights).tocsr()
        self._inner = self._tests @ self.forces

    def split_off(self, block: np.ndarray) -> np.ndarray:
        """Take them out of these extended vectors."""
        own, block[:, self.places] = block[:, self.places], 0
        return own

    def balancing(self, defects: np.ndarray) -> np.ndarray:
        """[state, coordinate], for [row, state]."""
        return -self.span.products(product(self._tests, defects).T)

    def balanced(self, defects: np.ndarray) -> np.ndarray:
        """What remains of those defects."""
        if not self.span.count:
            return defects
        return defects + product(self.forces, (self.balancing(defects) @ self.span.vectors).T)

    def tests(self) -> np.ndarray:
        """[coordinate, row]: `balancing` as this rank's part of a matrix."""
        return -(self._tests.T @ self.span.vectors.T).T

    def whole(self, block: np.ndarray) -> np.ndarray:
        """As this rank's values of all unknowns."""
        values = np.zeros((len(block), self._equation.mass.shape[1]))
        values[:, self.places] = block
        return values[:, : self._size]

    def _dual(self, block: np.ndarray) -> np.ndarray:
        return product(self._inner, block.T).T
