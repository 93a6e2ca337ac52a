"""One backward-Euler solve, by a SNES with the options prefix ``fom_``."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from spin_hpc.errors import InputError, ProblemError, SolveError
from spin_hpc.fom.linear import NEWTON_TOLERANCE, QUERY_TOLERANCE, LinearSolver
from spin_hpc.fom.rescue import Rescue
from spin_hpc.fom.step import Settling, StepEquations
from spin_hpc.runtime.parallel import raise_first
from spin_hpc.runtime.petsc import FOM, PETSc, Vec, default_options, error_text
from spin_hpc.system import System

DIFFERENCING = ("snes_fd", "snes_fd_color", "snes_mf", "snes_mf_operator", "snes_test_jacobian")
NEED_A_MATRIX = ("pc_type", "pc_mg_levels", *DIFFERENCING)
ORDINARY = 1e-25, 1e100  # sizes of a state for which PETSc's norms and absolute tolerances hold
RESCUE_ITERATIONS = 60
ATTEMPTS, QUERY_ATTEMPTS = 600, 12
TINY = 1e-10  # of the largest field
FAR = 0.5  # of the state; after a larger update, one Newton iteration is not nearly a solve


class Solver:
    """Solves q = previous + dt f(q, time), for the root that is continuous with `previous`.

    `typical_dt` is the step that the linear solver is chosen for. With `keep_preconditioner` a
    solve may use the preconditioner of earlier ones; without, it depends on its arguments alone.
    `rescues` counts the solves that plain Newton did not settle. All methods are collective.
    """

    def __init__(
        self, system: System, typical_dt: float, keep_preconditioner: bool = False
    ) -> None:
        self.solves = self.linear_solves = self.rescues = 0
        self._system, self._keep = system, keep_preconditioner
        self._user = options = PETSc.Options(FOM)
        self.operator = operator = system.operator(needs_matrix(options))
        self.equations, self.rows = StepEquations(system, operator), system.initial.duplicate()
        self._linearised = self._settled = self._is_balanced = False
        self.has_moved = False  # set by each solve, for whoever else uses the operator's matrix

        self.snes = snes = PETSc.SNES().create(system.initial.getComm())
        snes.setOptionsPrefix(FOM)
        snes.setFunction(self._function, self.rows)
        snes.setJacobian(self._linearise, self.operator.matrix)
        snes.setTolerances(rtol=0, stol=1e-8, max_it=25)
        self.linear = LinearSolver(snes, operator)
        try:
            with blaming_options():
                defaults = operator.configure(snes.getKSP(), typical_dt)
                if options.getString("snes_type", "newtonls") == "newtonls":
                    defaults["snes_linesearch_type"] = "basic"
                with default_options(FOM, defaults):
                    snes.setFromOptions()
        except InputError:
            self.close()
            raise
        self.linear.note_choices()
        # Other methods, and differencing, evaluate R at points that are not Newton iterates.
        self._is_newton = snes.getType() == "newtonls" and not any(
            map(options.hasName, (*DIFFERENCING, "snes_convergence_test", "npc_snes_type"))
        )
        if self._is_newton:
            snes.setConvergenceTest(self._converged)
        elif not options.hasName("snes_rtol"):
            snes.setTolerances(rtol=1e-8)

    def close(self) -> None:
        self.linear.close()
        self.snes.destroy()
        self.rows.destroy()
        self.operator.close()

    def solve(self, previous: Vec, state: Vec, time: float, dt: float) -> None:
        """Newton's method from the guess in `state`, until its update is negligible."""
        is_ordinary = self._begin(previous, state, time, dt)
        self.linear.prepare(NEWTON_TOLERANCE, keep=self._keep)
        with blaming_options():
            if not (is_ordinary and self._newton(state) and self._is_trusted(state)):
                self._rescue(state, ATTEMPTS)

    def stage(self, previous: Vec, state: Vec, time: float, dt: float) -> None:
        """The same for a caller that can take a shorter step. A linear equation needs no check."""
        if not (self._system.is_linear and self.operator.is_factored):
            return self.solve(previous, state, time, dt)
        self._begin(previous, state, time, dt)
        self.equations.evaluate(state, self.rows, linearise=True)
        raise_first(self._system.comm, self.equations.error)
        with blaming_options():
            failure = self._direction(self.rows, update := state.duplicate())
        state.axpy(-1, update)
        update.destroy()
        if failure:
            raise SolveError(failure)

    def iterate_once(
        self, previous: Vec, state: Vec, time: float, dt: float, update: Vec, strict: bool = False
    ) -> None:
        """One Newton iteration from the guess in `state`, loosely; in doubt, a whole solve.

        Unless it is `strict`, the iteration stands if that solve fails.
        """
        self._begin(previous, state, time, dt)
        self.equations.evaluate(state, self.rows, linearise=True)
        with blaming_options():
            if self._direction(self.rows, update, loose=True):
                self._rescue(state, QUERY_ATTEMPTS)
                return
            state.axpy(-1, update)
            self._system.bounds.clip(state.array)
            is_near = not update.norm() > FAR * state.norm()
            if not (is_near and self._is_trusted(state, is_evaluated=False)):
                with suppress(*() if strict else (SolveError, ProblemError)):
                    self._rescue(update, QUERY_ATTEMPTS)
                    update.copy(state)

    def explicit_step(self, state: Vec, time: float, dt: float, out: Vec) -> None:
        """out = state + dt f(state, time)"""
        equations = self.equations
        equations.previous, equations.time, equations.dt = state, time, dt
        self.operator.weights[:] = 1
        equations.evaluate(state, out, linearise=False)
        raise_first(self._system.comm, equations.error)
        out.aypx(-1, state)

    def _begin(self, previous: Vec, guess: Vec, time: float, dt: float) -> bool:
        """Whether the state's size is one that PETSc's own Newton's method can work at."""
        self.solves += 1
        equations = self.equations
        equations.previous, equations.time, equations.dt = previous, time, dt
        self._system.bounds.clip(guess.array)
        sizes = equations.norms(previous)
        self.has_moved = True
        if len(sizes) > 1:
            self.weigh(sizes.copy(), guess)
        return ORDINARY[0] < sizes.max() < ORDINARY[1]

    def weigh(self, sizes: np.ndarray, state: Vec) -> None:
        """So that a solver treats the fields alike. One that is still tiny may be about to grow."""
        if sizes.min() < TINY * sizes.max():
            self.equations.evaluate(state, self.rows, linearise=False)
            self.operator.unweigh(self.rows.array)
            sizes = np.fmax(sizes, np.nan_to_num(self.equations.norms(self.rows), posinf=0))
        sizes[~(sizes > 0)] = np.nanmax(sizes, initial=0) or 1.0
        if self.operator.balance(sizes, self.equations.dt, 2.0 * self._keep):
            self.linear.forget()

    def _newton(self, state: Vec) -> bool:
        self._settling = Settling(self.snes.getTolerances()[2])
        self._evaluations, self._settled, self._is_balanced = 0, False, True
        self.snes.solve(None, state)
        self.linear_solves += self.snes.getIterationNumber()
        is_converged = self.snes.getConvergedReason() > 0
        return is_converged and self._is_balanced and not self._settling.has_wandered

    def _is_trusted(self, state: Vec, is_evaluated: bool = True) -> bool:
        equations, bounds = self.equations, self._system.bounds
        if bounds:
            groups = self._system.layout.groups
            slack = groups.table(1e-8 * equations.norms(state) / groups.sizes**0.5)
            if self._system.comm.allreduce(bool(bounds.breach(state.array_r, slack))):
                return False
            bounds.clip(state.array)
        start, is_evaluated = equations.previous, is_evaluated and self._is_newton
        return not equations.doubts(state, start, start, is_evaluated)

    def _rescue(self, state: Vec, attempts: int) -> None:
        self.rescues += 1
        _, _, tolerance, most = self.snes.getTolerances()
        most = most if self._user.hasName("snes_max_it") else RESCUE_ITERATIONS
        try:
            Rescue(self.equations, self._direction, tolerance or 1e-8, most).solve(state, attempts)
        except SolveError as error:
            raise SolveError(f"{error}{self._system.advice}") from None
        finally:
            self.linear.forget()

    def _direction(self, rows: Vec, update: Vec, loose: bool = False) -> str | None:
        self.operator.assemble()
        self.linear_solves += 1
        return self.linear.solve(rows, update, QUERY_TOLERANCE if loose else NEWTON_TOLERANCE)

    def _function(self, snes: Any, state: Vec, rows: Vec) -> None:
        # R and its Jacobian share most of their work: do both, unless this is the last iterate.
        if self._is_newton and self._evaluations:
            del self._settling.updates[snes.getIterationNumber() :]  # a line search calls again
            self._sizes = self.equations.norms(state)
            changes = self.equations.norms(snes.getSolutionUpdate())
            self._settled = self._settling.is_reached(changes, self._sizes)
        self._evaluations += 1
        self._linearised = self._is_newton and not self._settled
        self.equations.evaluate(state, rows, self._linearised)

    def _linearise(self, snes: Any, state: Vec, matrix: Any, preconditioner: Any) -> None:
        if not self._linearised:
            scratch = self.rows.duplicate()
            self.equations.evaluate(state, scratch, linearise=True)
            scratch.destroy()
        self.operator.assemble()
        if matrix != self.operator.matrix:
            matrix.assemble()
        self.linear.before_iteration(self.equations.dt)

    def _converged(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        relative, absolute, _, most = snes.getTolerances()
        if iteration == 0:
            self._first_norm = norms[2]
        if not np.isfinite(norms[2]):
            return reasons.DIVERGED_LINE_SEARCH
        if norms[2] <= absolute:
            return reasons.CONVERGED_FNORM_ABS
        if iteration and norms[2] <= relative * self._first_norm:
            return reasons.CONVERGED_FNORM_RELATIVE
        if self._settled:
            is_users = self._user.hasName("snes_stol")
            self._is_balanced = is_users or self.equations.is_balanced(norms[2], self._sizes)
            return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.DIVERGED_MAX_IT if iteration >= most else reasons.ITERATING


def needs_matrix(options: Any) -> bool:
    """Whether the user's solver needs entries, or the transpose, as a trust region does."""
    has_region = options.getString("snes_type", "").startswith("newtontr")
    return has_region or any(map(options.hasName, NEED_A_MATRIX))


@contextmanager
def blaming_options() -> Iterator[None]:
    """PETSc raises for a solver that cannot be set up, and no shorter step would mend that."""
    try:
        yield
    except PETSc.Error as error:
        given = PETSc.Options(FOM).getAll().items()
        named = " ".join(f"-{FOM}{name} {value or ''}".strip() for name, value in given)
        if not named:
            raise SolveError(f"PETSc failed: {error_text(error)}") from error
        raise InputError(f"PETSc cannot run with {named}: {error_text(error)}") from error


@contextmanager
def failing_as(what: str, has_dt: bool = True) -> Iterator[None]:
    """Say which full-order step it was that failed, and what may help."""
    try:
        yield
    except SolveError as error:
        raise SolveError(f"{what}: {error}" + "; try a smaller --dt" * has_dt) from error
