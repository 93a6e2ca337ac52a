"""The space of an adaptive rank: columns are appended, and compressed only when they run out."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spin_hpc.fom.rough import RoughSolver
from spin_hpc.rom.ansatz import OUTGROWN
from spin_hpc.rom.appended import AppendedBasis
from spin_hpc.rom.dormant import Dormant, find_dormant
from spin_hpc.rom.isvd import Update
from spin_hpc.rom.lspg import norm, padded
from spin_hpc.rom.method import Method
from spin_hpc.rom.sampled import SampledResidual
from spin_hpc.rom.sampling import Samples
from spin_hpc.rom.space import Space
from spin_hpc.rom.training import Trained
from spin_hpc.runtime.parallel import field_norms
from spin_hpc.system import System

LEAN = 30_000  # unknowns, from which on a query's seconds count for more than its quality
# A cap's modes per digit of tol, and one more for each MODE_COST passes that a query costs.
PER_DIGIT, MODE_COST, LEAST_CAP = 3.5, 200.0, 20
PATIENCE, HUGE = 80, 4e6  # solves, after which the whole rank is allowed; unless memory counts more
PER_MODE = 8  # samples
SPOTS, MOST_SPOTS = 8, 64  # points that are sampled after a defect went unseen; in all


@dataclass
class Point:
    """A state with its rate of change, at which the whole defect can be taken."""

    time: float
    state: np.ndarray
    rate: np.ndarray
    claimed: float = 0.0  # the norm of the defect, as the samples have it


class GrowingSpace(Space):
    """W `frame` is orthonormal, and Φ is that times `modes`. All methods are collective.

    Truncation only changes `modes`. `direction` is the last query's d, in the new basis.
    """

    basis: AppendedBasis
    frame: np.ndarray
    modes: np.ndarray

    def __init__(self, system: System, method: Method, reference: np.ndarray | None) -> None:
        super().__init__(system, method, reference)
        self.is_lean = system.initial.getSize() >= LEAN or system.is_opaque
        self.rough = RoughSolver(self.solver, self.is_lean and not system.is_opaque)
        self._owned.append(self.rough.close)
        self.is_steady = system.is_autonomous()

    @property
    def cap(self) -> int:
        """One field under steady conditions seldom returns to old modes, and passes cost time."""
        method, system = self.method, self.system
        is_slow = self.solver.solves > PATIENCE and system.layout.points < HUGE
        may_return = system.is_coupled or not self.is_steady or is_slow
        if may_return or method.basis or not (self.is_lean and method.max_rank and method.tol):
            return method.rank
        per_digit = PER_DIGIT + self.solver.operator.costs.query / MODE_COST
        return min(max(round(-math.log10(method.tol) * per_digit), LEAST_CAP), method.rank)

    def train(self, count: int) -> Trained:
        trained = super().train(count)
        self._reset()
        self.spots = np.zeros(0, dtype=np.int64)
        return trained

    def defect(self, point: Point, h: float, solve: bool) -> float:
        """The scaled norm of δ = f - M du/dt on all rows, or NaN. It is kept for `solve_defect`."""
        self.build(point.state - h * point.rate, point.state)
        with self.phases["query"]:
            self.rough.residual(self._start, self._snapshot, point.time, h, self._update, solve)
            self.ansatz.to_scaled(self._update.array)
            self._defect = self._norm(self._update.array_r)
        return self._defect / h

    def solve_defect(self, h: float) -> tuple[float, float, float] | None:
        """Solve (M - h J) d = h δ. The norm of d, its rate of decay, and its cosine with δ."""
        with self.phases["query"]:
            if not self.rough.solve(self._start, self._snapshot):
                return None
            self.ansatz.expect(self._snapshot.array_r, self._start.array_r)
            self._start.scale(-1)
            return self._compare(h)

    def step(self, time: float, base: np.ndarray, guess: np.ndarray, h: float, exact: bool) -> None:
        """A full-order step. Its d is the distance from the guess."""
        self.build(base, guess)
        with self.phases["query"]:
            guessed = self._snapshot.array_r.copy()
            if not exact:
                self.solver.iterate_once(self._start, self._snapshot, time, h, self._update, True)
            else:
                self.solve_trimming(time, h)
            self.ansatz.observe(self._snapshot.array_r)
            if self.system.bounds:  # the guess was cut off at them
                self.basis.combine(self.mix @ guess, guessed)
                self.ansatz.to_state(guessed, clip=False)
            np.subtract(self._snapshot.array_r, guessed, out=self._start.array)

    def differ(self, state: np.ndarray, values: np.ndarray) -> None:
        """The next d is what leads from this state to these values."""
        self.build(state, state)
        self.ansatz.observe(values)
        np.subtract(values, self._snapshot.array_r, out=self._start.array)

    def skip(self) -> None:
        """No direction is to be absorbed."""
        self._start.zeroEntries()

    def build(self, base: np.ndarray, state: np.ndarray) -> None:
        with self.phases["basis_update"]:
            targets = [self._start.array, self._snapshot.array]
            self.basis.combine_all(np.array([base, state]) @ self.mix.T, targets)
            self.ansatz.to_state(targets[0], clip=False)
            self.ansatz.to_state(targets[1])

    def watch_defect(self) -> None:
        """Sample from now on where the last defect was largest."""
        layout = self.system.layout
        sizes = abs(self._update.array_r).reshape(-1, layout.fields).max(axis=1)
        local = np.argsort(-sizes, kind="stable")[:SPOTS]
        found = self.system.comm.allreduce(list(zip(-sizes[local], layout.natural(local))))
        points = [point for size, point in sorted(found)[:SPOTS] if size < 0]
        self.spots = np.array([*dict.fromkeys([*points, *self.spots])][:MOST_SPOTS], dtype=np.int64)

    def is_outgrown(self) -> bool:
        """Whether the fields' scales no longer fit the last state built."""
        self.ansatz.observe(self._snapshot.array_r)
        return self.ansatz.misfit() > 2 * OUTGROWN

    def dormant(self, state: np.ndarray, time: float, left: float, seed: float) -> Dormant | None:
        self.build(state, state)
        return self._dormant(time, left, seed)

    def are_dormant(self, values: np.ndarray, time: float, left: float) -> bool:
        """The same look at a state that the basis does not hold."""
        self._snapshot.array[:] = values
        return self._dormant(time, left, 0.0) is not None

    def _dormant(self, time: float, left: float, seed: float) -> Dormant | None:
        fields, h = self.system.layout.fields, self.system.clock.dt

        def rates() -> np.ndarray:
            self.rough.residual(self._snapshot, self._snapshot, time, h, self._update, False)
            return self._update.array_r.reshape(-1, fields) / -h

        with self.phases["query"]:
            table = self._snapshot.array.reshape(-1, fields)
            return find_dormant(self.system.comm, table, rates, left, seed)

    def renew(self) -> np.ndarray | None:
        """Fit the scales. The matrix that takes coordinates along, if they changed."""
        if (ratios := self.ansatz.renew()) is None:
            return None
        with self.phases["basis_update"]:
            self.basis.rotate(self.mix)
            self.ansatz.rescale(self.basis.columns[: self.basis.width], ratios)
            matrix = self.basis.pod(self.basis.width)[1]
            self._reset()
        return matrix

    def absorb(self, anchor: Any, truncation: Any) -> Update:
        basis = self.basis
        with self.phases["basis_update"]:
            most = max(truncation.rank, self.mix.shape[1]) + self.method.spare
            if basis.width >= min(len(basis.columns), most):
                self.frame = self.mix = self.system.comm.bcast(basis.compress(self.mix))
                self.modes = np.eye(basis.width)
            basis.columns[basis.width] = self._start.array_r
            self.ansatz.to_scaled(basis.columns[basis.width])
            along, rho, frame = basis.append(self.frame)
            whole, modes = np.append(along, rho), padded(self.modes)
            w, rest = whole @ modes, whole
            for _ in range(2):
                rest = rest - modes @ (rest @ modes)
            update = truncation(anchor, w, norm(rest))
            modes = np.column_stack([modes, rest / (norm(rest) or 1)]) @ update.rotation
            basis.width -= not rho
            kept = slice(basis.width)
            update, self.frame, self.modes, self.direction = self.system.comm.bcast(
                (update, frame[kept, kept], modes[kept], whole @ modes)
            )
            self.mix = self.frame @ self.modes
        return update

    def undo(self, updates: list[Update]) -> None:
        """A direction stays, whatever becomes of the steps."""

    def sample(self, samples: Samples | None = None) -> SampledResidual:
        with self.phases["sampling"]:
            count = max(self.method.samples, PER_MODE * self.mix.shape[1])
            samples = samples or self._sampler.choose(self.basis, self.mix, count).plus(self.spots)
        return super().sample(samples)

    def _compare(self, h: float) -> tuple[float, float, float]:
        self._snapshot.array[:] = self._start.array_r
        scaled = self._snapshot.array
        self.ansatz.to_scaled(scaled)
        if not (size := self._norm(scaled)):
            return 0.0, 0.0, 1.0
        scaled /= size
        cosine = -self.system.comm.allreduce(scaled @ self._update.array_r) / self._defect
        return size, (cosine * self._defect / size - 1) / h, abs(cosine)

    def _norm(self, values: np.ndarray) -> float:
        return float(field_norms(self.system.comm, values, 1)[0])

    def _reset(self) -> None:
        self.frame = self.modes = self.mix = np.eye(self.basis.width)
