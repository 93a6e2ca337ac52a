"""One integration of a TS, a step at a time. All is collective."""

from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from spin_hpc.fom.solver import Solver, failing_as
from spin_hpc.rom.given import Given
from spin_hpc.rom.model import ReducedModel
from spin_hpc.rom.stepper import Stepper
from spin_hpc.rom.watch import RELEARNT
from spin_hpc.runtime.parallel import field_norms
from spin_hpc.runtime.petsc import MPI, Vec
from spin_hpc.ts import native
from spin_hpc.ts.bare import Bare
from spin_hpc.ts.equation import Equation
from spin_hpc.ts.settings import Options, horizon, tolerances
from spin_hpc.ts.system import OUTPUTS, TsSystem, clock_until

FAR = 0.5  # of the state; after a larger change by the user, the run starts anew
USUAL = 10.0  # times the last step's change; a hook that acts at every step restarts nothing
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
        self._bare: Bare | None = None
        self._change = np.inf  # that the user made before the last step
        with ExitStack() as owned:
            end = min(horizon(ts), self._sight)
            self.system = system = TsSystem(equation, end, options.coupled, comm)
            owned.callback(system.close)
            system.initial.array[:] = self._consistent(system.initial.array_r, 0.0)
            self.model = ReducedModel(system, options.method(self.rtol))
            owned.callback(self.model.close)
            self.close = owned.pop_all().close
        self._given = system.values_of(ts.getSolution())

    def continues(self, ts: Any, options: Options) -> bool:
        """Whether the TS is where the last step left it. It takes in a small change of state."""
        solution, size = ts.getSolution(), self.equation.size
        is_same = (ts.getTime(), (options, tolerances(ts))) == (self._time, self._asked)
        is_same = is_same and solution.getLocalSize() == size
        is_kept = is_same and np.array_equal(solution.array_r, self._given[:size])
        self._comm.Allreduce(MPI.IN_PLACE, found := np.array([is_same, is_kept]), op=MPI.LAND)
        if found[1] or not found[0]:
            self._change = 0.0
            return bool(found[1])
        values = self.system.values_of(solution)
        change, whole = (
            field_norms(self._comm, v, 1)[0] for v in (values - self._given, self._given)
        )
        if not change < FAR * whole or self._upsets_dormant(values, change):
            return False
        values, self._change = self._consistent(values, self._stepper.times[0]), change
        if self._bare:
            self._bare.stepper.states = self._bare.stepper.states + (values - self._given)
            self.model.schedule.wait = max(self.model.schedule.wait, RELEARNT)
        else:
            self.model.schedule.give(Given(values))
        return True

    def _upsets_dormant(self, values: np.ndarray, change: float) -> bool:
        """Moved with the state, the history would leave seeds where a field is now dormant."""
        scheme, time = self.model.scheme, self._stepper.times[0]
        if scheme.now.budget.is_dormant and change <= USUAL * self._change:
            return False
        return scheme.space.are_dormant(values, time, max(scheme.clock.end - time, 0))

    def step(self, ts: Any) -> None:
        model, schedule = self.model, self.model.schedule
        if not schedule.wait:
            self._bare = None
        outputs = native.output_times(ts)
        stop, end = self._plan(ts, outputs), model.scheme.clock.end
        if self._bare:
            self._bare.step()
            schedule.wait -= 1
            if schedule.wait < RELEARNT:  # the basis takes in the history again
                schedule.give(Given(self._bare.stepper.states[0], self._bare.stepper))
                model.advance()
        else:
            model.advance()
        stepper = self._stepper
        time = self.equation.t0 + stepper.times[0]
        self._time = stop if abs(time - stop) <= SAME * end + 4e-16 * abs(time) else time
        self._given = self._state(stepper.states[0], ts.getSolution())
        self._length = min(stepper.length, end)
        ts.setTime(self._time)
        ts.setTimeStep(self._length)
        if len(outputs):
            native.note_step(ts)
        native.post_stage(ts, self._time, ts.getSolution())
        if not self._bare and schedule.wait > RELEARNT:
            self._bare = Bare(model.scheme, self.equation)

    def interpolate(self, time: float, out: Vec) -> None:
        count = self._bare.count if self._bare else self.model.scheme.nodes[-1][1]
        self._state(self._stepper.at(time - self.equation.t0, count), out)

    @property
    def _stepper(self) -> Stepper:
        return self._bare.stepper if self._bare else self.model.scheme.now.stepper

    @property
    def estimates(self) -> tuple[float, float]:
        """Of the error: its mean over time, and now."""
        budget = self.model.scheme.now.budget
        return budget.area / (self._stepper.times[0] or 1), budget.current

    @property
    def is_under_way(self) -> bool:
        """Before that, a state that starts from nothing has a large error relative to itself."""
        return self._stepper.times[0] > min(self._onset, self.system.clock.dt)

    def _plan(self, ts: Any, outputs: np.ndarray) -> float:
        """Limit the next step as the TS asks. Returns the next time that it must not pass."""
        scheme, now, last = self.model.scheme, self._time, ts.getMaxTime()
        has_end, t0 = now < last < 1e300, self.equation.t0
        self._sight *= FURTHER if now - t0 > PASSED * self._sight else 1
        end = min(last - t0, self._sight) if has_end else scheme.clock.end
        if not has_end and now - t0 > (1 - 1 / OUTPUTS) * end:
            end *= 2
        if end / OUTPUTS != scheme.clock.dt:
            self.system.clock = scheme.clock = clock_until(end)
        scheme.now.index = int((now - t0) / scheme.clock.dt)
        self.equation.last = last if has_end else np.inf
        longest = ts.getStepLimits()[1]
        if ts.getTimeStep() != self._length:
            longest = min(longest, ts.getTimeStep())
        stop = min([self.equation.last, *outputs[np.searchsorted(outputs, now + SAME * end) :][:1]])
        if stop < last:  # no sliver of a step is left before it
            left, length = stop - now, min(longest, self._stepper.length)
            longest = min(longest, left if left <= length else left / 2)
        if self._atol:
            units = self.model.space.ansatz.units.max()
            scheme.least = self._atol * ts.getSolution().getSize() ** 0.5 / (self.rtol * units)
        scheme.longest = longest
        return stop

    def _state(self, coordinates: np.ndarray, out: Vec) -> np.ndarray:
        space, values = self.model.space, coordinates
        if not self._bare:
            space.state(space.mix @ coordinates, values := np.empty(len(self._given)))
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
