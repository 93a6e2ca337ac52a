"""The explicit full model: stabilised steps where f diffuses, and PETSc's Runge-Kutta for waves.

The first is RKC (Sommeijer, Shampine and Verwer, J. Comput. Appl. Math. 88, 1998). It is of second
order, and with s stages stable for real h λ down to -0.65 s².
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spin_hpc.clock import SHORTEST
from spin_hpc.errors import ProblemError, SpinError, closing_on_failure
from spin_hpc.fom.adaptive import AdaptiveModel
from spin_hpc.fom.pace import WINDOW, Pace
from spin_hpc.fom.settings import Integration
from spin_hpc.fom.solver import blaming_options
from spin_hpc.runtime.compiled import combine
from spin_hpc.runtime.layout import uniform_hash
from spin_hpc.runtime.parallel import raise_first
from spin_hpc.runtime.petsc import PETSc, Vec, default_options, reason_name
from spin_hpc.system import System

PREFIX = "explicit_"
DAMPING = 2 / 13  # RKC's own, as are the next three
MOST_STAGES = 2000  # round-off grows with their square
MARGIN, RENEWAL = 1.2, 25  # on the spectral radius; the steps after which it is measured again
OVERSTATED = 1.8  # RKC's estimate, 0.12 h³ u‴, over its local error, h³ u‴ / 15
STEP_SHARE = 0.3  # of tol^1.5: RKC's error of a run goes as that of one step to the power 2/3
# At its limit of stability, Dormand and Prince's estimate sees a thousandth of the fastest mode.
RK_SHARE = 5e-4
TRACE = 1e-3  # of the largest field or of a first trial: a smaller field is held only to that size


def explicit_model(system: System, settings: Integration, kind: str = "") -> "Explicit":
    """A restart gives the `kind` that its run chose."""
    if kind:
        return RungeKutta(system, settings) if kind == "rk" else Chebyshev(system, settings)
    model = Chebyshev(system, settings)
    with closing_on_failure(model, SpinError):
        is_wave = model.oscillates()
    if is_wave:
        model.close()
        return RungeKutta(system, settings, model.radius)
    return model


class Explicit(AdaptiveModel):
    """Its vectors are the arrays of the system's `Rates`."""

    kind: str
    radius: float  # the Jacobian's spectral one, where it is known

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._rates, self._pace = system.rates(), Pace(20 * WINDOW)  # its steps are short anyway
        self._error: ProblemError | None = None
        self._u, self._f = self._rates.zeros(), self._rates.zeros()
        self._output, self._floor = system.initial.array_r.copy(), 0.0
        self._rates.own(self._u)[:] = self._planar(self._output)
        self._unit = float(system.initial.norm(PETSc.NormType.INFINITY)) or 1.0
        self._first = self._norms([self._u], [1])

    def close(self) -> None:
        self._rates.close()

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        small, tall = super().save()
        return small | {"kind": self.kind}, tall

    def _planar(self, values: np.ndarray) -> np.ndarray:
        """A view of a vector's values like that of `own`."""
        return values.reshape(*self._rates.own(self._u).shape[1:], -1).transpose(3, 0, 1, 2)

    def _stage(
        self,
        time: float,
        state: np.ndarray,
        target: np.ndarray,
        others: Sequence[np.ndarray] = (),
        weights: Sequence[float] = (),
    ) -> None:
        """A user's exception becomes NaN, which makes all ranks try a shorter step."""
        self._last = self._within(time), state
        try:
            self._rates.stage(*self._last, others, weights, target)
        except ProblemError as error:
            self._error = error
            self._rates.own(target).fill(np.nan)

    def _norms(self, arrays: Sequence[np.ndarray], weights: Sequence[float]) -> np.ndarray:
        """Of each field of the weighted sum. Its squares are taken in a unit near its size."""
        own, groups = list(map(self._rates.own, arrays)), self.system.layout.groups
        if groups.labels is not None:
            return groups.norms(np.array(weights) @ np.reshape(own, (len(own), -1)))
        squares, sums = combine(own, [one / self._unit for one in weights]), np.empty(len(own[0]))
        self.system.comm.Allreduce(squares, sums)
        return self._unit * np.sqrt(sums)

    def _sizes(self, norms: np.ndarray) -> np.ndarray:
        """What each field's error is relative to. One that starts from nothing has no size yet."""
        slack = np.minimum(np.where(self._first > 0, self._first, np.inf), TRACE * norms.max())
        return np.maximum(np.maximum(norms, slack), self._floor or 1e-300)

    def _cause(self) -> str | None:
        raise_first(self.system.comm, self._error)
        return self._rates.blame(*self._last)


