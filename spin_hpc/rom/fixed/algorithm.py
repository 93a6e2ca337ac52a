"""The time loop of the static, baseline and SPIN models: Algorithm 1 of the paper."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.errors import ProblemError, SolveError, closing_on_failure
from spin_hpc.rom.adaptive.learn import truncation
from spin_hpc.rom.dense import norm
from spin_hpc.rom.fixed.anchor import Anchor
from spin_hpc.rom.fixed.euler import BackwardEuler
from spin_hpc.rom.fixed.schedules import Controlled, Fixed
from spin_hpc.rom.fixed.space import Space
from spin_hpc.rom.isvd import NEGLIGIBLE, Update
from spin_hpc.rom.method import Method
from spin_hpc.rom.model import Counts, ReducedModel, Saved, Step
from spin_hpc.system import System


class FixedRankModel(ReducedModel):
    """The `space` is the tall side, the `scheme` takes the steps, and the `schedule` plans them."""

    def __init__(self, system: System, method: Method, saved: Saved | None = None) -> None:
        kept = saved[0] if saved else {}
        self.space = space = Space(system, method, kept.get("reference"))
        with closing_on_failure(space):
            self.scheme = _load(space, *saved) if saved else _train(space)
        if not method.corrects:
            space.stop_querying()
        self.schedule = (
            Controlled(system, method, kept.get("controller"))
            if method.is_controlled
            else Fixed(system, method)
        )
        self.basis, self.scaling, self.phases = space.basis, space.scaling, space.phases
        self._full_steps = kept.get("full_steps", 0)
        super().__init__(system, method, None if saved else Step(self.scheme.state, 0.0), kept)

    def _take_steps(self) -> list[Step]:
        """From one correction to the next. Nothing is returned of an interval that is rejected."""
        space, scheme, schedule = self.space, self.scheme, self.schedule
        plan, failure = schedule.propose(self.index, space.solver.solves), None
        scheme.taken = []
        try:
            if plan.query:
                anchor = plan.query.ask(space, scheme)  # one full-order query
                update = space.absorb(anchor, plan.truncation)  # out-of-span iSVD
                plan.query.settle(space, scheme, update)  # transfer the state, and sample
                self._updates.append(update)
            for coordinates in scheme.steps(plan.end):  # sampled LSPG steps
                if self.method.learns_in_span:
                    scheme.learn(coordinates)  # in-span iSVD
        except (SolveError, ProblemError) as error:
            if not plan.is_trial:
                raise
            failure = error
        if not schedule.keeps(plan, scheme, failure):
            space.undo(self._updates)
            return []
        space.is_open, self._length = False, plan.length
        self._full_steps += scheme.residual is None
        return scheme.taken

    def resume(self, values: np.ndarray | None, in_inputs: bool) -> None:
        """A new state becomes a mode, or under the static model is projected."""
        space, scheme, method, spent = self.space, self.scheme, self.method, self.last.estimate
        samples = scheme.residual.samples if scheme.residual else None
        if self._ahead or values is not None:
            waiting = scheme.spectrum.waiting
            del waiting[max(len(waiting) - len(self._ahead), 0) :]
            self._ahead.clear()
            is_projected = values is not None and not method.corrects
            now = values if is_projected else self.state(np.empty(self.basis.columns.shape[1]))
            state, lost = space.project(now)  # type: ignore[arg-type]
            scheme.resume(
                Anchor(self.index, scheme.spectrum.factor(), state, state, spent, lost),
                scheme.residual,
            )
            self.schedule.rewind(spent)
            self.last.weights = space.mix @ state if is_projected else self.last.weights
        if values is not None and method.corrects:
            anchor = scheme.pause()
            space.offer(values)
            update = space.absorb(anchor, partial(_keeping_snapshot, method.rank))
            moved = anchor.moved(update, update.snapshot)
            scheme.resume(replace(moved, index=self.index, older=moved.state), space.sample())
            scheme.trusted = max(scheme.trusted, norm(moved.state))
            space.is_open, self.last.weights = False, space.frame @ update.snapshot
            if self._readout:
                self._readout.refresh()
        elif samples:
            scheme.renew(space.sample(samples))

    @property
    def rank(self) -> int:
        return self.space.mix.shape[1]

    @property
    def counts(self) -> Counts:
        solver = self.space.solver
        return Counts(solver.solves, solver.linear_solves, self.scheme.count, self._full_steps)

    @property
    def estimate(self) -> float:
        """A sum over the intervals."""
        return self.last.estimate

    @property
    def singular_values(self) -> np.ndarray:
        return self.scheme.spectrum.merged.diagonal().copy()

    @property
    def communicates(self) -> bool:
        return not self._ahead and self.schedule.is_due(self.index)

    def close(self) -> None:
        self.space.close()

    def _save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        space, scaling = self.space, self.space.scaling
        small = self.scheme.save() | {
            "solves": space.solver.solves,
            "linear_solves": space.solver.linear_solves,
            "full_steps": self._full_steps,
            "mix": space.mix,
            "rotations": space.basis.rotations,
            "reference": scaling.default_reference,
            "units": scaling.units,
            "spread": scaling.spread,
            "controller": self.schedule.save(),
        }
        return small, list(space.basis.columns[: space.basis.width])


def _keeping_snapshot(rank: int, factor: np.ndarray, w: np.ndarray, rho: float) -> Update:
    snapshot = np.append(w, rho)
    return truncation(
        factor, np.zeros((0, len(w))), snapshot, snapshot, rank, NEGLIGIBLE * norm(snapshot)
    )


def _train(space: Space) -> BackwardEuler:
    method, steps = space.method, space.system.clock.steps
    trained = space.train(1 if method.is_controlled else min(method.train, steps + 1))
    anchor = Anchor(0, trained.factor, trained.initial, trained.initial, lost=trained.lost)
    scheme = BackwardEuler(space, anchor)
    if not method.is_controlled and (method.query == "step" or not method.corrects):
        scheme.resume(anchor, space.sample())  # steps come before any correction
    return scheme


def _load(space: Space, saved: dict[str, Any], read: Any) -> BackwardEuler:
    space.solver.solves, space.mix = saved["solves"], saved["mix"]
    space.solver.linear_solves = saved.get("linear_solves", saved["solves"])
    space.scaling.spread = saved["spread"]
    space.scaling.set_units(saved["units"])
    space.allocate(len(space.mix))
    for number in range(len(space.mix)):
        read(number, space.basis.columns[number])
    space.basis.rotations = saved["rotations"]
    space.basis.measure_peak(space.mix)
    return BackwardEuler.load(space, saved)
