"""The steps of one of the full models of `fom/`, during a hand-over. All is collective.

Meanwhile the basis holds the last few states whole, and the outputs are their polynomial.
"""

import math
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from spin_hpc.fom.adaptive import ROUND_OFF
from spin_hpc.fom.explicit import explicit_model
from spin_hpc.fom.integrator import implicit_model
from spin_hpc.fom.model import FullModel
from spin_hpc.fom.settings import Integration
from spin_hpc.rom.adaptive.control import Credit
from spin_hpc.rom.adaptive.estimate import Estimate
from spin_hpc.rom.adaptive.prices import Prices, Spectrum, explicit_step, prices, typical_steps
from spin_hpc.rom.adaptive.query import absorb, fit_units
from spin_hpc.rom.adaptive.space import MULTIPLIERS, Space
from spin_hpc.rom.adaptive.state import Point, Position, Segment, State
from spin_hpc.rom.dense import norm
from spin_hpc.rom.model import Counts

NODES = 6  # whole states that the basis takes in
COLLAPSED = 1e-6  # a step, of the time for which the equation has been smooth


class Fallback:
    """It owns the full `model` while that has the steps."""

    def __init__(self, space: Space) -> None:
        self._space, system, method = space, space.system, space.method
        self._settings = Integration(space.tol, prefix="handover_")
        self.model: Any = None
        self.spectrum: Spectrum | None = None
        # Diffusion alone may rule explicit steps out, and then they are not worth a look.
        least = prices(
            system, method, self._typical_stride / 100, Spectrum(4 * system.coupling, False)
        )
        if method.scheme == "adaptive" and least.explicit < 1:
            with closing(explicit_model(system, self._settings)) as model:
                self.spectrum = Spectrum(model.radius, model.kind == "rk")

    def close(self) -> None:
        if self.model:
            self.model.close()
        self.model = None

    @property
    def _typical_stride(self) -> float:
        return self._space.system.clock.end / typical_steps(self._space.tol)

    def prices(self, stride: float, counts: Counts | None = None) -> Prices:
        space, queries = self._space, counts.solves - counts.full_steps if counts else 0
        stride = stride or self._typical_stride
        return prices(space.system, space.method, stride, self.spectrum, queries)

    def first_credit(self) -> Credit:
        """If a typical run is cheaper by explicit steps, they start, for twice its work."""
        found = self.prices(self._typical_stride)
        is_cheaper = found.explicit < found.query
        return Credit(wait=is_cheaper * 2 * typical_steps(self._space.tol) * found.query)

    def hold(self, state: State, values: np.ndarray | None = None) -> State:
        """Go on from the state as a whole one, or from these `values` in its place."""
        space, now = self._space, state.position
        basis, size = space.basis, space.size_of(state)(now.state)
        estimate = state.estimate.closed(size)
        self.close()
        basis.forget(basis.held)
        basis.make_room(space.method.spare, basis.modes.shape[1] + space.method.spare)
        if values is None:
            basis.combine(basis.mix @ now.state, space.work)
            estimate = estimate.plus(self._cut_undershoot(state) / (size or 1))
        else:
            space.scaling.to_reduced(values, space.work)
        basis.hold(0)[:] = space.work
        now = replace(now, began=now.time, reach=max(now.reach, now.time - now.began))
        state = replace(state, position=now, estimate=estimate)
        return replace(state, held=np.array([now.time]), query=None, samples=None)

    def step(self, state: State, until: float, longest: float) -> tuple[State, Segment]:
        """One step of the full model, whose local error is held to the estimate's allowance."""
        space, basis, now, sizes = self._space, self._space.basis, state.position, state.sizes
        with space.phases["fom_steps"]:
            estimate = state.estimate if self.model else self._start(state)
            model, solves = self.model, self.model.linear_solves
            span = min(model.length, longest) / space.system.clock.end
            allowed = estimate.full_allowance(space.aim(state), span, model.solves)
            # Before its first step, nothing is known of a state's change.
            scales = space.scales(state) if sizes.change.any() else sizes.peak
            errors = (
                np.maximum(allowed * scales, ROUND_OFF * space.system.levels(sizes.now))
                * space.scaling.least
            )
            errors[sizes.peak == 0] = errors.max()  # which a first step will give a size
            # Behind a stiff penalty, an error falls as little with the step as a multiplier's.
            errors = errors * np.where(space.system.exactly_bound, MULTIPLIERS, 1)
            allowed = max(allowed, ROUND_OFF)
            values = basis.hold(model.order)
            taken = model.take_step(errors, values, min(until, now.time + longest))
            if not taken.stages or model.solves % 4 == 1:  # explicit steps are short, and cheap
                sizes = space.sizes_with(
                    sizes, values, (taken.time - now.time) * (4 if taken.stages else 1)
                )
            space.scaling.to_reduced(values, values)
        stride, cost = taken.time - now.time, 1.0
        if self.spectrum and taken.stages:
            radius = model.radius or self.spectrum.radius
            self.spectrum = replace(self.spectrum, radius=radius, length=stride)
            cost = explicit_step(space.system, taken.stages)
        after = estimate.after_full_step(taken.error * allowed)
        held = np.append(state.held, taken.time)
        work = {"solves": 1, "full_steps": 1, "linear_solves": model.linear_solves - solves}
        state = replace(
            state,
            position=Position(taken.time, now.state, now.rate, 2 * stride, taken.time, stride),
            estimate=after,
            sizes=sizes,
            credit=replace(state.credit, wait=state.credit.wait - cost, stride=stride),
            counts=state.counts.plus(**work),
            held=held[-basis.held :],
        )
        count, ends = min(taken.nodes, basis.held), np.array([now.time, taken.time])
        errors = np.array([estimate.total(1.0), after.total(1.0)])
        return state, Segment(ends, errors, held[None, -count:], np.eye(basis.width)[None, -count:])

    def hand_back(self, state: State) -> State:
        """The basis takes in the whole states as snapshots, and the last is the state."""
        space, basis = self._space, self._space.basis
        self.close()
        basis.forget(basis.held - NODES)
        basis.reserve(space.columns(state))
        state, _ = fit_units(space, state, state.position.state)
        times = state.held[-basis.held :]
        for number, _ in enumerate(basis.release()):
            state, latest = absorb(space, state, 0 * state.position.state)
            now = state.position
            gap = times[number] - times[number - 1]
            rate = (latest - now.state) / gap if number else now.rate
            state = replace(state, position=replace(now, state=latest, rate=rate))
        return replace(state, held=np.zeros(0), samples=None)

    def _cut_undershoot(self, state: State) -> float:
        """A basis dips below a field's zero, where a root or a power may have no value.

        If the equation fails at the state, fields in `work` that are negative by no more than the
        tolerance are cut off there. Returns the norm of the change.
        """
        space, now = self._space, state.position
        point = Point(space.system.clock.after(now.time), now.state, 0 * now.state)
        if math.isfinite(space.defects.evaluate(space.basis, point, now.reach, may_solve=False)):
            return 0.0
        dips = np.minimum(space.defects.state, 0)
        values, norms = space.defects.state.copy(), space.norms(dips)
        is_error = norms <= space.tol * state.sizes.peak
        layout = space.system.layout
        values -= (dips.reshape(-1, layout.fields) * layout.groups.table(is_error)).ravel()
        space.scaling.to_reduced(values, space.work)
        return norm(is_error * norms / space.scaling.units)

    def _start(self, state: State) -> Estimate:
        """Make the cheapest model. Returns the estimate, none of which is carried along now."""
        space, now, stride = self._space, state.position, state.credit.stride
        system, basis, estimate = space.system, space.basis, state.estimate
        space.close_defects()
        if space.is_euler:
            self.model = FullModel(system)
        elif self.spectrum and (found := self.prices(stride)).explicit < found.implicit:
            kind = "rk" if self.spectrum.oscillates else "rkc"
            self.model = explicit_model(system, self._settings, kind)
        else:
            self.model = implicit_model(system, self._settings)
        space.work[:] = basis.columns[basis.width - 1]
        space.scaling.to_state(space.work)
        # Reduced steps that have collapsed say nothing of the solution. A full model that starts
        # so short can stay there, if the round-off of its constraints grows as its steps shrink.
        smooth = min(now.time - system.clock.last_breakpoint(now.time), self._typical_stride)
        length = min(stride or now.length, now.length)
        self.model.restart(now.time, space.work, length if length > COLLAPSED * smooth else smooth)
        return estimate.frozen(space.size_of(state)(now.state))
