"""The tall side of a reduced model: its basis, its full-order queries and its samples."""

from collections.abc import Callable

import numpy as np

from spin_hpc.errors import ProblemError, SolveError
from spin_hpc.fom.solver import Solver
from spin_hpc.rom.basis import Basis
from spin_hpc.rom.fixed.anchor import Anchor
from spin_hpc.rom.fixed.points import choose
from spin_hpc.rom.fixed.sampled import SampledResidual
from spin_hpc.rom.fixed.training import Trained, train
from spin_hpc.rom.fixed.units import FittedScaling
from spin_hpc.rom.isvd import Update
from spin_hpc.rom.method import Method, capacity
from spin_hpc.rom.sampling import Sampler, Samples
from spin_hpc.runtime.parallel import field_norms, field_ranges
from spin_hpc.runtime.timing import phases
from spin_hpc.system import Patch, System

OVERSHOOT = 0.01  # of a field's range


class Space:
    """The trial space Φ = W mix. All methods are collective.

    A correction is `open`, then a query, then `absorb`. Until its interval is kept, the space
    `is_open`, and `undo` goes back to the basis before the query.
    """

    basis: Basis

    def __init__(self, system: System, method: Method, reference: np.ndarray | None) -> None:
        self.system, self.method, self.phases = system, method, phases()
        self.scaling = FittedScaling(system, reference)
        self._sampler = Sampler(system.layout, system.salience)
        self.solver = Solver(system, method.reach(method.interval) * system.clock.dt)
        self._work = self._start, self._snapshot, self._update = [
            system.initial.duplicate() for _ in range(3)
        ]
        self._owned = [self.solver.close, *(vector.destroy for vector in self._work)]
        self.mix, self.is_open = np.zeros((0, 0)), False
        self._trimmed = 0.0
        self._patch: Patch | None = None
        self._unbuilt: np.ndarray | None = None

    def close(self) -> None:
        self.stop_querying()
        if hasattr(self, "basis"):
            self.basis.close()

    def stop_querying(self) -> None:
        while self._owned:
            self._owned.pop()()

    def train(self, count: int) -> Trained:
        with self.phases["training"]:
            given = self.system, self.method, self.scaling
            trained = train(*given, self.solver, self._work, count)
        self.basis, self.mix = trained.basis, np.eye(trained.basis.width)
        return trained

    def allocate(self, width: int) -> None:
        """An empty basis, for a checkpoint to fill."""
        columns = capacity(self.system, self.method) if self.method.corrects else max(1, width)
        self.basis = Basis(self.system.comm, self.system.initial, columns)
        self.basis.width = width

    def open(self, weights: np.ndarray) -> None:
        """Begin a correction. Its queries start from the state with these weights."""
        self.is_open, self._unbuilt = True, weights

    def query(self, time: float, dt: float, guess: np.ndarray, converge: bool) -> None:
        """One backward-Euler solve that ends at `time`, by full or by one Newton iteration."""
        with self.phases["basis_update"]:
            if self._unbuilt is None:
                self.basis.combine(guess, self._snapshot.array)
                self.scaling.to_state(self._snapshot.array)
            else:  # one pass rotates W into Φ, and builds the old state and the guess
                wanted = [
                    (self._unbuilt, self._start.array),
                    (self.mix @ guess, self._snapshot.array),
                ]
                self.basis.rotate(self.mix, wanted)
                for _, values in wanted:
                    self.scaling.to_state(values)
                self.mix, self._unbuilt = np.eye(self.basis.width), None
            self._rank = self.basis.width
        with self.phases["query"]:
            if converge:
                self._solve_trimming(time, dt)
            else:
                self.solver.iterate_once(self._start, self._snapshot, time, dt, self._update)

    def offer(self, values: np.ndarray) -> None:
        """A state of the caller's, in the place of a query."""
        self.basis.rotate(self.mix)
        self.mix, self._unbuilt, self._snapshot.array[:] = np.eye(self.basis.width), None, values

    def project(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """A state's coordinates, and the norm of what they lack."""
        comm, scaled, columns = (
            self.system.comm,
            np.empty(len(values)),
            self.basis.columns[: self.basis.width],
        )
        self.scaling.to_reduced(values, scaled)
        state = comm.bcast(comm.allreduce(columns @ scaled) @ self.mix)
        return state, float(field_norms(comm, scaled - self.mix @ state @ columns, 1)[0])

    def _solve_trimming(self, time: float, dt: float) -> None:
        """A whole step from the old state as built, or from that state trimmed if it must be."""
        try:
            self.solver.solve(self._start, self._snapshot, time, dt)
        except (SolveError, ProblemError):
            if not (cut := self._trim_start()):
                raise
            self._trimmed += cut
            self._start.copy(self._snapshot)
            self.solver.solve(self._start, self._snapshot, time, dt)

    def take_trimmed(self) -> float:
        trimmed, self._trimmed = self._trimmed, 0.0
        return trimmed

    def _trim_start(self) -> float:
        """Cut small overshoots off the query's old state, and return their relative size.

        A reduced state may pass zero, or the initial state's range, where the solution does not
        and the equation is not defined.
        """
        comm, fields = self.system.comm, self.system.layout.fields
        table = self._start.array.reshape(-1, fields)
        low, high = field_ranges(comm, table)
        first, last = field_ranges(comm, self.system.initial.array_r.reshape(-1, fields))
        reach = OVERSHOOT * np.maximum(high, last) - OVERSHOOT * np.minimum(low, first)
        floor = np.where(abs(low - first) <= reach, first, np.where(abs(low) <= reach, 0, low))
        trimmed = np.clip(table, floor, np.where(high - last <= reach, last, high))
        cut, whole = (field_norms(comm, values, 1)[0] for values in (table - trimmed, table))
        table[:] = trimmed
        return float(cut and cut / whole)

    def absorb(self, anchor: Anchor, truncation: Callable[..., Update]) -> Update:
        """The out-of-span update with the query. It leaves the `frame` A, with W A = [Φ, r̂]."""
        basis, scaling = self.basis, self.scaling
        with self.phases["basis_update"]:
            scaling.observe(self._snapshot.array_r)
            if (ratios := scaling.renew()) is not None:
                scaling.rescale(basis.columns[: basis.width], ratios)
                anchor.transform(basis.pod(basis.width)[1])
                self.mix = np.eye(basis.width)
            scaling.to_reduced(self._snapshot.array_r, basis.columns[basis.width])
            self._rank = basis.width
            w, rho, frame = basis.extend()
            update, self.frame = self.system.comm.bcast((truncation(anchor.factor, w, rho), frame))
            self.mix = self.frame @ update.rotation
        return update

    def undo(self, updates: list[Update]) -> None:
        updates.clear()
        self.basis.retract(self._rank)
        self.mix = np.eye(self._rank)

    def sample(self, samples: Samples | None = None) -> SampledResidual:
        with self.phases["sampling"]:
            samples = samples or choose(self._sampler, self.basis, self.mix, self.method)
            residual = SampledResidual(self.system, self.scaling, self.basis, self.mix, samples)
            if self._patch:
                residual.patch.inherit(self._patch)
            self._patch = residual.patch
        return residual
