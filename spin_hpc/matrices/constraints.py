"""A singular mass matrix: its index, and states that meet its constraints. All is collective.

Both come from backward-Euler steps that last only an instant h. Such a step changes nothing but
what must jump, and its response to a defect goes as h to the power of 1 - index. So it does not
matter how the constraints are written (Brenan, Campbell and Petzold, Numerical Solution of
Initial-Value Problems in Differential-Algebraic Equations, 1996).
"""

from collections.abc import Callable
from contextlib import closing
from functools import cache, partial
from typing import Any

import numpy as np

from spin_hpc.clock import Clock
from spin_hpc.errors import InputError, SolveError
from spin_hpc.matrices.assembly import scaled
from spin_hpc.matrices.equation import Equation
from spin_hpc.matrices.operator import Assembled, Halo
from spin_hpc.matrices.solvers import Traits, choose_direct_solver, split_in_two
from spin_hpc.matrices.weights import Weighed
from spin_hpc.runtime.groups import Groups
from spin_hpc.runtime.layout import uniform_hash
from spin_hpc.runtime.parallel import together
from spin_hpc.runtime.petsc import PETSc, default_options

PREFIX = "spin_constraints_"
KRYLOV = {"ksp_type": "bcgs", "pc_type": "none", "ksp_max_it": 100, "ksp_rtol": 1e-12}
MOST_ITERATIONS, SETTLED = 50, 1e-9
# An instant is at most this share of the fastest time scale, of the run, and of its first output.
INSTANT = 1e-6, 1e-10, 1e-4


