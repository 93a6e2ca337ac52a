"""One integration of a TS, a step at a time. All is collective."""

from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np

from spin_hpc.fom.solver import Solver, failing_as
from spin_hpc.rom.adaptive.loop import Caller
from spin_hpc.rom.adaptive.model import AdaptiveModel
from spin_hpc.runtime.parallel import field_norms
from spin_hpc.runtime.petsc import MPI, Vec
from spin_hpc.ts import native
from spin_hpc.ts.equation import Equation
from spin_hpc.ts.settings import Options, horizon, tolerances
from spin_hpc.ts.system import OUTPUTS, TsSystem, clock_until

FAR = 0.5  # of the state; after a larger change by the user, the run starts anew
SAME = 1e-12  # of the horizon, between two times
# A final time may only stand for "never". So the horizon starts at no more than so many first
# steps, and grows by this factor when this share of it has passed.
SIGHT, FURTHER, PASSED = 1e7, 100.0, 0.1
MOST_ITERATIONS, SETTLED = 8, 1e-3  # for the constraints; of rtol, the update that ends them
ONSET = 100.0  # first steps


class Run:
    """It never steps ahead of the TS, so a hook may change the equation or the state."""

    def __init__(self, equation: Equation, options: Options, comm: Any) -> None:
        ts = equation.ts
        self.equation, self._comm = equation, comm
        self.rtol, self._atol = tolerances(ts)
        self._asked = options, (self.rtol, self._atol)
        self._time, self._length = ts.getTime(), 0.0
        self._sight, self._onset = SIGHT * ts.getTimeStep(), ONSET * ts.getTimeStep()
        self._area = 0.0  # the integral of the estimate over time
        with ExitStack() as owned:
            end = min(horizon(ts), self._sight)
            self.system = system = TsSystem(equation, end, comm)
            owned.callback(system.close)
            system.initial.array[:] = self._consistent(system.initial.array_r, 0.0)
            self.model = AdaptiveModel(system, options.method(self.rtol))
            owned.callback(self.model.close)
            self.close = owned.pop_all().close
        self._given = system.values_of(ts.getSolution())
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
        values = self._consistent(values, self._elapsed)
        self.model.set_state(values, values - self._given)
        return True

    def step(self, ts: Any) -> None:
        outputs, t0 = native.output_times(ts), self.equation.t0
        stop, longest = self._plan(ts, outputs)
        self._last = step = self.model.take_step(Caller(stop - t0, longest, steps=1))
        self._area += step.errors[1] * (self._elapsed - step.ends[0])
        time, end = t0 + self._elapsed, self.system.clock.end
        self._time = stop if abs(time - stop) <= SAME * end + 4e-16 * abs(time) else time
        self._given = self._state(step.weights[-1, -1], ts.getSolution())
        self._length = min(self.model.now.position.length, end)
        ts.setTime(self._time)
        ts.setTimeStep(self._length)
        if len(outputs):
            native.note_step(ts)
        native.post_stage(ts, self._time, ts.getSolution())

    def interpolate(self, time: float, out: Vec) -> None:
        weights = self._last.at(np.array([time - self.equation.t0]), self._last.weights)
        self._state(weights[0], out)

    @property
    def _elapsed(self) -> float:
        return self.model.now.position.time

    @property
    def estimates(self) -> tuple[float, float]:
        """Of the error: its mean over time, and now."""
        return self._area / (self._elapsed or 1), self._last.errors[1]

    @property
    def is_under_way(self) -> bool:
        """Before that, a state that starts from nothing has a large error relative to itself."""
        return self._elapsed > min(self._onset, self.system.clock.dt)

    def _plan(self, ts: Any, outputs: np.ndarray) -> tuple[float, float]:
        """The next time that a step must not pass, and its longest length."""
        system, now, last = self.system, self._time, ts.getMaxTime()
        has_end, t0 = now < last < 1e300, self.equation.t0
        self._sight *= FURTHER if now - t0 > PASSED * self._sight else 1
        end = min(last - t0, self._sight) if has_end else system.clock.end
        if not has_end and now - t0 > (1 - 1 / OUTPUTS) * end:
            end *= 2
        if end / OUTPUTS != system.clock.dt:
            system.clock = clock_until(end)
        self.equation.last = last if has_end else np.inf
        longest = ts.getStepLimits()[1]
        if ts.getTimeStep() != self._length:
            longest = min(longest, ts.getTimeStep())
        later = outputs[np.searchsorted(outputs, now + SAME * end) :]
        return min([self.equation.last, *later[:1]]), longest

    def _state(self, weights: np.ndarray, out: Vec) -> np.ndarray:
        self.model.basis.combine(weights, values := np.empty(len(self._given)))
        self.model.scaling.to_state(values)
        out.array[:] = values[: self.equation.size]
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
