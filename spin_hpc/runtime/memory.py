"""Refusing a run that is beyond PETSc's indices, or beyond the memory that is left."""

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.runtime.machine import free_address_space, free_memory
from spin_hpc.runtime.parallel import Comm, together
from spin_hpc.runtime.petsc import MPI, PETSc

GIB = 2**30


def check_indices(unknowns: int, entries: int) -> None:
    """A PetscInt counts the unknowns, and the `entries` of a rank's part of a matrix."""
    most = np.iinfo(PETSc.IntType).max
    for count, what in ((unknowns, "unknowns"), (entries, "entries of the Jacobian on a rank")):
        if count > most:
            raise InputError(
                f"{count:,} {what} are beyond this PETSc's index range of {most:,}: "
                "use a PETSc built with --with-64-bit-indices"
            )


def check_memory(needed: float, comm: Comm) -> None:
    """`needed` is this rank's bytes. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    total = node.allreduce(needed)
    node.Free()
    with together(comm):
        for wanted, free in ((total, free_memory()), (needed, free_address_space())):
            if wanted > free:
                raise InputError(
                    f"this run needs at least {wanted / GIB:.1f} GiB of memory on a node that has "
                    f"{free / GIB:.1f} GiB free: use more nodes, fewer models, a smaller "
                    "grid or a lower rank"
                )


def own_share(comm: Comm) -> float:
    """This rank's bytes, of those that its node has free. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = node.size
    node.Free()
    return min(free_memory() / ranks, free_address_space(), 2.0**60)
