"""When a full model's turn begins and ends. `fallback.py` takes its steps. All is collective."""

from dataclasses import replace

from spin_hpc.rom.adaptive.check import CHECKS
from spin_hpc.rom.adaptive.control import handed_over
from spin_hpc.rom.adaptive.fallback import Fallback
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.adaptive.stability import with_growth_of_latest
from spin_hpc.rom.adaptive.state import Point, Segment, State
from spin_hpc.rom.method import FINEST


def begin(fallback: Fallback, state: State) -> State:
    return replace(state, credit=handed_over(state.credit, fallback.prices(state.credit.stride)))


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
    if state.estimate.is_unstable or space.tol < FINEST:
        return begin(fallback, state)
    state, clock = fallback.hand_back(state), space.system.clock
    if state.sizes.change.any():
        return state
    now = state.position  # nothing has happened yet, so there is no forecast to go by
    time = min(now.time + now.reach, clock.next_stop(now.time))
    return replace(state, query=Point(clock.before(time), now.state, 0 * now.state))
