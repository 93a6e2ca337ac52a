"""The reduced equation: Ψᵀ S (f(Φ a, t) - M Φ da/dt) = 0, with samples S and a test space Ψ."""

import math
from typing import Any

import numpy as np
from scipy.linalg import lapack

from spin_hpc.rom.basis import Basis
from spin_hpc.rom.dense import norm, orthonormal
from spin_hpc.rom.sampling import Samples, restricted_patch
from spin_hpc.rom.scaling import Scaling
from spin_hpc.system import System

ROUND_OFF = 2e-16
FIRM = 100.0  # times the mass: a constraint's least weight in a step, or brief ones would bend it
SEEN = 0.2  # of a state's squared norm; leverage sampling with 8 points a mode gives about 0.4


class ReducedOde:
    """Creating it is collective. After that nothing depends on the size of the problem.

    A defect is f - M Φ da/dt at the samples, by field and then by point. Times the `weights`, its
    norm estimates that of the scaled defect on all rows.
    """

    def __init__(
        self, system: System, scaling: Scaling, basis: Basis, mix: np.ndarray, samples: Samples
    ) -> None:
        self.samples, self._constraint_rate = samples, system.constraint_rate
        self._scaling = scaling
        self.solver: Any = None  # of the last steps, with what it knows of their convergence
        self.patch, self.mass, rows = restricted_patch(system, scaling, basis, mix, samples)
        self.modes, self.weights = rows[0], np.tile(samples.fit, system.layout.fields) / rows[2]
        self.defects, self._level = self.patch.defects, rows[1]
        fields, self.sizes = system.layout.fields, system.layout.groups.sizes
        own = np.arange(fields).repeat(len(samples.fit))
        self.groups = own if self.patch.groups is None else self.patch.groups
        self._fit, self._units = np.tile(samples.fit, fields), scaling.units[self.groups] / rows[2]

    def renew(self) -> None:
        """For the parameters that the system has now. It is local."""
        self.patch.renew()
        self.patch.scales(self._scaling.units, self._level)  # which measures its stiffness
        self.mass = self.patch.mass

    def values(self, state: np.ndarray) -> np.ndarray:
        return self._level + self.modes @ state

    def sees_all_modes(self) -> bool:
        """Whether the samples have a fair part of the norm of every state in the basis."""
        rows = self.modes * self.weights[:, None]
        return not rows.size or not lapack.dpotrf(rows.T @ rows - SEEN * np.eye(rows.shape[1]))[1]

    def linearise(self, state: np.ndarray, rate: np.ndarray, time: float, h: float) -> None:
        """Take the `slopes` ∂f/∂a, for steps of about the size h."""
        self.patch.begin_step(rate, h)
        self.slopes = self.patch.linearise(state, time)[1]

    def aim(self, state: np.ndarray, rate: np.ndarray, time: float, h: float) -> None:
        """Take the `test` space that LSPG has for a backward-Euler step of size h.

        It then serves steps of any size, which so all solve one equation.
        """
        self.linearise(state, rate, time, h)
        jacobian, weights = self.mass - h * self.slopes, self.weights[:, None]
        if self._constraint_rate:
            factor = max(FIRM / (h * self._constraint_rate), 1)
            weights = weights * np.where(self.patch.is_constraint, factor, 1)[:, None]
        if not np.isfinite(jacobian.sum()):
            jacobian = self.mass
        self.test = weights * orthonormal(weights * jacobian)
        self.small_mass = self.test.T @ self.mass
        self.project_slopes()

    def settled(self, state: np.ndarray, time: float, h: float) -> np.ndarray:
        """The state that meets the projected constraints, which change with the basis.

        As for the full model, the first of three brief steps takes the jump.
        """
        factors, pivots, _ = lapack.dgetrf(self.small_mass - h * self.small_slopes)
        states = [state]
        for step in (1, 2, 3):
            rates = self.defects(states[-1][None], 0 * state[None], np.array([time + step * h]))[0]
            states.append(states[-1] + h * lapack.dgetrs(factors, pivots, rates @ self.test)[0])
        found = 3 * states[2] - 2 * states[3]
        return found if np.isfinite(found).all() else state

    def project_slopes(self) -> None:
        self.small_slopes = self.test.T @ self.slopes

    def field_noise(self, state: np.ndarray, time: float) -> np.ndarray:
        """By group: the norm of the round-off in its rate, beyond what its own stiffness explains.

        A second difference over so short a distance is nothing else.
        """
        states = np.outer([1 - 1e-13, 1, 1 + 1e-13], state)
        rows = [1, -2, 1] @ self.defects(states, 0 * states, np.full(3, time))
        rows = rows if self.patch.groups is None else rows * self._units
        noise, own = (
            np.array([norm((one * self._fit)[self.groups == at]) for at in range(len(self.sizes))])
            for one in (rows, self.values(state))
        )
        return np.fmax(noise - 30 * ROUND_OFF * self.patch.stiffness * own, 0)

    def noise(self, state: np.ndarray, h: float = math.inf) -> float:
        """The round-off in a defect's norm, if du/dt is a difference over h."""
        return ROUND_OFF * (self.patch.stiffness + 1 / h) * norm(state)
