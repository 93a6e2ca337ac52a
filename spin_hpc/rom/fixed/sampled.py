"""An implicit step's residual at the sampled points, as a function of the reduced coordinates."""

import numpy as np

from spin_hpc.rom.basis import Basis
from spin_hpc.rom.dense import norm
from spin_hpc.rom.sampling import Samples, restricted_patch
from spin_hpc.rom.scaling import Scaling
from spin_hpc.system import System

LEADING = 3
NOISIEST = 1e-5  # a slope that promises more round-off than this is a root's or a pole's


class SampledResidual:
    """Sᵀ D R(q_ref + D⁻¹ Φ a), with rows ordered by field and then by point.

    Creating it is collective: every rank gets the rows of Φ that the patch reads. After that
    nothing communicates, and nothing depends on the size of the problem.
    """

    def __init__(
        self, system: System, scaling: Scaling, basis: Basis, mix: np.ndarray, samples: Samples
    ) -> None:
        self.samples, fields = samples, system.layout.fields
        self.patch, self.mass, rows = restricted_patch(system, scaling, basis, mix, samples)
        self._own, self._level, scale = rows
        self._bounds = self.patch.bounds or system.bounds
        self._fit = np.tile(samples.fit, fields) / scale
        self.gauge = np.tile(samples.gauge, fields)
        self._watch = self.gauge / scale
        self.unit = float(scale.max())
        self._is_identity = scaling.is_identity
        self._fitted = slice(None) if samples.fit.all() else np.flatnonzero(self._fit)
        self.begin_step(np.zeros(mix.shape[1]), 0.0, 0.0)

    @property
    def noise(self) -> float:
        """The relative round-off of the residual, which grows with the stiffness."""
        return min(2e-16 * (1 + self._dt * self.patch.stiffness), NOISIEST)

    def begin_step(self, previous: np.ndarray, time: float, dt: float) -> None:
        self._previous, self._time, self._dt = previous, time, dt

    def __call__(self, coordinates: np.ndarray) -> np.ndarray:
        """R in the fields' own units, unweighted."""
        rates = self.patch.rates(coordinates, self._time)
        return self.mass @ (coordinates - self._previous) - self._dt * rates

    def linearise(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """R and ∂R/∂a."""
        rates, slopes = self.patch.linearise(coordinates, self._time)
        rows = self.mass @ (coordinates - self._previous) - self._dt * rates
        return rows, self.mass - self._dt * slopes

    def weigh(self, rows: np.ndarray) -> np.ndarray:
        """The rows of R or ∂R/∂a that enter the fit, times their weights and D."""
        return (rows.T * self._fit).T[self._fitted]

    def spread(self, test: np.ndarray) -> np.ndarray:
        """The matrix that takes R to the products of `weigh(R)` with these columns."""
        matrix = np.zeros((test.shape[1], len(self._fit)))
        matrix[:, self._fitted] = test.T * self._fit[self._fitted]
        return matrix

    def scaled(self, rows: np.ndarray) -> np.ndarray:
        """Rows of R, weighted so that their norm estimates that of D R on all rows."""
        return rows * self._watch

    def growth(self, coordinates: np.ndarray, slopes: np.ndarray | None = None) -> float:
        """The fastest growth per step of a disturbance in the leading modes; zero if all decay.

        The weak modes are left out: they give the projected operator spurious eigenvalues.
        """
        if coordinates.size == 0:
            return 0.0
        weights = self._watch[:, None]
        own = self.mass[:, :LEADING] * weights
        slopes = self.patch.linearise(coordinates, self._time)[1] if slopes is None else slopes
        change = self._dt * slopes[:, :LEADING] * weights
        try:
            rates = np.linalg.eigvals(np.linalg.solve(own.T @ own, own.T @ change))
        except np.linalg.LinAlgError:
            return 0.0
        return max(0.0, float(rates.real.max()))

    def size(self, coordinates: np.ndarray) -> float:
        """The norm of the state in its own units: exact if D = I and q_ref = 0, else sampled."""
        if self._is_identity:
            return norm(coordinates)
        return norm((self._own @ coordinates + self._level) * self.gauge)

    def outside(self, coordinates: np.ndarray) -> float:
        """The norm of what lies beyond the bounds, which is an error for certain."""
        if not self._bounds:
            return 0.0
        table = (self._own @ coordinates + self._level).reshape(len(self._bounds.low), -1).T
        beyond = table - np.clip(table, self._bounds.low, self._bounds.high)
        return norm(beyond.T.ravel() * self.gauge)
