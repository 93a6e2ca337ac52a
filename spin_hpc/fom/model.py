"""The full-order model as a time stepper."""

import math
from typing import Any

import numpy as np

from spin_hpc.fom.settings import Taken
from spin_hpc.fom.solver import Solver, failing_as
from spin_hpc.runtime.timing import phases
from spin_hpc.system import System


class FullModel:
    """Backward Euler. `stride` and `theta` (1/2: Crank-Nicolson) serve the benchmarks."""

    def __init__(self, system: System, stride: int = 1, theta: float = 1.0) -> None:
        self.system, self.index, self.phases = system, 0, phases()
        self._stride, self._dt, self._theta = stride, stride * system.clock.dt, theta
        self.solver = Solver(system, theta * self._dt, keep_preconditioner=True)
        self._current, self._other = system.initial.copy(), system.initial.copy()

    communicates, order = True, 1
    limit = math.inf  # as for a `ReducedModel`, though it is never ahead of its output

    @property
    def solves(self) -> int:
        return self.solver.solves

    @property
    def linear_solves(self) -> int:
        return self.solver.linear_solves

    @property
    def reached(self) -> float:
        return self.system.clock.time(self.index * self._stride)

    read_until = reached

    def approach(self, is_urgent: Any) -> bool:
        """Nothing lies between its outputs."""
        return True

    def halt(self) -> list:
        return []

    def close(self) -> None:
        self.solver.close()
        self._current.destroy()
        self._other.destroy()

    def step(self) -> None:
        """Collective."""
        time, known = self.system.clock.time((self.index + 1) * self._stride), self._current
        self.system.refresh()
        with (
            self.phases["fom_steps"],
            failing_as(f"the full model failed at step {self.index + 1}"),
        ):
            self._other.axpby(2, -1, self._current)  # the guess 2 q^n - q^(n-1)
            try:
                if self._theta < 1:
                    known = self._current.duplicate()
                    explicit = (1 - self._theta) * self._dt
                    self.solver.explicit_step(self._current, time - self._dt, explicit, known)
                self.solver.solve(known, self._other, time, self._theta * self._dt)
            finally:
                if known is not self._current:
                    known.destroy()
        self._current, self._other = self._other, self._current
        self.index += 1

    @property
    def length(self) -> float:
        return self._dt

    def restart(self, time: float, values: np.ndarray, length: float) -> None:
        """From this state on, for a hand-over."""
        self.index = round(time / self._dt)
        self._current.array[:] = self._other.array[:] = values

    def resume(self, values: np.ndarray | None, in_inputs: bool) -> None:
        """As `ReducedModel.resume`."""
        if values is not None:
            self.restart(self.reached, values, self._dt)

    def take_step(self, allowed: np.ndarray, out: np.ndarray, until: float) -> Taken:
        """Backward Euler is the truth here, so its step has no error."""
        self.step()
        out[:] = self._current.array_r
        return Taken(self.reached, 0.0, 2)

    def check(self) -> None:
        """Nothing to report later: a step that fails raises at once."""

    def state(self, scratch: np.ndarray) -> np.ndarray:
        """This rank's values; `scratch` may be used to hold them."""
        return self._current.array_r

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        """The small data and the tall vectors that `load` needs."""
        small = {"index": self.index, "solves": self.solves, "linear_solves": self.linear_solves}
        return small, self._vectors()

    def load(self, small: dict[str, Any], read: Any) -> None:
        """`read(number, values)` fills in this rank's part of a saved vector."""
        self.index, self.solver.solves = small["index"], small["solves"]
        self.solver.linear_solves = small.get("linear_solves", self.solves)
        for number, values in enumerate(self._vectors()):
            read(number, values)

    def _vectors(self) -> list[np.ndarray]:
        return [self._current.array, self._other.array]
