"""The projected equation as tables, so that a step costs nothing of the problem's size."""

from dataclasses import dataclass, replace

import numpy as np

from spin_hpc.rom.quadratic.collocation import Newton, Stride
from spin_hpc.rom.quadratic.modes import Modes
from spin_hpc.rom.quadratic.multipliers import Multipliers
from spin_hpc.runtime.compiled import product
from spin_hpc.runtime.parallel import Comm

MOST_ITERATIONS = 20


@dataclass(frozen=True)
class Tensor:
    """A defect is `level` + (`linear` + `square` x) x - `mass` dx/dt, with a symmetric `square`.

    The rows are those of the modes, and then those that give the multipliers.
    """

    level: np.ndarray
    mass: np.ndarray
    linear: np.ndarray
    square: np.ndarray
    lifted: int

    @classmethod
    def of(cls, comm: Comm, modes: Modes, multipliers: Multipliers) -> "Tensor":
        """From the Jacobian at each column. Collective."""
        equation, columns = modes.equation, np.vstack([modes.liftings, modes.span.vectors])
        own = modes.span.vectors[:, : modes.size] * modes.weights
        tests, table = np.vstack([own, multipliers.tests()]), np.ascontiguousarray(columns.T)
        rest = np.zeros(len(table))
        first = equation.slopes(rest)
        linear = tests @ ((equation.linear + first) @ table)
        linear[:, : modes.lifted] += tests @ (equation.loads @ modes.profiles.shapes.T)
        square = np.zeros((len(tests), len(columns), len(columns)))
        sizes = comm.allreduce(abs(columns).max(axis=1), op=np.maximum)
        # Columns of a state's size, so that the slopes at rest hide none of their digits.
        factors = modes.scales.max() / np.where(sizes, sizes, np.inf)
        for at in np.flatnonzero(factors):
            change = equation.slopes(factors[at] * columns[at]) - first
            square[:, at, at:] = tests @ product(change, table[:, at:]) / (2 * factors[at])
            square[:, at:, at] = square[:, at, at:]
        level = tests @ equation.terms(rest[:, None])[:, 0]
        tables = level, tests @ (equation.mass @ table), linear, square
        return cls(*map(comm.allreduce, tables), modes.lifted)  # type: ignore[call-arg]

    def solved(self, guess: Stride, accuracy: float) -> Stride | None:
        """Without its multipliers. None if Newton's method fails."""
        lifted, stride, last, newton = self.lifted, guess, np.inf, None
        own = slice(len(self.mass.T) - lifted)
        for _ in range(MOST_ITERATIONS):
            defects, halves = self._defects(stride, own)
            if not newton:
                jacobian = self.linear[own] + 2 * halves[len(halves) // 2]
                newton = Newton(stride, self.mass[own, lifted:], jacobian[:, lifted:])
            update = newton.update(defects, lifted)
            stride, size = replace(stride, nodes=stride.nodes + update), abs(update).max()
            if size <= accuracy:
                return stride
            if not size < last:
                break
            last = size
        return None

    def completed(self, stride: Stride) -> Stride:
        """With its multipliers."""
        rows = slice(len(self.mass.T) - self.lifted, None)
        return replace(stride, multipliers=self._defects(stride, rows)[0])

    def _defects(self, stride: Stride, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """[stage, row], and `square` x as [stage, row, coordinate]."""
        states, square = stride.nodes[1:], self.square[rows]
        halves = states @ square.reshape(-1, states.shape[1]).T
        halves = halves.reshape(len(states), *square.shape[:2])
        found = ((self.linear[rows] + halves) @ states[..., None])[..., 0]
        return found + self.level[rows] - stride.rates @ self.mass[rows].T, halves
