"""The full model of a vibration: an L-stable Runge-Kutta method, each stage a backward-Euler solve.

BDF above order 2 amplifies undamped modes that its steps do not follow. This is SDIRK4 with its
embedded pair (Hairer and Wanner, Solving Ordinary Differential Equations II, table IV.6.5).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from spin_hpc.errors import ProblemError, SolveError
from spin_hpc.fom.adaptive import AdaptiveModel
from spin_hpc.fom.linear import QUERY_TOLERANCE
from spin_hpc.fom.settings import Integration
from spin_hpc.fom.solver import Solver
from spin_hpc.system import System

GAMMA = 1 / 4
STAGES = [[], [1 / 2], [17 / 50, -1 / 25], [371 / 1360, -137 / 2720, 15 / 544]]
STAGES += [[25 / 24, -49 / 48, 125 / 16, -85 / 12]]
EMBEDDED = np.array([*STAGES[-1], GAMMA]) - [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0]
EARLIEST = np.array(
    [2.0, 0, 0, -1, 0]
)  # the rate at the start, from a quarter and half of the step
KEEP = 2.0  # a step that could grow by less keeps its length, and so its factors
OVERSTATED = 4.0  # the estimate, which is of third order, over what a step adds to a run's error


class SdirkModel(AdaptiveModel):
    order = 4
    time = length = 0.0

    def __init__(self, system: System, settings: Integration) -> None:
        super().__init__(system)
        self._solver, self._rtol = Solver(system, system.clock.end / 400, True), settings.rtol
        self._vectors = self._base, self._stage = system.initial.copy(), system.initial.copy()
        self._u = self._old = self._output = system.initial.array_r.copy()
        self._rate = self._old_rate = 0 * self._u
        self._began, self._peak = 0.0, system.layout.groups.norms(self._u)
        self.length = min(self._longest, system.clock.sight) * min(1e-3, math.sqrt(self._rtol) / 10)
        self._error: Exception | None = None

    def close(self) -> None:
        self._solver.close()
        for vector in self._vectors:
            vector.destroy()

    def state(self, scratch: Any) -> np.ndarray:
        return self._output

    def _put_out(self, time: float) -> None:
        """Hermite's cubic through the last step."""
        h = self.time - self._began
        at = min((time - self._began) / h, 1) if h else 1.0
        self._output = self._old + at * at * (3 - 2 * at) * (self._u - self._old)
        self._output += h * at * (1 - at) * ((1 - at) * self._old_rate - at * self._rate)
        self.system.bounds.clip(self._output)

    def _resume(self, read: Callable[[np.ndarray], None], length: float) -> None:
        read(values := np.empty(len(self._u)))
        self._u = self._old = self._output = values
        self.time = self._began = self.reached
        self.length, self._peak, self._steps = length, self.system.layout.groups.norms(values), 0

    def _advance(self, is_restart: bool) -> None:
        if is_restart:
            self._u = self._u.copy()
            self._settle(self._u)
        is_first, shortest = is_restart or not self._steps, self.system.clock.shortest(self.time)
        while True:
            h = max(min(self.length, self._longest), shortest)
            end = self._stop if self.time + 1.05 * h >= self._stop else self.time + h
            h = h if end < self._stop else end - self.time
            changes, self.error = self._try(h, 0 * self._rate if is_first else self._rate)
            factor = min(max(0.8 / max(self.error, 1e-9) ** (1 / 4), 0.1), 5)
            if self.error > 1 or (end < self._stop and factor >= KEEP):
                self.length = h * (factor if factor > 1 else min(factor, 0.7))
            if self.error <= 1:
                break
            self.rejections += 1
            if h < 2 * shortest:
                raise self._failure("the step size has vanished")
        self._old, self._u = self._u, self._stage.array_r.copy()
        self._old_rate = (EARLIEST @ changes) / h if is_first else self._rate
        self._rate, self._began, self.time = changes[-1] / h, self.time, end
        self._peak, self.solves = np.fmax(self._peak, self._norms), self.solves + 1

    def _try(self, h: float, rate: np.ndarray) -> tuple[np.ndarray, float]:
        """h du/dt at each stage, and the error in tolerances. The last stage is the new state."""
        solver, base, stage, before = (
            self._solver,
            self._base,
            self._stage,
            self._solver.linear_solves,
        )
        changes, self._error = np.empty((len(STAGES), len(self._u))), None
        try:
            for at, row in enumerate(STAGES):
                base.array[:] = self._u + np.array(row) @ changes[:at]
                stage.array[:] = base.array_r + GAMMA * (changes[at - 1] if at else h * rate)
                solver.stage(
                    base, stage, self._within(self.time + (sum(row) + GAMMA) * h), GAMMA * h
                )
                changes[at] = (stage.array_r - base.array_r) / GAMMA
        except (SolveError, ProblemError) as failure:
            self._error = failure
            return changes, math.inf
        # A solve takes the stiff modes out of the estimate, as the method does out of the state.
        base.array[:] = EMBEDDED @ changes
        solver.rows.zeroEntries()
        solver.operator.add_mass(base, solver.rows)
        solver.linear.solve(solver.rows, base, QUERY_TOLERANCE)
        self.linear_solves += solver.linear_solves - before + 1
        groups, multipliers = self.system.layout.groups, self.system.multipliers
        errors = groups.norms(base.array_r if multipliers is None else base.array_r * ~multipliers)
        self._norms, allowed = groups.norms(stage.array_r), self._allowed
        if allowed is not None:
            allowed = OVERSTATED * allowed
        else:  # what starts from nothing is taken to grow with the time
            allowed = self._rtol * np.fmax(self._peak, self._norms)
            allowed = allowed * max(self.system.clock.sight / 100 / (self.time + h), 1)
        error = float((errors / np.maximum(allowed, 1e-300)).max())
        return changes, error if error == error else math.inf

    def _change(self) -> np.ndarray:
        return self._u - self._old

    def _cause(self) -> str | None:
        if isinstance(self._error, ProblemError):
            raise self._error
        return self._error and str(self._error)  # type: ignore[return-value]
