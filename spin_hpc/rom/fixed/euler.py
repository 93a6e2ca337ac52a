"""The scheme of backward-Euler steps at the problem's dt, with the estimate of their error."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from spin_hpc.errors import ProblemError, SolveError, SpinError
from spin_hpc.rom.dense import norm
from spin_hpc.rom.fixed.anchor import Anchor, diverged
from spin_hpc.rom.fixed.chord import Chord, Tangent
from spin_hpc.rom.fixed.sampled import SampledResidual
from spin_hpc.rom.fixed.space import Space
from spin_hpc.rom.fixed.step import reduced_step
from spin_hpc.rom.isvd import Spectrum
from spin_hpc.rom.model import Step, agree
from spin_hpc.rom.sampling import Samples

# Part of a residual decays, and an unstable equation amplifies the rest. So an interval's
# residual counts DAMPED times, and PER_FOLD times more for each e-fold of growth that is left.
DAMPED, PER_FOLD, MOST_FOLDS = 0.6, 1.5, 9.0
BLOW_UP = 100  # times the largest state that the estimate still vouched for


class BackwardEuler:
    """Only `pause` is collective. A rank whose step fails holds still, until all hear of it there.

    `taken` collects the steps for the caller. Without a `residual` the state is an exact one,
    as after a full-order step.
    """

    def __init__(self, space: Space, anchor: Anchor) -> None:
        self._space, self._method, self._clock = space, space.method, space.system.clock
        self.trusted = norm(anchor.factor.ravel())
        self.taken: list[Step] = []
        self.count = 0  # of all steps tried
        self.exact = anchor.state  # the weights of that state
        self.resume(anchor, None)

    def resume(self, anchor: Anchor, residual: SampledResidual | None) -> None:
        """Begin an interval."""
        self.index, self.state, self.older = anchor.index, anchor.state, anchor.older
        self.spectrum = Spectrum(anchor.factor, self._method.gamma_in)
        self.residual, self.spent, self.lost = residual, anchor.spent, anchor.lost
        self.defect = np.zeros(len(residual.gauge) if residual else 0)  # Σ of the residuals
        self.weight = 0.0  # of this interval's error; set at its first step
        self.size = 0.0  # the norm of the state in the fields' own units
        self.failure: SpinError | None = None
        self._chord: Chord | None = None
        self._tangent = Tangent()

    def renew(self, residual: SampledResidual) -> None:
        """The same samples, of an equation that has changed."""
        self.residual, self._chord, self._tangent = residual, None, Tangent()

    def pause(self, goes_back: bool = False) -> Anchor:
        """End the interval and open the space, for a query from the state or the one before."""
        if self._space.is_open:  # after a rejected interval
            return self.anchor
        lost, spent = 0.0 if self.residual else self.lost, self.spent + self.estimate()
        anchor = Anchor(self.index, self.spectrum.factor(), self.state, self.older, spent, lost)
        self.anchor: Anchor = agree(self._space.system.comm, self.failure, anchor)
        start = self._space.mix @ (self.anchor.older if goes_back else self.anchor.state)
        self._space.open(start if self.residual else self.exact)
        return self.anchor

    def steps(self, end: float) -> Iterator[np.ndarray]:
        """LSPG steps up to `end`, each giving its coordinates."""
        while self.index < end:
            if not self._method.corrects and self.index % self._method.interval == 0:
                self.spent += self.estimate()
                self.defect[:], self.lost, self.weight = 0, 0.0, 0.0
            self.index, self.count = self.index + 1, self.count + 1
            with self._space.phases["reduced_steps"]:
                self.failure = self.failure or self._advance()
                weights, estimate = self._space.mix @ self.state, self.spent + self.estimate()
                if estimate < 0.5:
                    self.trusted = max(self.trusted, norm(self.state))
                elif not (self.failure or norm(self.state) <= BLOW_UP * self.trusted):
                    self.failure = diverged(self._method, self.index, "the state has blown up")
            self.taken.append(Step(weights, estimate, failure=self.failure))
            if not self.failure:
                yield self.state

    def learn(self, coordinates: np.ndarray) -> None:
        self.spectrum.learn(coordinates)
        self.taken[-1].learned = coordinates

    def estimate(self) -> float:
        """(|Σ residuals| + lost) / |state|. Residuals that change sign cancel, as errors do."""
        if self.residual is None:
            return 0.0
        error = norm(self.defect * self.residual.gauge) + self.lost * self.residual.unit
        error += self.residual.outside(self.state)
        return self.weight * error / max(self.size, error) if error else 0.0

    def _advance(self) -> SpinError | None:
        residual, clock = self.residual, self._clock
        assert residual is not None
        guess, time = 2 * self.state - self.older, clock.time(self.index)
        try:
            step = self.state, guess, time, clock.dt
            if self._method.preset == "paper":  # its LSPG has each step's own Jacobian
                state, left = reduced_step(residual, *step)
            else:
                self._chord = self._chord or Chord(residual)
                state, left, self._tangent = self._chord.step(self._tangent, *step)
            if not self.weight:
                slopes = self._chord.slopes if self._chord else None
                folds = residual.growth(state, slopes) * max(clock.steps - self.index, 0)
                self.weight = DAMPED * PER_FOLD ** min(folds, MOST_FOLDS)
        except ProblemError as error:
            return error
        except SolveError as error:
            return diverged(self._method, self.index, error)
        self.state, self.older, self.size = state, self.state, residual.size(state)
        self.defect += left
        return None

    def save(self) -> dict[str, Any]:
        plain = ("state", "older", "lost", "defect", "size", "weight")
        interval = {name: getattr(self, name) for name in plain} | {
            **self.spectrum.save(),
            "samples": self.residual and vars(self.residual.samples),
            "tangent": vars(self._tangent),
            "noise": self.residual and self.residual.noise,
        }
        return {
            "spent": self.spent,
            "trusted": self.trusted,
            "count": self.count,
            "interval": interval,
        }

    @classmethod
    def load(cls, space: Space, saved: dict[str, Any]) -> BackwardEuler:
        """Collective."""
        kept, index = saved["interval"], saved["index"] + len(saved["weights"]) - 1
        anchor = Anchor(index, kept["factor"], kept["state"], kept["older"], saved["spent"])
        scheme = cls(space, anchor)
        scheme.spectrum.waiting, scheme.trusted = list(kept["waiting"]), saved["trusted"]
        scheme.exact, scheme.count = saved["weights"][-1], saved.get("count", index)
        for name in ("lost", "defect", "size", "weight"):
            setattr(scheme, name, kept[name])
        scheme._tangent = Tangent(**kept.get("tangent", {}))
        if kept["samples"]:
            scheme.residual = space.sample(Samples(**kept["samples"]))
            scheme.residual.patch.stiffness = max(kept["noise"] / 2e-16 - 1, 0) / scheme._clock.dt
        return scheme
