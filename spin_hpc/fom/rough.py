"""The defect of a state, and a solve for it of which only the direction counts."""

from typing import Any

from spin_hpc.fom.linear import QUERY_TOLERANCE, ROUGH_TOLERANCE
from spin_hpc.fom.solver import Solver, blaming_options
from spin_hpc.runtime.petsc import Vec

AGE, DRIFT = 3, 2.0  # the solves and the change of step that a matrix serves, if it is cheap
SHORTER, MOST_DRIFT = 0.6, 2.5  # of the step that is asked for


class RoughSolver:
    """If it `is_large`, a Jacobian and its preconditioner serve several solves, at their own step.

    The state of that Jacobian is kept, so that a restart can build it again. All is collective.
    """

    def __init__(self, solver: Solver, is_large: bool) -> None:
        self._solver, self._is_large, self._system = solver, is_large, solver.equations.system
        self.state = self._system.initial.duplicate() if is_large else None
        self._time, self._h, self._age, self._is_assembled = 0.0, 0.0, 0, False

    def close(self) -> None:
        if self.state:
            self.state.destroy()

    def step_for(self, h: float) -> float:
        """The step to solve with, in place of this one."""
        setup = self._solver.operator.costs.setup
        most = min(DRIFT + setup / 4, MOST_DRIFT)
        least = SHORTER if setup > 1 else 1 / most
        return self._h if least * h < self._h < most * h and not self._is_worn() else h

    def residual(
        self, previous: Vec, state: Vec, time: float, h: float, out: Vec, solve: bool
    ) -> None:
        """out = R, or NaN where the user's function fails. With `solve`, that may follow."""
        solver = self._solver
        equations, rows = solver.equations, solver.rows if solve else out
        equations.previous, equations.time, equations.dt = previous, time, h
        is_new = solve and (h != self._h or self._is_worn())
        if is_new:
            if self._system.layout.groups.count > 1:
                solver.weigh(equations.norms(state), state)
            if self.state:
                state.copy(self.state)
            self._time, self._h, self._age = time, h if self._is_large else 0.0, 0
            self._is_assembled = solver.has_moved = False
        solver.operator.is_defect = True
        equations.evaluate(state, rows, linearise=is_new)
        solver.operator.is_defect = False
        if solve:
            rows.copy(out)
        solver.operator.unweigh(out.array)

    def solve(self, update: Vec, work: Vec) -> bool:
        """Newton's update for that residual. Whether there is one."""
        solver = self._solver
        solver.solves, solver.linear_solves = solver.solves + 1, solver.linear_solves + 1
        if not self._is_assembled:
            solver.operator.assemble()
        self._age, self._is_assembled = self._age + 1, True
        is_rough = self._is_large and self._system.layout.groups.count == 1
        with blaming_options():
            if is_rough and solver.linear.cycle(solver.rows, update, work):
                return True
            tolerance = ROUGH_TOLERANCE if is_rough else QUERY_TOLERANCE
            if failure := solver.linear.solve(solver.rows, update, tolerance):
                self.forget()
        return not failure

    def forget(self) -> None:
        self._h = 0.0

    def save(self) -> dict[str, Any]:
        return {"time": self._time, "h": self._h * (not self._solver.has_moved), "age": self._age}

    def load(self, saved: dict[str, Any]) -> None:
        """Once `state` is filled in."""
        if self.state and saved["h"]:
            work = self.state.copy()
            self.residual(work, work, saved["time"], saved["h"], work, solve=True)
            work.destroy()
            self._age = saved["age"]

    def _is_worn(self) -> bool:
        is_old = self._age >= AGE + self._solver.operator.costs.setup and not self._system.is_linear
        return is_old or self._solver.has_moved
