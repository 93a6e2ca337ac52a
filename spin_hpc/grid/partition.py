"""The grid distributed over the ranks, as a DMDA."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.grid.geometry import Geometry
from spin_hpc.runtime.layout import Box, Layout, boxes
from spin_hpc.runtime.parallel import Comm
from spin_hpc.runtime.petsc import MPI, PETSc

BLOCK = 16000  # points of a block: its temporaries stay in cache, and below malloc's mmap limit


def process_grid(geometry: Geometry, ranks: int) -> tuple[int, ...]:
    """Ranks per axis with the least surface between them; slow axes are cut first."""
    shape, width = geometry.shape, geometry.width
    divisors = [n for n in range(1, ranks + 1) if ranks % n == 0]
    fitting = [
        cuts
        for cuts in itertools.product(divisors, repeat=geometry.dim)
        if math.prod(cuts) == ranks and all(n // c >= width for n, c in zip(shape, cuts))
    ]
    if not fitting:
        raise InputError(
            f"a grid of {'x'.join(map(str, shape))} points cannot be divided among "
            f"{ranks} ranks with {width} or more points per rank and axis: use fewer ranks"
        )
    return min(fitting, key=lambda cuts: round(sum(c / n for n, c in zip(shape, cuts)), 12))


class Partition(Layout):
    """`start` and `stop` bound this rank's points along x, y, z."""

    def __init__(self, geometry: Geometry, comm: Comm) -> None:
        self.geometry = geometry
        kinds, stencils = PETSc.DM.BoundaryType, PETSc.DMDA.StencilType
        is_star = len(geometry.offsets) == 2 * geometry.width * geometry.dim + 1
        ends = [kinds.PERIODIC if wraps else kinds.GHOSTED for wraps in geometry.periodic]
        cuts = process_grid(geometry, comm.size)
        # PETSc keeps a duplicate of a communicator for as long as any object on it lives, and a
        # traceback can keep one alive on a single rank. On a fresh one, all ranks start alike.
        self._private = MPI.Intracomm(comm).Dup()
        self.dm = PETSc.DMDA().create(
            dim=geometry.dim,
            dof=geometry.fields,
            sizes=geometry.shape,
            proc_sizes=cuts,
            boundary_type=ends,
            stencil_type=stencils.STAR if is_star else stencils.BOX,
            stencil_width=geometry.width,
            comm=self._private,
        )
        self.start, self.stop = np.array(self.dm.getRanges(), dtype=np.int64).T
        self.cuts = [np.cumsum([0, *counts]) for counts in self.dm.getOwnershipRanges()]
        box = tuple(slice(int(a), int(b)) for a, b in zip(self.start, self.stop))[::-1]
        super().__init__(comm, geometry.shape[::-1], box, geometry.fields)
        self.axes = list(zip(geometry.shape, geometry.lengths, 0.5 * np.array(geometry.bounded)))

    def close(self) -> None:
        self.dm.destroy()
        self._private.Free()

    def blocks(self) -> Iterator[Box]:
        return boxes(self.block_shape, BLOCK)

    def positions(self, box: Box | None = None) -> tuple[np.ndarray, ...]:
        """The coordinates x, y, z over a box of this rank's block, or over all of it."""
        box = box or tuple(slice(0, n) for n in self.block_shape)
        axes = [
            self.geometry.position(axis, self.start[axis] + np.arange(part.start, part.stop))
            for axis, part in enumerate(box[::-1])
        ]
        return tuple(np.meshgrid(*axes[::-1], indexing="ij", copy=False)[::-1])

    def index(self, local: np.ndarray) -> np.ndarray:
        """(i, j, k) of this rank's points with these local numbers."""
        return np.array(np.unravel_index(local, self.block_shape)[::-1]) + self.start[:, None]
