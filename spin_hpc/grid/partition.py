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
    """`start` and `stop` bound this rank's points along x, y, z.

    `data` are the fixed fields, with ghost cells. A point's *places* are its coordinates, and then
    the data in its stencil, by offset and then by name: all that is fixed about it.
    """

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
        shifts = 0.5 * np.array(geometry.bounded) + np.divide(geometry.corner, geometry.spacing)
        self.axes = list(zip(geometry.shape, geometry.lengths, shifts))
        self.data: list[np.ndarray] = []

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

    def places(self, box: Box) -> tuple[np.ndarray, ...]:
        offsets = self.geometry.offsets if self.data else ()
        shifted = (one[self.shifted(box, offset)] for offset in offsets for one in self.data)
        return (*self.positions(box), *shifted)

    def places_at(self, local: np.ndarray) -> tuple[np.ndarray, ...]:
        x = map(self.geometry.position, range(self.geometry.dim), self.index(local))
        tables = [one[self.reached(local)] for one in self.data]
        return (*x, *(row for rows in zip(*tables) for row in rows))

    def places_of(self, natural: np.ndarray) -> tuple[np.ndarray, ...]:
        """For points of any rank, in an array of any shape. Collective."""
        geometry = self.geometry
        table = np.zeros((len(geometry.offsets) * len(self.data), natural.size))
        if self.data:
            mine, local = self.owned(natural.ravel())
            table[:, mine] = self.places_at(local)[geometry.dim :]
            self.comm.Allreduce(MPI.IN_PLACE, table)
        x = map(geometry.position, range(geometry.dim), geometry.index(natural))
        return (*x, *table.reshape(-1, *natural.shape))

    def shifted(self, box: Box, offset: tuple[int, ...]) -> Box:
        """The part of an array with ghost cells that holds a box's neighbours at this offset."""
        shifts = [self.geometry.width + step for step in offset[::-1]]
        return tuple(slice(part.start + s, part.stop + s) for part, s in zip(box, shifts))

    def reached(self, local: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index [slot, point] into such an array of these points' stencils."""
        centres = np.array(np.unravel_index(local, self.block_shape)) + self.geometry.width
        return tuple(centres[:, None] + np.transpose(self.geometry.offsets)[::-1, :, None])

    def index(self, local: np.ndarray) -> np.ndarray:
        """(i, j, k) of this rank's points with these local numbers."""
        return np.array(np.unravel_index(local, self.block_shape)[::-1]) + self.start[:, None]
