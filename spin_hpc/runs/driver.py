"""The one driver of the command line, `solve` and `Rom`: models in lockstep, with observers."""

from array import array
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from spin_hpc.description import FULL_MODELS
from spin_hpc.errors import SolveError, SpinError
from spin_hpc.rom.diagnostics import Diagnostics
from spin_hpc.rom.method import Method
from spin_hpc.rom.model import ReducedModel
from spin_hpc.runs.models import new_model
from spin_hpc.runs.presets import Choice, error_in_time
from spin_hpc.system import System

Reader = Callable[[str, int, np.ndarray], None]  # fills in a model's saved vector
QUIET_STEPS = 100  # at most so many steps pass without a look at signals and failures


class Stop(Protocol):
    def reason(self, comm: Any) -> str:
        """Why to stop at this output, or nothing. Collective."""

    def is_urgent(self) -> bool:
        """Whether this rank would rather stop between two outputs than wait for the next."""


@dataclass
class Tally:
    """A model's running figures. Errors are over all fields, and then of each field."""

    seconds: float = 0.0
    failure: str | None = None
    solves: int = 0
    linear_solves: int = 0
    reduced_steps: int = 0
    full_steps: int = 0
    largest_rank: int | None = None
    measured: int = 0
    error_sums: np.ndarray = field(default_factory=lambda: np.zeros(1))
    max_error: float = 0.0
    error: float = np.nan  # at the current step


