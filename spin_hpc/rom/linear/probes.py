"""The kept solvers, and the size of what they make of a defect δ. All is collective.

For a random g, the mean of (gᵀ d)² is |d|². With d = (σ M - A)⁻¹ δ, that is the product of δ with
a fixed vector, a *probe* (Smetana, Zahm and Patera, SIAM J. Sci. Comput. 41, 2019). Since δ is
B w + A Φ a - M Φ da/dt, it takes only small matrices. And unlike δ, d is in the units of u.
"""

import math
from dataclasses import dataclass

import numpy as np

from spin_hpc.fom.pencil import Shifted, random_block, summed
from spin_hpc.rom.dense import norm
from spin_hpc.rom.linear.galerkin import Galerkin
from spin_hpc.rom.linear.standard import balance, solved
from spin_hpc.runtime.layout import Layout

PROBES = 8  # for each group; the norm is then within a factor of 2 in 98 % of all cases
KEPT = 4  # solvers, and sets of probes
ACCURACY = 1e-6  # of an iterative solve
ALIKE = (
    1.25  # a solver serves other parameters while its solutions are off by less than this factor
)
APART = 30.0  # of two shifts, from which on a further factorisation saves more solves than it costs


@dataclass(eq=False)
class Probes:
    """For one `shift` and these `weights`. The tables are as in `Galerkin`, with a row for each."""

    shift: float
    weights: np.ndarray
    vectors: np.ndarray
    squares: np.ndarray
    loads: np.ndarray


class Solvers:
    """It counts its `solves`. The latest of each list is the last."""

    def __init__(self, galerkin: Galerkin, layout: Layout) -> None:
        self._galerkin, self._pencil, self._layout = galerkin, galerkin.pencil, layout
        self._shifted, self.probes, self.solves = list[Shifted](), list[Probes](), 0

    def close(self) -> None:
        while self._shifted:
            self._shifted.pop().close()

    def project(self) -> None:
        """Bring all small matrices up to date with the basis."""
        if (old := self._galerkin.rank) < self._galerkin.basis.width:
            tested = self._galerkin.project([one.vectors for one in self.probes])
            for probes, new in zip(self.probes, tested):
                probes.squares = np.concatenate([probes.squares[..., :old], new], axis=2)

    def solve(self, sides: np.ndarray, shift: float, weights: np.ndarray) -> np.ndarray:
        self.solves += len(sides)
        return self._solver(shift, weights).solve(sides)

    def nearest(self, weights: np.ndarray) -> tuple[Probes, float]:
        """The probes that suit these weights best, and the factor by which they understate d."""
        factors = list[float]()
        for one in reversed(self.probes):
            factors.append(self._layout.comm.bcast(self._factor(one.shift, one.weights, weights)))
            if factors[-1] <= ALIKE:
                break
        return self.probes[-1 - int(np.argmin(factors))], max(min(factors), 1.0)

    def aim(self, shift: float, weights: np.ndarray) -> bool:
        """Have probes for about these weights. Whether they are new."""
        if any(self._are_alike(one.shift, one.weights, weights) for one in self.probes):
            return False
        layout, pencil, solver = self._layout, self._pencil, self._solver(shift, weights, 2.0)
        members = layout.labels() == np.arange(layout.groups.count)[:, None, None]
        draws = (members * random_block(layout, PROBES)).reshape(-1, pencil.size) / PROBES**0.5
        self.add_probes(solver.shift.real, solver.weights, solver.solve(draws, transposed=True))
        self.solves += len(draws)
        return True

    def add_probes(self, shift: float, weights: np.ndarray, vectors: np.ndarray) -> None:
        pencil, columns = self._pencil, self._galerkin.columns[: self._galerkin.rank]
        images = (pencil.images(vectors, at, transposed=True) for at in range(len(pencil.squares)))
        squares = np.array([one @ columns.T for one in images])
        loads = np.array([(part.matrix.T @ vectors.T).T for part in pencil.loads])
        tables = map(self._layout.comm.allreduce, (squares, loads))
        self.probes = [*self.probes[1 - KEPT :], Probes(shift, weights, vectors, *tables)]

    def tables(self, probes: Probes, weights: np.ndarray) -> list[np.ndarray]:
        """The probes' products with M Φ, A Φ and B."""
        pencil, squares = self._pencil, probes.squares[..., : self._galerkin.rank]
        found = [summed(pencil.squares, kind, weights, squares) for kind in ("mass", "linear")]
        return [*found, summed(pencil.loads, "loads", weights, probes.loads)]

    def _solver(self, shift: float, weights: np.ndarray, apart: float = APART) -> Shifted:
        def distance(one: Shifted) -> float:
            return abs(math.log(one.shift.real / shift))

        near = (
            one for one in sorted(self._shifted, key=distance) if distance(one) < math.log(apart)
        )
        found = next(
            (one for one in near if self._are_alike(one.shift.real, one.weights, weights)), None
        )
        if not found:
            if len(self._shifted) == KEPT:
                self._shifted.pop(0).close()
            found = Shifted(self._pencil, weights, shift, ACCURACY)
        self._shifted = [*(one for one in self._shifted if one is not found), found]
        return found

    def _are_alike(self, shift: float, one: np.ndarray, other: np.ndarray) -> bool:
        factor = max(self._factor(shift, one, other), self._factor(shift, other, one))
        return self._layout.comm.bcast(factor <= ALIKE)

    def _factor(self, shift: float, old: np.ndarray, new: np.ndarray) -> float:
        """By which solutions grow from the `old` weights to the `new`, at most, in the basis."""
        used = [part.weight for part in self._pencil.squares]
        if (old[used] == new[used]).all():
            return 1.0
        small = self._galerkin.small
        before, after = (shift * small("mass", one) - small("linear", one) for one in (old, new))
        found = solved(after, before) if before.size else None
        return math.inf if found is None else _spectral_norm(balance(found)[0])


def _spectral_norm(matrix: np.ndarray) -> float:
    """By the power method, from the longest row."""
    vector = matrix[np.square(matrix).sum(axis=1).argmax()]
    for _ in range(6):
        vector = matrix @ (vector / (norm(vector) or 1)) @ matrix
    return norm(vector) ** 0.5
