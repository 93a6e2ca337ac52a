"""The slow, sure way to a step's root: from the old state, damped, and through shorter steps."""

from collections.abc import Callable

import numpy as np

from spin_hpc.errors import ProblemError, SolveError, SpinError
from spin_hpc.fom.continuation import follow
from spin_hpc.fom.damped import Damping
from spin_hpc.fom.step import Settling, StepEquations
from spin_hpc.runtime.parallel import field_ranges, together
from spin_hpc.runtime.petsc import MPI, Vec

MOST_ITERATIONS = 50  # in all, as a multiple of those of one attempt
LINEAR_FAILURES = 10
HALVINGS = 6  # of an update that leads to an exception or NaN
STEEP = 12  # iterations that may go on after the updates have settled, while the residual has not


class Rescue:
    """One step of `equations`. `direction(rows, update)` solves with their last linearisation.

    A user's exception or NaN only shortens a trial. It is raised if no trial gets past it.
    All methods are collective.
    """

    def __init__(
        self,
        equations: StepEquations,
        direction: Callable[[Vec, Vec], str | None],
        tolerance: float,
        iterations: int,
    ) -> None:
        self._equations, self._direction = equations, direction
        self._tolerance, self._iterations = tolerance, iterations
        self._comm, self._bounds = equations.system.comm, equations.system.bounds
        self._origin, self._dt = equations.previous, equations.dt
        self._left, self._failures = MOST_ITERATIONS * iterations, 0
        self._cause: SpinError = SolveError("Newton's method did not converge")

    def solve(self, state: Vec, attempts: int) -> None:
        equations, origin = self._equations, self._origin
        self._state = state
        work = self._reached, self._base, self._rows, self._update = [
            origin.copy() for _ in range(4)
        ]
        try:
            with np.errstate(all="ignore"):
                if not self._is_sound(origin):
                    raise self._cause
                low, high = field_ranges(self._comm, self._table(origin))
                self._barriers = [(int(f), 0.0) for f in np.flatnonzero(low >= -1e-3 * high)]
                equations.previous = self._base
                if not follow(self._attempt, attempts):
                    raise self._cause
        finally:
            equations.previous, equations.dt = origin, self._dt
            for vector in work:
                vector.destroy()

    def _attempt(self, fraction: float) -> bool:
        equations = self._equations
        self._reached.copy(self._base)
        self._base.axpby(fraction, 1 - fraction, self._origin)
        equations.dt = fraction * self._dt
        for _ in range(2):
            self._reached.copy(self._state)
            if not self._newton():
                return False
            doubts = equations.doubts(self._state, self._reached, self._origin, True)
            if not doubts:
                self._state.copy(self._reached)
                return True
            self._cause = SolveError("the step has no root that is continuous with the old state")
            levels = {field: level for field, level in doubts if not np.isnan(level)}
            if not levels:
                break
            self._barriers = [b for b in self._barriers if not b[1] or b[0] not in levels]
            self._barriers += levels.items()
        return False

    def _newton(self) -> bool:
        equations, state = self._equations, self._state
        damping = Damping(self._table(state), self._barriers, self._bounds)
        settling, steep = Settling(self._tolerance), 0
        if self._left <= 0:
            raise self._cause
        if not self._is_sound(state):
            return False
        for _ in range(max(1, self._iterations)):
            self._left -= 1
            if failure := self._direction(self._rows, self._update):
                self._cause, self._failures = SolveError(failure), self._failures + 1
                if self._failures == LINEAR_FAILURES:
                    raise self._cause
                return False
            here, update = self._table(state).copy(), self._table(self._update)
            sizes = equations.norms(state)
            is_last = settling.is_reached(equations.norms(self._update), sizes)
            if not self._move(here, damping.trial(here, update, is_last)):
                return False
            steep += is_last
            if is_last and (
                steep > STEEP or equations.is_balanced(equations.norms(self._rows).sum(), sizes)
            ):
                return True
        breach = self._bounds.breach(here - update, 1e-8 * abs(here).max(axis=0))
        breach = self._comm.allreduce(breach, op=lambda a, b: a or b)
        self._cause = SolveError(breach or "Newton's method did not converge (DIVERGED_MAX_IT)")
        return False

    def _move(self, here: np.ndarray, trial: np.ndarray) -> bool:
        """Go to the trial point, or as far towards it as the equation is defined."""
        for halving in range(HALVINGS):
            values = here + 0.5**halving * (trial - here) if halving else trial
            self._state.array[:] = values.ravel()
            if self._is_sound(self._state):
                return True
        return False

    def _is_sound(self, state: Vec) -> bool:
        """Linearise there. If that fails, keep the cause."""
        equations = self._equations
        equations.evaluate(state, self._rows, linearise=True)
        if self._comm.allreduce(bool(np.isfinite(self._rows.array_r).all()), op=MPI.LAND):
            return True
        try:
            with together(self._comm):
                if equations.error:
                    raise equations.error
                if cause := equations.operator.blame(equations.time):
                    raise SolveError(cause)
        except (ProblemError, SolveError) as error:
            self._cause = error
        return False

    def _table(self, vector: Vec) -> np.ndarray:
        return vector.array_r.reshape(-1, self._equations.system.layout.fields)