class Chebyshev(Explicit):
    kind, order = "rkc", 2
    time = length = 0.0

    def __init__(self, system: System, settings: Integration) -> None:
        super().__init__(system)
        self._tol = max(STEP_SHARE * settings.tol**1.5, 1e-13)
        self._old, self._old_f, self._direction, *self._work = (
            self._rates.zeros() for _ in range(5)
        )
        self.length = self._longest * min(1e-3, self._tol**0.5)
        self.radius, self._age, self._began, self._is_put_out = 0.0, RENEWAL, 0.0, True
        self._stop = system.clock.next_stop(0.0)
        self._has_rate = False
        layout = system.layout
        numbers = layout.natural(np.arange(layout.local_points))[:, None] * layout.fields
        self._rates.own(self._direction)[:] = self._planar(
            uniform_hash(numbers + np.arange(layout.fields)) - 0.5
        )

    def oscillates(self) -> bool:
        """Whether the fastest modes turn rather than decay: J² v then points against v."""
        self._start()
        once, twice = self._work
        self._derivative(self._direction, once)
        self._derivative(once, twice)
        own = [self._rates.own(one) for one in (self._direction, twice)]
        return bool(self.system.comm.allreduce(np.einsum("fzyx,fzyx", *own)) < 0)

    def state(self, scratch: Any) -> np.ndarray:
        """Hermite's cubic through the last step, built on request."""
        if not self._is_put_out:
            h = self.time - self._began
            at = min((self.reached - self._began) / h, 1)
            share, bend = at * at * (3 - 2 * at), h * at * (1 - at)
            arrays = map(self._rates.own, (self._old, self._u, self._old_f, self._f))
            weights = 1 - share, share, bend * (1 - at), -bend * at
            combine(list(arrays), weights, own := self._rates.own(self._work[0]))
            self._planar(self._output)[:] = own
            self._rates.impose(self._output, self.reached)
            self._is_put_out = True
        return self._output

    def _latest(self, out: np.ndarray) -> None:
        self._planar(out)[:] = self._rates.own(self._u)
        self._rates.impose(out, self.reached)

    def _put_out(self, time: float) -> None:
        self._is_put_out = self._is_put_out and time == self.reached

    def _resume(self, read: Callable[[np.ndarray], None], length: float) -> None:
        read(self._output)
        self._rates.own(self._u)[:] = self._planar(self._output)
        self.time, self.length, self._has_rate, self._age = self.reached, length, False, RENEWAL
        self._unit = self.system.comm.allreduce(abs(self._output).max(initial=0), op=max) or 1.0

    def _start(self) -> None:
        with np.errstate(all="ignore"):
            if not self._has_rate:
                self._stage(self.time, self._u, self._f)
            if self._age >= RENEWAL:
                self._measure_radius()
        self._has_rate = True

    def _advance(self, is_restart: bool) -> None:
        self._has_rate &= not is_restart
        shortest, self._error = self.system.clock.shortest(self.time), None
        while True:
            self._start()
            most = MOST_STAGES**2 / 1.54 / self.radius if self.radius else math.inf
            h = max(min(self.length, self._longest, most), shortest)
            end = self._stop if self.time + 1.05 * h >= self._stop else self.time + h
            with np.errstate(all="ignore"):
                error = self._try(h := end - self.time)
            factor = min(max(0.8 / max(error, 1e-9) ** (1 / 3), 0.1), 5)
            if error > 1 or end < self._stop:
                self.length = h * factor
            if error <= 1 or (h < 2 * shortest and error < math.inf):
                break
            if h < 2 * shortest:
                raise self._failure("the step size has vanished")
            self._age = RENEWAL * (self._age > 0)  # it may have been unstable
        self._old, self._u, self._old_f, self._f = self._u, self._old, self._f, self._old_f
        self._began, self.time = self.time, end
        self._age, self.solves = self._age + 1, self.solves + 1

    def _try(self, h: float) -> float:
        """Leaves the new state and its rate in `_old` and `_old_f`. The error, in tolerances."""
        u, f, own = self._u, self._f, self._rates.own
        first, stages = _chebyshev(1 + int(math.sqrt(1 + 1.54 * h * self.radius)))
        ring = [self._old, *self._work]  # the last stage must end up in the first of these
        older, old = u, ring[len(stages) % 3]
        combine([own(u), own(f)], [1, h * first], own(old))
        for number, (at, mu, nu, rate, start) in enumerate(stages):
            new = ring[(len(stages) - 1 - number) % 3]
            weights = h * rate, mu, nu, 1 - mu - nu, h * start
            self._stage(self.time + at * h, old, new, (older, u, f), weights)
            older, old = old, new
        self._stage(self.time + h, old, self._old_f)
        norms = self._norms([old], [1])
        states = (own(one).transpose(1, 2, 3, 0).ravel() for one in (u, old))
        if not np.isfinite(norms).all() or (self.system.has_peaks and self.system.leaps(*states)):
            return math.inf
        if not (self._floor or self._first.any()):
            self._floor = TRACE * norms.max()
        errors = self._norms([u, old, f, self._old_f], [0.8, -0.8, 0.4 * h, 0.4 * h])
        allowed = self._tol * self._sizes(norms)
        allowed = allowed if self._allowed is None else OVERSTATED * self._allowed
        self.error = error = float((errors / allowed).max())
        self.stages = len(stages) + 1
        self._unit = (norms.max() if error <= 1 else 0) or self._unit
        return error if error == error else math.inf

    def _derivative(self, direction: np.ndarray, out: np.ndarray) -> float:
        """out = J direction, by a difference, divided by its norm, which is returned."""
        own, unit = self._rates.own, self._unit
        size = 1e-8 * (math.hypot(*self._norms([self._u], [1])) or unit)
        combine([own(self._u), own(direction)], [1, size], own(self._old))
        self._stage(self.time, self._old, self._old_f)
        norm = math.hypot(*self._norms([self._old_f, self._f], [1, -1]))
        if not 0 < norm < math.inf:
            return 0.0
        combine([own(self._old_f), own(self._f)], [1 / norm, -1 / norm], own(out))
        return norm / size

    def _measure_radius(self) -> None:
        """By the power method, from where it last stopped. In a wave the norms alternate."""
        found = [0.0]
        if not self.radius:
            own = self._rates.own(self._direction)
            own /= math.sqrt(self.system.comm.allreduce(np.einsum("fzyx,fzyx", own, own)))
        while len(found) < 30 and (norm := self._derivative(self._direction, self._direction)):
            found.append(norm)
            if abs(norm - (found[-2] or self.radius / MARGIN)) < 0.01 * norm:
                break
        self.radius, self._age = MARGIN * max(found[-2:]) or self.radius, 0


