"""The backward-Euler residual at the sampled points, as a function of the reduced coordinates."""

from __future__ import annotations

import numpy as np

from spin_hpc.branches import Paths, Suspects, suspects
from spin_hpc.case import Case
from spin_hpc.equation import Points
from spin_hpc.mesh import Reflection
from spin_hpc.petsc import MPI
from spin_hpc.rom.ansatz import Ansatz
from spin_hpc.rom.basis import Basis
from spin_hpc.rom.lspg import norm
from spin_hpc.rom.sampling import Samples

LEADING = 3
NOISIEST = (
    1e-5  # a slope that promises more round-off than any allowed grid is a root's or a pole's
)
MARGIN = 0.25  # of a field's range, by which it is examined further on both sides


class SampledResidual:
    """Sᵀ D R(q_ref + D⁻¹ Φ a), with rows ordered by field and then by point.

    Creating it is collective: every rank gets the rows of Φ at the samples and their neighbours.
    After that nothing communicates, and nothing depends on the size of the grid.
    """

    def __init__(
        self, case: Case, ansatz: Ansatz, basis: Basis, mix: np.ndarray, samples: Samples
    ) -> None:
        mesh, self.samples = case.mesh, samples
        self._equation, self._bounds = case.equation, case.mesh.bounds
        self._whole_dt = self._dt = case.problem.dt
        fields, slots, count = mesh.fields, len(mesh.offsets), len(samples.points)
        index = mesh.index(samples.points)
        x = tuple(mesh.position(axis, along) for axis, along in enumerate(index))
        for axis in x:
            axis.flags.writeable = False
        reached = (index[:, None] + np.transpose(mesh.offsets)[..., None]).reshape(mesh.dim, -1)
        self._reflections = [Reflection(mesh, field, reached) for field in range(fields)]

        rank = mix.shape[1]
        table = np.zeros((fields, slots * count, rank + 2))  # rows of Φ, then q_ref and 1 / D
        for field, reflection in enumerate(self._reflections):
            mine, local = case.grid.owned(mesh.natural(reflection.source))
            table[field, mine, :rank] = basis.columns[: basis.width, local * fields + field].T @ mix
            table[field, mine, rank:] = np.transpose(ansatz.at(local))[field]
        case.comm.Allreduce(MPI.IN_PLACE, table)

        signs = np.array([reflection.sign for reflection in self._reflections])
        self._signed_reference = signs * table[..., rank]
        rows = table[..., :rank] * (signs * table[..., rank + 1])[..., None]
        rows = rows.reshape(fields, slots, count, rank).transpose(1, 0, 2, 3)
        self._rows = np.ascontiguousarray(rows).reshape(slots * fields * count, rank)
        self._by_point = rows.reshape(slots * fields, count, rank).transpose(1, 0, 2).copy()
        self._own = rows[mesh.centre].reshape(fields * count, rank)
        scale = table[..., rank + 1].reshape(fields, slots, count)[:, mesh.centre]
        self._fit = (samples.fit / scale).ravel()
        self.gauge = np.tile(samples.gauge, fields)
        self._watch = self.gauge / scale.ravel()
        self.unit = float(scale.max())
        self._level = table[..., rank].reshape(fields, slots, count)[:, mesh.centre].ravel()
        self._is_identity = ansatz.is_identity
        self._fitted = slice(None) if samples.fit.all() else np.flatnonzero(self._fit)

        self._values = np.empty((slots * fields, count))
        frozen = self._values.view()
        frozen.flags.writeable = False
        self._points = Points(list(frozen), lambda: x)
        self._slopes = np.empty((fields, slots * fields, count))
        self._rates = np.empty((fields, count))
        self._is_steady = all(reflection.is_steady for reflection in self._reflections)
        self._offset = np.zeros(0)
        self._time, self._previous = 0.0, np.zeros(rank)
        self._x, self._may_be_calm = x, True
        self._calm: tuple[np.ndarray, np.ndarray] | None = None
        if self._bounds:  # a ghost value may lie outside them
            is_ghost = np.array([(r.source != reached).any(axis=0) for r in self._reflections])
            is_ghost = is_ghost.reshape(fields, slots, count).transpose(1, 0, 2)
            self._limits = [
                np.where(is_ghost, free, ends[:, None]).reshape(-1, count)
                for ends, free in ((self._bounds.low, -np.inf), (self._bounds.high, np.inf))
            ]
        self.noise = 0.0  # relative round-off of the residual, which grows with the stiffness

    def begin_step(self, previous: np.ndarray, time: float, fraction: float = 1.0) -> None:
        self._previous, self._time, self._dt = previous, time, fraction * self._whole_dt
        if self._offset.size == 0 or not self._is_steady:
            offset = self._signed_reference + [r.offset(time) for r in self._reflections]
            fields, count = self._rates.shape
            self._offset = offset.reshape(fields, -1, count).transpose(1, 0, 2).ravel()

    def __call__(self, coordinates: np.ndarray) -> np.ndarray:
        """R in the fields' own units, unweighted."""
        self._fill(coordinates)
        return self._residual(coordinates, self._equation.rates(self._points, self._time))

    def linearise(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """R and ∂R/∂a."""
        self._fill(coordinates)
        rates, partials = self._equation.linearise(self._points, self._time)
        self._slopes.fill(0)
        for slopes, known in zip(self._slopes, partials):
            for index, slope in known.items():
                slopes[index] = slope
        if self._bounds:
            self._slopes *= (self._limits[0] < self._values) & (self._values < self._limits[1])
        if not self.noise:
            fields = len(partials)
            own = max(abs(self._slopes[field, field::fields]).max() for field in range(fields))
            self.noise = min(2e-16 * (1 + self._whole_dt * own), NOISIEST)
        change = (self._slopes.transpose(2, 0, 1) @ self._by_point).transpose(1, 0, 2)
        jacobian = self._own - self._dt * change.reshape(self._own.shape)
        return self._residual(coordinates, rates), jacobian

    def weigh(self, rows: np.ndarray) -> np.ndarray:
        """The rows of R or ∂R/∂a that enter the fit, times their weights and D."""
        return (rows.T * self._fit).T[self._fitted]

    def growth(self, coordinates: np.ndarray) -> float:
        """The fastest growth per step of a disturbance in the leading modes; zero if all decay.

        The weak modes are left out: they give the projected operator spurious eigenvalues.
        """
        if coordinates.size == 0:
            return 0.0
        weights = self._watch[:, None]
        own = self._own[:, :LEADING] * weights
        jacobian = self.linearise(coordinates)[1][:, :LEADING] * weights
        try:
            rates = np.linalg.eigvals(np.linalg.solve(own.T @ own, own.T @ (own - jacobian)))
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
        table = self._centres(coordinates)
        beyond = table - np.clip(table, self._bounds.low, self._bounds.high)
        return norm(beyond.T.ravel() * self.gauge)

    def is_in_doubt(
        self, root: np.ndarray, start: np.ndarray, origin: np.ndarray, is_expected: bool
    ) -> bool:
        """Whether the step's root may lie on another branch than `start`.

        An expected root needs no look while the fields stay in a range that was found calm.
        """
        new = self._centres(root)
        low, high, calm = new.min(axis=0), new.max(axis=0), self._calm
        if is_expected and calm is not None and (calm[0] <= low).all() and (high <= calm[1]).all():
            return False
        before, first = self._centres(start), self._centres(origin)
        for table in (new, before, first):
            self._bounds.clip(table)
        self._fill(root)
        points, field = suspects(new, before)
        chosen = Suspects(self._values[:, points], tuple(x[points] for x in self._x), field)
        paths = Paths(self._equation, chosen, self._time, self._dt)
        low, high = np.minimum(low, before.min(axis=0)), np.maximum(high, before.max(axis=0))
        limits = np.array([low - MARGIN * (high - low), high + MARGIN * (high - low)])
        self._bounds.clip(limits)
        if is_expected and self._may_be_calm:
            self._may_be_calm = paths.are_calm(*limits)
            self._calm = (limits[0], limits[1]) if self._may_be_calm else None
            if self._may_be_calm:
                return False
        else:
            self._calm = None
        return bool(paths.doubts(before[points, field], first[points, field]))

    def _centres(self, coordinates: np.ndarray) -> np.ndarray:
        """[point, field]"""
        return (self._own @ coordinates + self._level).reshape(self._rates.shape).T.copy()

    def blame(self, coordinates: np.ndarray) -> str | None:
        self._fill(coordinates)
        return self._equation.blame(self._points, self._time)

    def _fill(self, coordinates: np.ndarray) -> None:
        np.add(self._rows @ coordinates, self._offset, out=self._values.reshape(-1))
        if self._bounds:
            np.clip(self._values, self._limits[0], self._limits[1], out=self._values)

    def _residual(self, coordinates: np.ndarray, rates: list) -> np.ndarray:
        for field, rate in enumerate(rates):
            self._rates[field] = rate
        return self._own @ (coordinates - self._previous) - self._dt * self._rates.reshape(-1)
