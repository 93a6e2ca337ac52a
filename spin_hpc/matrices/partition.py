"""Which unknowns are each rank's, and in which order. All is collective."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spin_hpc.matrices.model import Model
from spin_hpc.matrices.spread import Spread, even_starts
from spin_hpc.runtime.layout import TRANSFER, Box, Layout, boxes
from spin_hpc.runtime.memory import check_memory
from spin_hpc.runtime.parallel import Comm, on_root
from spin_hpc.runtime.petsc import PETSc, partitioner

FEWEST = 32  # unknowns a rank; fewer are dealt out in their own order


class Numbering(Layout):
    """`naturals` are the user's numbers of this rank's unknowns.

    A caller gets blocks in the user's order, which begin at `starts`.
    """

    def __init__(self, comm: Comm, naturals: np.ndarray, starts: np.ndarray) -> None:
        super().__init__(comm, (int(starts[-1]),), (slice(0, len(naturals)),), 1)
        self.naturals, self._starts, self._order = naturals, starts, np.argsort(naturals)
        self._sorted = naturals[self._order]

    def users_block(self, values: np.ndarray) -> np.ndarray:
        return Spread.of(self.comm, self._starts, self.naturals, values).local[:, None]

    def from_users_block(self, block: np.ndarray) -> np.ndarray:
        return Spread(self.comm, block[:, 0]).take(self.naturals)

    def positions(self) -> tuple[np.ndarray, ...]:
        return (np.arange(*self._starts[self.comm.rank : self.comm.rank + 2]),)

    def natural(self, local: np.ndarray) -> np.ndarray:
        return self.naturals[local]

    def owned(self, natural: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = np.minimum(np.searchsorted(self._sorted, natural), len(self._sorted) - 1)
        mine = self._sorted[at] == natural
        return mine, self._order[at[mine]]

    def gather(self, values: np.ndarray, box: Box) -> np.ndarray | None:
        (part,) = box
        local, places = self._within(part)
        pieces = self.comm.gather((places, values[local]))
        if pieces is None:
            return None
        whole = np.empty((len(range(part.start, part.stop, part.step or 1)), 1))
        for places, piece in pieces:
            whole[places, 0] = piece
        return whole

    def scatter(self, read: Callable[[Box], np.ndarray], values: np.ndarray) -> None:
        for box in boxes(self.shape, TRANSFER):
            local, places = self._within(box[0])
            values[local] = on_root(self.comm, lambda box=box: read(box))[places, 0]  # type: ignore[misc]

    def _within(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """The local numbers of this rank's unknowns in a slice, and their places in it."""
        span = slice(*np.searchsorted(self._sorted, [part.start, part.stop]))
        places, rest = np.divmod(self._sorted[span] - part.start, part.step or 1)
        return self._order[span][rest == 0], places[rest == 0]


def _marks(matrix: Any) -> Any:
    csr = np.ones(matrix.nnz, dtype=bool), matrix.indices, matrix.indptr
    return scipy.sparse.csr_matrix(csr, shape=matrix.shape)


def compressed(matrix: Any) -> tuple[Any, np.ndarray]:
    """Without its empty columns; and the numbers of the others."""
    if matrix.nnz > matrix.shape[1] // 8:
        is_used = np.zeros(matrix.shape[1], dtype=bool)
        is_used[matrix.indices] = True
        used, places = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[matrix.indices]
    else:
        used, places = np.unique(matrix.indices, return_inverse=True)
    csr = matrix.data, places, matrix.indptr
    return scipy.sparse.csr_matrix(csr, shape=(matrix.shape[0], len(used))), used


def graph_of(model: Model) -> Spread:
    """The Jacobian's pattern, made symmetric and with a full diagonal."""
    comm = model.comm
    first, last = even_starts(model.size, comm.size)[comm.rank :][:2]
    graph = scipy.sparse.eye(last - first, model.size, first, dtype=bool, format="csr")
    graph = graph + _marks(model.mass.block()) + _marks(model.linear.block())
    for part in (part for part in model.parts if part.kind != "loads"):  # a weight may be zero now
        graph = graph + _marks(part.matrix.block())
    for term in model.terms:
        scatter, points = compressed(_marks(term.scatter.block()))
        gather = sum(_marks(one.take(points)) for one in term.gathers)
        reach = np.minimum(scatter @ np.diff(gather.indptr).astype(float), model.size)
        check_memory(4 * reach.sum(), comm)  # a term that couples all to all
        graph = graph + scatter @ gather
    return Spread(comm, graph + Spread(comm, graph).transposed().block())


def partition(model: Model, graph: Spread) -> np.ndarray:
    """The user's numbers of this rank's unknowns, in an order that keeps neighbours close."""
    comm = model.comm
    starts = even_starts(model.size, comm.size)
    mine = np.arange(*starts[comm.rank : comm.rank + 2])
    if comm.size > 1 and model.size >= FEWEST * comm.size:
        owners = _owners(graph, model.sources.is_distributed)
        if owners is not None and comm.allreduce(np.bincount(owners, minlength=comm.size)).all():
            mine = np.concatenate(comm.alltoall([mine[owners == at] for at in range(comm.size)]))
    own = graph.take(mine)[:, mine] if comm.size > 1 else graph.local
    return mine[reverse_cuthill_mckee(own, symmetric_mode=True)]


def _owners(graph: Spread, is_distributed: bool) -> np.ndarray | None:
    """The rank for each row of this block. None keeps the blocks."""
    comm, rows = graph.comm, graph.local
    kind = partitioner()
    if kind is None:
        if is_distributed:  # the ordering would need the whole graph on one rank
            return None
        whole, owners = graph.take(np.arange(graph.shape[0] * (comm.rank == 0))), np.zeros(0, int)
        if comm.rank == 0:
            places = np.argsort(reverse_cuthill_mckee(whole, symmetric_mode=True))
            owners = places * comm.size // len(places)
        return Spread(comm, owners).block()
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), np.ones(rows.nnz)
    sizes = (rows.shape[0], graph.shape[0])
    matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm)
    cutter, found = PETSc.MatPartitioning().create(comm), PETSc.IS()
    cutter.setAdjacency(matrix)
    cutter.setType(kind)
    cutter.apply(found)
    owners = found.getIndices()
    for owned in (found, cutter, matrix):
        owned.destroy()
    return owners
