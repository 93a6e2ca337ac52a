"""Reduced steps until an interval's allowance is spent, and a forecast beyond. No MPI."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spin_hpc.errors import ProblemError
from spin_hpc.rom.adaptive.estimate import Estimate
from spin_hpc.rom.adaptive.path import Path
from spin_hpc.rom.adaptive.project import ReducedOde
from spin_hpc.rom.adaptive.sizes import Size
from spin_hpc.rom.adaptive.state import Point, Position
from spin_hpc.rom.adaptive.stepper import Stepper
from spin_hpc.rom.dense import norm, row_norms
from spin_hpc.system import System

AHEAD, KEEP = 0.5, 0.5  # a forecast's length: of its interval, and at least of the last forecast
ASTRAY = 5.0  # allowances; a forecast that has spent more is a poor place for a query
MOST_STEPS = 256  # of a pass, so that a signal need not wait


@dataclass(frozen=True)
class Limits:
    tol: float
    tightening: float  # of the allowance, near a narrow peak of the equation
    size: Size
    is_euler: bool  # whether the steps are backward Euler's, of the clock's dt
    until: float  # the pass ends here at the latest
    longest: float  # step
    steps: int


@dataclass(frozen=True)
class Steps:
    """Those of a pass that are within the allowance, with the `position` and `estimate` after them.

    With a `forecast` the allowance is spent: the interval has ended, and a query is due there.
    """

    position: Position
    estimate: Estimate
    path: Path | None = None
    errors: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the estimate after each step
    end: Point | None = None  # of the last
    forecast: Point | None = None
    tried: int = 0
    stride: float = 0.0  # the step that the implicit full model could take


@dataclass(frozen=True)
class Stretch:
    """The steps of one call of the stepper. The arrays have a row for each part of each step."""

    path: Path
    times: np.ndarray
    integrals: np.ndarray  # of the weighted defect, since the interval began
    spent: np.ndarray  # gain × |integral|, over the allowance at that time
    defect: np.ndarray | None  # at the end, if it is known
    length: float  # of the next step

    def first(self, count: int) -> "Stretch":
        if count == len(self.times):
            return self
        rows = self.times[:count], self.integrals[:count], self.spent[:count]
        return Stretch(self.path.until(self.times[count - 1]), *rows, None, self.length)


class Meter:
    """It takes the steps of a pass, and measures what they spend of the allowance."""

    def __init__(
        self, system: System, ode: ReducedOde, start: Position, estimate: Estimate, limits: Limits
    ) -> None:
        self.ode, self.start, self.clock = ode, start, system.clock
        self._estimate, self._limits, self._size = estimate, limits, limits.size(start.state)
        self._integral = estimate.integral if estimate.integral.size else np.zeros(len(ode.weights))
        accuracy, carried = limits.tol * self._size, estimate.carried
        self.stepper = Stepper(
            system, ode, start, carried, limits.is_euler, limits.longest, accuracy
        )

    def step(self, until: float, wanted: float = 0.0) -> Stretch | None:
        """As `Stepper.step`. By default, backward Euler goes as far as a forecast would."""
        stepper, start = self.stepper, self.start
        wanted = wanted or stepper.time + max(start.reach, AHEAD * (stepper.time - start.began))
        allowance = float(self._allowed(stepper.state, stepper.time + stepper.length))
        if not (found := stepper.step(until, wanted, self._limits.steps, allowance)):
            return None
        path, defects = found
        times, integrals = path.integrate(defects * self.ode.weights, self._integral)
        made, self._integral = self._estimate.gain * row_norms(integrals), integrals[-1]
        states = path.states[:, -1].repeat(len(path.tableau.parts), axis=0)
        spent = np.where(made != 0, made / self._allowed(states, times), 0)
        return Stretch(path, times, integrals, spent, defects[-1, -1], stepper.length)

    def point(self, time: float, state: np.ndarray, rate: np.ndarray, defect: Any = None) -> Point:
        time = self.stepper.reading(float(time))
        try:
            if defect is None:
                defect = self.ode.defects(state[None], rate[None], np.array([time]))[0]
        except ProblemError:
            return Point(time, state, rate, math.nan)
        return Point(time, state, rate, norm(defect * self.ode.weights))

    def _allowed(self, states: np.ndarray, times: Any) -> Any:
        """As a norm of coordinates. No query mends round-off, so that comes on top."""
        estimate, tol, spans = self._estimate, self._limits.tol, times - self.start.began
        sizes, noise = self._limits.size(states), self.ode.noise(self.stepper.state)
        allowance = estimate.allowance(tol, self._size, spans / self.clock.end)
        allowance = allowance / self._limits.tightening
        return sizes * allowance + np.minimum(estimate.gain * noise * spans, tol * sizes)


def integrate(
    system: System, ode: ReducedOde, start: Position, estimate: Estimate, limits: Limits
) -> Steps:
    """Step while gain × |∫ defect dt| is within the allowance. The step that passes it is cut."""
    meter, kept, forecast = Meter(system, ode, start, estimate, limits), list[Stretch](), None
    while stretch := meter.step(limits.until):
        within, switch = _first(~(stretch.spent <= 1)), _parts_to_a_switch(system, stretch.path)
        if 0 < switch <= within:
            kept.append(stretch.first(switch))
            break
        if within:
            kept.append(stretch.first(within))
        if within < len(stretch.times):
            forecast = _forecast(meter, stretch, within, kept[-1].path.end if kept else start.time)
            break
        count = sum(len(one.path.times) for one in kept)
        if stretch.path.end >= limits.until or count >= limits.steps:
            break
    steps = _joined(meter, kept, estimate, limits) if kept else Steps(start, estimate)
    if not stretch:  # no step succeeds, so the query starts from the state as it is
        forecast = _at_rest(meter, steps.position, limits.is_euler)
    return replace(steps, forecast=forecast, tried=meter.stepper.tried, stride=meter.stepper.stride)


def _forecast(meter: Meter, stretch: Stretch, within: int, edge: float) -> Point:
    """Go on past the `edge` of the allowance, which the first parts of the stretch are `within`."""
    start, until = meter.start, meter.clock.next_stop(meter.start.time)
    far = min(edge + max(AHEAD * (edge - start.began), KEEP * start.reach), until)
    while True:
        is_enough = (stretch.times >= far) | ~(stretch.spent <= ASTRAY)
        at = within + _first(is_enough[within:-1])
        is_last = is_enough[at] or meter.stepper.tried > 2 * MOST_STEPS
        if is_last or not (further := meter.step(until, far)):
            return meter.point(stretch.times[at], *stretch.path.at(stretch.times[at]))
        stretch, within = further, 0


def _at_rest(meter: Meter, now: Position, is_euler: bool) -> Point:
    clock = meter.clock
    time = min(now.time + max(now.reach / 4, clock.shortest(now.time)), clock.next_stop(now.time))
    return meter.point(now.time + clock.dt if is_euler else time, now.state, 0 * now.state)


def _joined(meter: Meter, kept: list[Stretch], estimate: Estimate, limits: Limits) -> Steps:
    path, last = Path.joined([one.path for one in kept]), kept[-1]
    parts, (state, rate) = len(path.tableau.parts), path.at(path.end)
    # The rows at the steps' ends, of which a stretch's last may have been cut.
    ends = [
        rows for one in kept for rows in (one.integrals[parts - 1 : -1 : parts], one.integrals[-1:])
    ]
    own = estimate.gain * row_norms(np.concatenate(ends))
    return Steps(
        replace(meter.start, time=path.end, state=state, rate=rate, length=last.length),
        replace(estimate, carried=path.carried[-1, -1], integral=last.integrals[-1]),
        path,
        estimate.totals(row_norms(path.carried[:, -1]), own, limits.size(path.states[:, -1])),
        meter.point(path.end, state, rate, last.defect),
    )


def _first(flags: np.ndarray) -> int:
    """The place of the first that is true, or else their count."""
    return int(flags.argmax()) if flags.any() else len(flags)


def _parts_to_a_switch(system: System, path: Path) -> int:
    """To the end of the first step in which the equation jumps, which all rows must check; or 0."""
    ends = path.times[:, [0, -1]].tolist()
    steps = next((at + 1 for at, pair in enumerate(ends) if system.has_switched(*pair)), 0)
    return steps * len(path.tableau.parts)
