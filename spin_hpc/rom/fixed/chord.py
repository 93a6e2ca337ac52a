"""Reduced steps with a Jacobian that is kept, in r × r matrices, for as long as it converges."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from spin_hpc.errors import ProblemError
from spin_hpc.rom.dense import norm, orthonormal
from spin_hpc.rom.fixed.lspg import TOLERANCE
from spin_hpc.rom.fixed.sampled import SampledResidual
from spin_hpc.rom.fixed.step import reduced_step
from spin_hpc.rom.roots import is_in_doubt

AGE = 25  # steps that a Jacobian serves at most
WORN, HOPELESS = 0.02, 0.3  # factors by which an iteration shrinks the update
ITERATIONS = 4
OF_LEFT = 1e-3  # of the residual that the basis leaves anyway; the iteration may add so much


@dataclass(frozen=True)
class Tangent:
    """Where the Jacobian was taken. It is all that a restart needs to build it again."""

    state: np.ndarray = field(default_factory=lambda: np.zeros(0))
    time: float = 0.0
    age: int = AGE


class Chord:
    """It projects on LSPG's test space at the tangent.

    A step that it cannot settle is left to `reduced_step`. Nothing here communicates.
    """

    def __init__(self, residual: SampledResidual) -> None:
        self._residual, self._patch = residual, residual.patch
        self._ageing = 0 if self._patch.is_linear else 1
        self._key: tuple = ()
        self._h, self._is_used = 0.0, False

    def step(
        self,
        tangent: Tangent,
        previous: np.ndarray,
        guess: np.ndarray,
        time: float,
        h: float,
    ) -> tuple[np.ndarray, np.ndarray, Tangent]:
        """As `reduced_step`, and the tangent for the next step."""
        residual = self._residual
        residual.begin_step(previous, time, h)
        for is_new in (False, True)[tangent.age >= AGE :] if guess.size else ():
            tangent = Tangent(guess, time, 0) if is_new else tangent
            try:
                rates = self._take(tangent, h, is_new)
                found = self._iterate(previous, guess, time, h, rates)
            except ProblemError:
                break
            if found:
                root, left, shrink = found
                if is_in_doubt(self._patch, (root, previous, previous), guess, time, h):
                    break
                age = AGE if shrink > WORN else tangent.age + self._ageing
                self._is_used = True
                return root, left, Tangent(tangent.state, tangent.time, age)
        self._is_used = False
        return *reduced_step(residual, previous, guess, time, h), Tangent()

    @property
    def slopes(self) -> np.ndarray | None:
        """∂f/∂a, if the last step used it."""
        return self._slopes if self._is_used else None

    def _take(self, tangent: Tangent, h: float, is_new: bool) -> np.ndarray | None:
        """Have the factors ready. If the tangent is new, its rates."""
        residual, rates = self._residual, None
        key = tangent.time, tangent.state.tobytes()
        if is_new or key != self._key:
            self._key, self._h = (), 0.0
            rates, self._slopes = self._patch.linearise(tangent.state, tangent.time)
            test = orthonormal(residual.weigh(residual.mass - h * self._slopes))
            self._test = residual.spread(test)
            self._mass, self._small = self._test @ residual.mass, self._test @ self._slopes
            self._key = key
        if h != self._h:
            packed, pivots, _ = lapack.dgetrf(self._mass - h * self._small)
            self._factors, self._h = (packed, pivots), h
        return rates if is_new else None

    def _iterate(
        self,
        previous: np.ndarray,
        state: np.ndarray,
        time: float,
        h: float,
        rates: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        """The root, the residual that it leaves, and how fast the updates shrank."""
        residual, is_newton, last, worst = self._residual, rates is not None, 0.0, 0.0
        least = max(TOLERANCE, residual.noise)
        for _ in range(ITERATIONS):
            if last or rates is None:
                rates = self._patch.rates(state, time)
            small = self._mass @ (state - previous) - h * (self._test @ rates)
            update = lapack.dgetrs(*self._factors, small)[0]
            state, size = state - update, norm(update)
            if not math.isfinite(size):
                return None
            scale = norm(state) or size or 1.0
            if last:  # an old Jacobian has shown its worth only by the second update
                shrink = min(size / last, 1)
                worst = max(worst, shrink * (size > residual.noise * scale))
            else:
                shrink = 0 if self._patch.is_linear else 10 * size / scale if is_newton else 100
            is_done = size * shrink <= least * scale
            if is_done or (last and shrink < HOPELESS):
                left = residual.mass @ (state - previous) - h * (rates - self._slopes @ update)
                if is_done or size * shrink <= OF_LEFT * norm(residual.scaled(left)):
                    return (state, left, worst) if math.isfinite(left.sum()) else None
            if last and shrink > HOPELESS:
                return None
            last = size
        return None
