"""Choosing the points at which a reduced model evaluates the equation.

They are the same on any partition, and a point brings all its fields.
"""

from dataclasses import dataclass

import numpy as np

from spin_hpc.rom.basis import Basis
from spin_hpc.rom.scaling import Scaling
from spin_hpc.runtime.layout import Layout, uniform_hash
from spin_hpc.runtime.petsc import MPI
from spin_hpc.system import Patch, Span, System

SALIENT = 0.7  # of the leverage scores' sum, for the points that the system marks
FLOOR = 1e-12  # of a uniform leverage; it gives a basis without modes its samples too


@dataclass(frozen=True)
class Samples:
    """Natural indices, with their weights in the least-squares fit and in the error estimate."""

    points: np.ndarray
    fit: np.ndarray
    gauge: np.ndarray

    def plus(self, points: np.ndarray) -> "Samples":
        """With these too, each of which stands for itself alone."""
        new = np.setdiff1d(points, self.points)
        weights = (np.append(old, np.ones(len(new))) for old in (self.fit, self.gauge))
        return Samples(np.append(self.points, new), *weights)


class Sampler:
    def __init__(self, layout: Layout, salience: np.ndarray | None = None) -> None:
        self.layout, self._salience = layout, salience
        self._draws = np.empty(layout.local_points)
        self._cutoff = 0.0  # the points with draws up to here are kept at hand
        self._lucky, self._lucky_draws = np.zeros(0, dtype=np.intp), np.zeros(0)
        for at in range(0, layout.local_points, 8192):
            part = self._draws[at : at + 8192]
            part[:] = uniform_hash(layout.natural(np.arange(at, at + len(part))))
        if salience is not None:
            salient = np.flatnonzero(salience)
            self._salient = salient[np.argsort(-salience[salient] / self._draws[salient])]

    def leverage(self, basis: Basis, mix: np.ndarray, count: int) -> Samples:
        """Priority sampling: the `count` largest l_i / u_i, and their weights. Collective.

        l_i is the leverage score and u_i the point's draw. With τ the next largest priority,
        the weights min(1, l_i / τ)^(-1/2) make a weighted sum of squares unbiased.
        """
        if count >= (everything := self.layout.points):
            return Samples(np.arange(everything), np.ones(everything), np.ones(everything))
        local, scores = self._candidates(basis, mix, count + 1)
        if self._salience is not None:
            more = np.setdiff1d(self._salient[: count + 1], local, assume_unique=True)
            local, scores = np.append(local, more), np.append(scores, self._at(basis, mix, more))
            scores = np.maximum(scores, SALIENT * max(mix.shape[1], 1) * self._salience[local])
        table = np.array([scores / self._draws[local], self.layout.natural(local), scores])
        best = self.layout.comm.allreduce(
            _largest(table, count + 1), op=lambda a, b: _largest(np.hstack([a, b]), count + 1)
        )
        threshold = best[0, count] if best.shape[1] > count else 0.0
        _, points, scores = best[:, np.argsort(best[1, :count])]
        weights = np.sqrt(np.maximum(1, threshold / scores))
        return Samples(points.astype(np.int64), weights, weights)

    def _candidates(
        self, basis: Basis, mix: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points of this rank among which its `count` largest priorities are, and their scores.

        No score exceeds its block's peak, so only points with small draws can beat a threshold.
        Scoring those gives the exact answer from a few thousand rows, whatever N is.
        """
        layout, size = self.layout, self.layout.local_points
        fields, floor = layout.fields, FLOOR / layout.points
        bounds = fields * basis.peaks + floor
        threshold = bounds.mean() * size / (16 * count)
        while size > 32 * count and threshold > 0:
            local = self._drawn_below(bounds / threshold, basis.blocks[0].stop // fields)
            if len(local) > size // 4:
                break
            scores = self._at(basis, mix, local)
            found = np.sort(scores / self._draws[local])[-count] if len(local) >= count else 0
            if found >= threshold * (1 + 1e-12):
                return local, scores
            threshold = max(0.999 * found, threshold / 8)
        columns = basis.columns[: basis.width]
        scores = np.concatenate(
            [leverage_scores(mix, columns[:, rows], fields) for rows in basis.blocks]
        )
        return np.arange(size), scores + floor

    def _at(self, basis: Basis, mix: np.ndarray, local: np.ndarray) -> np.ndarray:
        fields = self.layout.fields
        rows = (local[:, None] * fields + np.arange(fields)).ravel()
        columns = np.reshape(
            [column.take(rows) for column in basis.columns[: basis.width]], (basis.width, len(rows))
        )
        return leverage_scores(mix, columns, fields) + FLOOR / self.layout.points

    def _drawn_below(self, limits: np.ndarray, block: int) -> np.ndarray:
        """The points whose draws are within the limit of their block of points."""
        highest = limits.max()
        if highest > 0.03:  # a list of that many points would cost more than it saves
            starts = range(0, len(self._draws), block)
            below = (self._draws[at : at + block] <= limit for at, limit in zip(starts, limits))
            return np.concatenate([at + np.flatnonzero(some) for at, some in zip(starts, below)])
        if highest > self._cutoff:
            self._cutoff = 2 * highest
            self._lucky = np.flatnonzero(self._draws <= self._cutoff)
            self._lucky_draws = self._draws[self._lucky]
        near = np.flatnonzero(self._lucky_draws <= highest)
        points = self._lucky[near]
        return points[self._lucky_draws[near] <= limits[points // block]]


def leverage_scores(mix: np.ndarray, columns: np.ndarray, fields: int) -> np.ndarray:
    rows = mix.T @ columns
    scores = np.einsum("ij,ij->j", rows, rows)
    return scores if fields == 1 else scores.reshape(-1, fields).sum(axis=1)


def _largest(table: np.ndarray, count: int) -> np.ndarray:
    """The columns (priority, index, ...) with the largest priorities; ties go to low indices."""
    if table.shape[1] > count:
        table = table[:, table[0] >= np.partition(table[0], -count)[-count]]
    return table[:, np.lexsort((table[1], -table[0]))[:count]]


def restricted_patch(
    system: System, scaling: Scaling, basis: Basis, mix: np.ndarray, samples: Samples
) -> tuple[Patch, np.ndarray, tuple[np.ndarray, ...]]:
    """The equation at the samples, in the coordinates of Φ = W mix. Collective.

    With it come the sampled rows of M D⁻¹ Φ, and those of D⁻¹ Φ, q_ref and the defect's scale.
    """
    patch, fields, rank = system.patch(samples.points), system.layout.fields, mix.shape[1]
    points, field = np.divmod(patch.reads, fields)
    (mine, local), columns = system.layout.owned(points), basis.columns[: basis.width]
    table = np.zeros((len(points), rank + 2))  # rows of Φ, then q_ref and 1 / D
    table[mine, :rank] = columns[:, local * fields + field[mine]].T @ mix
    table[mine, rank:] = scaling.at(local, field[mine])
    system.comm.Allreduce(MPI.IN_PLACE, table)
    modes = table[:, :rank] * table[:, rank + 1 :]
    patch.bind(Span(columns, mix, basis.combine_all, scaling.to_state, scaling.to_change))
    patch.restrict(modes, table[:, rank])
    level, scale = table[patch.own, rank:].T
    return patch, patch.mass, (modes[patch.own], level, patch.scales(scaling.units, scale))
