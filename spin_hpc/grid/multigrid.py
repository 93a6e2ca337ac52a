"""Geometric multigrid for any number of points per axis.

A DMDA coarsens only sizes that halve exactly. Here a coarse grid is the even-numbered points of
the fine one, with linear interpolation and Galerkin operators. Points stay on their rank until so
few are left that messages would cost more than the work, and then neighbours pool them.
Coarsening ends where the step is no longer stiff, so no direct coarse solve is needed.
"""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.errors import InputError
from spin_hpc.grid.partition import Partition
from spin_hpc.runtime.petsc import PETSc

FEW = 1000  # points on a rank
MILD = 4.0  # a stiffness, dt ν / h², that a few relaxation sweeps deal with


def halvings(
    shape: tuple[int, ...], stiffness: np.ndarray, asked: int = 0, mild: float = MILD
) -> list[np.ndarray]:
    """Per level, which axes to halve: only the stiffest, since relaxation smooths only those.

    With `asked`, the finest grid and its halvings make that many levels, however mild the step.
    """
    sizes, stiffness, levels = np.array(shape), stiffness.copy(), list[np.ndarray]()
    while len(levels) + 1 != asked:
        open_axes = sizes > 2 if asked else (stiffness > mild) & (sizes > 3)
        if not open_axes.any():
            if asked:
                raise InputError(
                    f"-fom_pc_mg_levels {asked}: this grid has 1 to {len(levels) + 1} levels"
                )
            break
        halved = open_axes & (stiffness >= stiffness[open_axes].max() / 3)
        sizes[halved], stiffness[halved] = (sizes[halved] + 1) // 2, stiffness[halved] / 4
        levels.append(halved)
    return levels


def set_up_multigrid(
    pc: Any, grid: Partition, levels: list[np.ndarray], solves_coarsest: bool
) -> None:
    """Make `pc` a V-cycle with Gauss-Seidel smoothing. Collective.

    With `solves_coarsest` that level, which may still be stiff, keeps PETSc's direct solver.
    """
    pc.setType("mg")
    pc.setMGLevels(len(levels) + 1)
    cuts = grid.cuts
    for level, halved in zip(range(len(levels), 0, -1), levels):
        coarse = [(cut + 1) // 2 if halve else cut for cut, halve in zip(cuts, halved)]
        coarse = gathered(coarse)
        matrix = _interpolation(grid, cuts, coarse)
        pc.setMGInterpolation(level, matrix)
        matrix.destroy()
        cuts = coarse
    for level in range(solves_coarsest and bool(levels), len(levels) + 1):
        smoother = pc.getMGSmoother(level)
        smoother.setType("richardson")
        smoother.setTolerances(max_it=1 if level else 8)
        smoother.setNormType(PETSc.KSP.NormType.NONE)
        smoother.getPC().setType("sor")


def gathered(cuts: list[np.ndarray]) -> list[np.ndarray]:
    """The cuts with pairs of parts merged, thinnest axis first. The second of a pair is empty."""
    cuts = cuts.copy()
    while True:
        parts = [np.unique(cut) for cut in cuts]
        widths = [ends[-1] / (len(ends) - 1) for ends in parts]
        divided = [axis for axis, ends in enumerate(parts) if len(ends) > 2]
        if np.prod(widths) >= FEW or not divided:
            return cuts
        axis = min(divided, key=widths.__getitem__)
        kept = np.append(parts[axis][:-1:2], parts[axis][-1])
        cuts[axis] = kept[np.searchsorted(kept, cuts[axis])]


def _interpolation(grid: Partition, fine: list[np.ndarray], coarse: list[np.ndarray]) -> Any:
    geometry = grid.geometry
    place = np.unravel_index(grid.comm.rank, [len(cut) - 1 for cut in fine[::-1]])[::-1]
    parents = []
    for axis, (cut, part) in enumerate(zip(fine, place)):
        index, size = np.arange(cut[part], cut[part + 1]), coarse[axis][-1]
        if size == cut[-1]:
            parents.append([index])
        else:
            above = (index + 1) // 2
            above = np.minimum(above, size - 1) if geometry.bounded[axis] else above % size
            parents.append([index // 2, above])
    columns = np.stack(
        [_numbers(coarse, list(corner)).ravel() for corner in itertools.product(*parents)], axis=1
    )
    points, corners = columns.shape
    total = int(np.prod([cut[-1] for cut in coarse]))
    matrix = scipy.sparse.csr_matrix(
        (np.full(columns.size, 1 / corners), columns.ravel(), np.arange(points + 1) * corners),
        shape=(points, total),
    )
    matrix.sum_duplicates()
    if geometry.fields > 1:
        matrix = scipy.sparse.kron(matrix, scipy.sparse.identity(geometry.fields), format="csr")
    owned = int(np.prod([np.diff(cut)[part] for cut, part in zip(coarse, place)]))
    sizes = ((points * geometry.fields, None), (owned * geometry.fields, None))
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    return PETSc.Mat().createAIJ(sizes, geometry.fields, csr=csr, comm=grid.dm.getComm())


def _numbers(cuts: list[np.ndarray], index: list[np.ndarray]) -> np.ndarray:
    """PETSc's rank-by-rank numbers of the points with these indices per axis, as [z, y, x]."""
    first: Any = 0  # number of the owner's first point
    local: Any = 0
    owned: Any = 1  # the owner's points over the axes so far
    total = 1
    for axis, (cut, along) in enumerate(zip(cuts, index)):
        along = along.reshape(-1, *[1] * axis)
        owner = np.searchsorted(cut, along, side="right") - 1
        count = cut[owner + 1] - cut[owner]
        first = first * count + total * cut[owner]
        local = local + owned * (along - cut[owner])
        owned, total = owned * count, total * cut[-1]
    return first + local
