"""When a pass ends, and the check of its defect on all rows. The check is collective."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spin_hpc.errors import ProblemError
from spin_hpc.rom.adaptive.control import UNSEEN, Check
from spin_hpc.rom.adaptive.integrate import Limits, Steps
from spin_hpc.rom.adaptive.project import ReducedOde
from spin_hpc.rom.adaptive.query import query_point
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.adaptive.state import Point, State
from spin_hpc.rom.dense import norm

# In a run, at least: a source that acts for 2 % of it is seen. Fewer if f never reads the time.
CHECKS, AUTONOMOUS_CHECKS = 55, 8
MOST_OUTPUTS = 1000  # of a pass, for they wait in memory
GOLDEN = (5**0.5 - 1) / 2


def longest_gap(space: Space) -> float:
    return space.system.clock.end / (AUTONOMOUS_CHECKS if space.system.is_autonomous() else CHECKS)


def next_check(space: Space, state: State, latest: float) -> float:
    """The gaps are uneven, so that no periodic source can fall between all the checks."""
    clock, time = space.system.clock, state.position.time
    gap = longest_gap(space) * (1 - 0.2 * (state.counts.reduced_steps * GOLDEN % 1))
    gap = min(gap, max(3 * time, clock.sight))  # with uneven outputs, the scales change on the way
    until = min(
        time + min(gap, MOST_OUTPUTS * clock.dt, 4 * space.longest_step(state)),
        clock.next_stop(time),
        latest,
    )
    if space.is_euler:
        return clock.time(max(math.floor(until / clock.dt + 1e-9), round(time / clock.dt) + 1))
    return until


def check_all_rows(
    space: Space, state: State, ode: ReducedOde, steps: Steps, limits: Limits
) -> tuple[Point, Check]:
    """At the end of the steps. Returns the point that was checked last, and what was found.

    The forecast is tried first, for the query needs its defect anyway; but only one that continues
    the steps, soundly and within the pass's limit, can vouch for them.
    """
    now, forecast, end = state.position, steps.forecast, steps.end
    if forecast and end:
        is_sound = query_point(space, state, forecast, forecast.sampled).rate.any()
        forecast = forecast if is_sound and forecast.time <= limits.until else None
    for point in filter(None, (forecast, end)):
        h = point.time - (steps.position.time if point is forecast else now.time)
        whole = space.defects.evaluate(space.basis, point, h, may_solve=point is forecast)
        size, span = limits.size(point.state), point.time - now.began
        allowed = size * state.estimate.allowance(space.tol, size, span / space.system.clock.end)
        noise = UNSEEN * ode.noise(point.state, h)
        harmless = allowed / (span * max(state.estimate.gain, 1)) + noise
        check = space.system.comm.bcast(Check(point.sampled, whole, harmless))
        if not check.passes and point is end and not space.system.is_opaque:
            check = space.system.comm.bcast(replace(check, sampled=_afresh(ode, point)))
        if check.passes:
            break
    return point, check


def _afresh(ode: ReducedOde, point: Point) -> float:
    """The steps' own defects lack what Newton's method has left, which stiff rows magnify."""
    with suppress(ProblemError):
        defect = ode.defects(point.state[None], point.rate[None], np.array([point.time]))[0]
        return float(np.fmax(point.sampled, norm(defect * ode.weights)))
    return point.sampled
