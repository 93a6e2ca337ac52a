"""One integration of a TS, a step at a time. All is collective."""

import math
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spin_hpc.errors import SolveError
from spin_hpc.fom.solver import Solver, failing_as
from spin_hpc.rom.adaptive.loop import Caller
from spin_hpc.rom.adaptive.model import AdaptiveModel
from spin_hpc.rom.adaptive.state import Segment
from spin_hpc.runtime.parallel import field_norms
from spin_hpc.runtime.petsc import MPI, Vec
from spin_hpc.ts.equation import Equation
from spin_hpc.ts.schedule import Reach
from spin_hpc.ts.settings import Options, tolerances
from spin_hpc.ts.system import OUTPUTS, TsSystem, clock_until

FAR = 0.5  # of the state; after a larger change by the user, the run starts anew
# A final time may only stand for "never". So the horizon starts at no more than so many first
# steps, and grows by this factor when this share of it has passed.
SIGHT, FURTHER, PASSED = 1e7, 100.0, 0.1
MOST_ITERATIONS, SETTLED = 8, 1e-3  # for the constraints; of rtol, the update that ends them
ONSET = 100.0  # first steps


@dataclass(frozen=True)
class Mark:
    """A whole state, with its time since the run's start and its estimated error."""

    time: float
    values: np.ndarray
    error: float


