"""The tall side of a reduced model: its basis, its full-order queries and its samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spin_hpc.case import Case
from spin_hpc.fom.solver import Solver
from spin_hpc.method import Method
from spin_hpc.parallel import field_norms, field_ranges
from spin_hpc.rom.ansatz import Ansatz
from spin_hpc.rom.basis import Basis
from spin_hpc.rom.isvd import Update, out_of_span
from spin_hpc.rom.sampled import SampledResidual
from spin_hpc.rom.sampling import Sampler, Samples
from spin_hpc.rom.training import Trained, capacity, train
from spin_hpc.timing import Phase

OVERSHOOT = 0.01  # of a field's range


@dataclass
class Anchor:
    """What a correction starts from, in the coordinates of the current basis."""

    factor: np.ndarray  # of the covariance
    state: np.ndarray
    older: np.ndarray  # the state one step before

    def ahead(self, steps: float) -> np.ndarray:
        return self.state + steps * (self.state - self.older)

    def transform(self, matrix: np.ndarray) -> None:
        self.factor, self.state, self.older = (
            matrix @ entry for entry in (self.factor, self.state, self.older)
        )


class Space:
    """The trial space Φ = W mix. All methods but `state` are collective.

    A correction is `open`, then a query, then `absorb`. `undo` goes back to just after `open`.
    """

    basis: Basis

    def __init__(
        self, case: Case, method: Method, phases: dict[str, Phase], reference: np.ndarray | None
    ) -> None:
        self.case, self._method, self._phases = case, method, phases
        self.ansatz = Ansatz(case, reference)
        self._sampler = Sampler(case.grid, method)
        self._start, self._snapshot, self._update = (case.grid.vector() for _ in range(3))
        self._owned: list = [self._start.destroy, self._snapshot.destroy, self._update.destroy]
        ahead = 1 if method.query == "step" or not method.corrects else method.interval / 2
        self.solver = Solver(case, max(1, ahead) * case.problem.dt)
        self._owned.append(self.solver.close)
        self.mix, self._has_guess = np.zeros((0, 0)), False

    def close(self) -> None:
        self.stop_querying()
        if hasattr(self, "basis"):
            self.basis.close()

    def stop_querying(self) -> None:
        while self._owned:
            self._owned.pop()()

    def train(self, count: int) -> Trained:
        work = (self._start, self._snapshot, self._update)
        trained = train(self.case, self._method, self.ansatz, self.solver, work, count)
        self.basis, self.mix = trained.basis, np.eye(trained.basis.width)
        return trained

    def allocate(self, width: int) -> None:
        """An empty basis, for a checkpoint to fill."""
        columns = capacity(self.case, self._method) if self._method.corrects else max(1, width)
        self.basis = Basis(self.case.comm, self.case.initial, columns)
        self.basis.width = width

    def state(self, weights: np.ndarray, out: np.ndarray) -> None:
        """out = q_ref + D⁻¹ W weights"""
        self.basis.combine(weights, out)
        self.ansatz.to_state(out)

    def open(self, weights: np.ndarray, guess: np.ndarray) -> None:
        """Rotate W into Φ. The same pass builds the query's old state, and its first guess."""
        with self._phases["basis_update"]:
            wanted = [(weights, self._start.array), (self.mix @ guess, self._snapshot.array)]
            self.basis.rotate(self.mix, wanted)
            for _, values in wanted:
                self.ansatz.to_state(values)
            self._has_guess = True
            self.mix = np.eye(self.basis.width)

    def query(self, time: float, dt: float, guess: np.ndarray, converge: bool) -> None:
        """One backward-Euler solve that ends at `time`, by full or by one Newton iteration."""
        with self._phases["query"]:
            if not self._has_guess:
                self.state(guess, self._snapshot.array)
            self._has_guess = False
            if converge:
                self.solver.solve(self._start, self._snapshot, time, dt)
            else:
                self.solver.iterate_once(self._start, self._snapshot, time, dt, self._update)

    def trim_start(self) -> float:
        """Cut small overshoots off the query's old state, and return their relative size.

        A reduced state may pass zero, or the initial state's range, where the solution does not
        and the equation is not defined.
        """
        comm, fields = self.case.comm, self.case.mesh.fields
        table = self._start.array.reshape(-1, fields)
        low, high = field_ranges(comm, table)
        first, last = self.case.initial_range
        reach = OVERSHOOT * np.maximum(high, last) - OVERSHOOT * np.minimum(low, first)
        floor = np.where(abs(low - first) <= reach, first, np.where(abs(low) <= reach, 0, low))
        trimmed = np.clip(table, floor, np.where(high - last <= reach, last, high))
        cut, whole = (field_norms(comm, values, 1)[0] for values in (table - trimmed, table))
        table[:] = trimmed
        return float(cut and cut / whole)

    def absorb(self, anchor: Anchor, gamma: float) -> tuple[Update, np.ndarray]:
        """The out-of-span update with the query. Also the frame A, for which W A = [Φ, r̂]."""
        basis, ansatz = self.basis, self.ansatz
        with self._phases["basis_update"]:
            ansatz.observe(self._snapshot.array_r)
            if (ratios := ansatz.renew()) is not None:
                ansatz.rescale(basis.columns[: basis.width], ratios)
                anchor.transform(basis.pod(basis.width)[1])
                self.mix = np.eye(basis.width)
            ansatz.to_reduced(self._snapshot.array_r, basis.columns[basis.width])
            w, rho, frame = basis.extend()
            update = out_of_span(anchor.factor, w, rho, gamma, self._method.rank)
            update, frame = self.case.comm.bcast((update, frame))
            self.mix = frame @ update.rotation
        return update, frame

    def undo(self, rank: int) -> None:
        self.basis.retract(rank)
        self.mix = np.eye(rank)

    def sample(self, samples: Samples | None = None) -> SampledResidual:
        with self._phases["sampling"]:
            samples = samples or self._sampler.choose(self.basis, self.mix)
            return SampledResidual(self.case, self.ansatz, self.basis, self.mix, samples)
