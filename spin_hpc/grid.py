"""The grid distributed over the ranks, as a DMDA, and moving boxes of it to and from rank 0."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.mesh import Box, Mesh, boxes
from spin_hpc.parallel import Comm, together
from spin_hpc.petsc import MPI, PETSc, Vec

BLOCK = 16000  # points of a block: its temporaries stay in cache, and below malloc's mmap limit
TRANSFER = 2**19  # values that pass through rank 0 at a time


def process_grid(mesh: Mesh, ranks: int) -> tuple[int, ...]:
    """Ranks per axis with the least surface between them; slow axes are cut first."""
    divisors = [n for n in range(1, ranks + 1) if ranks % n == 0]
    fitting = [
        cuts
        for cuts in itertools.product(divisors, repeat=mesh.dim)
        if math.prod(cuts) == ranks and all(n // c >= mesh.width for n, c in zip(mesh.shape, cuts))
    ]
    if not fitting:
        raise InputError(
            f"a grid of {'x'.join(map(str, mesh.shape))} points cannot be divided among {ranks} "
            f"ranks with {mesh.width} or more points per rank and axis: use fewer ranks"
        )
    return min(fitting, key=lambda cuts: round(sum(c / n for n, c in zip(mesh.shape, cuts)), 12))


class Grid:
    """`box` is this rank's part of the global array, and `block_shape` that part's shape."""

    def __init__(self, mesh: Mesh, comm: Comm) -> None:
        self.mesh, self.comm = mesh, comm
        kinds, stencils = PETSc.DM.BoundaryType, PETSc.DMDA.StencilType
        is_star = len(mesh.offsets) == 2 * mesh.width * mesh.dim + 1
        cuts = process_grid(mesh, comm.size)
        # PETSc keeps a duplicate of a communicator for as long as any object on it lives, and a
        # traceback can keep one alive on a single rank. On a fresh one, all ranks start alike.
        self._private = MPI.Intracomm(comm).Dup()
        self.dm = PETSc.DMDA().create(
            dim=mesh.dim,
            dof=mesh.fields,
            sizes=mesh.shape,
            proc_sizes=cuts,
            boundary_type=[kinds.PERIODIC if wraps else kinds.GHOSTED for wraps in mesh.periodic],
            stencil_type=stencils.STAR if is_star else stencils.BOX,
            stencil_width=mesh.width,
            comm=self._private,
        )
        self.start, self.stop = np.array(self.dm.getRanges(), dtype=np.int64).T
        self.cuts = [np.cumsum([0, *counts]) for counts in self.dm.getOwnershipRanges()]
        self.box = tuple(slice(int(a), int(b)) for a, b in zip(self.start, self.stop))[::-1]
        self.block_shape = tuple(int(n) for n in (self.stop - self.start)[::-1])
        self.local_points = math.prod(self.block_shape)

    def close(self) -> None:
        self.dm.destroy()
        self._private.Free()

    def vector(self) -> Vec:
        return self.dm.createGlobalVec()

    def block(self, values: np.ndarray) -> np.ndarray:
        """This rank's values as [z, y, x, field]."""
        return values.reshape(*self.block_shape, self.mesh.fields)

    def blocks(self) -> Iterator[Box]:
        return boxes(self.block_shape, BLOCK)

    def positions(self, box: Box | None = None) -> tuple[np.ndarray, ...]:
        """The coordinates x, y, z over a box of this rank's block, or over all of it."""
        box = box or tuple(slice(0, n) for n in self.block_shape)
        axes = [
            self.mesh.position(axis, self.start[axis] + np.arange(part.start, part.stop))
            for axis, part in enumerate(box[::-1])
        ]
        return tuple(np.meshgrid(*axes[::-1], indexing="ij", copy=False)[::-1])

    def index(self, local: np.ndarray) -> np.ndarray:
        """(i, j, k) of this rank's points with these local numbers."""
        return np.array(np.unravel_index(local, self.block_shape)[::-1]) + self.start[:, None]

    def natural(self, local: np.ndarray) -> np.ndarray:
        if self.mesh.dim == 1:
            return local + self.start[0]
        return self.mesh.natural(self.index(local))

    def owned(self, natural: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these points are this rank's, and their local numbers."""
        index = self.mesh.index(natural) - self.start[:, None]
        mine = ((index >= 0) & (index < (self.stop - self.start)[:, None])).all(axis=0)
        return mine, np.asarray(np.ravel_multi_index(tuple(index[::-1, mine]), self.block_shape))

    def gather(self, values: np.ndarray, box: Box) -> np.ndarray | None:
        """A box of the global array, which may have strides, on rank 0. Collective."""
        local, target = _overlap(self.box, box)
        pieces = self.comm.gather((target, self.block(values)[local]))
        if pieces is None:
            return None
        shape = [len(range(part.start, part.stop, part.step or 1)) for part in box]
        whole = np.empty((*shape, self.mesh.fields))
        for target, piece in pieces:
            whole[target] = piece
        return whole

    def stream(self, values: np.ndarray) -> Iterator[tuple[Box, np.ndarray]]:
        """The global array in bounded pieces, which only rank 0 sees. Collective."""
        for box in boxes(self.mesh.shape[::-1], TRANSFER // self.mesh.fields):
            piece = self.gather(values, box)
            if piece is not None:
                yield box, piece

    def scatter(self, read: Callable[[Box], np.ndarray], values: np.ndarray) -> None:
        """Fill `values` from the bounded pieces that `read` gives on rank 0. Collective."""
        owners = self.comm.gather(self.box)
        for box in boxes(self.mesh.shape[::-1], TRANSFER // self.mesh.fields):
            pieces = None
            with together(self.comm):
                if owners is not None:
                    whole = read(box)
                    pieces = [whole[_overlap(owner, box)[1]] for owner in owners]
            self.block(values)[_overlap(self.box, box)[0]] = self.comm.scatter(pieces)


def _overlap(owned: Box, wanted: Box) -> tuple[Box, Box]:
    """The points common to both boxes, as slices into the first and into the second."""
    local, target = [], []
    for mine, part in zip(owned, wanted):
        stride = part.step or 1
        first = max(0, -((part.start - mine.start) // stride))
        last = max(first, -((part.start - min(mine.stop, part.stop)) // stride))
        origin = part.start - mine.start
        local.append(slice(origin + first * stride, origin + last * stride, stride))
        target.append(slice(first, last))
    return tuple(local), tuple(target)