def _chebyshev(count: int) -> tuple[float, list[tuple[float, ...]]]:
    """The first stage's share of the step; and for each further one its time and four weights."""
    w0, count = 1 + DAMPING / max(count, 2) ** 2, max(count, 2)
    values, slopes, bends = [1.0, w0], [0.0, 1.0], [0.0, 0.0]  # of T_j at w0
    for _ in range(count - 1):
        bends.append(2 * w0 * bends[-1] - bends[-2] + 4 * slopes[-1])
        slopes.append(2 * w0 * slopes[-1] - slopes[-2] + 2 * values[-1])
        values.append(2 * w0 * values[-1] - values[-2])
    w1 = slopes[-1] / bends[-1]
    b = [bends[max(j, 2)] / slopes[max(j, 2)] ** 2 for j in range(count + 1)]
    stages: list[tuple[float, ...]] = []
    for j in range(2, count + 1):
        at = w1 * (b[1] if j == 2 else bends[j - 1] / slopes[j - 1])
        rate = 2 * b[j] * w1 / b[j - 1]
        start = -(1 - b[j - 1] * values[j - 1]) * rate
        stages.append((at, 2 * b[j] * w0 / b[j - 1], -b[j] / b[j - 2], rate, start))
    return b[1] * w1, stages


class RungeKutta(Explicit):
    """Dormand and Prince's pair, unless the options -explicit_ts_* say otherwise."""

    kind, order = "rk", 5

    def __init__(self, system: System, settings: Integration, radius: float = 0.0) -> None:
        super().__init__(system)
        self.radius, self.stages = radius, 6
        self._rtol = max(RK_SHARE * settings.tol, 1e-13)
        self._vectors = self._state, self._atol, self._work = [
            system.initial.copy() for _ in range(3)
        ]
        self._ts = ts = PETSc.TS().create(system.initial.getComm())
        ts.setOptionsPrefix(PREFIX)
        ts.setRHSFunction(self._function, self._work)
        ts.setMaxSteps(2**31 - 1)
        ts.setMaxStepRejections(100)
        ts.setErrorIfStepFails(False)
        ts.setTimeStep(self._longest * 1e-4)
        defaults = {"ts_type": "rk", "ts_rk_type": "5dp", "ts_adapt_dt_max": self._longest}
        defaults["ts_adapt_dt_min"] = system.clock.shortest(0.0)
        with (
            closing_on_failure(self, SpinError),
            blaming_options(),
            default_options(PREFIX, defaults),
        ):
            ts.setFromOptions()
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setSolution(self._state)

    def close(self) -> None:
        for owned in (self._ts, *self._vectors):
            owned.destroy()
        super().close()

    @property
    def time(self) -> float:
        return self._ts.getTime()

    @property
    def length(self) -> float:
        return self._ts.getTimeStep()

    def state(self, scratch: Any) -> np.ndarray:
        return self._output

    def _put_out(self, time: float) -> None:
        is_end = self.time <= time + SHORTEST * time
        self._state.copy(self._work) if is_end else self._ts.interpolate(time, self._work)
        self._output[:] = self._work.array_r
        self._rates.impose(self._output, time)

    def _resume(self, read: Callable[[np.ndarray], None], length: float) -> None:
        read(self._output)
        self._state.array[:] = self._output
        self._ts.setTime(self.reached)
        self._ts.setTimeStep(length)

    def _advance(self, is_restart: bool) -> None:
        ts, layout, self._error = self._ts, self.system.layout, None
        if is_restart:
            ts.restartStep()
        ts.setMaxTime(self._stop)
        ts.setStepLimits(self.system.clock.shortest(self.time), ts.getStepLimits()[1])
        ts.setTimeStep(min(self.length, self._stop - self.time))
        self._rates.own(self._u)[:] = self._planar(self._state.array_r)
        if not (norms := self._norms([self._u], [1])).any():  # the rate tells what size is to come
            self._stage(self.time + self.length, self._u, self._f)
            self._floor = TRACE * np.nan_to_num(self._norms([self._f], [self.length]).max())
        allowed = self._rtol * self._sizes(norms) if self._allowed is None else self._allowed
        layout.block(self._atol.array)[:] = layout.groups.table(allowed / layout.groups.sizes**0.5)
        ts.setTolerances(rtol=self._rtol * (self._allowed is None), atol=self._atol)
        ts.setConvergedReason(0)
        ts.setUp()
        try:
            ts.step()
        except PETSc.Error:  # it raises for an error estimate that is NaN
            raise self._failure("the state is no longer finite") from None
        if ts.getConvergedReason() < 0:
            raise self._failure(reason_name(PETSc.TS.ConvergedReason, ts.getConvergedReason()))
        self.solves += 1

    def _function(self, ts: Any, time: float, state: Vec, rate: Vec) -> None:
        self._rates.own(self._u)[:] = self._planar(state.array_r)
        with np.errstate(all="ignore"):
            self._stage(time, self._u, self._f)
        self._planar(rate.array)[:] = self._rates.own(self._f)
