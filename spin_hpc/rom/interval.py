"""The reduced steps between two corrections: no communication, and no work of size N."""

from __future__ import annotations

from typing import Any

import numpy as np

from spin_hpc.rom.isvd import Spectrum
from spin_hpc.rom.lspg import norm
from spin_hpc.rom.sampled import SampledResidual
from spin_hpc.rom.space import Anchor
from spin_hpc.rom.step import reduced_step

# Part of a residual decays, and an unstable equation amplifies the rest. So an interval's
# residual counts DAMPED times, and PER_FOLD times more for each e-fold of growth that is left.
DAMPED, PER_FOLD, MOST_FOLDS = 0.6, 1.5, 9.0


class Interval:
    """Steps in one basis, and the estimate of the error that they add.

    `lost` is the norm of what the state lost when it was projected onto this basis. Without a
    `residual` the interval only holds a state, as after a full-order step.
    """

    def __init__(
        self, anchor: Anchor, gamma: float, lost: float, residual: SampledResidual | None
    ) -> None:
        self.state, self.older = anchor.state, anchor.older
        self.spectrum = Spectrum(anchor.factor, gamma)
        self.residual, self.lost = residual, lost
        self.defect = np.zeros(len(residual.gauge) if residual else 0)  # Σ of the residuals
        self.weight = 0.0  # of this interval's error; set at its first step
        self.size = 0.0  # the norm of the state in the fields' own units

    def anchor(self) -> Anchor:
        return Anchor(self.spectrum.factor(), self.state, self.older)

    def advance(self, time: float, learn: bool, steps_left: int) -> None:
        """One LSPG step, and with `learn` the in-span update."""
        residual = self.residual
        assert residual is not None
        state, left = reduced_step(residual, self.state, 2 * self.state - self.older, time)
        if not self.weight:
            folds = min(residual.growth(state) * max(steps_left, 0), MOST_FOLDS)
            self.weight = DAMPED * PER_FOLD**folds
        self.state, self.older = state, self.state
        self.defect += left
        self.size = residual.size(state)
        if learn:
            self.spectrum.learn(state)

    def estimate(self) -> float:
        """(|Σ residuals| + lost) / |state|. Residuals that change sign cancel, as errors do."""
        if self.residual is None:
            return 0.0
        error = norm(self.defect * self.residual.gauge) + self.lost * self.residual.unit
        error += self.residual.outside(self.state)
        return self.weight * error / max(self.size, error) if error else 0.0

    def restart_estimate(self) -> None:
        self.defect[:], self.lost, self.weight = 0, 0.0, 0.0

    def save(self) -> dict[str, Any]:
        spectrum, residual = self.spectrum, self.residual
        return {
            "state": self.state,
            "older": self.older,
            "factor": spectrum.merged,
            "waiting": np.reshape(spectrum.waiting, (len(spectrum.waiting), len(self.state))),
            "lost": self.lost,
            "defect": self.defect,
            "size": self.size,
            "weight": self.weight,
            "samples": residual and vars(residual.samples),
            "noise": residual and residual.noise,
        }

    @classmethod
    def load(
        cls, saved: dict[str, Any], gamma: float, residual: SampledResidual | None
    ) -> Interval:
        anchor = Anchor(saved["factor"], saved["state"], saved["older"])
        interval = cls(anchor, gamma, saved["lost"], residual)
        interval.spectrum.waiting = list(saved["waiting"])
        interval.defect, interval.size = saved["defect"], saved["size"]
        interval.weight = saved["weight"]
        if residual:
            residual.noise = saved["noise"]
        return interval
