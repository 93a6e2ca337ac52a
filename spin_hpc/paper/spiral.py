"""The paper's spiral q(t) = (cos t, sin t, α t): a rank-2 model and its first correction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spin_hpc.rom.diagnostics import absorption, eta, weakest_competitor
from spin_hpc.rom.isvd import Spectrum, Update, leading_modes, out_of_span

PITCH, DT, START = 0.4, 0.35, 4.0
RANK, UPDATES = 2, 4


def exact(step: Any) -> np.ndarray:
    time = START + DT * np.asarray(step)
    return np.array([np.cos(time), np.sin(time), PITCH * time])


def exact_map() -> tuple[np.ndarray, np.ndarray]:
    """G and c of q ← G q + c."""
    cos, sin = np.cos(DT), np.sin(DT)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]), np.array([0, 0, PITCH * DT])


@dataclass(frozen=True)
class Outcome:
    """A fixed-rank update: `rotation` is the new basis in the coordinates `frame` = [Φ_pre, r̂]."""

    frame: np.ndarray
    rotation: np.ndarray
    snapshot: np.ndarray

    @property
    def basis(self) -> np.ndarray:
        return self.frame @ self.rotation

    def measures(self) -> dict[str, float]:
        slot = self.rotation[:, 1]
        return absorption(self.rotation, self.snapshot) | {
            "slot_angle": float(np.degrees(np.arctan2(np.hypot(*slot[::2]), abs(slot[1])))),
            "alignment": float(abs(self.rotation[-1]).max()),
        }


def interpolation(w: np.ndarray, rho: float) -> np.ndarray:
    """Φ + r wᵀ / wᵀw, orthonormalised."""
    return np.linalg.qr(np.vstack([np.eye(RANK), rho * w / (w @ w)]))[0]


def greedy(w: np.ndarray, rho: float) -> np.ndarray:
    """The residual replaces the weak mode."""
    return np.eye(RANK + 1)[:, [0, 2]]


def optimal_slot(w: np.ndarray, rho: float) -> np.ndarray:
    """The weak mode turns towards the residual until the correction is exact."""
    return np.column_stack([[1, 0, 0], np.array([0, w[1], rho]) / np.hypot(w[1], rho)])


class Spiral:
    """`coordinates[j]` is a^(j+2), and `factors[s]` the covariance's factor after s updates."""

    def __init__(self, gamma_in: float = 0.1, gamma_out: float = 1.0) -> None:
        matrix, shift = exact_map()
        self.basis, self.sigma_initial = leading_modes(exact([1, 2]), RANK)
        self.coordinates = [exact(2) @ self.basis]
        self.correction = matrix @ self.basis @ self.coordinates[-1] + shift
        while len(self.coordinates) < UPDATES:  # the Galerkin model projects the full step
            self.coordinates.append(self.correction @ self.basis)
            self.correction = matrix @ self.basis @ self.coordinates[-1] + shift
        spectrum = Spectrum(np.diag(self.sigma_initial), gamma_in)
        self.factors = [spectrum.factor()]
        for coordinates in self.coordinates:
            spectrum.learn(coordinates)
            self.factors.append(spectrum.factor())
        turn, self.sigma_preconditioned = leading_modes(spectrum.factor(), RANK)
        self.preconditioned = self.basis @ turn

        self.residual = self.correction - self.basis @ (self.correction @ self.basis)
        self.rho = float(np.linalg.norm(self.residual))
        self.cores: dict[str, Update] = {}
        self.outcomes: dict[str, Outcome] = {}
        for name, basis, values in (
            ("baseline", self.basis, self.sigma_initial),
            ("spin", self.preconditioned, self.sigma_preconditioned),
        ):
            weights = self.correction @ basis
            core = out_of_span(np.diag(values), weights, self.rho, gamma_out, RANK)
            frame = np.column_stack([basis, self.residual / self.rho])
            self.cores[name] = core
            self.outcomes[name] = Outcome(frame, core.rotation, core.snapshot)
        start = self.outcomes["baseline"]
        for rule in (interpolation, greedy, optimal_slot):
            rotation = rule(start.snapshot[:-1], self.rho)
            self.outcomes[rule.__name__] = Outcome(start.frame, rotation, start.snapshot)

    def summary(self) -> dict[str, Any]:
        updates = {name: outcome.measures() for name, outcome in self.outcomes.items()}
        for name, core in self.cores.items():
            updates[name] |= {"eta": eta(core), "weakest_eigenvalue": weakest_competitor(core)}
        return {
            "sigma_initial": self.sigma_initial.tolist(),
            "sigma_preconditioned": self.sigma_preconditioned.tolist(),
            "rho": self.rho,
            "updates": updates,
        }
