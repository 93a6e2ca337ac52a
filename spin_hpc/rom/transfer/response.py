"""(i ω M - A)⁻¹ of small matrices, at many frequencies. Pure NumPy."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from spin_hpc.errors import SolveError
from spin_hpc.rom.linear.standard import GAP, balance, solved

Band = tuple[float, float]
PER_DECADE = 30  # frequencies, beside those of the resonances
ACROSS = np.array([-2, -1, -0.4, 0, 0.4, 1, 2])  # a resonance, in units of its decay rate
BELOW = 30.0  # times slower than the slowest pole, from which on a response is constant


class Response:
    """M may be singular. One Schur form of K = (σ M - A)⁻¹ M serves all frequencies."""

    def __init__(self, mass: np.ndarray, linear: np.ndarray, band: Band) -> None:
        self._shift = (max(band[0], 1e-6 * band[1]) * band[1]) ** 0.5
        inverse = solved(self._shift * mass - linear, np.eye(len(mass)))
        if inverse is None:
            raise SolveError("the equations do not determine all unknowns")
        balanced, scales = balance(inverse @ mass)
        form, vectors = complex_schur(balanced)
        self._form, self._values = np.asfortranarray(form), form.diagonal().copy()
        self._right, self._left = scales[:, None] * vectors, vectors.conj().T / scales @ inverse
        finite = self._values[abs(self._values) * self._shift > GAP**2]
        self.poles = self._shift - 1 / finite

    def states(self, frequencies: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """[frequency, unknown, input]"""
        return self._solved(frequencies, self._left @ loads, self._right, 0)

    def adjoints(self, frequencies: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """[frequency, unknown, output], for the transposed equation."""
        return self._solved(frequencies, (outputs @ self._right).T, self._left.T, 1)

    def gains(self, frequencies: np.ndarray, loads: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """[frequency, output, input]"""
        return self._solved(frequencies, self._left @ loads, outputs @ self._right, 0)

    def _solved(
        self, frequencies: np.ndarray, sides: np.ndarray, rows: np.ndarray, transposed: int
    ) -> np.ndarray:
        found, form = np.zeros((len(sides), len(frequencies), sides.shape[1]), complex), self._form
        for at, step in enumerate(1j * frequencies - self._shift if found.size else ()):
            np.fill_diagonal(form, self._values + 1 / step)
            solution, failed = lapack.ztrtrs(form, sides / step, trans=transposed)
            found[:, at] = np.inf if failed else solution
        return np.tensordot(rows, found, 1).transpose(1, 0, 2)


def complex_schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not matrix.size:
        return matrix + 0j, matrix + 0j
    return scipy.linalg.rsf2csf(*scipy.linalg.schur(matrix))


def frequencies_for(band: Band, poles: np.ndarray) -> np.ndarray:
    """Within the band, such that no peak of a model with these poles lies between two."""
    low, high = band
    least = low or max(min(abs(poles).min(initial=high), high) / BELOW, 1e-14 * high)
    even = np.geomspace(least, high, int(PER_DECADE * np.log10(high / least)) + PER_DECADE)
    sharp = poles[poles.imag > 5 * abs(poles.real)]
    near = (sharp.imag[:, None] + sharp.real[:, None] * ACROSS).ravel()
    return np.union1d(even, near[(low < near) & (near < high)])


def largest_gains(gains: np.ndarray) -> np.ndarray:
    """At each frequency, over all directions of the input."""
    is_finite = np.isfinite(gains).all(axis=(1, 2))
    found = np.linalg.svd(np.where(is_finite[:, None, None], gains, 0), compute_uv=False)[:, 0]
    return np.where(is_finite, found, np.inf)
