"""One backward-Euler solve, by a SNES with the options prefix ``fom_``."""

from __future__ import annotations

from typing import Any

import numpy as np

from spin_hpc.callbacks import describe
from spin_hpc.case import Case
from spin_hpc.errors import InputError, ProblemError, SolveError
from spin_hpc.fom.assembled import AssembledJacobian
from spin_hpc.fom.banded import BandedJacobian
from spin_hpc.fom.linear import LinearSolver
from spin_hpc.fom.residual import Residual
from spin_hpc.parallel import raise_first, together
from spin_hpc.petsc import MPI, PETSc, Vec, default_options, error_text, reason_name

PREFIX = "fom_"
NEED_A_MATRIX = ("pc_type", "snes_fd", "snes_fd_color", "snes_mf", "snes_mf_operator")
CONTINUATION = (1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)


class Solver:
    """Solves q = previous + dt f(q, time). All methods are collective.

    `typical_dt` is the step that the linear solver is chosen for. With `keep_preconditioner` a
    solve may use the preconditioner of earlier ones; without, it depends on its arguments alone.
    """

    def __init__(self, case: Case, typical_dt: float, keep_preconditioner: bool = False) -> None:
        self.solves = 0
        self._grid, self._comm = case.grid, case.grid.comm
        self._keep = keep_preconditioner
        self._residual = Residual(case.grid, case.equation)
        self._rows = case.grid.vector()
        options = PETSc.Options(PREFIX)
        banded = case.mesh.dim == 1 and not any(map(options.hasName, NEED_A_MATRIX))
        self._jacobian = (BandedJacobian if banded else AssembledJacobian)(self._residual)
        self._previous, self._time, self._dt = case.initial, 0.0, typical_dt
        self._error: ProblemError | None = None
        self._updates: list[np.ndarray] = []  # per iteration and field, relative to the state
        self._evaluations, self._linearised, self._settled = 0, False, False

        self.snes = snes = PETSc.SNES().create(self._grid.dm.getComm())
        snes.setOptionsPrefix(PREFIX)
        snes.setFunction(self._function, self._rows)
        snes.setJacobian(self._linearise, self._jacobian.matrix)
        snes.setTolerances(rtol=0, stol=1e-8, max_it=25)
        self.linear = LinearSolver(snes.getKSP(), self._jacobian, case, typical_dt)
        try:
            with default_options(PREFIX, {"snes_linesearch_type": "basic"} | self.linear.options):
                snes.setFromOptions()
        except PETSc.Error as error:
            self.close()
            raise InputError(f"PETSc refuses an option: {error_text(error)}") from error
        self.linear.note_choices()
        # Other methods, and differencing, evaluate R at points that are not Newton iterates.
        self._is_newton = snes.getType() == "newtonls" and not any(
            map(options.hasName, NEED_A_MATRIX[1:])
        )
        if self._is_newton:
            snes.setConvergenceTest(self._converged)
        elif not options.hasName("snes_rtol"):
            snes.setTolerances(rtol=1e-8)

    def close(self) -> None:
        self.linear.close()
        for owned in (self.snes, self._jacobian.matrix, self._rows):
            owned.destroy()
        self._residual.halo.close()
        del self._residual, self._jacobian

    def solve(self, previous: Vec, state: Vec, time: float, dt: float) -> None:
        """Newton's method from the guess in `state`, until its update is negligible."""
        self._begin(previous, time, dt)
        self.linear.prepare(loose=False, keep=self._keep)
        if self._newton(state):
            return
        # From the old state instead, and through shorter steps, each the guess for the next.
        self.linear.strengthen()
        previous.copy(state)
        for fraction in CONTINUATION:
            self._dt = fraction * dt
            self.linear.prepare(loose=False, keep=False)
            if not self._newton(state):
                reason = reason_name(PETSc.SNES.ConvergedReason, self.snes.getConvergedReason())
                raise self._failure(f"Newton's method did not converge ({reason})", state)

    def iterate_once(self, previous: Vec, state: Vec, time: float, dt: float, update: Vec) -> None:
        """One Newton iteration from the guess in `state`, with a loose linear tolerance."""
        self._begin(previous, time, dt)
        self._evaluate(state, self._rows, linearise=True)
        raise_first(self._comm, self._error)
        self._jacobian.update()
        try:
            solved = self.linear.solve(self._rows, update)
        except PETSc.Error as error:
            raise SolveError(f"PETSc failed: {error_text(error)}") from error
        if not solved:
            raise self._failure("the linear solve did not converge", state)
        state.axpy(-1, update)

    def explicit_step(self, state: Vec, time: float, dt: float, out: Vec) -> None:
        """out = state + dt f(state, time)"""
        self._previous, self._time, self._dt = state, time, dt
        self._residual.weights[:] = 1
        self._evaluate(state, out, linearise=False)
        raise_first(self._comm, self._error)
        out.aypx(-1, state)

    def _begin(self, previous: Vec, time: float, dt: float) -> None:
        self.solves += 1
        self._previous, self._time, self._dt = previous, time, dt
        if self._grid.mesh.fields > 1:
            sizes = self._norms(previous)
            sizes[~(sizes > 0)] = np.nanmax(sizes, initial=0) or 1.0
            weights = 1 / np.maximum(sizes, 1e-10 * sizes.max())
            drift = weights / self._residual.weights
            if not self._keep or drift.max() > 2 * drift.min():
                self._residual.weights[:] = weights
                self.linear.forget()

    def _newton(self, state: Vec) -> bool:
        self._updates, self._evaluations, self._settled = [], 0, False
        try:
            self.snes.solve(None, state)
        except PETSc.Error as error:
            raise SolveError(f"PETSc failed: {error_text(error)}") from error
        if self.snes.getConvergedReason() > 0:
            return True
        raise_first(self._comm, self._error)
        return False

    def _failure(self, what: str, last: Vec) -> SolveError:
        """The error for a failed solve, which points at the user's function if that gave NaN."""
        for state in (self._previous, last):
            self._residual.halo.exchange(state)
            with together(self._comm), np.errstate(all="ignore"):
                cause = self._residual.blame(self._time)
            cause = self._comm.allreduce(cause, op=lambda a, b: a or b)
            if cause:
                return SolveError(cause if state is self._previous else f"{what}: {cause}")
        if jacobian := self._residual.equation.jacobian:
            return SolveError(f"{what}: --check-jacobian tests {describe(jacobian)}")
        return SolveError(what)

    def _evaluate(self, state: Vec, rows: Vec, linearise: bool) -> None:
        """A user's exception becomes NaN, which stops PETSc on all ranks together."""
        self._residual.halo.exchange(state)
        self._linearised = linearise
        try:
            with np.errstate(all="ignore"):
                self._residual.evaluate(
                    self._previous.array_r, self._time, self._dt, rows.array, linearise
                )
        except ProblemError as error:
            self._error = self._error or error
        if self._error:
            rows.array[:] = np.nan

    def _function(self, snes: Any, state: Vec, rows: Vec) -> None:
        # R and its Jacobian share most of their work: do both, unless this is the last iterate.
        if self._is_newton and self._evaluations:
            del self._updates[snes.getIterationNumber() :]  # a line search calls repeatedly
            self._settled = self._has_settled(snes.getSolutionUpdate(), state)
        self._evaluations += 1
        self._evaluate(state, rows, linearise=self._is_newton and not self._settled)

    def _linearise(self, snes: Any, state: Vec, matrix: Any, preconditioner: Any) -> None:
        if not self._linearised:
            scratch = self._rows.duplicate()
            self._evaluate(state, scratch, linearise=True)
            scratch.destroy()
        self._jacobian.update()
        if matrix != self._jacobian.matrix:
            matrix.assemble()
        self.linear.before_iteration()

    def _has_settled(self, update: Vec, state: Vec) -> bool:
        """Round-off bounds the residual from below on fine grids, so judge by the update."""
        changes, sizes = self._norms(update), self._norms(state)
        if not np.isfinite(changes.sum() + sizes.sum()):
            return False
        tolerance = self.snes.getTolerances()[2]
        relative = changes / np.maximum(sizes, 1e-300)
        settled = relative <= tolerance
        if self._updates:
            # What is left after an update δ that shrank by the factor θ is about θ δ.
            shrink = relative / np.maximum(self._updates[-1], 1e-300)
            settled |= (shrink < 0.01) & (shrink * relative <= 1e-3 * tolerance)
            settled |= (shrink > 0.5) & (changes <= 1e-13 * sizes.max())  # a field of round-off
        self._updates.append(relative)
        return bool(settled.all())

    def _converged(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        _, absolute, _, most = snes.getTolerances()
        if self._settled:
            return reasons.CONVERGED_SNORM_RELATIVE
        if norms[2] <= absolute:
            return reasons.CONVERGED_FNORM_ABS
        return reasons.DIVERGED_MAX_IT if iteration >= most else reasons.ITERATING

    def _norms(self, vector: Vec) -> np.ndarray:
        columns = vector.array_r.reshape(-1, self._grid.mesh.fields).T
        with np.errstate(all="ignore"):
            squares = np.array([column @ column for column in columns])
        self._comm.Allreduce(MPI.IN_PLACE, squares)
        return np.sqrt(squares)
