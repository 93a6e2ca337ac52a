"""What callers see of a reduced model: it takes steps in intervals, and hands them out singly."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spin_hpc.errors import SpinError
from spin_hpc.rom.basis import Basis
from spin_hpc.rom.diagnostics import Diagnostics
from spin_hpc.rom.isvd import Update
from spin_hpc.rom.method import Method, most_columns, sampled
from spin_hpc.rom.readout import Readout
from spin_hpc.rom.scaling import Scaling
from spin_hpc.runtime.parallel import Comm
from spin_hpc.runtime.timing import Phase
from spin_hpc.system import System

Saved = tuple[dict[str, Any], Callable[[int, np.ndarray], None]]  # small data; a vector's reader


@dataclass
class Step:
    """A state for the caller, q_ref + D⁻¹ W `weights`."""

    weights: np.ndarray
    estimate: float  # of the error
    learned: np.ndarray | None = None  # the coordinates that the in-span update took
    updates: Sequence[Update] = ()  # the out-of-span updates within this step
    length: int = 0  # with `updates`, of the interval that they served, or of the one before
    failure: SpinError | None = None  # perhaps this rank's alone; it counts once the step is taken


@dataclass(frozen=True)
class Counts:
    solves: int = 0  # queries and full-order steps
    linear_solves: int = 0
    reduced_steps: int = 0  # all that were tried
    full_steps: int = 0

    def plus(self, **more: int) -> "Counts":
        return Counts(**{name: count + more.get(name, 0) for name, count in vars(self).items()})


class ReducedModel(ABC):
    """Creating, closing, `check` and a step that `communicates` are collective.

    Between corrections a failure may be one rank's alone. All raise it at the next collective
    call. `last` is the step at `index`. The basis stays as it is while steps wait in line.
    """

    basis: Basis
    scaling: Scaling
    phases: dict[str, Phase]
    limit = math.inf  # an output, beyond which the caller may change the equation

    def __init__(
        self, system: System, method: Method, first: Step | None, saved: dict[str, Any]
    ) -> None:
        """Once the basis is there. It starts at the step `first`, or from what `save` gave."""
        self.system, self.method = system, method
        steps = [first] if first else list(map(Step, saved["weights"], saved["estimates"].tolist()))
        for step, learned in zip(steps[1:], saved.get("learned", ())):
            step.learned = learned
        self.last, self._ahead = steps[0], deque(steps[1:])
        self.index, self._sum = saved.get("index", 0), saved.get("estimate_sum", 0.0)
        self.largest_rank = saved.get("largest_rank", self.rank)
        self._corrected_at, self._length = saved.get("corrected_at", 0), 0
        self._updates: list[Update] = []
        self._readout = (
            Readout(self.basis, self.scaling, system.outputs) if system.outputs else None
        )

    @abstractmethod
    def _take_steps(self) -> list[Step]:
        """The next steps, or none. Its out-of-span updates go into `_updates`."""

    @property
    @abstractmethod
    def rank(self) -> int: ...

    @property
    @abstractmethod
    def counts(self) -> Counts: ...

    @property
    @abstractmethod
    def estimate(self) -> float:
        """Of the run's error so far."""

    @property
    @abstractmethod
    def singular_values(self) -> np.ndarray:
        """Before the first step."""

    @abstractmethod
    def resume(self, values: np.ndarray | None, in_inputs: bool) -> None:
        """The equation has changed at the last output, perhaps only `in_inputs`; and the state to
        these `values`, if any. The steps beyond are dropped, and the basis stays. Collective.
        """

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _save(self) -> tuple[dict[str, Any], list[np.ndarray]]: ...

    @property
    def communicates(self) -> bool:
        """Whether the next step is collective."""
        return not self._ahead

    @property
    def may_halt(self) -> bool:
        """Whether it can be saved between two outputs."""
        return False

    @property
    def reached(self) -> float:
        """The time up to which its steps stand."""
        return self.system.clock.time(self.index + len(self._ahead))

    @property
    def read_until(self) -> float:
        """The time up to which it has read the equation."""
        return self.reached

    def approach(self, is_urgent: Callable[[], bool] | None = None) -> bool:
        """Work until the next step can be handed out. False if any rank `is_urgent` before."""
        with np.errstate(all="ignore"):
            while not self._ahead:
                self._ahead.extend(self._take_steps())
                self.largest_rank = max(self.largest_rank, self.rank)
                if self._readout:
                    self._readout.refresh()
                is_between = self.may_halt and not self._ahead
                if is_urgent and is_between and self.system.comm.allreduce(is_urgent()):
                    return False
        return True

    def halt(self) -> list[Update]:
        """Before it is saved between two outputs. Returns the updates since the last of them."""
        updates, self._updates = self._updates, []
        return updates

    def step(self) -> None:
        if not self._ahead:
            self.approach()
        if (failure := self._ahead[0].failure) and self.system.comm.size == 1:
            self.last.failure = failure
            raise failure
        self.last = self._ahead.popleft()
        self.index, self._sum = self.index + 1, self._sum + self.last.estimate
        if self._updates:
            self.last.updates, self._updates = self._updates, []
            self.last.length = self._length or self.index - self._corrected_at
            self._corrected_at = self.index

    def check(self) -> None:
        """Raise what any rank has held back."""
        agree(self.system.comm, self.last.failure)

    def state(self, scratch: np.ndarray) -> np.ndarray:
        """This rank's values of the full state, built in `scratch`."""
        self.basis.combine(self.last.weights, scratch)
        self.scaling.to_state(scratch)
        return scratch

    def outputs(self) -> np.ndarray:
        return self.outputs_of(self.last.weights, self.system.clock.time(self.index))

    def outputs_of(self, weights: np.ndarray, time: float) -> np.ndarray:
        """Collective if they need the whole state, as extremes do."""
        system = self.system
        if not (self._readout and (outputs := system.outputs)):
            return np.zeros(0)
        if not (outputs.extremes or system.curves):
            return outputs.finished(self._readout(weights), time)
        self.basis.combine(weights, state := np.empty(system.initial.getLocalSize()))
        self.scaling.to_state(state)
        return outputs.of_state(system.shown(state), time, system.layout)

    def new_diagnostics(self) -> Diagnostics:
        """For a model that has not stepped yet."""
        method = sampled(self.system, self.method)
        return Diagnostics(self.singular_values, most_columns(self.system, method), method.gamma_in)

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        """The small data, and this rank's part of the tall vectors. The manual lists both."""
        clock, reached = self.system.clock, self.reached
        ahead = (
            one for at, one in enumerate(self._ahead, self.index + 1) if clock.time(at) <= reached
        )
        steps = [self.last, *(step for step in ahead if not step.failure)]
        small, tall = self._save()
        small |= {"index": self.index, "largest_rank": self.largest_rank}
        small |= {"estimate_sum": self._sum, "corrected_at": self._corrected_at}
        small["weights"] = np.array([step.weights for step in steps])
        small["estimates"] = np.array([step.estimate for step in steps])
        small["learned"] = np.array([one.learned for one in steps[1:] if one.learned is not None])
        return small, tall


def agree(comm: Comm, failure: SpinError | None, value: Any = None) -> Any:
    """Rank 0's value, so that round-off cannot split decisions; or any rank's failure, raised."""
    if comm.size > 1:
        failure, value = comm.allreduce((failure, value), op=lambda a, b: (a[0] or b[0], a[1]))
    if failure:
        raise failure
    return value