class Run:
    """It never steps ahead of the TS, so a hook may change the equation or the state.

    `dt` is the program's first step, and `goal` the time at which the solve is expected to end.
    """

    def __init__(
        self, equation: Equation, options: Options, comm: Any, dt: float, goal: float
    ) -> None:
        ts = equation.ts
        self.equation, self._comm = equation, comm
        self.rtol, self._atol = tolerances(ts)
        self._asked = options, (self.rtol, self._atol)
        self._sight, self._onset = SIGHT * dt, ONSET * dt
        self._time, self._area = ts.getTime(), 0.0  # the second is the estimate's integral
        self._last: Segment | None = None  # the latest step, while the basis can still build it
        with ExitStack() as owned:
            end = min(goal - self._time if goal < math.inf else self._onset, self._sight)
            self.system = system = TsSystem(equation, end, comm, dt)
            owned.callback(system.close)
            system.initial.array[:] = self._consistent(system.initial.array_r, 0.0)
            self.model = AdaptiveModel(system, options.method(self.rtol))
            owned.callback(self.model.close)
            self.close = owned.pop_all().close
        self._given = system.values_of(ts.getSolution())  # as the TS has it
        self._at = self._end = self._start = Mark(0.0, system.initial.array_r.copy(), 0.0)
        self._before = self._time, self._area
        least = self._atol * ts.getSolution().getSize() ** 0.5 / self.rtol
        self.model.now = replace(self.model.now, sizes=replace(self.model.now.sizes, least=least))

    def continues(self, ts: Any, options: Options) -> bool:
        """Whether the TS is where the last step left it. It takes in a small change of state."""
        solution, size = ts.getSolution(), self.equation.size
        is_same = (ts.getTime(), (options, tolerances(ts))) == (self._time, self._asked)
        is_same = is_same and solution.getLocalSize() == size
        is_kept = is_same and np.array_equal(solution.array_r, self._given[:size])
        self._comm.Allreduce(MPI.IN_PLACE, found := np.array([is_same, is_kept]), op=MPI.LAND)
        if found[1] or not found[0]:
            return bool(found[1])
        values = self.system.values_of(solution)
        change, whole = (
            field_norms(self._comm, v, 1)[0] for v in (values - self._given, self._given)
        )
        if not change < FAR * whole:
            return False
        self._move_to(self._end)
        settled = self._consistent(values, self._end.time)
        self.model.set_state(settled, settled - self._end.values)
        self._at = self._end = replace(self._end, values=settled)
        self._given, self._last = values, None
        return True

    def step(self, ts: Any, reach: Reach) -> None:
        """One TSStep, which may hold many of SPIN's."""
        t0, count = self.equation.t0, 0
        self._look_ahead(ts, reach)
        self._move_to(self._end)
        self._start, self._before = self._end, (self._time, self._area)
        while not count or (self._time < reach.least and count < reach.count):
            stop, before = reach.least if count else reach.most, self._at.time
            self._advance(stop - t0, reach.longest)
            self._area += self._at.error * (self._at.time - before)
            self._time, count = t0 + self._at.time, count + 1
            for mark in (reach.least, stop):
                self._time = mark if abs(self._time - mark) <= self._blur else self._time
        self._end = self._at
        self._publish(ts)
        ts.setTime(self._time)

    def roll_back(self, ts: Any) -> None:
        """To the start of the last TSStep. The basis stays."""
        self._end, (self._time, self._area) = self._start, self._before
        self._publish(ts)

    def interpolate(self, time: float, out: Vec) -> None:
        """Within the last TSStep. Before SPIN's last step in it, the steps are taken again."""
        time, values = time - self.equation.t0, None
        for mark in (self._start, self._end):
            values = mark.values if abs(time - mark.time) <= self._blur else values
        if values is None:
            if time < (self._last.ends[0] if self._last else self._at.time):
                self._move_to(self._start)
            while self._at.time < time:
                self._advance(self._end.time, math.inf)
            assert self._last
            values = self._state(self._last.at(np.array([time]))[0])
        out.array[:] = values[: self.equation.size]

    @property
    def time(self) -> float:
        """Where SPIN's steps have got to."""
        return self.equation.t0 + self._at.time

    @property
    def length(self) -> float:
        """Of SPIN's next step."""
        return min(self.model.now.position.length, self.system.clock.end)

    @property
    def estimates(self) -> tuple[float, float]:
        """Of the error: its mean over time, and now."""
        return self._area / (self._end.time or 1), self._end.error

    @property
    def is_rolled_back(self) -> bool:
        return self._end is self._start

    @property
    def is_under_way(self) -> bool:
        """Before that, a state that starts from nothing has a large error relative to itself."""
        return self._end.time > min(self._onset, self.system.clock.dt)

    @property
    def _blur(self) -> float:
        """Times that are closer are the same."""
        return 4 * self.system.clock.shortest(self._at.time) + 4e-16 * abs(self.time)

    def _look_ahead(self, ts: Any, reach: Reach) -> None:
        """Fit the horizon, by which SPIN shares out the tolerance, to the rest of the solve."""
        system, t0, now = self.system, self.equation.t0, self._end.time
        self._sight *= FURTHER if now > PASSED * self._sight else 1
        end = min(reach.goal - t0, self._sight)
        if reach.goal == math.inf:
            end = system.clock.end * (2 if now > (1 - 1 / OUTPUTS) * system.clock.end else 1)
        end = max(end, reach.least - t0)
        if end / OUTPUTS != system.clock.dt:
            system.clock = clock_until(end)
        self.equation.last = ts.getMaxTime() if self._time < ts.getMaxTime() else math.inf

    def _advance(self, stop: float, longest: float) -> None:
        """One step whose end the program's own checks accept."""
        equation, model, start = self.equation, self.model, self._at
        if stop - start.time <= self._blur:  # as PETSc's event handler may ask
            self._at = replace(start, time=stop)
            return
        while True:
            step = None
            while not step:
                equation.is_guarded = model.now.credit.wait <= 0
                step = model.take_step(Caller(stop, longest, steps=1))
            values = self._state(step.weights[-1, -1])
            self._at, self._last = Mark(model.now.position.time, values, step.errors[-1]), step
            if equation.accepts(self._at.time, values):
                return
            longest = (self._at.time - start.time) / 4
            self._move_to(start)
            if longest < self.system.clock.shortest(start.time):
                raise SolveError(
                    "the program's domain check or stage check rejects even the shortest step"
                )
            model.fall_back()

    def _move_to(self, mark: Mark) -> None:
        if mark is not self._at:
            self.model.move_to(mark.time, mark.values)
            self._at, self._last = mark, None

    def _publish(self, ts: Any) -> None:
        self._given = self._end.values
        ts.getSolution().array[:] = self._given[: self.equation.size]

    def _state(self, weights: np.ndarray) -> np.ndarray:
        self.model.basis.combine(weights, values := np.empty(len(self._given)))
        self.model.scaling.to_state(values)
        return values

    def _consistent(self, values: np.ndarray, time: float) -> np.ndarray:
        """A state that meets the constraints, as it does an instant later."""
        system = self.system
        if not system.survey.has_constraints:
            return values
        h = system.survey.instant
        with ExitStack() as owned, closing(Solver(system, h)) as solver:
            vectors = before, state, update = [system.initial.duplicate() for _ in range(3)]
            for vector in vectors:
                vector.array[:] = values
                owned.callback(vector.destroy)
            with failing_as("no state meets the constraints", has_dt=False):
                for _ in range(MOST_ITERATIONS):
                    solver.iterate_once(before, state, time, h, update, strict=True)
                    if update.norm() <= SETTLED * self.rtol * state.norm():
                        break
            return state.array_r.copy()
