"""The user's F(t, u, du/dt) and its linear solver, as their TS has them. All is collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np

from spin_hpc.runtime.petsc import PETSc, Vec, reason_name
from spin_hpc.ts import native

TOTALS = "TSGetSNESIterations", "TSGetKSPIterations", "TSGetStepRejections"


class UsersError(Exception):
    """PETSc failed in the user's function or solver. No shorter step would mend that."""


@contextmanager
def _in_users_code() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        raise UsersError from error


class Equation:
    """Times count from `t0`. `ts` is set only during a call of the plug-in, or it could never die.

    Arrays may be longer than the user's: a rank without unknowns gets some with du/dt = 0.
    """

    def __init__(self, ts: Any) -> None:
        self.ts, self.t0, self.last = ts, ts.getTime(), np.inf
        solution = ts.getSolution()
        self.size, self.is_implicit = solution.getLocalSize(), native.is_implicit(ts)
        self._vectors = [solution.duplicate() for _ in range(5)]
        self._state, self._rate, self._rows, self._at, self._before = self._vectors
        self._step, self._staged = (0.0, 1.0), np.nan
        self._coarse: dict[int, tuple[Any, Vec]] = {}
        self.evaluations = self.solves = self.iterations = self.rejections = 0
        self._counted = 0, 0, 0
        # Outside the program's domain F is NaN. But PETSc's own types check only the end of a step,
        # and so does the full model: its first guess may lie outside.
        self.is_guarded = True

    def close(self) -> None:
        for owned in chain(*self._coarse.values(), self._vectors):
            owned.destroy()

    def enter(self, ts: Any) -> None:
        self.ts, self._staged = ts, np.nan

    def count_in(self, ts: Any) -> None:
        """Add the work since the last call to PETSc's totals. A solve is one Newton iteration."""
        counts = self.solves, self.iterations, self.rejections
        for getter, count, before in zip(TOTALS, counts, self._counted):
            if count > before:
                native.add_to_total(ts, getter, count - before)
        self._counted = counts

    def residual(self, time: float, state: np.ndarray, rate: np.ndarray, out: np.ndarray) -> None:
        """out = F, or NaN outside the user's domain."""
        size = self.size
        self._state.array[:], self._rate.array[:] = state[:size], rate[:size]
        with _in_users_code():
            self._function(self.ts, time, self._state, self._rate, self._rows)
        out[:size], out[size:] = self._rows.array_r, rate[size:]

    def accepts(self, time: float, state: np.ndarray) -> bool:
        """Whether a step may end here."""
        self._state.array[:] = state[: self.size]
        with _in_users_code():
            answer = native.accepts_stage(self.ts, min(self.t0 + time, self.last), self._state)
        answer = self.ts.getComm().tompi4py().allreduce(answer, op=min)
        self.rejections += not answer
        return answer

    def mark(self, time: float, state: np.ndarray, previous: np.ndarray, h: float) -> None:
        """Choose the step and the state that `linearise` is for."""
        self._at.array[:], self._before.array[:] = state[: self.size], previous[: self.size]
        self._step = time, h

    def linearise(self) -> None:
        """Through the SNES, which knows of colouring, matrix-free operators and coarse grids."""
        snes = self.ts.getSNES()
        with _in_users_code():
            snes.setSolution(self._at)
            snes.setUp()
            snes.computeFunction(self._at, snes.getFunction()[0])  # differences start from it
            matrices = snes.getJacobian()[:2]
            snes.computeJacobian(self._at, *matrices)
            snes.getKSP().setOperators(*matrices)

    def solve(self, rhs: np.ndarray, out: np.ndarray) -> str | None:
        """With ∂F/∂u + ∂F/∂u̇ / h. Why that failed, if it did."""
        ksp, size = self.ts.getSNES().getKSP(), self.size
        self._rows.array[:] = rhs[:size]
        self._state.zeroEntries()
        with _in_users_code():
            ksp.solve(self._rows, self._state)
        out[:size], out[size:] = self._state.array_r, self._step[1] * rhs[size:]
        self.solves, self.iterations = self.solves + 1, self.iterations + ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0:
            return f"the linear solve failed ({reason_name(PETSc.KSP.ConvergedReason, reason)})"
        return None if np.isfinite(self._state.norm()) else "the linear solve failed (singular)"

    def step_function(self, snes: Any, state: Vec, rows: Vec) -> None:
        """F of the marked step, for the user's SNES."""
        ts, rate = self._on_grid_of(snes, state)
        self._function(ts, self._step[0], state, rate, rows)

    def step_jacobian(self, snes: Any, state: Vec, matrix: Any, preconditioner: Any) -> None:
        (time, h), (ts, rate) = self._step, self._on_grid_of(snes, state)
        when = self._stage(time)
        if ts is self.ts:
            ts.computeIJacobian(when, state, rate, 1 / h, matrix, preconditioner)
            return
        # PETSc would add the RHSJacobian through this TS's own SNES, and hook that into the grid.
        if native.has_jacobian(ts, "I"):
            rate.zeroEntries()
            ts.computeIJacobian(when, state, rate, 1 / h, matrix, preconditioner, True)
        else:
            preconditioner.zeroEntries()
            preconditioner.assemble()
            preconditioner.shift(1 / h)
        if native.has_jacobian(ts, "RHS"):
            part = preconditioner.duplicate()
            state.stateIncrease()  # or PETSc takes the part for filled already
            ts.computeRHSJacobian(when, state, part, part)
            preconditioner.axpy(-1, part)
            part.destroy()

    def _function(self, ts: Any, time: float, state: Vec, rate: Vec, rows: Vec) -> None:
        self.evaluations += 1
        when = self._stage(time)
        if not self.is_guarded or native.is_in_domain(ts, when, state):
            ts.computeIFunction(when, state, rate, rows)
        else:
            rows.set(np.nan)

    def _stage(self, time: float) -> float:
        """The user's time, which round-off does not carry past the `last`."""
        if (when := min(self.t0 + time, self.last)) != self._staged:
            native.pre_stage(self.ts, when)
            self._staged = when
        return when

    def _on_grid_of(self, snes: Any, state: Vec) -> tuple[Any, Vec]:
        """A TS and the step's rate. Each of multigrid's coarse grids gets its own."""
        ts, rate = self.ts, self._rate
        if (size := state.getSize()) == rate.getSize():
            rate.waxpy(-1, self._before, state)
        else:
            if size not in self._coarse:
                self._coarse[size] = PETSc.TS().create(ts.getComm()), state.duplicate()
                self._coarse[size][0].setDM(snes.getDM())
                native.share_context(ts, self._coarse[size][0])
            ts, rate = self._coarse[size]
            state.copy(rate)
        rate.scale(1 / self._step[1])
        return ts, rate
