"""The steps of a long hand-over: BDF on whole states, solved by the user's SNES. Collective."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spin_hpc.errors import SolveError
from spin_hpc.rom.bdf import Bdf
from spin_hpc.rom.defects import LONGEST
from spin_hpc.rom.lspg import norm
from spin_hpc.rom.stepper import MOST_FORCED, Stepper
from spin_hpc.ts.equation import Equation

HOLD = 0.9  # of a good step; the next is no shorter, unless it should be shorter than this


@dataclass
class WholeStepper(Stepper):
    """Its states are this rank's values, which `weights` bring to the fields' scales."""

    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    comm: Any = None

    def norm(self, change: np.ndarray) -> float:
        mine = norm(change * self.weights)
        return mine if self.comm.size == 1 else math.hypot(*self.comm.allgather(mine))


class Bare:
    """It takes over the scheme's history, and spends from the scheme's budget."""

    def __init__(self, scheme: Bdf, equation: Equation) -> None:
        self._scheme, self._equation = scheme, equation
        space, old, budget = scheme.space, scheme.now.stepper, scheme.now.budget
        size = space.system.initial.getLocalSize()
        states, weights = np.empty((len(old.times), size)), np.ones(size)
        for coordinates, values in zip(old.states, states):
            space.state(space.mix @ coordinates, values)
        space.ansatz.to_scaled(weights)
        kept = {"states": states, "errors": states[:, :0]}
        self.stepper = WholeStepper(**vars(old) | kept, weights=weights, comm=space.system.comm)
        budget.outside, old.errors = budget.current, 0 * old.errors
        self.count = scheme.nodes[-1][1]  # the nodes of the last step's polynomial

    def step(self) -> None:
        scheme, stepper = self._scheme, self.stepper
        clock, budget = scheme.clock, scheme.now.budget
        while True:
            trial = stepper.propose(clock, min(LONGEST[0] * clock.end, scheme.longest))
            state = trial.guess.copy()
            if failure := self._equation.newton(trial.when, state, trial.base, trial.h):
                if stepper.shorten(trial, clock):
                    continue
                raise SolveError(failure)
            size = max(stepper.norm(state), scheme.least, 1e-300)
            made = stepper.norm(stepper.error(trial, state)) / size
            allowed = budget.for_step(trial.length, clock.end, is_full=True) * size
            if stepper.judge(trial, state, allowed, clock):
                break
        if stepper.forced > MOST_FORCED:
            raise SolveError("the step size has vanished")
        if stepper.length > HOLD * trial.length:  # equal steps can share a Jacobian
            stepper.length = max(stepper.length, trial.length)
        stepper.accept(trial, state, state[:0])
        budget.forget()
        budget.note_step(trial.length, made, clock.end - trial.time, clock.end)
        budget.outside += made
        budget.current, self.count = min(budget.outside, 1.0), len(trial.weights) + 1