class Run:
    """`methods` maps each model's name to its settings. All is collective.

    A model that fails is closed and leaves `models`; its `Tally` stays, with the cause.
    Errors are against `truth`, the first of the full models. A `recording` may stand in for it,
    and other models may be `made` already.
    Each of the `observers` is called after each step.
    """

    def __init__(
        self,
        system: System,
        methods: Mapping[str, Choice],
        diagnose: bool = False,
        saved: tuple[dict[str, Any], Reader] | None = None,
        recording: Any = None,
        keeps_outputs: bool = True,
        made: Mapping[str, Any] | None = None,
    ) -> None:
        self.system, self.methods, self.index = system, dict(methods), 0
        self.is_between = False  # stopped after `index`: the models' states are later ones
        self.truth = next((name for name in FULL_MODELS if name in methods), "")
        self.tallies = {name: Tally() for name in methods}
        self.models: dict[str, Any] = {}
        self.diagnostics: dict[str, Diagnostics] = {}
        self.series = {name: array("d") for name in methods if system.outputs and keeps_outputs}
        self.observers: list[Callable[[], None]] = []
        self._scratch = np.empty(system.initial.getLocalSize())
        system.simplify(error_in_time(methods))
        try:
            if saved:
                self._load(*saved)
            else:
                self._start(diagnose, {self.truth: recording, **(made or {})})
        except SpinError:
            self.close()
            raise

    def close(self) -> None:
        while self.models:
            self.models.popitem()[1].close()

    @property
    def communicates(self) -> bool:
        """Whether the next step is collective anyway."""
        return any(model.communicates for model in self.models.values())

    def state(self, name: str) -> np.ndarray:
        """This rank's values, valid until the next call. Not collective."""
        return self.system.shown(self.models[name].state(self._scratch))

    def advance(self, until: int | None = None, stop: Stop | None = None) -> str:
        """To this step or the last, while any model lives. Returns why it stopped before."""
        comm = self.system.comm
        self.system.refresh()  # the caller's own code has run
        while self.index < (self.system.clock.steps if until is None else until) and self.models:
            if not (is_quiet := self.index % QUIET_STEPS > 0):
                self.system.refresh()
            if stop and (self.communicates or not is_quiet) and (reason := stop.reason(comm)):
                return reason
            if stop and not is_quiet:
                self.check()
            if stop and not self._approach(stop.is_urgent):
                return stop.reason(comm)
            self.step()
            for observer in self.observers:
                observer()
        return ""

    def _approach(self, is_urgent: Callable[[], bool]) -> bool:
        """Do the next step's work. False if any rank `is_urgent` before: the run `is_between`."""
        for name, model in list(self.models.items()):
            is_there = True
            if model.communicates:
                with self._charged(name):
                    is_there = model.approach(is_urgent)
            if not is_there:
                self._halt()
                return False
        return True

    def _halt(self) -> None:
        self.is_between = True
        for name, model in self.models.items():
            updates = model.halt()
            if name in self.diagnostics:
                self.diagnostics[name].absorb(updates)

    def step(self) -> None:
        self.is_between = False
        for name, model in list(self.models.items()):
            with self._charged(name):
                model.step()
        if self.truth in self.models and self.system.comm.size > 1:
            self.check()  # errors are measured over the models that all ranks still have
        self.index += 1
        for name in self.diagnostics.keys() & self.models.keys():
            last = self.models[name].last
            self.diagnostics[name].record(last.learned, last.updates)
        self._measure()

    def resume(self, values: np.ndarray | None, in_inputs: bool) -> None:
        """As `ReducedModel.resume`, for all models."""
        for name, model in list(self.models.items()):
            with self._charged(name):
                model.resume(values, in_inputs)

    def outputs(self) -> dict[str, np.ndarray]:
        """Each model's, as [step, output]. Not collective."""
        count = len(self.system.outputs.names) if self.system.outputs else 0
        return {name: np.array(rows).reshape(-1, count) for name, rows in self.series.items()}

    def check(self) -> None:
        """Bring out the failures that reduced models have held back."""
        for name, model in list(self.models.items()):
            with self._charged(name, is_timed=False):
                model.check()

    def save(self) -> tuple[dict[str, Any], dict[str, list[np.ndarray]]]:
        """The small data, and each model's tall vectors."""
        self.check()
        parts = {name: model.save() for name, model in self.models.items()}
        reached = max((model.reached for model in self.models.values()), default=0.0)
        small = self.system.save(reached) | {
            "index": self.index,
            "is_between": self.is_between,
            "outputs": self.outputs(),
            "tallies": {name: vars(tally) for name, tally in self.tallies.items()},
            "models": {name: part[0] for name, part in parts.items()},
            "diagnostics": {name: entry.save() for name, entry in self.diagnostics.items()},
        }
        return small, {name: part[1] for name, part in parts.items()}

    def _start(self, diagnose: bool, made: Mapping[str, Any]) -> None:
        for name, method in self.methods.items():
            with self._charged(name):
                model = made.get(name) or new_model(self.system, name, method)
                self.models[name] = model
                if diagnose and isinstance(model, ReducedModel):
                    self.diagnostics[name] = model.new_diagnostics()
        self._measure()

    def _load(self, small: dict[str, Any], read: Reader) -> None:
        self.index, self.is_between = small["index"], small.get("is_between", False)
        for name, rows in small.get("outputs", {}).items():
            self.series[name].extend(rows.flat)
        self.tallies = {name: Tally(**small["tallies"][name]) for name in self.methods}
        for name, method in self.methods.items():
            if saved := small["models"].get(name):
                self.models[name] = new_model(
                    self.system, name, method, (saved, partial(read, name))
                )
            if isinstance(method, Method) and name in small["diagnostics"]:
                rank = small["diagnostics"][name]["tables"]["singular_values"].shape[1]
                self.diagnostics[name] = Diagnostics(np.zeros(0), rank, method.gamma_in)
                self.diagnostics[name].load(small["diagnostics"][name])

    @contextmanager
    def _charged(self, name: str, is_timed: bool = True) -> Iterator[None]:
        """Charge a block's time to a model, and retire the model if it fails there."""
        tally, start = self.tallies[name], perf_counter()
        try:
            yield
        except SolveError as error:
            tally.failure, tally.error = str(error), np.nan
        tally.seconds += (perf_counter() - start) * is_timed
        if name in self.models:
            model = self.models[name]
            if isinstance(model, ReducedModel):
                vars(tally).update(vars(model.counts), largest_rank=model.largest_rank)
            else:
                tally.solves = tally.full_steps = model.solves
                tally.linear_solves = model.linear_solves
            if tally.failure:
                self.models.pop(name).close()

    def read_out(self, name: str) -> np.ndarray:
        model, outputs = self.models[name], self.system.outputs
        if isinstance(model, ReducedModel):
            return model.outputs()[: 0 if model.last.failure else None]
        assert outputs is not None
        time = self.system.clock.time(self.index)
        return outputs.of_state(self.state(name), time, self.system.layout)

    def _measure(self) -> None:
        for name in filter(self.models.__contains__, self.series):
            self.series[name].extend(self.read_out(name))
        names = [name for name in self.models if name != self.truth]
        if self.truth not in self.models or not names:
            for name in names:
                self.tallies[name].error = np.nan
            return
        exact = self.state(self.truth)
        with np.errstate(all="ignore"):
            rows = [self._norms(exact)]
            for name in names:
                rows.append(self._norms(np.subtract(self.state(name), exact, self._scratch)))
            norms = np.column_stack([np.hypot.reduce(rows, axis=1), rows])
            # Where the full model is zero there is nothing to be relative to.
            errors = np.where(norms[0] > 0, norms[1:] / norms[0], norms[1:])
        for name, row in zip(names, errors):
            tally = self.tallies[name]
            tally.measured, tally.error_sums = tally.measured + 1, tally.error_sums + row
            tally.error, tally.max_error = float(row[0]), max(tally.max_error, float(row[0]))

    def _norms(self, values: np.ndarray) -> np.ndarray:
        return self.system.layout.named.norms(values)
