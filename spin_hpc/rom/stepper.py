"""Backward differentiation formulas on reduced coordinates, with their step size and order.

Pure NumPy. The formula of order k fits a polynomial through the new state and the last k, at
their own times, so no change of the step or of the basis restarts it.
"""

import bisect
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spin_hpc.rom.lspg import norm
from spin_hpc.system import Clock

HIGHEST = 5
SAFETY = 0.8
SHORTEST = 2e-14  # of the horizon
MOST_FORCED = 30  # steps in a row that may be kept only because none can be shorter


def lagrange(nodes: list[float], time: float) -> list[float]:
    """The weights of the values at these nodes in their polynomial's value at `time`."""
    weights = []
    for node in nodes:
        weight = 1.0
        for other in nodes:
            if other != node:
                weight *= (time - other) / (node - other)
        weights.append(weight)
    return weights


@dataclass
class Trial:
    """A step to `time`: M (a - base) = h f(a, `when`), where base = `weights` of the history."""

    time: float
    when: float
    length: float
    h: float
    weights: np.ndarray
    base: np.ndarray
    guess: np.ndarray


@dataclass
class Stepper:
    """The history, newest first. `errors` are the carried errors of its `states`.

    Nothing in it is changed in place, so a shallow copy is a point to go back to.
    """

    times: list[float]
    states: np.ndarray
    errors: np.ndarray
    length: float
    highest: int = HIGHEST
    order: int = 1
    held: int = 0  # steps since the order changed
    forced: int = 0

    def norm(self, change: np.ndarray) -> float:
        return norm(change)

    def propose(self, clock: Clock, longest: float) -> Trial:
        now, stops = self.times[0], clock.breakpoints
        if now in stops and len(self.times) > 1:  # the history says nothing of what follows
            self.times, self.states, self.errors = [now], self.states[:1], self.errors[:1]
            self.order, self.held = 1, 0
        ahead = bisect.bisect_right(stops, now)
        stop = min([clock.stop_after(now), *stops[ahead : ahead + 1]])
        length = max(min(self.length, longest), SHORTEST * clock.end)
        time = stop if now + 1.01 * length >= stop else now + min(length, (stop - now) / 2)
        when = math.nextafter(time, 0) if time in stops else time
        nodes = self.times[: self.order]
        slopes = [weight / (time - node) for weight, node in zip(lagrange(nodes, time), nodes)]
        h = 1 / sum(1 / (time - node) for node in nodes)
        weights = h * np.array(slopes)
        guess = self.at(time, self.order + 1)
        return Trial(time, when, time - now, h, weights, weights @ self.states[: self.order], guess)

    def at(self, time: float, count: int) -> np.ndarray:
        """The polynomial through the last states."""
        return np.dot(lagrange(self.times[:count], time), self.states[:count])

    def error(self, trial: Trial, state: np.ndarray) -> np.ndarray:
        """What the step adds to the global error. A first step is all in doubt."""
        span = trial.time - self.times[min(self.order, len(self.times) - 1)]
        return (state - trial.guess) * (trial.length / span)

    def judge(self, trial: Trial, state: np.ndarray, allowed: float, clock: Clock) -> bool:
        """Whether to keep the step. It also chooses the next length and order."""
        order, error = self.order, self.norm(self.error(trial, state))
        is_good, is_shortest = error <= allowed, trial.length <= 2 * SHORTEST * clock.end
        errors, may_change = {order: error}, self.held >= order
        for other in (order - 1, order + 1):
            is_open = may_change and is_good if other > order else may_change or not is_good
            if is_open and 1 <= other <= min(self.highest, len(self.times) - 1):
                share = trial.length / (trial.time - self.times[other])
                errors[other] = 1.2 * share * self.norm(state - self.at(trial.time, other + 1))
        factors = {
            k: SAFETY * (allowed / max(size, 1e-12 * allowed, 1e-300)) ** (1 / (k + 0.5))
            for k, size in errors.items()
        }
        self.order = max(factors, key=factors.__getitem__) if error else order
        factor = factors[self.order] if error else math.inf
        self.held = self.held + 1 if self.order == order and is_good else 0
        if not is_good:
            factor = min(max(factor, 1e-3 if len(self.times) == 1 else 0.15), SAFETY)
        elif factor > 1:  # high orders are stable only while the step changes gently
            factor = min(factor, (10, 3, 2, 1.5, 1.3)[self.order - 1]) if factor > 1.1 else 1
        self.length = trial.length * factor
        self.forced = 0 if not is_shortest else self.forced + 1
        return is_good or is_shortest

    def shorten(self, trial: Trial, clock: Clock) -> bool:
        """After a step that failed. Whether a shorter one can be tried."""
        self.length, self.held, self.order = trial.length / 4, 0, max(1, self.order - 1)
        return self.length > SHORTEST * clock.end

    def accept(self, trial: Trial, state: np.ndarray, error: np.ndarray) -> None:
        kept = self.highest
        self.times = [trial.time, *self.times[:kept]]
        self.states = np.concatenate([state[None], self.states[:kept]])
        self.errors = np.concatenate([error[None], self.errors[:kept]])

    def transform(self, matrix: np.ndarray) -> None:
        self.states, self.errors = self.states @ matrix.T, self.errors @ matrix.T


class FixedStepper(Stepper):
    """Backward Euler at the problem's dt. That is the truth here, so a step has no error."""

    def propose(self, clock: Clock, longest: float) -> Trial:
        time = clock.time(round(self.times[0] / clock.dt) + 1)
        guess = 2 * self.states[0] - self.states[-1]
        return Trial(time, time, clock.dt, clock.dt, np.ones(1), self.states[0], guess)

    def error(self, trial: Trial, state: np.ndarray) -> np.ndarray:
        return np.zeros(len(state))

    def judge(self, *step: Any) -> bool:
        return True

    def shorten(self, trial: Trial, clock: Clock) -> bool:
        return False
