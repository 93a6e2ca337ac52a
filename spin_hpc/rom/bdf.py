"""The scheme of an adaptive rank: BDF steps that go on until their budget is spent."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spin_hpc.errors import ProblemError, SolveError
from spin_hpc.rom.ansatz import OUTGROWN
from spin_hpc.rom.budget import Budget
from spin_hpc.rom.chord import Chord, Tangent
from spin_hpc.rom.growing import GrowingSpace, Point
from spin_hpc.rom.isvd import Spectrum, Update
from spin_hpc.rom.lspg import norm
from spin_hpc.rom.sampled import SampledResidual
from spin_hpc.rom.sampling import Samples
from spin_hpc.rom.stepper import HIGHEST, MOST_FORCED, FixedStepper, Stepper, Trial
from spin_hpc.rom.track import Step

CHECKS = 50  # the whole defect is looked at more often than this in a run
FIRST_REACH = 1 / 2000  # of the horizon
LONGEST_FORECAST = 40  # steps
MOST_STEPS = 200_000  # between two outputs
AIM, STALE = 0.3, 5.0  # of the query's step, the least for the test space; when that is renewed
HALF, KEEP = 0.5, 0.75  # a forecast's length: of the last interval, and at least of the last one's
LOOSE = 30.0  # times the tolerance, for the steps of a forecast
ASTRAY = 0.03  # of the state; a forecast with more defect than this says nothing
STALLED = 200  # steps that together are no longer than two earlier ones end the interval
NOISY = 0.5  # of the rates' round-off shows as a step's error, however short the step
AGEING = 4  # coupled fields renew the Jacobian sooner: a stale one loses an error of phase
KINK = 0.3  # of an interval's allowance, that the steps after a change of basis may be off by


@dataclass
class Progress:
    """All that steps change. Arrays in it are replaced, never written to."""

    stepper: Stepper
    budget: Budget
    index: int = 0  # of the last output
    began: float = 0.0  # the time of the last change of basis
    defect: np.ndarray = field(default_factory=lambda: np.zeros(0))  # faded sum, at the samples
    floor: float = 0.0  # the size that a state which starts from nothing is about to have
    floor_ends: float = 0.0  # the time by which it should have
    kink: float = 0.0  # the jump of the rate at that change
    fresh: int = 0  # steps since then
    unreported: int = 0  # steps since the last output
    is_over: bool = True  # whether the interval has ended
    last: Point | None = None
    aim_state: np.ndarray = field(default_factory=lambda: np.zeros(0))
    aim_time: float = 0.0  # with that state and `aim_step`, of the test space
    aim_step: float = 0.0
    tangent: Tangent = field(default_factory=Tangent)
    stride: float = 0.0  # the longest recent step, which the full model could take too
    earned: float = 0.0  # the time gone by, in such steps
    reach: float = 0.0  # of the last query

    def copy(self) -> Progress:
        return replace(self, stepper=copy.copy(self.stepper), budget=copy.copy(self.budget))


class Bdf:
    """Nothing here communicates. A reduced step that fails only ends the interval.

    `taken` collects the outputs, and `states` what the in-span update is to take if they are kept.
    `nodes` has each step's time, the nodes of its polynomial, and its state's weights.
    """

    def __init__(self, space: GrowingSpace, factor: np.ndarray, state: np.ndarray) -> None:
        self.space, self.method, self.clock = space, space.method, space.system.clock
        self.is_fixed = self.method.scheme == "beuler"
        highest = 1 if self.is_fixed else min(HIGHEST, self.method.rank - 2)
        stepper = (FixedStepper if self.is_fixed else Stepper)(
            [0.0], state[None], 0 * state[None], FIRST_REACH * self.clock.end, highest
        )
        self.now = Progress(
            stepper, Budget(self.method.tol or 0.0, space.system.is_coupled, self.is_fixed)
        )
        self.spectrum = Spectrum(factor, self.method.gamma_in)
        self.residual: SampledResidual | None = None
        self.taken: list[Step] = []
        self.states: list[np.ndarray] = []
        self.nodes: list[tuple[float, int, np.ndarray]] = []
        self.count, self._length = 0, 0.0
        self.longest, self.least = math.inf, 0.0  # a caller's limits: of a step, of a state's size

    @property
    def time(self) -> float:
        return self.now.stepper.times[0]

    def size(self, state: np.ndarray) -> float:
        """What errors are relative to. A field beyond its scale must not hide the others'."""
        return max(norm(state) / max(self._peak(state), 1), self.now.floor, self.least, 1e-300)

    def _peak(self, state: np.ndarray) -> float:
        return self.residual.peak(state) if self.residual and self.now.budget.is_coupled else 0.0

    def allowance(self, time: float) -> float:
        return self.now.budget.for_interval(time - self.now.began, self.clock.end)

    def steps(self, end: float) -> Iterator[np.ndarray]:
        """Up to `end` at most, or to a switch of the equation, or until the interval is over."""
        now, start, system = self.now, self.time, self.space.system
        mark = self.count, start
        while not now.is_over:
            if self.count > mark[0] + STALLED:
                now.is_over, mark = self.time - mark[1] < 2 * now.stride, (self.count, self.time)
                continue
            with self.space.phases["reduced_steps"]:
                if not (
                    taken := self._try(min(end - start, self.clock.end / CHECKS, self.longest))
                ):
                    now.is_over = True
                    return
                trial, state, left, error = taken
                defect = now.defect + left * (trial.length / trial.h)
                defect /= 1 + now.budget.fade * trial.length
                outside = now.budget.coupling * norm(defect) + self._beyond_bounds(state)
                allowed = self.allowance(trial.time) + self._round_off(trial.time)
                if not outside <= allowed * self.size(state):
                    now.is_over = True
                    return
                is_switched = system.has_switched(self.time, trial.time)
                now.defect = defect
                self.accept(trial, state, error, norm(left) / trial.h)
            yield state
            is_due = trial.time + now.stepper.length > end * (1 + 1e-12)
            is_due |= self._peak(state) > 2 * OUTGROWN
            if is_switched or is_due or system.is_opaque or self.clock.is_stop(trial.time):
                return

    def learn(self, coordinates: np.ndarray) -> None:
        """The error is relative, and a mean over time: so is what the basis is to hold."""
        weight = math.sqrt(CHECKS * self._length / self.clock.end) / self.size(coordinates)
        self.states.append(weight * coordinates)

    def accept(self, trial: Trial, state: np.ndarray, error: np.ndarray, claimed: float) -> None:
        """Add a step to the history, and the outputs that it has passed to `taken`."""
        now, clock, size = self.now, self.clock, self.size(state)
        if now.floor and (trial.time >= now.floor_ends or norm(state) >= now.floor):
            now.floor = 0.0
            now.budget.outside *= size / self.size(state) if state.any() else 1
            size = self.size(state)
        stepper, budget, count = now.stepper, now.budget, len(trial.weights) + 1
        made = norm(stepper.error(trial, state)) / size
        budget.note_step(trial.length, made, clock.end - trial.time, clock.end)
        stepper.accept(trial, state, error)
        if (excess := norm(error) / size) > budget.most_carried():
            stepper.errors = stepper.errors * (budget.most_carried() / excess)
        uncarried = budget.outside + budget.coupling * norm(now.defect) / size
        budget.current = min(math.hypot(norm(stepper.errors[0]) / size + made, uncarried), 1.0)
        now.last = Point(trial.when, state, (state - trial.base) / trial.h, claimed)
        now.fresh, now.unreported, self._length = now.fresh + 1, now.unreported + 1, trial.length
        now.stride = max(now.stride, trial.length)
        self.nodes.append((trial.time, count, self.space.mix @ state))
        now.earned += trial.length / now.stride
        while (time := clock.time(now.index + 1)) <= trial.time:
            output = state if time == trial.time else stepper.at(time, count)
            learned = output / size if self.method.learns_in_span else None
            self.taken.append(Step(self.space.mix @ output, budget.current, learned))
            now.index, now.unreported = now.index + 1, 0
        if now.unreported > MOST_STEPS or stepper.forced > MOST_FORCED:
            raise SolveError(f"the step size has vanished at t = {clock.t0 + trial.time:.6g}")

    def forecast(self) -> Point | None:
        """Where the steps would be after half an interval more. They are thrown away."""
        kept, start, point = self.now, self.time, None
        reach = max(
            HALF * (start - kept.began),
            KEEP * kept.reach or FIRST_REACH * self.clock.end,
            kept.stride,
        )
        state, astray = kept.stepper.states[0], 0.0
        is_first = (
            kept.began < start if start in self.clock.breakpoints else not (start or kept.reach)
        )
        if is_first:  # there is no history to go by
            first = replace(kept.stepper, length=reach).propose(self.clock, reach)
            return Point(first.when, state, 0 * state)
        self.now = kept.copy()
        self.now.budget.growth /= LOOSE
        with self.space.phases["reduced_steps"]:
            for _ in range(LONGEST_FORECAST):
                if not (taken := self._try(max(reach, kept.stepper.length))):
                    break
                trial, state, left, error = taken
                astray += norm(left) * trial.length / trial.h
                if point and astray > ASTRAY * self.size(state):
                    break
                self.now.stepper.accept(trial, state, error)
                self.now.fresh += 1
                rate = (state - trial.base) / trial.h
                point = Point(trial.when, state, rate, norm(left) / trial.h)
                if trial.time + trial.length / 2 >= start + reach or self.clock.is_stop(trial.time):
                    break
        self.now = kept
        return point

    def close_interval(self, state: np.ndarray) -> None:
        """No query has given its error a direction, so that counts as outside the basis."""
        budget = self.now.budget
        budget.outside += budget.coupling * norm(self.now.defect) / self.size(state)

    def move(self, update: Update, direction: np.ndarray) -> None:
        """Go on in the updated basis. The interval's error is taken to lie along the query's."""
        now, stepper = self.now, self.now.stepper
        size, before = self.size(stepper.states[0]), norm(stepper.errors[0])
        stepper.transform(update.rotation[:-1].T)
        lost = math.sqrt(max(1 - (norm(stepper.errors[0]) / before) ** 2, 0)) if before else 0.0
        now.budget.outside = math.hypot(now.budget.outside, lost * before / size)
        now.budget.dropped += lost * before / size
        if norm(direction):
            gathered = now.budget.coupling * norm(now.defect)
            now.budget.injected += gathered / size
            stepper.errors = stepper.errors - gathered * (direction / norm(direction))
        self.spectrum = Spectrum(np.diag(update.singular_values), self.method.gamma_in)
        now.budget.was_capped |= len(direction) >= self.method.rank
        now.kink = now.last.claimed if now.last else 0.0
        now.began, now.fresh, now.defect, self.residual = self.time, 0, np.zeros(0), None

    def transform(self, matrix: np.ndarray) -> None:
        self.now.stepper.transform(matrix)
        self.now.floor *= (
            min(np.linalg.svd(matrix, compute_uv=False), default=0) if matrix.size else 0
        )
        self.spectrum = Spectrum(matrix @ self.spectrum.factor(), self.method.gamma_in)
        self.residual = None

    def resample(self) -> SampledResidual:
        """Collective."""
        self.residual = self.space.sample()
        self._chord, self.now.tangent = self._new_chord(self.residual), Tangent()
        self.now.defect, self.now.aim_step = np.zeros(len(self.residual.gauge)), 0.0
        return self.residual

    def _new_chord(self, residual: SampledResidual) -> Chord:
        return Chord(residual, AGEING if self.now.budget.is_coupled and not self.is_fixed else 1)

    def _try(self, longest: float) -> tuple[Trial, np.ndarray, np.ndarray, np.ndarray] | None:
        """The next step that is accurate in time: its state, scaled residual and carried error."""
        now, residual, clock = self.now, self.residual, self.clock
        stepper, budget = now.stepper, now.budget
        assert residual is not None
        while True:
            trial = stepper.propose(clock, longest)
            allowed = budget.for_step(trial.length, clock.end, is_full=False)
            allowed += min(NOISY * residual.noise_rate * trial.length, 0.01 * budget.tol)
            self.count += 1
            wanted = max(trial.length, AIM * now.reach)
            if not wanted / STALE < now.aim_step < wanted * STALE:
                now.aim_state, now.aim_time, now.aim_step = stepper.states[0], trial.when, wanted
                now.fresh, now.kink = 0, max(now.kink, now.last.claimed if now.last else 0.0)
            try:
                residual.aim(now.aim_state, now.aim_time, now.aim_step)
                state, left, now.tangent = self._chord.step(
                    now.tangent,
                    trial.base,
                    trial.guess,
                    trial.when,
                    trial.h,
                    tolerance=0.0 if self.is_fixed else min(0.01 * allowed, 1e-4),
                    old=None if self.is_fixed else stepper.states[0],
                )
            except (SolveError, ProblemError, np.linalg.LinAlgError):
                now.aim_step = 0.0
                if stepper.shorten(trial, clock):
                    continue
                return None
            size = self.size(state)
            allowed *= size
            if now.fresh <= stepper.order:
                allowed += min(trial.length * now.kink, KINK * self.allowance(trial.time) * size)
            source = stepper.error(trial, state) * (trial.h / trial.length)
            source += trial.weights @ stepper.errors[: len(trial.weights)]
            if stepper.judge(trial, state, allowed, clock):
                if stepper.forced > MOST_FORCED // 2:  # only a full-order step may give up
                    stepper.forced = 0
                    return None
                return trial, state, residual.scaled(left), self._chord.respond(source)

    def _round_off(self, time: float) -> float:
        """What it adds to an interval's defect. No query mends that, but the estimate shows it."""
        assert self.residual is not None
        budget, length = self.now.budget, time - self.now.began
        rate = budget.coupling * self.residual.noise_rate
        return min(rate * length / (1 + budget.fade * length / 2), budget.tol)

    def _beyond_bounds(self, state: np.ndarray) -> float:
        return self.residual.outside(state) / self.residual.unit if self.residual else 0.0

    def save(self) -> dict[str, Any]:
        now = vars(self.now) | {
            name: vars(getattr(self.now, name)) for name in ("stepper", "budget", "tangent")
        }
        now["last"] = self.now.last and vars(self.now.last)
        samples = self.residual and vars(self.residual.samples)
        stiffness = self.residual and float(self.residual.patch.stiffness)
        parts = {"now": now, "samples": samples, "stiffness": stiffness, "count": self.count}
        return {"bdf": parts | self.spectrum.save()}

    @classmethod
    def load(cls, space: GrowingSpace, saved: dict[str, Any]) -> Bdf:
        """Collective."""
        kept, now = saved["bdf"], saved["bdf"]["now"]
        scheme = cls(space, kept["factor"], now["stepper"]["states"][0])
        scheme.spectrum.waiting, scheme.count = list(kept["waiting"]), kept["count"]
        parts = {
            "stepper": type(scheme.now.stepper)(**now["stepper"]),
            "budget": Budget(**now["budget"]),
            "tangent": Tangent(**now.get("tangent", {})),
            "last": now["last"] and Point(**now["last"]),
        }
        scheme.now = Progress(**now | parts)
        if kept["samples"]:
            scheme.residual = space.sample(Samples(**kept["samples"]))
            scheme.residual.patch.stiffness = kept["stiffness"]
            scheme._chord = scheme._new_chord(scheme.residual)
        return scheme
