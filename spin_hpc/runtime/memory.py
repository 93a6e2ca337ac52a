"""How much PETSc can index, and how much memory the machine has left."""

import resource
import sys
from pathlib import Path

import numpy as np

from spin_hpc.errors import InputError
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
        for wanted, free in ((total, free_memory()), (needed, _free_address_space())):
            if wanted > free:
                raise InputError(
                    f"this run needs at least {wanted / GIB:.1f} GiB of memory on a node that has "
                    f"{free / GIB:.1f} GiB free: use more nodes, fewer models or a smaller grid"
                )


def free_memory() -> float:
    """Bytes that the system and this process's control groups still allow; infinite if unknown."""
    free = _entry(Path("/proc/meminfo"), "MemAvailable:") * 1024
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        limit, used = ("memory.limit_in_bytes", "rss") if controllers else ("memory.max", "anon")
        folder = Path("/sys/fs/cgroup", controllers, group.lstrip("/"))
        for level in (folder, *folder.parents):
            if (most := _text(level / limit).strip()).isdigit():
                free = min(free, int(most) - _entry(level / "memory.stat", used, missing=0))
    return free


def peak_memory() -> int:
    """The most bytes that this process has held."""
    # ru_maxrss also counts the parent's memory at the fork.
    peak = _entry(Path("/proc/self/status"), "VmHWM:", missing=0) * 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return int(peak or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)


def _free_address_space() -> float:
    most = resource.getrlimit(resource.RLIMIT_AS)[0]
    if most == resource.RLIM_INFINITY:
        return np.inf
    return most - _entry(Path("/proc/self/status"), "VmSize:", missing=0) * 1024


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _entry(path: Path, key: str, missing: float = np.inf) -> float:
    rows = (line.split() for line in _text(path).splitlines())
    return next((float(row[1]) for row in rows if row and row[0] == key), missing)
