"""A run whose caller may change the equation or the state between its steps. All is collective."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.errors import SolveError, closing_on_failure
from spin_hpc.fom.integrator import for_restarts
from spin_hpc.runs.driver import Run
from spin_hpc.runs.presets import Choice, error_in_time
from spin_hpc.runs.watch import Watch


class Steering:
    """For the one model in `methods`. A model may step ahead of the caller, and then go back."""

    def __init__(self, system: Any, methods: Mapping[str, Choice], diagnose: bool = False) -> None:
        self.system, ((name, self._choice),) = system, methods.items()
        self._name = name
        self.run = Run(system, methods, diagnose, keeps_outputs=False)
        self.tally = self.run.tallies[name]
        with closing_on_failure(self):
            self.require_alive()
            self.model, self._watch = (
                self.run.models[name],
                Watch(system, not error_in_time(methods)),
            )
        self._watch.note(0, self.model.read_until)
        self._changed_at = -math.inf  # the step

    def close(self) -> None:
        self.run.close()

    @property
    def time(self) -> float:
        """On the system's clock."""
        return self.system.clock.time(self.model.index)

    def require_alive(self) -> None:
        if self.tally.failure:
            raise SolveError(self.tally.failure)

    def step(self, count: int) -> bool:
        """False, and no step, if a function has changed so that this system cannot follow it."""
        now = self.model.index
        if self._watch.has_changed(now, count) and not self.change({}, None):
            return False
        clock, wanted = self.system.clock, now + count
        # Steps beyond the caller's may be in vain, so they go only as far as it has been quiet.
        quiet = wanted + now - self._changed_at
        self.model.limit = clock.time(quiet) if quiet < math.inf else quiet
        self.run.advance(wanted)
        self.require_alive()
        self._watch.note(wanted, self.model.read_until)
        return True

    def change(self, parameters: Mapping[str, float], values: np.ndarray | None) -> bool:
        """From now on, with this state if any. False if the system cannot take the parameters."""
        self.model.check()
        variant = self.system.vary({**self.system.problem.values, **parameters}, since=self.time)
        if variant:
            self.model = self.run.models[self._name] = for_restarts(self.model, self._choice)
            self.run.resume(values, variant.in_inputs)
            self._watch.forget()
            self._changed_at = self.model.index
            self.require_alive()
        return bool(variant)
