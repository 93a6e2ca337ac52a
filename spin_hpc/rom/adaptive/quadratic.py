"""The pass of a quadratic equation, whose projection is exact: `rom/quadratic/` does the work.

All is collective.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from spin_hpc.errors import SolveError
from spin_hpc.rom.adaptive.control import CREDIT, Credit
from spin_hpc.rom.adaptive.exact import give_up, standing, whole_values
from spin_hpc.rom.adaptive.fallback import Fallback
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.adaptive.state import Segment, State
from spin_hpc.rom.quadratic.budget import SAFETY
from spin_hpc.rom.quadratic.model import QuadraticProjection


def quadratic_pass(
    space: Space, fallback: Fallback, state: State, until: float
) -> tuple[State, Segment | None]:
    """If the basis cannot follow the equation, the sampled passes go on from here."""
    projection, now = space.quadratic, state.position
    assert projection
    solver, values = projection.stepper.solver, whole_values(space, state)
    solves = solver.solves
    if state.credit.wait > 0:  # a full model is cheaper, or has to tell whether the run is stuck
        return give_up(space, fallback, state, values), None
    try:
        if state.held.size:
            _enter(space, projection, state, values)
        taken = projection.advance(until, partial(_scales, space, state))
    except SolveError:
        return give_up(space, fallback, state, values), None
    work = solver.solves - solves
    counts = state.counts.plus(solves=work, linear_solves=work, reduced_steps=taken.tried)
    error, last = state.estimate.outside, projection.last
    if not taken.strides:
        weights = projection.subspace.published(last)[-1]
        return standing(replace(state, counts=counts), now.time, weights), None
    times = np.array([stride.times for stride in taken.strides])
    weights = np.array(list(map(projection.subspace.published, taken.strides)))
    segment = Segment(
        np.append(now.time, times[:, -1]), np.append(error, taken.errors), times, weights
    )
    space.basis.combine(weights[-1, -1], values)
    sizes = space.sizes_with(state.sizes, values, times[-1, -1] - now.time)
    state = replace(state, counts=counts, sizes=sizes)
    return standing(state, float(times[-1, -1]), weights[-1, -1], taken.errors[-1]), segment


def samples_fail(fallback: Fallback, state: State) -> bool:
    """Whether they hand over to implicit steps for the second time in a row, for their cost."""
    credit = state.credit
    if credit.wait <= 0 or credit.patience <= 4 * CREDIT or state.held.size:
        return False
    prices = fallback.prices(credit.stride)
    return prices.implicit <= prices.explicit and not state.estimate.is_unstable


def take_up(space: Space, fallback: Fallback, state: State) -> State:
    """The exact projection goes on from here, on a new basis, if the equation still allows it."""
    error = state.estimate.total(space.size_of(state)(state.position.state))
    space.scaling.to_state(values := whole_values(space, state))
    space.open_projection(is_due=True)
    if not (projection := space.quadratic):
        return state
    projection.budget = replace(projection.budget, uncarried=error / SAFETY)
    space.close_defects()
    space.basis.clear()
    space.scaling.set_units(np.ones_like(space.scaling.units))
    state = standing(replace(state, credit=Credit()), state.position.time, np.zeros(0), error)
    return fallback.hold(state, values)


def _enter(space: Space, projection: QuadraticProjection, state: State, values: np.ndarray) -> None:
    now, pace = state.position, projection.pace
    space.basis.forget(space.basis.held)
    pace.length = pace.length or now.length
    if state.factor.size:  # an earlier result's modes
        solve = projection.stepper.solver_at(lambda: values, now.time, pace.length)
        projection.subspace.adopt(state.factor, solve)
    projection.enter(values, now.time)


def _scales(space: Space, state: State, values: np.ndarray, time: float) -> np.ndarray:
    """Of the groups that are no multipliers, if the run goes on to these values."""
    assert space.quadratic
    sizes = space.sizes_with(state.sizes, values, time - state.position.time)
    later = replace(state, sizes=sizes, position=replace(state.position, time=time))
    return space.scales(later)[space.quadratic.modes.groups]
