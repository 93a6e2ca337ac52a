"""This rank's rows of a model, with the unknowns of other ranks that they read. Collective."""

from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.matrices.equation import Rows, TermRows
from spin_hpc.matrices.inputs import Inputs
from spin_hpc.matrices.model import Model
from spin_hpc.matrices.partition import compressed
from spin_hpc.matrices.spread import Spread

RELAXED = 50.0  # times in the horizon: how fast a constraint seems to act, in the reduced models


def local_rows(model: Model, graph: Spread, mine: np.ndarray, inputs: Inputs, end: float) -> Rows:
    """With the user's column numbers, and divided by the largest share of the mass."""
    is_free = ~np.isin(mine, inputs.held)

    def free(matrix: Spread) -> Any:
        rows = matrix.take(mine)
        return rows if is_free.all() else _scaled(rows, is_free)

    mass, linear, loads = map(free, (model.mass, model.linear, model.loads))
    shares = shares_of(mass, mine)
    unit = model.comm.allreduce(abs(shares).max(), op=max) or 1.0
    terms = []
    for term in model.terms:
        scatter, points = compressed(free(term.scatter))
        data = {k: v.take(points) for k, v in term.data.items() if isinstance(v, Spread)}
        terms.append(TermRows(scatter / unit, [one.take(points) for one in term.gathers], data))
    if inputs.held.size:
        rows, rate = np.flatnonzero(~is_free), RELAXED / end * unit
        own = scipy.sparse.csr_matrix((np.full(len(rows), rate), (rows, mine[rows])), linear.shape)
        loads = scipy.sparse.hstack([loads, (linear + own)[:, inputs.held]], format="csr")
        linear.data[np.isin(linear.indices, inputs.held)] = 0
        linear, shares[rows] = linear - own, unit
    return Rows(mass / unit, linear / unit, loads / unit, graph.take(mine), shares / unit, terms)


def shares_of(matrix: Any, own: np.ndarray) -> np.ndarray:
    """Each row's entry in its `own` column, or else its largest. Row sums can vanish."""
    shares = np.asarray(matrix[np.arange(len(own)), own]).ravel()
    largest = abs(matrix).max(axis=1).toarray().ravel()
    return np.where(abs(shares) > 1e-3 * largest, shares, largest)


def localised(rows: Rows, mine: np.ndarray) -> tuple[Rows, np.ndarray]:
    """With local column numbers, this rank's unknowns first; and the user's numbers of those."""
    used = compressed(rows.pattern)[1]
    reads = np.append(mine, np.setdiff1d(used, mine, assume_unique=True))
    if 8 * len(reads) > rows.pattern.shape[1]:
        table = np.zeros(rows.pattern.shape[1], dtype=np.int32)
        table[reads] = np.arange(len(reads))
        return rows.renumbered(table.__getitem__, len(reads)), reads
    order = np.argsort(reads)
    return rows.renumbered(lambda found: order[np.searchsorted(used, found)], len(reads)), reads


def _scaled(matrix: Any, factors: np.ndarray) -> Any:
    scaled = matrix.copy()
    scaled.data *= np.repeat(factors, np.diff(matrix.indptr))
    scaled.eliminate_zeros()
    return scaled
