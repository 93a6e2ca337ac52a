"""This rank's rows of a model, with the unknowns of other ranks that they read."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.linear import KINDS, Part
from spin_hpc.matrices.equation import Rows, TermRows
from spin_hpc.matrices.model import Model
from spin_hpc.matrices.partition import compressed
from spin_hpc.matrices.spread import Spread
from spin_hpc.matrices.sums import total


def local_rows(model: Model, graph: Spread, mine: np.ndarray) -> tuple[Rows, np.ndarray]:
    """They are divided by the largest entry of the mass. Collective.

    This rank's unknowns are the first columns. The user's numbers of all columns come second.
    """
    mass, linear, loads = (one.take(mine) for one in (model.mass, model.linear, model.loads))
    unit = model.comm.allreduce(abs(mass.data).max(initial=0), op=max) or 1.0
    terms = []
    for term in model.terms:
        scatter, points = compressed(term.scatter.take(mine))
        data = {k: v.take(points) for k, v in term.data.items() if isinstance(v, Spread)}
        terms.append(TermRows(scatter / unit, [one.take(points) for one in term.gathers], data))
    blank = np.ones(len(mine)), np.ones((len(mine), 2))
    parts = [replace(part, matrix=part.matrix.take(mine) / unit) for part in model.parts]
    rows = Rows(mass / unit, linear / unit, loads / unit, graph.take(mine), *blank, terms, parts)
    used = compressed(rows.pattern)[1]
    reads = np.append(mine, np.setdiff1d(used, mine, assume_unique=True))
    if 8 * len(reads) > rows.pattern.shape[1]:
        table = np.zeros(rows.pattern.shape[1], dtype=np.int32)
        table[reads] = np.arange(len(reads))
        return rows.renumbered(table.__getitem__, len(reads)), reads
    order = np.argsort(reads)
    return rows.renumbered(lambda found: order[np.searchsorted(used, found)], len(reads)), reads


def with_prescribed(rows: Rows, reads: np.ndarray, held: np.ndarray, rate: float) -> Rows:
    """The row of a `held` unknown becomes 0 = rate (value - u), and its column a load."""
    if not held.size:
        return rows
    columns, count = np.flatnonzero(np.isin(reads, held)), len(rows.shares)
    is_free = ~np.isin(np.arange(count), columns)
    own = scaled(scipy.sparse.eye(count, len(reads), format="csr"), rate * ~is_free)
    places = columns, np.searchsorted(held, reads[columns])
    picks = scipy.sparse.csr_matrix((np.ones(len(columns)), places), (len(reads), len(held)))
    no_loads, no_held = (
        scipy.sparse.csr_matrix((count, n)) for n in (rows.loads.shape[1], len(held))
    )

    def changed(part: Part) -> Iterator[Part]:
        matrix = scaled(part.matrix, is_free)
        if part.kind == "linear":
            yield Part("loads", part.weight, _beside(no_loads, matrix @ picks))
            matrix.data[np.isin(matrix.indices, columns)] = 0
        yield replace(part, matrix=_beside(matrix, no_held) if part.kind == "loads" else matrix)

    added = [Part("linear", 0, -own), Part("loads", 0, _beside(no_loads, own @ picks))]
    whole = [new for kind in KINDS for new in changed(Part(kind, 0, getattr(rows, kind)))]
    parts = [new for part in rows.parts for new in changed(part)] + added * bool(rows.parts)
    terms = [replace(term, scatter=scaled(term.scatter, is_free)) for term in rows.terms]
    terms = [term.take(np.arange(count)) for term in terms]
    sums = {kind: total(whole + added, kind, np.ones(1)) for kind in KINDS}
    return replace(rows, **sums, terms=terms, parts=parts)


def _beside(left: Any, right: Any) -> Any:
    return scipy.sparse.hstack([left, right], format="csr")


def scaled(matrix: Any, factors: np.ndarray) -> Any:
    """With each row times its factor."""
    matrix = matrix.copy()
    matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    matrix.eliminate_zeros()
    return matrix
