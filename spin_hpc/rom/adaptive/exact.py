"""The pass of a linear equation, whose projection is exact: `rom/linear/` does the work.

Its interval is a window that is taken back, and queried in a block, until its estimate will do.
There are no samples, and so no check on all rows. All is collective.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from spin_hpc.errors import SolveError
from spin_hpc.rom.adaptive.estimate import Estimate
from spin_hpc.rom.adaptive.fallback import Fallback
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.adaptive.state import Segment, State
from spin_hpc.rom.dense import lengthened, row_norms
from spin_hpc.rom.linear.model import Projection, Window
from spin_hpc.rom.linear.rounds import Verdict

MOST_STEPS = 4096  # outputs of a window, and knots, for their states wait in memory
MOST_READINGS = 2**17


@dataclass(frozen=True, kw_only=True)
class ExactSegment(Segment):
    """It has no nodes: the `verdict`'s trial gives the state at any time."""

    verdict: Verdict

    def at(self, times: np.ndarray, nodes: np.ndarray | None = None) -> np.ndarray:
        return self.verdict.trial.at(times)

    def readings(self) -> np.ndarray:
        """A step may hold many cycles, so it is halved until the state moves in straight lines."""
        times = np.union1d(self.ends, self.verdict.trial.drive.ends)
        states = self.at(times)
        least, bent = 1e-6 * row_norms(states - states[0]).max(), np.arange(len(times) - 1)
        while bent.size and len(times) < MOST_READINGS:
            inner = times[bent] + 0.4375 * (times[bent + 1] - times[bent])  # off any cycle's half
            found, chords = self.at(inner), states[bent + 1] - states[bent]
            gaps = row_norms(found - states[bent] - 0.4375 * chords)
            times, states = np.insert(times, bent + 1, inner), np.insert(states, bent + 1, found, 0)
            bent = (bent + np.arange(len(bent)))[gaps > 0.03 * row_norms(chords) + least]
            bent = np.sort(np.append(bent, bent + 1))
        return times[1:]


def exact_pass(
    space: Space, fallback: Fallback, state: State, until: float
) -> tuple[State, Segment | None]:
    """One round. If the basis cannot follow the equation, the sampled passes go on from here."""
    projection, verdict = space.projection, None
    assert projection
    solves, values = projection.solvers.solves, None
    try:
        if state.held.size or not space.window:
            if state.held.size or space.basis.epoch != space.origin_at[0]:
                values = whole_values(space, state)
            space.window = _opened(space, projection, state, values, until)
        if not (verdict := projection.advance(space.window)) and not projection.gain:
            space.window = _widened(space, projection, space.window)
        failure = None
    except SolveError as error:
        failure = error
    work = projection.solvers.solves - solves
    state = replace(state, counts=state.counts.plus(solves=work, linear_solves=work))
    if window := space.window:
        space.origin_at = space.basis.epoch, window.origin
        state = standing(state, state.position.time, lengthened(window.start, space.basis.width))
    if failure:
        return give_up(space, fallback, state, None if window else values), None
    return _kept(space, projection, state, verdict) if verdict else (state, None)


def give_up(
    space: Space, fallback: Fallback, state: State, values: np.ndarray | None = None
) -> State:
    """For good. The basis starts anew, from the state as a whole one."""
    values = whole_values(space, state) if values is None else values
    space.close_projection()
    space.basis.clear()
    return fallback.hold(standing(state, state.position.time, np.zeros(0)), values)


def rewound(state: State, segment: ExactSegment, time: float) -> State:
    """At an output within the last window, as if that had ended there."""
    at = int(np.searchsorted(segment.ends[1:], time))
    state = standing(state, time, segment.verdict.states[at], segment.errors[at + 1])
    return replace(state, sizes=segment.verdict.sizes.row(at))


def whole_values(space: Space, state: State) -> np.ndarray:
    basis, values = space.basis, np.empty(len(space.work))
    basis.combine(
        np.eye(basis.width)[-1] if basis.held else basis.mix @ state.position.state, values
    )
    return values


def _opened(
    space: Space, projection: Projection, state: State, values: np.ndarray | None, until: float
) -> Window:
    """The basis takes in the `values`, if the state's coordinates will not do."""
    basis, start, origin = space.basis, state.position.state, space.origin_at[1]
    space.window = None
    if values is not None:
        basis.forget(basis.held)
        if state.factor.size:  # an earlier result's modes
            projection.adopt()
        origin, start = projection.enter(np.array([space.origin, values]))
    time = state.position.time
    return Window(
        projection.drive(time, _end(space, projection, time, until)), start, origin, state.sizes
    )


def _widened(space: Space, projection: Projection, window: Window) -> Window:
    """Only a long window shows how errors add up."""
    start, end = window.drive.ends[[0, -1]]
    if (longest := _end(space, projection, start, math.inf)) <= end:
        return window
    return Window(projection.drive(start, longest), window.start, window.origin, window.sizes)


def _end(space: Space, projection: Projection, time: float, until: float) -> float:
    clock, knots = space.system.clock, projection.linear.knots
    last = min(clock.stop_after(time), until)
    ahead = knots[np.searchsorted(knots, time) + MOST_STEPS :][: not space.is_euler]
    return min(last, clock.time(clock.outputs_by(time) + MOST_STEPS), *ahead)


def standing(
    state: State, time: float, coordinates: np.ndarray, error: float | None = None
) -> State:
    none, error = np.zeros(len(coordinates)), state.estimate.outside if error is None else error
    return replace(
        state,
        position=replace(state.position, time=time, state=coordinates, rate=none, began=time),
        estimate=Estimate(none, none[:0], error, made=error),
        factor=np.zeros((len(none), 0)),
        held=none[:0],
    )


def segment_of(projection: Projection, verdict: Verdict, error: float) -> ExactSegment:
    """For a window that began with this estimated `error`."""
    drive, none = verdict.trial.drive, np.zeros((0, 0))
    ends, errors = (
        np.append(drive.ends[0], drive.judged),
        np.append(error, projection.errors(verdict)),
    )
    return ExactSegment(ends, errors, none, none, verdict=verdict)


def _kept(
    space: Space, projection: Projection, state: State, verdict: Verdict
) -> tuple[State, Segment]:
    projection.learn(verdict)
    segment, space.window = segment_of(projection, verdict, state.estimate.outside), None
    state = replace(state, counts=state.counts.plus(reduced_steps=len(verdict.trial.steps) - 1))
    return rewound(state, segment, float(segment.ends[-1])), segment
