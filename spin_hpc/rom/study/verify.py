"""A kept model's run against the equation on all rows: checks, and queries. All is collective."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from spin_hpc.errors import ProblemError
from spin_hpc.rom.adaptive.check import CHECKS, GOLDEN
from spin_hpc.rom.adaptive.control import UNSEEN
from spin_hpc.rom.adaptive.state import Point
from spin_hpc.rom.dense import row_norms
from spin_hpc.rom.study.judge import Errors
from spin_hpc.rom.study.kept import Kept
from spin_hpc.rom.study.predict import REACH, Trial
from spin_hpc.runtime.parallel import field_norms
from spin_hpc.system import Variant

BATCH = 8  # points whose states come from one pass over the basis
SCALES = (1.0, 20.0, 0.05)  # of a query's usual step
MOST_QUERIES = 8  # for one defect, before the run is tried again


@dataclass(frozen=True)
class Side:
    """A run with its parameters. A defect is the first side's, or the second's less the first's."""

    variant: Variant
    trial: Trial

    def point(self, step: int, is_euler: bool) -> Point:
        time = float(self.trial.path.times[step, -1])
        reading = time if is_euler else self.variant.clock.before(time)
        return Point(reading, *self.trial.path.at(time))


def steps_to_check(side: Side, count: int, turn: int) -> np.ndarray:
    """Evenly spread, and elsewhere at each `turn`; the last; and some in each brief stretch."""
    clock, ends = side.variant.clock, side.trial.path.times[:, -1]
    times = clock.end * (np.arange(count - 1) + 0.05 + 0.9 * (turn * GOLDEN % 1)) / (count - 0.5)
    stops = np.unique(np.clip([0, *clock.breakpoints, *clock.stops, clock.end], 0, clock.end))
    is_unseen = np.diff(np.searchsorted(times, stops)) == 0
    more = ((stops[:-1] + stops[1:]) / 2)[is_unseen]
    more = np.roll(more, turn)[:: len(more) // CHECKS + 1]
    return np.unique(np.searchsorted(ends, [*times, *more, ends[-1]]).clip(max=len(ends) - 1))


@dataclass(frozen=True)
class Checked:
    unseen: list[np.ndarray]  # for each side: the error that the samples have missed, over time
    sharpness: float
    final: np.ndarray  # this rank's values of the first side's last state


def check(
    kept: Kept, sides: list[Side], steps: np.ndarray, times: np.ndarray, is_learning: bool
) -> Checked:
    """At the ends of these steps. The errors are at these `times`.

    If the model `is_learning`, its next samples will follow these defects.
    """
    assert kept.learnt
    space, system, base = kept.space, kept.space.system, sides[0].trial
    lengths, sharpness = np.ptp(base.path.times, axis=1)[steps], 1.0
    wholes, sampled = np.empty((2, len(sides), len(steps)))
    for part in (slice(at, at + BATCH) for at in range(0, len(steps), BATCH)):
        first, defects = _at_samples(kept, sides[0], steps[part]), list[np.ndarray]()
        sampled[0, part] = row_norms(first)
        for at, _ in enumerate(_evaluated(kept, sides[0], steps[part], lengths[part]), part.start):
            wholes[0, at] = space.defects.norm
            defects += [space.defects.rows] if len(sides) > 1 else []
            if is_learning:
                kept.note_defect()
            if system.has_peaks:
                sharpness = max(sharpness, system.sharpness(space.defects.state, space.origin))
        final = space.defects.state.copy()
        for number, side in enumerate(sides[1:], 1):
            sampled[number, part] = row_norms(_at_samples(kept, side, steps[part]) - first)
            for at, _ in enumerate(_evaluated(kept, side, steps[part], lengths[part])):
                change = space.defects.rows - defects[at]
                wholes[number, part.start + at] = field_norms(system.comm, change, 1)[0]
    ends = base.path.times[steps, -1]
    edges = np.concatenate([[0], (ends[:-1] + ends[1:]) / 2, ends[-1:]])
    noise = base.noise + 1e-15 * row_norms(base.path.states[steps, -1]) / lengths
    excess = np.nan_to_num(wholes - UNSEEN * (sampled + noise), nan=np.inf).clip(0)
    sums = kept.learnt.gain * np.cumsum(excess * np.diff(edges), axis=1)
    unseen = [np.interp(times, edges, np.append(0, one)) for one in system.comm.bcast(sums)]
    return Checked(unseen, sharpness, final)


def _at_samples(kept: Kept, side: Side, steps: np.ndarray) -> np.ndarray:
    """The weighted defects, afresh: the steps' own lack what Newton's method has left.

    The system takes that side's parameters.
    """
    assert kept.surrogate
    space, ode = kept.space, kept.surrogate.ode
    space.system.recall(side.variant)
    ode.renew()
    points = [side.point(step, space.is_euler) for step in steps]
    arrays = ([getattr(one, name) for one in points] for name in ("state", "rate", "time"))
    with suppress(ProblemError), np.errstate(all="ignore"):
        return ode.defects(*map(np.array, arrays)) * ode.weights
    return np.zeros((len(steps), len(ode.weights)))


def directions(kept: Kept, sides: list[Side], errors: Errors, aim: float) -> list[np.ndarray]:
    """Solves for the defect of one side or two, at the steps where its shapes differ most."""
    space, base, found = kept.space, sides[0].trial, list[np.ndarray]()
    if errors.mean <= aim:
        return found
    ends = base.path.times[:, -1]
    rows = base.ends if len(sides) == 1 else sides[1].trial.ends - base.ends
    weights = np.sqrt(np.ptp(base.path.times, axis=1)) / errors.size_at(ends).clip(1e-300)
    triangle, order = scipy.linalg.qr(
        (rows * (weights / weights.max())[:, None]).T, mode="r", pivoting=True
    )
    pivots = abs(triangle.diagonal()[:MOST_QUERIES])
    space.defects.rough.forget()
    steps = order[: np.sum(pivots >= pivots[0] * min(aim / errors.mean, 1))]
    # A defect of few shapes that is far too large, as a new source's, needs several time scales.
    is_few = len(steps) * len(SCALES) <= MOST_QUERIES and errors.mean > 100 * aim
    for scale, step in itertools.product(SCALES if is_few else SCALES[:1], steps):
        if (direction := _solved(kept, sides, step, scale)) is not None:
            found.append(direction)
    return found


def response(kept: Kept, side: Side, variant: Variant) -> float:
    """The scaled norm of what a query's step makes of other parameters, where that is most."""
    space, sides = kept.space, [side, Side(variant, side.trial)]
    steps = steps_to_check(side, CHECKS, 0)
    changes = [_change_of_defect(kept, sides, step) for step in steps]
    direction = _solved(kept, sides, steps[np.argmax(changes)]) if np.max(changes) else None
    if direction is None:
        return float(np.max(changes))
    space.scaling.to_scaled(direction)
    return float(field_norms(space.system.comm, direction, 1)[0])


def _change_of_defect(kept: Kept, sides: list[Side], step: int) -> float:
    space, rows = kept.space, []
    for side in sides:
        space.system.recall(side.variant)
        length = np.ptp(side.trial.path.times[[step]], axis=1)
        next(_evaluated(kept, side, np.array([step]), length))
        rows.append(space.defects.rows)
    return float(field_norms(space.system.comm, rows[1] - rows[0], 1)[0])


def _solved(kept: Kept, sides: list[Side], step: int, scale: float = 1.0) -> np.ndarray | None:
    """For the defect at this step's end."""
    space, end = kept.space, sides[0].trial.path.times[step, -1]
    reach = scale * np.array([min(REACH * space.system.clock.end / 2, end)])
    for number, side in enumerate(sides):
        space.system.recall(side.variant)
        earlier, less = (space.defects.side(), space.defects.rows) if number else (None, 0.0)
        next(_evaluated(kept, side, np.array([step]), reach, may_solve=True))
    kept.note_defect(less)
    direction, kept.queries = space.defects.solve(earlier), kept.queries + 1
    return None if direction is None else direction.copy()


def _evaluated(
    kept: Kept, side: Side, steps: np.ndarray, lengths: np.ndarray, may_solve: bool = False
) -> Iterator[None]:
    """The space's `defects` are those of each step's end in turn, for steps of these lengths."""
    assert kept.surrogate
    space, basis = kept.space, kept.space.basis
    points = [side.point(step, space.is_euler) for step in steps]
    sizes = [space.defects.rough.step_for(h) if may_solve else h for h in lengths.tolist()]
    rows = [row for one, h in zip(points, sizes) for row in (one.state - h * one.rate, one.state)]
    states = (rows @ kept.surrogate.mix.T) @ basis.columns[: basis.width]
    for point, h, pair in zip(points, sizes, states.reshape(len(points), 2, -1)):
        space.defects.evaluate_states(pair, point, h, may_solve)
        yield
