"""What the full models with error control share: they step as they like, and interpolate."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from spin_hpc.clock import SHORTEST
from spin_hpc.errors import SolveError
from spin_hpc.fom.pace import SLOW, Pace
from spin_hpc.fom.settings import Taken
from spin_hpc.fom.solver import blaming_options
from spin_hpc.runtime.parallel import warn
from spin_hpc.runtime.timing import phases
from spin_hpc.system import System

LONGEST = 1 / 55  # step, of the horizon, if f reads the time
ROUND_OFF = 1e-13  # of a state; no step is asked for less
SWITCH = "; if the equation switches with the state, as a thermostat does, smooth it with np.tanh"
MOST_STEPS, MOST_FORCED = 200_000, 50  # between two outputs; at the shortest length in a row
ENDED = "; the solution may end there, as in a blow-up, or tol be too small for its round-off"


class AdaptiveModel(ABC):
    """All methods but `state` are collective. `reached` is the time of that state."""

    communicates = True
    limit = math.inf  # as for a `ReducedModel`
    order: int
    error, stages = 1.0, 0  # of the last step: in its tolerances; and if it was explicit

    def __init__(self, system: System) -> None:
        self.system, self.index, self.phases = system, 0, phases()
        self.solves = self.linear_solves = self.rejections = self._forced = self._steps = 0
        self._pace = Pace()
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

    def _change(self) -> np.ndarray | None:
        """This rank's values of the last step's, if it is known."""
        return None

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
                self._step(self.limit)
        raise self._failure("the step size has vanished")

    def restart(self, time: float, values: np.ndarray, length: float) -> None:
        """From this state on, for a hand-over. `length` is a likely step."""
        self.reached, self._steps = time, 0
        self._resume(lambda own: np.copyto(own, values), length)

    @property
    def read_until(self) -> float:
        return self.time

    def resume(self, values: np.ndarray | None, in_inputs: bool) -> None:
        """As `ReducedModel.resume`. If no step has passed the output, it is a plain breakpoint."""
        if values is not None or self.time > self.reached * (1 + SHORTEST):
            self.restart(
                self.reached, self.state(None).copy() if values is None else values, self.length
            )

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
        margin = clock.shortest(now)
        self._stop = min(clock.next_stop(now + margin), until)
        self._earliest = clock.last_breakpoint(now + margin)
        is_restart = bool(self._earliest) and now - self._earliest <= margin
        self._advance(is_restart)
        self._steps = 1 if is_restart else self._steps + 1
        self._forced = self._forced + 1 if self.time - now < 4 * margin else 0
        if self._forced > MOST_FORCED:
            raise self._failure("the step size has vanished")
        self._watch_pace()

    def _watch_pace(self) -> None:
        """Steps that are sound but short may be a passing phase, so they only bring a warning."""
        system, pace = self.system, self._pace
        is_slow = pace.turns_slow(system.clock, self.time, self.solves, self.rejections)
        if pace.is_stuck:
            raise self._failure(f"it makes no progress, and {pace}", SWITCH)
        if is_slow and self._allowed is None:  # in a hand-over, the reduced model says so
            warn(system.comm, self._worded("is slow", f"{pace}{self._culprit()}{SLOW}"))

    def _settle(self, values: np.ndarray) -> bool:
        """At a breakpoint, unless a hand-over has begun beyond it."""
        time = self.system.clock.after(self._earliest)
        return self.time < time and self.system.settle(values, time)

    def _culprit(self) -> str:
        """Where the last step has changed most, for its field's size."""
        system, groups, change = self.system, self.system.layout.groups, self._change()
        if change is None:
            return ""
        sizes = groups.norms(self.state(None)) + groups.norms(change)
        table = np.nan_to_num(abs(change).reshape(-1, system.layout.fields))
        table /= groups.table(np.maximum(sizes, 1e-300))
        at, field = np.unravel_index(table.argmax(), table.shape)
        group = field if groups.labels is None else groups.labels[at]
        found = table.max(), int(system.layout.natural(np.array([at]))[0]), int(group)
        most, point, group = system.comm.allreduce(found, op=max)
        return f"; {system.title(group)} changes fastest, at {system.place(point)}" * bool(most)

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
        clock = self.system.clock
        return max(min(time, clock.before(self._stop)), clock.after(self._earliest), math.ulp(0))

    def _failure(self, cause: str, advice: str = "") -> SolveError:
        with np.errstate(all="ignore"):
            found = self.system.comm.allreduce(self._cause(), op=lambda a, b: a or b)
            return SolveError(
                self._worded("failed", found or cause + self._culprit() + (advice or ENDED))
            )

    def _worded(self, what: str, text: str) -> str:
        return f"the full model {what} at t = {self.system.clock.t0 + self.time:.6g}: {text}"
