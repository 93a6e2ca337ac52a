"""Choosing the grid points at which the reduced model evaluates the equation.

Both rules give the same points on any partition, and a point brings all its fields.
"""

from dataclasses import dataclass

import numpy as np

from spin_hpc.rom.appended import AppendedBasis
from spin_hpc.rom.basis import Basis
from spin_hpc.rom.method import Method
from spin_hpc.runtime.layout import Layout, uniform_hash

TIE = 1e-6  # QDEIM pivots this close are equal, as in a symmetric state, whatever the round-off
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
    def __init__(self, layout: Layout, method: Method, salience: np.ndarray | None = None) -> None:
        self._layout, self._method, self._salience = layout, method, salience
        self._draws = np.empty(layout.local_points)
        self._cutoff = 0.0  # the points with draws up to here are kept at hand
        self._lucky, self._lucky_draws = np.zeros(0, dtype=np.intp), np.zeros(0)
        for at in range(0, layout.local_points, 8192):
            part = self._draws[at : at + 8192]
            part[:] = uniform_hash(layout.natural(np.arange(at, at + len(part))))
        if salience is not None:
            salient = np.flatnonzero(salience)
            self._salient = salient[np.argsort(-salience[salient] / self._draws[salient])]

    def choose(self, basis: Basis, mix: np.ndarray, count: int) -> Samples:
        """Collective."""
        method, everything = self._method, self._layout.points
        if count >= everything:
            return Samples(np.arange(everything), np.ones(everything), np.ones(everything))
        enough = max(64, 4 * method.rank)
        if method.sampling == "leverage":
            points, weights = self.leverage(basis, mix, count)
            if count >= 4 * (mix.shape[1] if method.adapts_rank else method.rank):
                return Samples(points, weights, weights)
        else:
            points = qdeim(self._layout, basis, mix, count)
            weights = np.ones(len(points))
        # A fit with few points to spare leaves no residual at them, so others watch the error.
        watchers, gauge = self.leverage(basis, mix, enough + len(points))
        return Samples(
            np.concatenate([points, watchers]),
            np.concatenate([weights, np.zeros(len(watchers))]),
            np.concatenate([np.zeros(len(points)), gauge]),
        )

    def leverage(self, basis: Basis, mix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Priority sampling: the `count` largest l_i / u_i, and their weights. Collective.

        l_i is the leverage score and u_i the point's draw. With τ the next largest priority,
        the weights min(1, l_i / τ)^(-1/2) make a weighted sum of squares unbiased.
        """
        if isinstance(basis, AppendedBasis):
            local, scores = self._above_threshold(basis, count + 1)
        else:
            local, scores = self._candidates(basis, mix, count + 1)
        if self._salience is not None:
            more = np.setdiff1d(self._salient[: count + 1], local, assume_unique=True)
            local, scores = np.append(local, more), np.append(scores, self._at(basis, mix, more))
            scores = np.maximum(scores, SALIENT * max(mix.shape[1], 1) * self._salience[local])
        table = np.array([scores / self._draws[local], self._layout.natural(local), scores])
        best = self._layout.comm.allreduce(
            _largest(table, count + 1), op=lambda a, b: _largest(np.hstack([a, b]), count + 1)
        )
        threshold = best[0, count] if best.shape[1] > count else 0.0
        _, points, scores = best[:, np.argsort(best[1, :count])]
        return points.astype(np.int64), np.sqrt(np.maximum(1, threshold / scores))

    def _candidates(
        self, basis: Basis, mix: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points of this rank among which its `count` largest priorities are, and their scores.

        No score exceeds its block's peak, so only points with small draws can beat a threshold.
        Scoring those gives the exact answer from a few thousand rows, whatever N is.
        """
        layout, size = self._layout, self._layout.local_points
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
        scores = np.concatenate([_scores(mix, columns[:, rows], fields) for rows in basis.blocks])
        return np.arange(size), scores + floor

    def _above_threshold(self, basis: AppendedBasis, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The same from scores that are at hand. They sum to the width, which sets a threshold."""
        scores, layout = basis.scores(), self._layout
        threshold, floor = basis.width / (4 * count), FLOOR / layout.points
        while True:
            local = np.flatnonzero(scores >= threshold * self._draws)
            if not threshold or layout.comm.allreduce(len(local)) >= count:
                return local, scores[local] + floor
            threshold *= 1e-2 * (threshold > 1e-6)

    def _at(self, basis: Basis, mix: np.ndarray, local: np.ndarray) -> np.ndarray:
        fields = self._layout.fields
        if isinstance(basis, AppendedBasis):
            return basis.scores()[local] + FLOOR / self._layout.points
        rows = (local[:, None] * fields + np.arange(fields)).ravel()
        columns = np.reshape(
            [column.take(rows) for column in basis.columns[: basis.width]], (basis.width, len(rows))
        )
        return _scores(mix, columns, fields) + FLOOR / self._layout.points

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


def _scores(mix: np.ndarray, columns: np.ndarray, fields: int) -> np.ndarray:
    rows = mix.T @ columns
    scores = np.einsum("ij,ij->j", rows, rows)
    return scores if fields == 1 else scores.reshape(-1, fields).sum(axis=1)


def _largest(table: np.ndarray, count: int) -> np.ndarray:
    """The columns (priority, index, ...) with the largest priorities; ties go to low indices."""
    if table.shape[1] > count:
        table = table[:, table[0] >= np.partition(table[0], -count)[-count]]
    return table[:, np.lexsort((table[1], -table[0]))[:count]]


def qdeim(layout: Layout, basis: Basis, mix: np.ndarray, count: int) -> np.ndarray:
    """The pivots of a column-pivoted QR of Φᵀ, by one reduction each. Collective.

    Once the chosen rows span everything, pivoting starts afresh on the points that are left.
    """
    fields, rank = layout.fields, mix.shape[1]
    columns = basis.columns[: basis.width]
    whole = np.concatenate([_scores(mix, columns[:, rows], 1) for rows in basis.blocks])
    remaining, spanned = whole.copy(), np.zeros((0, rank))
    chosen: list[int] = []
    while len(chosen) < count:
        if len(spanned) == rank:
            remaining[:], spanned = whole, spanned[:0]
        largest = remaining.max()
        local = int(np.argmax(remaining >= largest - TIE * abs(largest))) // fields
        rows = columns[:, local * fields : (local + 1) * fields].T @ mix
        offer = (largest, int(layout.natural(np.array([local]))[0]), rows)
        _, point, rows = layout.comm.allreduce(offer if largest > -1 else None, op=_better_pivot)
        chosen.append(point)
        for local in layout.owned(np.array([point]))[1]:
            for scores in (whole, remaining):
                scores[local * fields : (local + 1) * fields] = -2
        size = np.linalg.norm(rows)
        for _ in range(2):
            rows = rows - rows @ spanned.T @ spanned
        if rank:
            _, values, directions = np.linalg.svd(rows, full_matrices=False)
            strong = (values > 0.01 * values[0]) & (values > 1e-10 * size)
            for direction in directions[strong][: rank - len(spanned)]:
                remaining -= ((mix @ direction) @ columns) ** 2
                spanned = np.vstack([spanned, direction])
    return np.array(chosen)


def _better_pivot(one: tuple | None, other: tuple | None) -> tuple | None:
    if one is None or other is None:
        return one or other
    largest = max(one[0], other[0])
    tied = [offer for offer in (one, other) if offer[0] >= largest - TIE * abs(largest)]
    return (largest, *min(tied, key=lambda offer: offer[1])[1:])
