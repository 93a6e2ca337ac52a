"""What a skilled user writes for a linear or a quadratic model: steps on one factorisation."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.fom.pencil import Pencil, Shifted, square_matrix, summed
from spin_hpc.rom.quadratic.solver import Solver
from spin_hpc.system import System

GAMMA = 2 - 2**0.5
BDF2 = 2 / (GAMMA * (2 - GAMMA))  # the weight of the first stage's middle in the second
SCHEMES = ("Crank-Nicolson", "TR-BDF2")  # the first is cheaper; the second damps a sudden load


class Loop:
    """It takes so many `parts` from one output to the next, with SPIN's own solver. Collective."""

    def __init__(self, system: System, scheme: str, parts: int) -> None:
        if not (linear := system.linear()):
            raise InputError(f"this study needs linear matrices, unlike {system.name}")
        self.linear, self._parts, self._h = linear, parts, system.clock.dt / parts
        self._is_damped, self.time = scheme == SCHEMES[1], 0.0
        self._shift = 2 / (self._h * (GAMMA if self._is_damped else 1))
        with ExitStack() as owned:
            pencil = owned.enter_context(closing(Pencil(system, linear)))
            self._ksp = owned.enter_context(
                closing(Shifted(pencil, linear.weights, self._shift, 1e-8))
            ).ksp
            self._mass = square_matrix(
                self._shift * pencil.rows("mass", linear.weights), pencil.petsc_comm
            )
            self._loads = summed(
                pencil.loads, "loads", linear.weights, (p.matrix for p in pencil.loads)
            )
            self.state, self._side, self._stage = (system.initial.copy() for _ in range(3))
            for one in (self._mass, self.state, self._side, self._stage):
                owned.callback(one.destroy)
            self._owned = owned.pop_all()

    def close(self) -> None:
        self._owned.close()

    def step(self, inputs: Callable[[np.ndarray], np.ndarray]) -> None:
        """To the next output."""
        starts, state, stage = self.time + self._h * np.arange(self._parts), self.state, self._stage
        shares = [GAMMA / 2, 1 - 1e-9] if self._is_damped else [0.5]
        for row in inputs((starts[:, None] + self._h * np.array(shares)).ravel()).reshape(
            self._parts, len(shares), -1
        ):
            self._solve(state, row[0], stage)  # the middle of a trapezoidal step
            if self._is_damped:
                stage.axpby(1 - BDF2, BDF2, state)
                self._solve(stage, row[1], state)
            else:
                state.axpby(2, -1, stage)
        self.time += self._h * self._parts

    def _solve(self, known: Any, inputs: np.ndarray, target: Any) -> None:
        self._mass.mult(known, self._side)
        self._side.array[:] += self._loads @ inputs
        self._ksp.solve(self._side, target)


class Extrapolated:
    """BDF3 with the terms extrapolated, for a state that starts at rest. Collective.

    It takes so many `parts` from one output to the next, with SPIN's own solver and products.
    """

    def __init__(self, system: System, parts: int) -> None:
        if not (equation := system.quadratic()) or abs(system.initial.array_r).max() > 1e-3:
            raise InputError(f"this study needs a quadratic model at rest, unlike {system.name}")
        self._equation, self._parts, self._h = equation, parts, system.clock.dt / parts
        self._clock, self._steps, self.state = system.clock, 0, 0 * system.initial.array_r
        self._states = np.zeros((3, equation.mass.shape[1]))  # in turn
        self._terms = np.zeros((3, len(self.state)))
        diagonal, sums = equation.linear.diagonal(), abs(equation.linear).sum(axis=1).A1
        is_held = (equation.shares == 0) & (sums < -1.01 * diagonal)
        self._held = np.divide(-1, diagonal, where=is_held, out=0 * diagonal)
        self._solver = Solver(system)
        self._solver.renew(11 / 6 / self._h, self.state, 0.0)

    def close(self) -> None:
        self._solver.close()

    def step(self) -> None:
        """To the next output."""
        equation, h = self._equation, self._h
        for _ in range(self._parts):
            self._steps += 1
            ages = (self._steps - 1 - np.arange(3)) % 3
            loads = equation.loads @ equation.inputs(np.array([self._steps * h]))[0]
            past = (np.array([3, -1.5, 1 / 3]) / h)[ages] @ self._states
            past -= equation.extended(11 / 6 / h * (self._held * loads)[None])[0]
            side = equation.mass @ past + loads + np.array([3, -3, 1])[ages] @ self._terms
            self.state = self._solver.solve(side[None])[0]
            self._states[self._steps % 3] = values = equation.extended(self.state[None])[0]
            self._terms[self._steps % 3] = equation.terms(values[:, None])[:, 0]
