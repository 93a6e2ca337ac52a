"""The adaptive loop as a `ReducedModel`: it turns the steps into states at the output times."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np

from spin_hpc.errors import closing_on_failure
from spin_hpc.fom.pace import SLOW, WINDOW, Pace
from spin_hpc.rom.adaptive import checkpoint, handover
from spin_hpc.rom.adaptive.basis import GrowingBasis
from spin_hpc.rom.adaptive.check import longest_gap
from spin_hpc.rom.adaptive.exact import ExactSegment, give_up, rewound
from spin_hpc.rom.adaptive.fallback import Fallback
from spin_hpc.rom.adaptive.loop import Caller, advance
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.adaptive.state import Segment
from spin_hpc.rom.adaptive.warm import first_state, warm_start, with_modes
from spin_hpc.rom.diagnostics import Diagnostics
from spin_hpc.rom.method import Method
from spin_hpc.rom.model import Counts, ReducedModel, Saved, Step
from spin_hpc.runtime.parallel import warn
from spin_hpc.system import System

PUT_OFF_STEPS = 8  # a check costs as much as a pass of one step, so this many hide it


class AdaptiveModel(ReducedModel):
    """`now` is the loop's state. Each of `after_pass` gets the steps that stand, collectively."""

    basis: GrowingBasis

    def __init__(
        self,
        system: System,
        method: Method,
        saved: Saved | None = None,
        space: Space | None = None,
        earlier: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """A study lends its `space`, with the covariance and the spots of `earlier` runs."""
        self._owned, is_alone = ExitStack(), space is None
        self.space = space = space or self._owned.enter_context(closing(Space(system, method)))
        self.basis, self.scaling, self.phases = space.basis, space.scaling, space.phases
        self._pace = None if space.is_euler or system.is_opaque else Pace(4 * WINDOW)
        self.after_pass: list[Callable[[Segment], None]] = []
        with closing_on_failure(self):
            self._fallback = self._owned.enter_context(closing(Fallback(space)))
            self.now = first_state(space, self._fallback.first_credit())
            if is_alone and (not saved or {"gain", "quadratic"} & saved[0].keys()):
                space.open_projection(is_due=bool(saved))
            elif is_alone and saved:
                space.may_project = saved[0].get("may_project", False)
            if saved:
                self.now = checkpoint.load(space, self.now, *saved)
            else:
                if earlier:
                    self.now = with_modes(replace(self.now, spots=earlier[1]), earlier[0])
                elif method.basis:
                    self.now = warm_start(space, self.now)
                self.now = self._fallback.hold(self.now, space.origin)
        self._latest: Segment | None = None
        self._checked_at, self._gap = self.now.position.time, 0.0  # for which checks may be put off
        self._sizes_before = self.now.sizes  # those steps
        first = None if saved else Step(self._weights_now(), 0.0)
        super().__init__(system, method, first, saved[0] if saved else {})

    def close(self) -> None:
        self._owned.close()

    @property
    def rank(self) -> int:
        return max(self.basis.modes.shape[1], min(self.basis.held, 1))

    @property
    def counts(self) -> Counts:
        return self.now.counts

    @property
    def estimate(self) -> float:
        """The mean over the outputs."""
        return self._sum / (self.index + 1)

    @property
    def singular_values(self) -> np.ndarray:
        return np.ones(1)

    @property
    def may_halt(self) -> bool:
        return self.method.scheme == "adaptive"

    @property
    def reached(self) -> float:
        """An exact window may span the run, and is cheap to take again. So it does not count."""
        return self.system.clock.time(self.index) if self._is_rewindable else self.read_until

    @property
    def read_until(self) -> float:
        return max(super().reached, self.now.position.time)

    @property
    def _is_rewindable(self) -> bool:
        return bool(self.space.projection and self._ahead)

    def new_diagnostics(self) -> Diagnostics:
        """They are those of the iSVD, which an exact projection does not take."""
        self.space.close_projection()
        self.space.may_project = False
        return super().new_diagnostics()

    def resume(self, values: np.ndarray | None, in_inputs: bool) -> None:
        """The rows under a load are always sampled. Any other change is checked on all rows."""
        space, time = self.space, self.system.clock.time(self.index)
        self._checked_at = min(self._checked_at, time)
        self._gap = (
            longest_gap(space) if in_inputs and values is None and not space.projection else 0.0
        )
        is_ahead, space.window = self.now.position.time > time, None
        is_held = bool(space.quadratic) or (is_ahead and not isinstance(self._latest, ExactSegment))
        old = self.state(np.empty(len(space.work))) if is_held or values is not None else space.work
        self._ahead.clear()
        space.follow()
        if space.quadratic and not space.quadratic.follow():
            self.now = give_up(space, self._fallback, self.now, old)
        if is_held:
            self.now = replace(self.now, sizes=space.sizes_with(self._sizes_before, old))
            self.move_to(time, old)
        elif is_ahead:
            self.now = rewound(self.now, self._latest, time)  # type: ignore[arg-type]
        if values is not None:
            self._fallback.close()  # or it would take a small change for round-off
            self.set_state(values, values - old)
        if is_held or values is not None:
            self.last.weights = self._weights_now()
            if self._readout:
                self._readout.refresh()

    def halt(self) -> list:
        """The last output may have left the basis, so the latest state stands in."""
        self.last.weights = self._weights_now()
        return super().halt()

    def take_pass(self, caller: Caller) -> Segment | None:
        self._sizes_before = self.now.sizes
        self.now, segment = advance(self.space, self._fallback, self.now, caller)
        self._latest = segment
        self._updates, self.space.updates = self._updates + self.space.updates, []
        self.largest_rank = max(self.largest_rank, self.rank)
        if self._readout:
            self._readout.refresh()
        for observer in self.after_pass if segment else ():
            observer(segment)  # type: ignore[arg-type]
        self._watch_pace()
        return segment

    def _watch_pace(self) -> None:
        counts, time, system = self.counts, self.now.position.time, self.system
        steps = counts.reduced_steps + counts.full_steps
        if self.space.projection:  # its steps are the outputs and the knots
            return
        if self._pace and self._pace.turns_slow(system.clock, time, steps):
            when = system.clock.t0 + time
            warn(system.comm, f"the run is slow at t = {when:.6g}: {self._pace}{SLOW}")
        if self._pace and self._pace.is_in_doubt:  # a full model can tell whether it is stuck
            self._pace.is_in_doubt, credit = False, self.now.credit
            self.now = replace(self.now, credit=replace(credit, wait=max(credit.wait, 3 * WINDOW)))

    def take_step(self, caller: Caller) -> Segment | None:
        """A pass, for a caller without output times."""
        segment, self._updates = self.take_pass(caller), []
        return segment

    def move_to(self, time: float, values: np.ndarray) -> None:
        """Go on from a state that this run has had, with the basis as it is now."""
        position = replace(self.now.position, time=time)
        self.now = self._fallback.hold(replace(self.now, position=position), values)

    def fall_back(self) -> None:
        """The full model takes the next steps."""
        if self.now.credit.wait <= 0:
            self.now = handover.begin(self._fallback, self.now)

    def set_state(self, values: np.ndarray, change: np.ndarray) -> None:
        """The caller has changed the state to these values. That is no change of the solution's."""
        space, model = self.space, self._fallback.model
        space.origin = space.origin + change
        self.now = replace(self.now, sizes=space.sizes_with(self.now.sizes, values))
        if model and model.nudge(change):
            space.scaling.to_reduced(values, self.basis.columns[self.basis.width - 1])
        else:
            self.now = self._fallback.hold(self.now, values)

    def _take_steps(self) -> list[Step]:
        start, now = self._checked_at, self.now.position.time
        puts_off = self.limit - start < min(PUT_OFF_STEPS * self.system.clock.dt, self._gap)
        segment = self.take_pass(
            Caller(self.limit, puts_off=puts_off, unchecked=max(now - start, 0))
        )
        if not (puts_off and self.now.position.time == self.limit):
            self._checked_at = self.now.position.time
        clock = self.system.clock  # an event may have ended the run
        if (
            not segment
            or not (times := clock.outputs_within(clock.time(self.index), segment.ends[-1])).size
        ):
            return []
        errors = np.interp(times, segment.ends, segment.errors).tolist()
        learned = (
            [None] * len(times) if segment.learned is None else segment.at(times, segment.learned)
        )
        return list(map(Step, segment.at(times), errors, learned))

    def _save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        now = self.now
        if self._is_rewindable:
            now = rewound(now, self._latest, self.reached)  # type: ignore[arg-type]
        return checkpoint.save(self.space, now)

    def _weights_now(self) -> np.ndarray:
        if self.basis.held:
            return np.eye(self.basis.width)[-1]
        return self.basis.mix @ self.now.position.state
