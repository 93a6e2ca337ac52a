"""One pass of an adaptive rank, for both schemes and all kinds of problem. All is collective.

An *interval* is the time between two queries. It may add so much error, its *allowance*. A *pass*
is the part of an interval that ends at a check of the defect on all rows.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from spin_hpc.rom.adaptive import handover
from spin_hpc.rom.adaptive.check import check_all_rows, longest_gap, next_check
from spin_hpc.rom.adaptive.control import Check, Report, control
from spin_hpc.rom.adaptive.exact import exact_pass
from spin_hpc.rom.adaptive.fallback import Fallback
from spin_hpc.rom.adaptive.integrate import MOST_STEPS, Limits, Steps, integrate
from spin_hpc.rom.adaptive.learn import in_span
from spin_hpc.rom.adaptive.quadratic import quadratic_pass, samples_fail, take_up
from spin_hpc.rom.adaptive.query import fit_units, query, query_point
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.adaptive.stability import with_growth
from spin_hpc.rom.adaptive.state import Point, Segment, State

MOST_SPOTS = 64  # added samples; the oldest go
PUT_OFF = Check(0.0, 0.0, 0.0)
SNAPSHOTS = 55  # of queries, that the states of a whole run weigh as much as in the covariance


@dataclass(frozen=True)
class Caller:
    """What the caller asks of a pass, as a TS does.

    One that ends many passes early may put their check off. It then tells for how long it has.
    """

    until: float = math.inf
    longest: float = math.inf  # step
    steps: int = MOST_STEPS
    puts_off: bool = False
    unchecked: float = 0.0


def advance(
    space: Space, fallback: Fallback, state: State, caller: Caller
) -> tuple[State, Segment | None]:
    """Returns the new state, and the steps that stand. There may be none."""
    if space.projection:
        return exact_pass(space, fallback, state, caller.until)
    if jumped := handover.jump(space, fallback, state):
        return jumped
    if space.may_project and samples_fail(fallback, state):
        state = take_up(space, fallback, state)
    if space.quadratic:
        return quadratic_pass(space, fallback, state, caller.until)
    if state.held.size and state.credit.wait <= 0:
        state = handover.try_reduced(space, fallback, state)
    if state.credit.wait > 0:
        return handover.full_step(space, fallback, state, caller.until, caller.longest)

    if not (state.query or state.samples):
        state = replace(
            state, estimate=state.estimate.closed(space.size_of(state)(state.position.state))
        )
        now = replace(state.position, began=state.position.time)
        state = fit_units(space, replace(state, position=now), now.state)[0]
    direction = state.position.rate  # that errors are likely to have
    if state.query:
        state, direction = query(space, state, state.query)
    ode = space.project(state.samples, state.spots)
    if not state.samples:  # a new interval
        state = with_growth(space, state, ode, state.position.state, direction, has_seeds=True)
        state = replace(state, samples=ode.samples)
        if state.estimate.is_unstable:  # no error of a basis would be small enough
            return handover.begin(fallback, state), None

    limits = _limits(space, state, caller)
    with space.phases["reduced_steps"]:
        steps = integrate(space.system, ode, state.position, state.estimate, limits)
    steps = space.system.comm.bcast(steps)  # so that round-off cannot split the ranks
    if caller.puts_off and steps.end and steps.position.time >= caller.until:
        point, check = steps.end, PUT_OFF
    else:
        point, check = check_all_rows(space, state, ode, steps, limits)
    if caller.unchecked and not check.passes:  # it is too late to take those steps back
        size = limits.size(state.position.state)
        state = replace(
            state, estimate=state.estimate.with_unseen(check.unseen * caller.unchecked, size)
        )

    report = _report(space, state, steps, check)
    credit = control(report, state.credit, fallback.prices(state.credit.stride, state.counts))
    state = replace(state, credit=credit, counts=state.counts.plus(reduced_steps=steps.tried))
    if not check.passes:
        return _taken_back(space, state, point, check), None
    state, segment = _kept(space, state, steps, check, caller.unchecked)
    if segment and np.diff(segment.ends).max() > 0.9 * space.longest_step(state):
        state = handover.begin(fallback, state)  # only the full model can come to rest
    return state, segment


def _limits(space: Space, state: State, caller: Caller) -> Limits:
    until = next_check(space, state, caller.until)
    longest = min(caller.longest, space.longest_step(state))
    size, is_euler = space.size_of(state), space.is_euler
    return Limits(
        space.tol, space.tol / space.aim(state), size, is_euler, until, longest, caller.steps
    )


def _report(space: Space, state: State, steps: Steps, check: Check) -> Report:
    is_full = len(state.position.state) >= space.most_modes(state.counts.solves)
    return Report(
        duration=steps.position.time - state.position.time,
        is_spent=steps.forecast is not None,
        tried=steps.tried,
        stride=steps.stride if space.is_euler else min(steps.stride, longest_gap(space)),
        transient=state.estimate.transient if is_full else 1.0,
        check=check,
    )


def _kept(
    space: Space, state: State, steps: Steps, check: Check, unchecked: float
) -> tuple[State, Segment | None]:
    """The steps stand, and the basis learns from them. With a forecast, a query is due there."""
    now, size_of, segment = state.position, space.size_of(state), None
    if path := steps.path:
        learned = None
        if space.method.learns_in_span:  # errors are relative, and a mean over time: so are these
            sizes = size_of(path.states[:, -1])
            learned = path.states / np.where(sizes > 0, sizes, 1)[:, None, None]
            weights = np.sqrt(SNAPSHOTS * np.diff(path.times) / space.system.clock.end)
            rows = np.concatenate(learned[:, 1:] * weights[..., None])
            state = replace(state, factor=in_span(state.factor, rows, space.method.gamma_in))
        ends = np.append(now.time, path.times[:, -1])
        errors = np.append(state.estimate.total(size_of(now.state)), steps.errors)
        segment = Segment(ends, errors, path.times, path.states @ space.basis.mix.T, learned)
    span = steps.position.time - now.time + unchecked
    unseen = max(check.unseen, 0) * span
    estimate, sizes = steps.estimate.with_unseen(unseen, size_of(steps.position.state)), state.sizes
    if check is not PUT_OFF:
        sizes = space.sizes_with(sizes, space.defects.state, span)
    state = replace(state, position=steps.position, estimate=estimate, sizes=sizes)
    if steps.forecast:
        state = replace(
            state, query=query_point(space, state, steps.forecast, steps.forecast.sampled)
        )
    elif space.has_stale_units(state):  # the next pass renews them, and so ends the interval
        state = replace(state, samples=None)
    return state, segment


def _taken_back(space: Space, state: State, point: Point, check: Check) -> State:
    """The samples have missed something. A query is due there, and they will take in the place."""
    spots = state.spots
    if math.isfinite(check.whole):
        spots = np.array([*dict.fromkeys([*space.defects.worst_points(), *spots])], dtype=np.int64)
    # A copy, so that the query takes its defect afresh, for its own step.
    point = query_point(space, state, replace(point), check.whole)
    return replace(state, query=point, spots=spots[:MOST_SPOTS])
