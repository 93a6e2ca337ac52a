"""The small cores of the incremental SVD with forgetting. Pure NumPy."""

from dataclasses import dataclass

import numpy as np

from spin_hpc.rom.dense import norm

# Of σ_1. A weaker mode is mostly round-off, which the second differences of a fine grid amplify.
NEGLIGIBLE = 1e-11


def leading_modes(factor: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `rank` left singular vectors and values, without the negligible ones.

    Each vector's largest entry is positive, which makes the result independent of LAPACK.
    """
    if factor.size == 0:
        return np.zeros((len(factor), 0)), np.zeros(0)
    vectors, values, _ = np.linalg.svd(factor, full_matrices=False)
    kept = min(rank, int(np.sum(values > NEGLIGIBLE * values[0])))
    vectors = vectors[:, :kept]
    return vectors * np.sign(vectors[abs(vectors).argmax(axis=0), range(kept)]), values[:kept]


class Spectrum:
    """The reduced covariance C = L Lᵀ in a fixed frame, kept as its factor L.

    The in-span update C ← γ² C + a aᵀ is L ← [γ L, a]. It needs no SVD and no rotation of the
    basis, because LSPG does not depend on the frame: the next correction rotates once for all.
    """

    LONGEST = 256  # updates that may wait before they are merged into a square factor

    def __init__(self, factor: np.ndarray, gamma: float) -> None:
        self.merged, self.gamma = factor, gamma
        self.waiting: list[np.ndarray] = []

    def learn(self, coordinates: np.ndarray) -> None:
        self.waiting.append(coordinates)
        if len(self.waiting) == self.LONGEST:
            if coordinates.size:
                self.merged = np.linalg.qr(self.factor().T)[1].T
            self.waiting = []

    def save(self) -> dict[str, np.ndarray]:
        waiting = np.reshape(self.waiting, (len(self.waiting), len(self.merged)))
        return {"factor": self.merged, "waiting": waiting}

    def factor(self) -> np.ndarray:
        count = len(self.waiting)
        if count == 0:
            return self.merged
        weights = self.gamma ** np.arange(count, -1, -1.0)
        return np.hstack([weights[0] * self.merged, np.transpose(self.waiting) * weights[1:]])


@dataclass(frozen=True)
class Update:
    """An out-of-span update: Φ⁺ = [Φ, r̂] rotation, for the snapshot y = [Φ, r̂] snapshot."""

    core: np.ndarray
    rotation: np.ndarray
    singular_values: np.ndarray

    @property
    def snapshot(self) -> np.ndarray:
        """(w, ρ)"""
        return self.core[:, -1]

    def transfer(self, coordinates: np.ndarray) -> tuple[np.ndarray, float]:
        """Project Φ a, or [Φ, r̂] a, onto Φ⁺: the new coordinates, and the norm of what is lost."""
        whole = np.append(coordinates, 0.0)[: len(self.rotation)]
        new = whole @ self.rotation
        return new, norm(whole - self.rotation @ new)


@dataclass(frozen=True)
class Truncation:
    """The paper's rule: the old spectrum counts `gamma` times, and `rank` modes stay."""

    rank: int
    gamma: float

    def __call__(self, factor: np.ndarray, w: np.ndarray, rho: float) -> Update:
        return out_of_span(factor, w, rho, self.gamma, self.rank)


def out_of_span(factor: np.ndarray, w: np.ndarray, rho: float, gamma: float, rank: int) -> Update:
    """The truncated SVD of the core K = [[γ L, w], [0, ρ]], where L Lᵀ is the covariance.

    With L = Σ this is the paper's core; any other factor gives the same Φ⁺ and Σ⁺.
    """
    core = np.zeros((len(w) + 1, factor.shape[1] + 1))
    core[:-1, :-1], core[:-1, -1], core[-1, -1] = gamma * factor, w, rho
    return Update(core, *leading_modes(core, rank))
