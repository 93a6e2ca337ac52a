"""The full model of the adaptive scheme: PETSc's TS, with the system's own linear solver."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from spin_hpc.clock import SHORTEST
from spin_hpc.errors import SpinError
from spin_hpc.fom.adaptive import ROUND_OFF, AdaptiveModel
from spin_hpc.fom.linear import QUERY_TOLERANCE, LinearSolver
from spin_hpc.fom.rest import Rest
from spin_hpc.fom.sdirk import SdirkModel
from spin_hpc.fom.settings import Integration
from spin_hpc.fom.solver import blaming_options, needs_matrix
from spin_hpc.fom.step import StepEquations
from spin_hpc.runtime.parallel import raise_first
from spin_hpc.runtime.petsc import FOM, PETSc, Vec, default_options, reason_name
from spin_hpc.system import NOISY_STEP, System

SETTLED = 0.1  # of the tolerance, that Newton's method may leave
UNDERSTATED = 2.0  # what a step of BDF5 adds to a run's error, over its local error
FAINT = 1e-3  # of the least that a state from rest can be at the first output
NOISY = 1e-8  # of that, which a load's round-off may be
UNLIKE = 1e6  # fields whose sizes differ by more have their rows weighed, or pivots would mislead
ORDINARY = 1e20  # the state is scaled when its size is off by more, for the sake of PETSc's norms


def implicit_model(system: System, settings: Integration) -> AdaptiveModel:
    return (SdirkModel if system.oscillates else IntegratedModel)(system, settings)


def for_restarts(model: Any, settings: Any) -> Any:
    """The model that goes on from here, if the caller changes the equation between outputs.

    BDF begins anew at each change, at first order, and those errors add up. A one-step method
    loses nothing. An integrator that the user has chosen stays.
    """
    if not isinstance(model, IntegratedModel) or PETSc.Options(FOM).hasName("ts_type"):
        return model
    successor, (small, (state,)) = SdirkModel(model.system, settings), model.save()
    successor.load(small, lambda _, values: np.copyto(values, state))
    model.close()
    return successor


class IntegratedModel(AdaptiveModel):
    def __init__(self, system: System, settings: Integration) -> None:
        super().__init__(system)
        self._prefix = settings.prefix or ("reference_" if settings.is_reference else FOM)
        user, clock = PETSc.Options(FOM), system.clock
        self._operator = operator = system.operator(needs_matrix(user))
        self._equations = StepEquations(system, operator)
        self._vectors = [system.initial.copy() for _ in range(7 + operator.has_solver)]
        self._state, self._output, self._rows, self._atol = self._vectors[:4]
        self._work, self._old, self._spare = self._vectors[4:7]
        self._before = self._vectors[-1]
        self._unit, self._shift, self._weights = 1.0, 1.0, operator.weights.copy()
        self.order = 5 if settings.rtol < 2e-5 or settings.prefix else 4
        self._least = 0.0  # size of a state that starts from zero, up to the first output
        self._first = self._peak = self._equations.norms(system.initial)
        self.ts = ts = PETSc.TS().create(system.initial.getComm())
        ts.setOptionsPrefix(self._prefix)
        self.snes = snes = ts.getSNES()
        snes.setOptionsPrefix(FOM)
        ts.setIFunction(self._function, self._rows)
        self._matrix = self._with_own_solver() if operator.has_solver else operator.matrix
        ts.setIJacobian(self._jacobian, self._matrix)
        ts.setMaxSteps(2**31 - 1)
        ts.setMaxSNESFailures(-1)
        ts.setMaxStepRejections(100)
        ts.setErrorIfStepFails(False)
        ts.setTolerances(rtol=settings.rtol)
        # Not among the defaults below: the name of its option depends on PETSc's release.
        first = clock.sight * min(1e-3, math.sqrt(settings.rtol) / 10)
        ts.setTimeStep(system.first_step(first))
        self.linear = LinearSolver(snes, operator)
        defaults = {
            "ts_type": "bdf",
            "ts_bdf_order": self.order,
            "ts_adapt_dt_min": clock.shortest(0.0),
            "ts_adapt_dt_max": self._longest,
        }
        try:
            with blaming_options():
                linear = operator.configure(snes.getKSP(), clock.end / 100)
                linear |= {"snes_linesearch_type": "basic", "snes_max_it": 8}
                with default_options(self._prefix, defaults), default_options(FOM, linear):
                    ts.setFromOptions()
        except SpinError:
            self.close()
            raise
        self.linear.note_choices()
        self._has_atol = PETSc.Options(self._prefix).hasName("ts_atol")
        self._has_shortest = PETSc.Options(self._prefix).hasName("ts_adapt_dt_min")
        self._rest, self._is_resting = Rest(system, self._rate), False
        self._rtol = ts.getTolerances()[0]
        if snes.getType() == "newtonls" and not user.hasName("snes_convergence_test"):
            snes.setConvergenceTest(self._converged)
        self._is_users = any(user.hasName(f"snes_{name}") for name in ("rtol", "atol", "stol"))
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setSolution(self._state)

    def close(self) -> None:
        self.linear.close()
        for owned in (
            self.snes,
            self.ts,
            *self._vectors,
            *[self._matrix] * self._operator.has_solver,
        ):
            owned.destroy()
        self._operator.close()

    @property
    def time(self) -> float:
        return self.ts.getTime()

    @property
    def length(self) -> float:
        return self.ts.getTimeStep()

    def step(self) -> None:
        super().step()
        if self.index == self.system.clock.steps:
            self.ts.viewFromOptions("-ts_view")

    def state(self, scratch: Any) -> np.ndarray:
        return self._output.array_r

    def nudge(self, change: np.ndarray) -> bool:
        """Add this to the state, if it is so small that the history need not know."""
        norms = self.system.layout.groups.norms(change)
        if is_small := self._allowed is not None and bool((norms <= self._allowed).all()):
            self._state.array[:] += change / self._unit
        return is_small

    def _put_out(self, time: float) -> None:
        if self._is_resting or self.time <= time + SHORTEST * time:
            self._state.copy(self._output)
        else:
            self.ts.interpolate(time, self._output)
        if self._unit != 1:
            self._output.scale(self._unit)
        self.system.bounds.clip(self._output.array)

    def _resume(self, read: Callable[[np.ndarray], None], length: float) -> None:
        read(self._output.array)
        self._output.copy(self._state)
        self._unit = 1.0
        self._rest.wake()
        self.ts.restartStep()
        self.ts.setTime(self.reached)
        self.ts.setTimeStep(length / 100)

    def _advance(self, is_restart: bool) -> None:
        ts, now = self.ts, self.time
        if self._stays(is_restart):
            return
        if is_restart:
            ts.restartStep()
            if self._settle(values := self._state.array_r * self._unit):
                self._state.array[:] = values / self._unit
        if not self._has_shortest:
            ts.setStepLimits(self.system.clock.shortest(now), ts.getStepLimits()[1])
        ts.setMaxTime(self._stop)
        ts.setTimeStep(min(ts.getTimeStep(), self._stop - now))
        self._fit_scales()
        self._state.copy(self._old)
        self.linear.prepare(QUERY_TOLERANCE, keep=True)
        if ts.getStepNumber() >= ts.getMaxSteps():
            raise self._failure(f"-{self._prefix}ts_max_steps is reached")
        ts.setConvergedReason(0)
        before = ts.getSNESIterations()
        ts.setUp()
        if not ts.getStepNumber():
            ts.monitor(0, now)
        ts.step()
        self.solves += 1
        self.rejections = ts.getStepRejections()
        self.linear_solves += ts.getSNESIterations() - before
        if ts.getConvergedReason() < 0:
            raise self._failure(reason_name(PETSc.TS.ConvergedReason, ts.getConvergedReason()))
        ts.monitor(ts.getStepNumber(), ts.getTime())
        # PETSc keeps its estimate to itself, but the next step is 0.9 h error^(-1 / (order + 1)).
        self.error = min(0.9 * (self.time - now) / ts.getTimeStep(), 1) ** (self.order + 1)
        if self._unit == 1 and (self.time - now) * self.system.coupling > NOISY_STEP / 10:
            state, old = self._state.array_r, self._old.array_r
            if self._rest.watch(state, old, self.time, self.time - now):
                ts.restartStep()  # BDF of high order, on ever doubling steps, would shake a total

    def _stays(self, is_restart: bool) -> bool:
        """A state at rest takes the longest step without a solve."""
        ts, was_resting, end = self.ts, self._is_resting, min(self._stop, self.time + self._longest)
        state, times = self._state.array_r, [self.time] * is_restart + [(self.time + end) / 2, end]
        self._is_resting = all(self._rest.lasts(state, time) for time in times)
        if self._is_resting:
            ts.setTime(end)
            self.error, self._steps = 0.0, 0
        elif was_resting:
            ts.restartStep()
            self._steps = 0
        return self._is_resting

    def _rate(self, values: np.ndarray, time: float) -> np.ndarray:
        self._spare.array[:], self._output.array[:] = values, 0
        self._function(self.ts, time, self._spare, self._output, self._rows)
        self._operator.unweigh(self._rows.array)
        return -self._rows.array_r

    def _change(self) -> np.ndarray:
        self._put_out(self.time)
        return self._unit * self.snes.getSolutionUpdate().array_r

    def _rate_from_rest(self, time: float) -> float:
        self._function(self.ts, time, self._state, self._state, self._rows)
        self._operator.unweigh(self._rows.array)
        return float(np.nan_to_num(self._equations.norms(self._rows).max(), posinf=0))

    def _fit_scales(self) -> None:
        """The absolute tolerance follows each field's rms, so the error is relative to its norm."""
        sizes, layout = self._equations.norms(self._state), self.system.layout
        size = sizes.max()
        # Constraints may have put the round-off of their inputs into a state at rest.
        if not size or (self.system.constraint_rate and not self.time):
            first = self.system.clock.time(1)
            # A load may set in so gently that its own round-off is all there is to follow.
            coming = self._rate_from_rest(self.time + first) / (1 / first + self.system.coupling)
            own = layout.groups.norms(self._without_multipliers(self._state.array_r)).max()
            self._least = max(FAINT, NOISY / self._rtol) * coming * (own < FAINT * coming)
            # The rate tells how large the state is about to be.
            size = size or first * self._rate_from_rest(self.time + self.length)
        if size and not 1 / ORDINARY < size < ORDINARY:
            self._state.array[:] /= size
            self._unit, sizes, size = self._unit * size, sizes / size, 1.0
            self.ts.restartStep()
        slack = np.where(
            self._first > 0, np.minimum(self._first / self._unit, 1e-3 * size), 1e-3 * size
        )
        self._peak = np.fmax(self._peak, sizes * self._unit)
        left = (sizes / self._peak.clip(1e-300)).max()
        # One field may decay to the noise of the others.
        slack = np.maximum(slack, 1e-3 * left * self._peak)
        least = max(self._least / self._unit * (self.time < self.system.clock.time(1)), 1e-100)
        self._sizes = np.maximum(np.maximum(sizes, slack if sizes.any() else size), least)
        self._sizes = np.maximum(
            self._sizes, ROUND_OFF / self._rtol * (self.system.levels(sizes) - sizes)
        )
        if self._allowed is not None:
            self._sizes = self._allowed / (UNDERSTATED * self._rtol * self._unit)
        if layout.groups.labels is not None or self._sizes.max() > UNLIKE * self._sizes.min():
            self._operator.weights[:] = self._weights
            if not self._operator.has_solver and self._operator.balance(
                self._sizes, self.length, 10
            ):
                self._weights = self._operator.weights.copy()
                self.linear.forget()
        if not self._has_atol:
            each = self._rtol * self._sizes / layout.groups.sizes**0.5
            layout.block(self._atol.array)[:] = layout.groups.table(each)
            if (multipliers := self.system.multipliers) is not None:
                self._atol.array[multipliers] = 1e150  # as in IDA: their error estimate never falls
            self.ts.setTolerances(rtol=self._rtol * (self._allowed is None), atol=self._atol)

    def _evaluate(
        self, time: float, state: Vec, rate: Vec, h: float, rows: Vec, linearise: bool
    ) -> None:
        """rows = -f, and the Jacobian of u / h - f. An opaque system takes the rate in too."""
        equations = self._equations
        if self._unit != 1 or self.system.bounds:
            np.multiply(state.array_r, self._unit, out=self._work.array)
            self.system.bounds.clip(self._work.array)
            state = self._work
        equations.time = self._within(time)
        previous = state
        if self._operator.has_solver:
            h, previous = h if linearise else self.ts.getTimeStep(), self._before
            previous.waxpy(-h * self._unit, rate, state)
        equations.previous, equations.dt = previous, h
        self._operator.weights[:] = self._weights / h
        equations.evaluate(state, rows, linearise)
        if self._operator.has_solver:
            rows.scale(1 / h)

    def _with_own_solver(self) -> Any:
        """A matrix in name only, for a preconditioner that is the whole solve."""
        like, ksp = self.system.initial, self.snes.getKSP()
        matrix = PETSc.Mat().createPython((like.getSizes(),) * 2, SimpleNamespace(), like.getComm())
        matrix.setUp()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(SimpleNamespace(apply=self._apply))
        return matrix

    def _apply(self, pc: Any, rows: Vec, update: Vec) -> None:
        rows.copy(self._spare)
        self._spare.scale(1 / self._shift)
        if self._operator.solve(self._spare, update):
            update.set(np.nan)

    def _function(self, ts: Any, time: float, state: Vec, rate: Vec, rows: Vec) -> None:
        self._evaluate(time, state, rate, 1.0, rows, linearise=False)
        if self._unit != 1:
            rows.array[:] /= self._unit
        if not self._operator.has_solver:
            self._operator.add_mass(rate, rows)

    def _jacobian(
        self, ts: Any, time: float, state: Vec, rate: Vec, shift: float, *matrices: Any
    ) -> None:
        self._shift = shift
        self._evaluate(time, state, rate, 1 / shift, self._spare, linearise=True)
        self._operator.assemble()
        if matrices[0] != self._operator.matrix:
            matrices[0].assemble()
        self.linear.before_iteration(1 / shift)

    def _converged(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        """As in CVODE, one iteration will do while Newton's method is known to converge fast."""
        reasons = PETSc.SNES.ConvergedReason
        if not np.isfinite(norms[2]):
            return reasons.DIVERGED_LINE_SEARCH
        if iteration == 0:
            self._first_norm = self._last_norm = norms[2]
            return reasons.ITERATING
        change = self._without_multipliers(snes.getSolutionUpdate().array_r)
        update = (self.system.layout.groups.norms(change) / self._sizes).max()
        shrink, self._last_norm = min(norms[2] / (self._last_norm or 1), 1), norms[2]
        relative, absolute, step, most = snes.getTolerances()
        is_done = update * shrink <= SETTLED * self._rtol or update <= 1e-12
        if self._is_users:
            is_done = norms[2] <= max(absolute, relative * self._first_norm) or update <= step
        if not is_done:
            return reasons.DIVERGED_MAX_IT if iteration >= most else reasons.ITERATING
        self._equations.dt = 1 / self._shift
        states = (one.array_r * self._unit for one in (self._old, snes.getSolution()))
        if self.system.has_peaks and self.system.leaps(*states):
            return reasons.DIVERGED_LOCAL_MIN
        is_plain = self._unit == 1 and not self.system.bounds
        if is_plain and self._equations.doubts(snes.getSolution(), self._old, self._old, True):
            return reasons.DIVERGED_LOCAL_MIN
        return reasons.CONVERGED_SNORM_RELATIVE

    def _without_multipliers(self, values: np.ndarray) -> np.ndarray:
        multipliers = self.system.multipliers
        return values if multipliers is None else values * ~multipliers

    def _cause(self) -> str | None:
        raise_first(self.system.comm, self._equations.error)
        return self._operator.blame(self._equations.time)
