"""The sampled points of a fixed rank: by leverage, or the paper's QDEIM."""

import numpy as np

from spin_hpc.rom.basis import Basis
from spin_hpc.rom.method import Method
from spin_hpc.rom.sampling import Sampler, Samples, leverage_scores
from spin_hpc.runtime.layout import Layout

TIE = 1e-6  # QDEIM pivots this close are equal, as in a symmetric state, whatever the round-off


def choose(sampler: Sampler, basis: Basis, mix: np.ndarray, method: Method) -> Samples:
    """Collective."""
    count, enough = method.samples, max(64, 4 * method.rank)
    if method.sampling == "leverage" or count >= sampler.layout.points:
        samples = sampler.leverage(basis, mix, count)
        if count >= min(4 * method.rank, sampler.layout.points):
            return samples
        points, weights = samples.points, samples.fit
    else:
        points = qdeim(sampler.layout, basis, mix, count)
        weights = np.ones(len(points))
    # A fit with few points to spare leaves no residual at them, so others watch the error.
    watchers = sampler.leverage(basis, mix, enough + len(points))
    return Samples(
        np.concatenate([points, watchers.points]),
        np.concatenate([weights, np.zeros(len(watchers.points))]),
        np.concatenate([np.zeros(len(points)), watchers.gauge]),
    )


def qdeim(layout: Layout, basis: Basis, mix: np.ndarray, count: int) -> np.ndarray:
    """The pivots of a column-pivoted QR of Φᵀ, by one reduction each. Collective.

    Once the chosen rows span everything, pivoting starts afresh on the points that are left.
    """
    fields, rank = layout.fields, mix.shape[1]
    columns = basis.columns[: basis.width]
    whole = np.concatenate([leverage_scores(mix, columns[:, rows], 1) for rows in basis.blocks])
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
