"""When a full model's turn begins and ends. `fallback.py` takes its steps. All is collective."""

from dataclasses import replace

import numpy as np

from spin_hpc.rom.adaptive.check import CHECKS
from spin_hpc.rom.adaptive.control import handed_over
from spin_hpc.rom.adaptive.fallback import Fallback
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.adaptive.stability import with_growth_of_latest
from spin_hpc.rom.adaptive.state import Point, Segment, State
from spin_hpc.rom.method import FINEST


def begin(fallback: Fallback, state: State) -> State:
    return replace(
        state, credit=handed_over(state.credit, fallback.prices(state.credit.stride, state.counts))
    )


def jump(space: Space, fallback: Fallback, state: State) -> tuple[State, Segment] | None:
    """At a breakpoint, constraints may make the state jump. It then goes on as a whole one."""
    system, now, basis = space.system, state.position, space.basis
    if space.is_euler or not (
        system.constraint_rate and 0 < now.time < system.clock.after(now.time)
    ):
        return None
    time, values = system.clock.after(now.time), np.empty(len(space.work))
    basis.combine(np.eye(basis.width)[-1] if basis.held else basis.mix @ now.state, values)
    space.scaling.to_state(values)
    system.settle(values, time)
    state = replace(
        state, position=replace(now, time=time), sizes=space.sizes_with(state.sizes, values)
    )
    state = fallback.hold(state, values)
    errors = np.full(2, state.estimate.total(space.size_of(state)(now.state)))
    latest = np.array([[time]]), np.eye(basis.width)[None, -1:]
    return state, Segment(np.array([now.time, time]), errors, *latest)


def full_step(
    space: Space, fallback: Fallback, state: State, until: float, longest: float
) -> tuple[State, Segment]:
    """Errors that a basis has left may come to lie on an unstable equilibrium even now."""
    state = state if state.held.size else fallback.hold(state)
    if not state.position.time and len(state.sizes.peak) > 1:
        state = with_growth_of_latest(space, state)  # for the fields' noise
    state, segment = fallback.step(state, until, longest)
    gap = space.system.clock.end / CHECKS
    if state.estimate.outside and segment.ends[0] // gap < state.position.time // gap:
        state = with_growth_of_latest(space, state)
    return state, segment


def try_reduced(space: Space, fallback: Fallback, state: State) -> State:
    """From a whole state, as at the start: the basis takes it in, unless that would seed errors."""
    state = with_growth_of_latest(space, state, has_seeds=bool(fallback.model))  # else the caller's
    is_long = state.credit.stride > space.longest_step(state) / 2
    if state.estimate.is_unstable or space.tol < FINEST or is_long:
        return begin(fallback, state)
    state, clock = fallback.hand_back(state), space.system.clock
    if state.sizes.change.any():
        return state
    now = state.position  # nothing has happened yet, so there is no forecast to go by
    time = min(now.time + now.reach, clock.next_stop(now.time))
    return replace(state, query=Point(clock.before(time), now.state, 0 * now.state))
