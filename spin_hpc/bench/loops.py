"""What a skilled user writes for a linear model: steps of second order on one factorisation."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.fom.pencil import Pencil, Shifted, square_matrix, summed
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