class Constraints:
    """It is false if the mass is regular, but for prescribed values.

    `multipliers` marks this rank's unknowns of index 2, if there are any on any rank.
    """

    def __init__(
        self,
        equation: Equation,
        halo: Halo,
        groups: Groups,
        weighed: Weighed,
        clock: Clock,
        traits: Callable[[], Traits],
    ) -> None:
        self._traits = cache(traits)
        self._equation, self._halo, self._groups = equation, halo, groups
        self._levels = partial(weighed.levels, groups.sizes)
        self._is_algebraic = weighed.is_algebraic
        self._h = min(
            np.multiply(INSTANT, [1 / (weighed.stiffness or 1e-300), clock.end, clock.time(1)])
        )
        self._is_tested = weighed.is_algebraic & ~np.isin(equation.own, equation.held)
        self._draws = 0.5 + uniform_hash(equation.reads[: halo.size])
        self._any = halo.comm.allreduce(bool(self._is_tested.any()), op=max)
        self.are_hidden = not self._any and self._is_singular(weighed.is_algebraic)
        if self.are_hidden:
            self._any, self._is_tested = True, ~weighed.is_algebraic
        self.multipliers: np.ndarray | None = None

    @property
    def _mass(self) -> Any:
        return scaled(self._equation.rows.mass, ~self._is_algebraic)

    def __bool__(self) -> bool:
        return self._any

    def check_index(self, values: np.ndarray, names: list[str]) -> None:
        """At this state. `names` are those of the groups."""
        slopes, defect = self._linearised(values, 0.0)[1], self._is_tested * self._draws
        responses: list[Any] = []
        for h in (self._h, self._h / 10):
            with closing(self._step(slopes, h)) as step:
                responses.append(step.solve(h * defect * self._equation.rows.shares))
            if responses[-1] is None:
                raise InputError(
                    "the mass matrix is singular, and the equations do not determine all unknowns: "
                    "if a pressure or a potential has a free constant, prescribe it at one point"
                )
        first, second = map(self._groups.norms, responses)
        for group in np.flatnonzero(second > 30 * first)[:1]:
            raise InputError(
                f"the constraints have index 3 or more, as {names[group]} shows, and only 1 and 2 "
                "can be solved: constrain the velocities in place of the positions"
            )
        if (is_steep := second > 3 * first).any():
            is_steep = is_steep[self._equation.labels[: self._halo.size]]
            self.multipliers = is_steep & (self._mass.diagonal() == 0)

    def settle(self, values: np.ndarray, time: float) -> bool:
        """Make this rank's values those that follow them at once. Whether any group has jumped.

        The first step takes the jump, and two more show what belongs to the passing of time.
        """
        states, step = [values], None
        try:
            for number in (1, 2, 3):
                state, step = self._solved(states[-1], time + number * self._h, step)
                states.append(state)
        finally:
            if step:
                step.close()
        found = 3 * states[2] - 2 * states[3]
        jumps, moves = (self._groups.norms(found - one) for one in (values, states[3]))
        has_jumped = jumps > np.maximum(SETTLED * self._levels(self._groups.norms(found)), moves)
        np.copyto(values, found, where=np.ravel(self._groups.table(has_jumped)))
        return bool(has_jumped.any())

    def _solved(self, before: np.ndarray, time: float, step: Any) -> tuple[np.ndarray, Any]:
        """Newton's method for one step. A linear equation keeps its `step`'s factors."""
        state, norms, last = before.copy(), self._groups.norms, np.inf
        for _ in range(MOST_ITERATIONS):
            rates, slopes = self._linearised(state, time)
            if step and self._equation.functions:
                step.close()
                step = None
            step = step or self._step(slopes, self._h)
            moved = self._equation.imposed(self._halo.extended(state), time)
            update = step.solve(
                self._h * rates - self._mass @ (moved - self._halo.extended(before))
            )
            if update is None:
                break
            state += update
            size = (norms(update) / np.maximum(self._levels(norms(state)), 1e-300)).max()
            if size <= SETTLED or last / 2 < size < 1e-4 or not self._equation.functions:
                return state, step
            last = size
        step.close()
        raise SolveError(
            f"the state at t = {self._equation.inputs.when(time):.6g} does not meet the "
            "constraints of the singular mass matrix, and Newton's method finds none that does"
        )

    def _linearised(self, values: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        equation, whole = self._equation, self._halo.extended(values)
        with together(self._halo.comm), np.errstate(all="ignore"):
            rates = equation.rates(whole, time, slopes := np.zeros(equation.rows.pattern.nnz))
        return rates, slopes + equation.aligned(equation.rows.linear)

    def _step(self, slopes: np.ndarray, h: float) -> "Solves":
        mass = self._equation.aligned(self._mass)
        mass[self._equation.into_held] = 0
        traits = self._traits()
        is_large = traits.is_saddle and not traits.factors_fit
        matrix = self._equation.matrix(mass - h * slopes)
        return Solves(matrix, self._halo, self._groups, traits if is_large else None)

    def _is_singular(self, is_held: np.ndarray) -> bool:
        """Whether the mass is, without its rows of prescribed values."""
        equation, mass = self._equation, self._mass
        sums, diagonal = abs(mass) @ np.ones(mass.shape[1]), abs(mass.diagonal())
        if self._halo.comm.allreduce(bool((sums < 1.99 * diagonal)[~is_held].all()), op=min):
            return False
        entries = equation.aligned(mass + scaled(equation.rows.linear, is_held))
        with closing(Solves(equation.matrix(entries), self._halo, self._groups)) as solves:
            return solves.solve((self._draws - 1) * sums) is None


class Solves:
    """With one matrix in the rows' pattern: by Krylov's method alone if that does, else by LU.

    A `large` saddle point has a Schur complement's preconditioner.
    """

    def __init__(
        self, matrix: Any, halo: Halo, groups: Groups, large: Traits | None = None
    ) -> None:
        self._large = large
        self._halo, self._groups = halo, groups
        self._sizes = abs(matrix).max(axis=1).toarray().ravel()
        self._is_sound = halo.comm.allreduce(
            bool(((self._sizes > 0) & (self._sizes < np.inf)).all()), op=min
        )
        self._assembled = Assembled(matrix, halo)
        self._assembled.fill(
            matrix.data / np.repeat(self._sizes, np.diff(matrix.indptr)).clip(1e-300)
        )
        self._solution, self._side = self._assembled.matrix.createVecs()
        self._matrix, self._ksp = matrix, None
        self._ways = [KRYLOV, {}]  # options; those of the direct solver come with it

    def close(self) -> None:
        for owned in filter(None, (self._ksp, self._solution, self._side, self._assembled.matrix)):
            owned.destroy()

    def solve(self, side: np.ndarray) -> np.ndarray | None:
        """None if the matrix is singular."""
        while self._ways and self._is_sound:
            self._side.array[:] = side / self._sizes
            unit = self._side.norm(PETSc.NormType.INFINITY) or 1.0
            self._side.scale(1 / unit)
            self._ksp = ksp = self._ksp or self._new_solver()
            with default_options(PREFIX, self._ways[0]):
                ksp.solve(self._side, self._solution)
            found = unit * self._solution.array_r
            if ksp.getConvergedReason() > 0 and self._meets(found, side):
                return found
            self._ksp, self._ways = ksp.destroy() and None, self._ways[1:]
        return None

    def _new_solver(self) -> Any:
        ksp = PETSc.KSP().create(self._halo.petsc_comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self._assembled.matrix)
        if self._large and len(self._ways) > 1:
            self._ways[0] = split_in_two(ksp, self._large) | {"ksp_rtol": 1e-12, "ksp_max_it": 300}
        elif len(self._ways) == 1:
            self._ways[0] = choose_direct_solver(ksp, self._matrix.diagonal() / self._sizes)
        with default_options(PREFIX, self._ways[0]):
            ksp.setFromOptions()
        return ksp

    def _meets(self, found: np.ndarray, side: np.ndarray) -> bool:
        """Each group's rows are met to round-off, and not by terms that dwarf the right side."""
        whole = self._halo.extended(found)
        parts = self._matrix @ whole - side, abs(self._matrix) @ abs(whole), side
        with np.errstate(all="ignore"):
            residuals, terms, sides = (self._groups.norms(one / self._sizes) for one in parts)
        is_direct = len(self._ways) == 1
        is_met = is_direct or (residuals <= 1e-9 * terms).all()
        return bool(is_met and (residuals <= 1e-3 * sides)[sides.argmax()])
