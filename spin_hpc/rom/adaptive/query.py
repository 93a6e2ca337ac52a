"""A query: one linear solve for a new direction, which the basis then takes in. Collective."""

from dataclasses import replace

import numpy as np

from spin_hpc.rom.adaptive.learn import truncation
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.adaptive.state import Point, State
from spin_hpc.rom.dense import norm

SLACK = 2.0  # by which the fields' units may be off against each other; a renewal takes r passes


def query_point(space: Space, state: State, point: Point, defect: float) -> Point:
    """If the defect dwarfs the state, a source has begun or the steps are wild: start from rest."""
    now = state.position
    is_sound = defect * (point.time - now.time) <= space.size_of(state)(now.state)
    return point if is_sound else Point(point.time, now.state, 0 * now.state)


def query(space: Space, state: State, point: Point) -> tuple[State, np.ndarray]:
    """Solve for the defect at this point, and begin a new interval. Returns the direction too.

    A point at rest makes the solve a backward-Euler step, which foresees how far the fields move.
    """
    now, dt, defects = state.position, space.system.clock.dt, space.defects
    reach, sizes = point.time - now.time, state.sizes
    if defects.point is not point:
        defects.evaluate(space.basis, point, reach, may_solve=True)
    found, h = defects.solve(), defects.step
    norms = 0 * sizes.now if found is None else space.norms(found)
    gain = None if found is None else norm(norms / space.scaling.units) / (h * defects.norm)
    if gain and gain > 1 and (rate := space.system.constraint_rate):  # their defect acts at once
        gain = max(gain * min(h * rate, 1), 1)
    if not point.rate.any():
        sizes = sizes.foreseeing(norms * min(1, dt / h), now.time, now.time + h)
    state, ahead = fit_units(space, replace(state, sizes=sizes), point.state)

    space.basis.make_room(1, space.columns(state))
    column = space.basis.columns[space.basis.width]
    column[:] = 0 if found is None else found
    space.scaling.to_scaled(column)
    state, direction = absorb(space, state, ahead)

    size = space.size_of(state)(state.position.state)
    state = replace(
        state,
        position=replace(state.position, began=now.time, reach=reach),
        estimate=state.estimate.closed(size, direction).with_gain(gain),
        counts=state.counts.plus(solves=1, linear_solves=1),
        query=None,
        samples=None,
    )
    return state, direction


def absorb(space: Space, state: State, base: np.ndarray) -> tuple[State, np.ndarray]:
    """The out-of-span update with the first free column, which leads from `base` to a snapshot.

    Returns the state in the new basis, and that column's coordinates there.
    """
    now, estimate = state.position, state.estimate
    with space.phases["basis_update"]:
        direction = space.basis.take()
        snapshot = np.append(base, 0) + direction
        size = space.size_of(state)(snapshot) or 1.0
        old = [space.method.gamma_out * state.factor, estimate.carried / size]
        update = truncation(
            np.column_stack(old),
            np.array([now.state, base]),
            direction,
            snapshot / max(size, space.resolution(state)),
            space.most_modes(state.counts.solves),
            space.tol,
        )
        update, direction = space.system.comm.bcast((update, direction))
        space.basis.turn(update.rotation)
    space.updates.append(update)
    now = replace(now, state=update.transfer(now.state)[0], rate=update.transfer(now.rate)[0])
    carried, lost = update.transfer(estimate.carried)
    estimate = estimate.moved(carried, lost, size)
    state = replace(state, position=now, estimate=estimate, factor=np.diag(update.singular_values))
    return state, direction @ update.rotation


def fit_units(space: Space, state: State, other: np.ndarray) -> tuple[State, np.ndarray]:
    """Scale each field by its size, so that one norm serves all. `other` coordinates go along."""
    now, estimate, scaling = state.position, state.estimate, space.scaling
    scales = space.scales(state)
    # Before anything has moved, the scales are mere floors, which may be 1e8 apart. The modes of
    # earlier runs would not survive being scaled to those and back.
    if state.factor.size and not (state.sizes.change.any() or state.sizes.foreseen.any()):
        return state, other
    units = scaling.units_for(scales)
    ratios = scaling.units / units
    if ratios.max() <= SLACK * ratios.min():
        return state, other
    with space.phases["basis_update"]:
        matrix = space.basis.rescale(lambda columns: scaling.rescale(columns, ratios))
    shrink = (scales / units).min() / (scales / scaling.units).min()
    scaling.set_units(units)
    now = replace(now, state=matrix @ now.state, rate=matrix @ now.rate)
    estimate = replace(
        estimate, carried=matrix @ estimate.carried, integral=estimate.integral * shrink
    )
    factor = matrix @ state.factor / shrink
    return replace(state, position=now, estimate=estimate, factor=factor), matrix @ other
