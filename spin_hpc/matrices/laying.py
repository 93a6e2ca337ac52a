"""Laying a model out on the ranks, and sorting its unknowns into groups. All is collective."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from spin_hpc.matrices.assembly import local_rows
from spin_hpc.matrices.equation import Rows
from spin_hpc.matrices.grouping import compact, find_groups
from spin_hpc.matrices.model import Model
from spin_hpc.matrices.numbers import labels_of
from spin_hpc.matrices.operator import Halo
from spin_hpc.matrices.partition import Numbering, graph_of, partition
from spin_hpc.matrices.spread import Spread, even_starts
from spin_hpc.runtime.groups import Groups
from spin_hpc.runtime.petsc import PETSc


def distribute(model: Model) -> tuple[Numbering, Rows, np.ndarray, np.ndarray]:
    """The layout, this rank's rows, and the user's and PETSc's numbers of their columns."""
    comm, graph = model.comm, graph_of(model)
    mine, starts = partition(model, graph), even_starts(model.size, comm.size)
    owned = model.sources.owned
    layout = Numbering(comm, mine, owned if model.size in owned[-1:] else starts)
    rows, reads = local_rows(model, graph, mine)
    numbers = comm.scan(len(mine)) - len(mine) + np.arange(len(mine), dtype=PETSc.IntType)
    ghosts = Spread.of(comm, starts, mine, numbers).take(reads[len(mine) :])
    return layout, rows, reads, np.append(numbers, ghosts).astype(PETSc.IntType)


def set_groups(
    layout: Numbering,
    unknowns: Mapping[str, np.ndarray],
    is_open: Collection[bool],
    equation: tuple[Rows, np.ndarray, Halo],
    restart: tuple[Any, Any],
) -> np.ndarray:
    """Each field is a group, but one that `is_open` is searched for more. Returns each one's field.

    A `restart` gives what was saved, and its reader.
    """
    comm, count, (saved, read) = layout.comm, len(is_open), restart
    named, labels = labels_of(unknowns, layout.naturals), np.zeros(layout.local_points)
    if saved and saved.get("groups", 1) > 1:
        read(layout, "data", 0, labels)
    elif not saved:
        found = find_groups(*equation) if any(is_open) else 0
        labels = compact(found * np.array(is_open)[named] * count + named, comm)
    labels = labels.astype(np.intp)
    layout.named = Groups(comm, count, layout.points, named)
    layout.groups = Groups(comm, comm.allreduce(labels.max(), op=max) + 1, layout.points, labels)
    return layout.groups.peaks(named.astype(float)).astype(int)
