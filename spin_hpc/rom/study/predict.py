"""A whole run on the kept model. Nothing here communicates, so any rank can take it."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from spin_hpc.clock import Clock
from spin_hpc.errors import ProblemError
from spin_hpc.rom.adaptive.check import AUTONOMOUS_CHECKS
from spin_hpc.rom.adaptive.growth import Growth
from spin_hpc.rom.adaptive.integrate import MOST_STEPS
from spin_hpc.rom.adaptive.path import Path
from spin_hpc.rom.adaptive.space import FIRST_REACH
from spin_hpc.rom.adaptive.stability import growth_around
from spin_hpc.rom.adaptive.state import Position, Segment
from spin_hpc.rom.adaptive.stepper import NEWTON, Stepper
from spin_hpc.rom.dense import norm
from spin_hpc.rom.study.kept import Kept
from spin_hpc.rom.study.surrogate import Start

PIECES = AUTONOMOUS_CHECKS  # of a run; each has its own test space, and its own growth of errors
REACH = 1 / 30  # of the run: a typical query's, for which the test space is made
WIDENING = 10.0  # times the time since a jump, for which a test space serves
IN_TIME = 0.25  # of the tolerance, as the steps' allowance; the loop gives them 0.08 to 0.8
NEW_STOP = 2e-3  # of the run, by which a slightly other parameter may move a pulse
MOST_TRIES = 20  # times the steps of the last run with queries


@dataclass(frozen=True)
class Piece:
    """Steps with one test space. `defects` are the weighted ones, as [step, stage, sample]."""

    start: Position
    path: Path
    defects: np.ndarray
    growth: Growth


@dataclass(frozen=True)
class Trial:
    """A run's steps, with the weighted defect's integral over each, and its value at each end."""

    path: Path
    integrals: np.ndarray
    ends: np.ndarray
    starts: list[Position]  # of the pieces
    counts: list[int]  # of their steps
    growths: list[Growth]
    tried: int
    noise: float  # the round-off in a defect's norm

    @classmethod
    def of(cls, pieces: list[Piece], tried: int, noise: float) -> "Trial":
        path = Path.joined([one.path for one in pieces])
        defects, lengths = (
            np.concatenate([one.defects for one in pieces]),
            np.ptp(path.times, axis=1),
        )
        integrals = lengths[:, None] * (path.tableau.integrals[-1] @ defects)
        parts = zip(*((one.start, len(one.defects), one.growth) for one in pieces))
        return cls(path, integrals, defects[:, -1].copy(), *map(list, parts), tried, noise)  # type: ignore[call-arg, arg-type]

    @property
    def times(self) -> np.ndarray:
        """The start, and each step's end."""
        return np.append(0.0, self.path.times[:, -1])

    def at(self, times: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """At these times, what has the values [step, node, …] at the nodes."""
        return Segment(self.times, self.times, self.path.times, nodes).at(times, nodes)


@dataclass(frozen=True)
class Accuracy:
    """Of the steps: errors are relative to the `profile`'s sizes, as [time or size, entry]."""

    profile: np.ndarray
    longest: float  # step
    newton: float = NEWTON  # the share of a step's allowance that Newton's method may leave
    hopeless: float = 300.0  # tolerances, from which on the rest of a run is not worth taking

    def size(self, time: float) -> float:
        return float(np.interp(time, *self.profile))


def predict(kept: Kept, start: Start, accuracy: Accuracy) -> Trial | None:
    """None if the model is far from enough, or if an error would seed an unstable equilibrium."""
    assert kept.surrogate and kept.learnt
    space, ode, clock = kept.space, kept.surrogate.ode, kept.space.system.clock
    ode.renew()
    first = space.system.first_step(min(FIRST_REACH * clock.end, clock.sight))
    now = Position(0.0, start.state, 0 * start.state, first, -math.inf, 0.0)
    probe, pieces, tried = np.ones(len(start.state)), list[Piece](), 0
    largest, made = max(norm(start.state), accuracy.profile[1].max()), start.error
    while now.time < clock.end:
        # After a jump, the steps and so the test space begin as short as the first query was.
        passed = max(now.time - clock.last_breakpoint(now.time), kept.learnt.profile[0, 0])
        until = _end_of_piece(clock, now.time, WIDENING * passed, space.is_euler)
        now = replace(now, reach=min(REACH * clock.end, passed, until - now.time))
        if (found := _growth(kept, now, probe)).worst:
            return None
        share = IN_TIME * space.tol / (found.typical * found.transient)
        stepper, steps = _stepper(kept, now, probe / (norm(probe) or 1), accuracy), []
        while stepper.time < until:
            stop = until if space.is_euler else min(until, clock.next_stop(stepper.time))
            step = stepper.step(stop, stop, MOST_STEPS, share * accuracy.size(stepper.time))
            if not step or tried + stepper.tried > MOST_TRIES * kept.learnt.steps + MOST_STEPS:
                return None
            steps.append(step)
        path = Path.joined([one for one, _ in steps])
        pieces.append(
            Piece(now, path, np.concatenate([one for _, one in steps]) * ode.weights, found)
        )
        now = replace(
            now, time=until, state=stepper.state, rate=path.at(until)[1], length=stepper.length
        )
        probe, tried = stepper.carried if stepper.carried.any() else probe, tried + stepper.tried
        largest = max(largest, norm(now.state))
        made = max(made, norm(np.ptp(path.times, axis=1) @ pieces[-1].defects[:, -1]))
        if not made <= accuracy.hopeless * space.tol * largest:
            return None
    return Trial.of(pieces, tried, ode.noise(np.array([largest])))


def repeat(kept: Kept, base: Trial, clock: Clock, start: Start, accuracy: Accuracy) -> Trial | None:
    """The `base` run's own steps, for slightly other parameters: the difference is then smooth.

    That run had this `clock`. The steps move with the breakpoints.
    """
    assert kept.surrogate
    space, ode = kept.space, kept.surrogate.ode
    old, new = (_knots(one) for one in (clock, space.system.clock))
    stops = np.array([*old, *clock.stops])  # a pulse that the base run lacks may lie within a step
    is_new = any(
        abs(stops - time).min() > NEW_STOP * clock.end for time in space.system.clock.stops
    )
    if (len(old) != len(new) or is_new) and not space.is_euler:
        return None
    times = base.path.times
    times = times if space.is_euler or old == new else np.interp(times, old, new)
    ode.renew()
    state, pieces, first = start.state, list[Piece](), 0
    for now, count, found in zip(base.starts, base.counts, base.growths):
        now, steps = replace(now, time=float(times[first, 0]), state=state), []
        stepper, share = _stepper(kept, now, 0 * state, accuracy), IN_TIME * space.tol
        for at in range(first, first + count):
            allowance = share * accuracy.size(times[at, 0])
            if not (step := stepper.repeat(times[at], base.path.states[at], allowance)):
                return None
            steps.append(step)
        defects = np.concatenate([one for _, one in steps]) * ode.weights
        pieces.append(Piece(now, Path.joined([one for one, _ in steps]), defects, found))
        state, first = stepper.state, first + count
    return Trial.of(pieces, first, base.noise)


def _stepper(kept: Kept, now: Position, probe: np.ndarray, accuracy: Accuracy) -> Stepper:
    """It carries the `probe` along as an error, which shows how fast errors fade or grow."""
    assert kept.surrogate
    space, ode = kept.space, kept.surrogate.ode
    stepper = Stepper(space.system, ode, now, probe, space.is_euler, accuracy.longest, 1.0)
    stepper.newton = accuracy.newton
    return stepper


def _knots(clock: Clock) -> list[float]:
    return [0.0, *(time for time in clock.breakpoints if 0 < time < clock.end), clock.end]


def _end_of_piece(clock: Clock, time: float, longest: float, is_euler: bool) -> float:
    until = min(time + min(clock.end / PIECES, max(3 * time, clock.sight), longest), clock.end)
    if is_euler:
        return clock.time(
            min(max(math.ceil(until / clock.dt), round(time / clock.dt) + 1), clock.steps)
        )
    knot = next(knot for knot in _knots(clock) if knot > time)
    return knot if knot - until < (until - time) / 4 else until


def _growth(kept: Kept, now: Position, error: np.ndarray) -> Growth:
    assert kept.surrogate and kept.learnt
    system, ode, peak = kept.space.system, kept.surrogate.ode, kept.learnt.peak
    direction = now.rate if now.rate.any() else error
    with suppress(ProblemError):
        return growth_around(system, ode, now, now.state, peak, direction)[0]
    return Growth()
