"""What the full models with error control share: they step as they like, and interpolate."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from spin_hpc.errors import SolveError
from spin_hpc.fom.settings import Taken
from spin_hpc.fom.solver import blaming_options
from spin_hpc.runtime.timing import phases
from spin_hpc.system import System

SHORTEST, LONGEST = 2e-14, 1 / 55  # steps, of the horizon; the second if f reads the time
MOST_STEPS, MOST_FORCED = 200_000, 50  # between two outputs; at the shortest length in a row


class AdaptiveModel(ABC):
    """All methods but `state` are collective. `reached` is the time of that state."""

    communicates = True
    order: int
    error, stages = 1.0, 0  # of the last step: in its tolerances; and if it was explicit

    def __init__(self, system: System) -> None:
        self.system, self.index, self.phases = system, 0, phases()
        self.solves = self.linear_solves = self._forced = self._steps = 0
        self._allowed: np.ndarray | None = None  # in a hand-over, in place of the tolerance
        self.reached = self._earliest = self._stop = 0.0
        self._longest = system.clock.end * (1 if system.is_autonomous() else LONGEST)

    @property
    @abstractmethod
    def time(self) -> float:
        """Where its steps have got to."""

    @property
    @abstractmethod
    def length(self) -> float:
        """Of the next step."""

    @abstractmethod
    def state(self, scratch: Any) -> np.ndarray:
        """This rank's values."""

    @abstractmethod
    def _advance(self, is_restart: bool) -> None:
        """One step, which ends at `_stop` at the latest. At a restart the equation has jumped."""

    @abstractmethod
    def _put_out(self, time: float) -> None:
        """Make `state` that at a time within the last step."""

    @abstractmethod
    def _resume(self, read: Callable[[np.ndarray], None], length: float) -> None:
        """From the state at the time `reached`, which `read` fills in."""

    @abstractmethod
    def _cause(self) -> str | None:
        """Why the last evaluation failed. A user's exception is raised."""

    def approach(self, is_urgent: Callable[[], bool] | None = None) -> bool:
        """Step up to the next output. False if any rank `is_urgent` before."""
        wanted = self.system.clock.time(self.index + 1)
        self.system.refresh()
        with self.phases["fom_steps"], blaming_options():
            for _ in range(MOST_STEPS):
                if self.time >= wanted - SHORTEST * wanted:
                    return True
                if is_urgent and self.system.comm.allreduce(is_urgent()):
                    return False
                self._step(math.inf)
        raise self._failure("the step size has vanished")

    def restart(self, time: float, values: np.ndarray, length: float) -> None:
        """From this state on, for a hand-over. `length` is a likely step."""
        self.reached, self._steps = time, 0
        self._resume(lambda own: np.copyto(own, values), length)

    def take_step(self, allowed: np.ndarray, out: np.ndarray, until: float) -> Taken:
        """One step, whose error in each field has at most this norm. `out` gets the new state."""
        self._allowed = allowed if allowed.all() else None
        with blaming_options():
            self._step(until)
            stop = min(self._stop, self.time)
            self.reached = self._stop if self._stop - stop < SHORTEST * stop else stop
        self._latest(out)
        nodes = min(self.order, self._steps) + 1
        return Taken(self.reached, self.error, nodes, self.stages)

    def _latest(self, out: np.ndarray) -> None:
        self._put_out(self.reached)
        out[:] = self.state(None)

    def _step(self, until: float) -> None:
        clock, now = self.system.clock, self.time
        margin = SHORTEST * clock.end
        self._stop = min(clock.next_stop(now + margin), until)
        self._earliest = max([0.0, *(b for b in clock.breakpoints if b <= now + margin)])
        is_restart = bool(self._earliest) and now - self._earliest <= margin
        self._advance(is_restart)
        self._steps = 1 if is_restart else self._steps + 1
        self._forced = self._forced + 1 if self.time - now < 4 * margin else 0
        if self._forced > MOST_FORCED:
            raise self._failure("the step size has vanished")

    def halt(self) -> list:
        """Between two outputs. The latest state stands in for the last, so that no step is lost."""
        self._reach(min(self.time, self.system.clock.time(self.index + 1)))
        return []

    def step(self) -> None:
        self.approach()
        self._reach(self.system.clock.time(self.index + 1))
        self.index += 1

    def check(self) -> None:
        """Nothing to report later: a step that fails raises at once."""
        return None

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        """PETSc keeps its history to itself, so a restart begins anew from this state."""
        small = {"index": self.index, "solves": self.solves, "linear_solves": self.linear_solves}
        return small | {"length": self.length, "time": self.reached}, [self.state(None)]

    def load(self, small: dict[str, Any], read: Any) -> None:
        self.index, self.solves = small["index"], small["solves"]
        self.linear_solves = small["linear_solves"]
        self.reached = small.get("time", self.system.clock.time(self.index))
        self._resume(lambda values: read(0, values), small["length"])

    def _reach(self, time: float) -> None:
        with self.phases["fom_steps"], blaming_options():
            self._put_out(time)
        self.reached = time

    def _within(self, time: float) -> float:
        """A breakpoint is approached from within the step."""
        is_jump = self._stop in self.system.clock.breakpoints
        latest = math.nextafter(self._stop, 0) if is_jump else self._stop
        return max(min(time, latest), math.nextafter(self._earliest, math.inf))

    def _failure(self, cause: str) -> SolveError:
        with np.errstate(all="ignore"):
            cause = self.system.comm.allreduce(self._cause(), op=lambda a, b: a or b) or cause
        time = self.system.clock.t0 + self.time
        return SolveError(f"the full model failed at t = {time:.6g}: {cause}")
