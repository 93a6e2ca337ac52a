"""What is too large to run: each check refuses at once, before anything is allocated or solved."""

from __future__ import annotations

import resource
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.mesh import Mesh
from spin_hpc.method import Method
from spin_hpc.parallel import Comm, together
from spin_hpc.petsc import MPI, PETSc

STIFFEST = 2e10  # of dt ν / h²; docs/performance.md has the measurements behind it
GIB = 2**30


def check_indices(mesh: Mesh, ranks: int = 1, columns: int = 1) -> None:
    """Unknowns, and a rank's entries of the Jacobian and the basis, are counted by a PetscInt."""
    most, unknowns = np.iinfo(PETSc.IntType).max, mesh.points * mesh.fields
    if unknowns > most:
        raise InputError(
            f"{unknowns:,} unknowns are beyond this PETSc's index range of {most:,}: "
            "use a PETSc built with --with-64-bit-indices"
        )
    # SLEPc keeps all columns of a BV in one Vec, so the global size counts there.
    entries = max(unknowns * columns, unknowns * len(mesh.offsets) * mesh.fields // ranks)
    if entries > most:
        raise InputError(
            f"the basis or the Jacobian would have {entries:,} entries, beyond this PETSc's "
            f"index range of {most:,}: use a PETSc built with --with-64-bit-indices"
        )


def check_precision(stiffness: float) -> None:
    """The residual's round-off is ε dt ν / h² of the state; it must stay below a step's change."""
    if stiffness > STIFFEST:
        raise InputError(
            f"the grid is too fine for double precision: dt times the coupling of neighbours is "
            f"{stiffness:.1e}, and above {STIFFEST:.0e} round-off swamps the equation; "
            "use a smaller --nx or --dt"
        )


def check_size(mesh: Mesh, models: Mapping[str, Method | None], comm: Comm) -> None:
    """The index range and each node's free memory against what the models need. Collective."""
    methods = [method for method in models.values() if method]
    widest = max((max(m.rank + 1, m.train) for m in methods), default=1)
    check_indices(mesh, comm.size, widest)
    shared = 24 + sum(bytes_per_unknown(mesh, method) for method in models.values())
    needed = shared * mesh.points * mesh.fields / comm.size
    for method in methods:  # every rank holds the rows at the samples, in a few layouts
        rows = min(method.samples, mesh.points) * len(mesh.offsets) * mesh.fields
        needed += 32 * rows * (min(method.rank, mesh.points * mesh.fields) + 2)
    check_memory(needed, comm)


def bytes_per_unknown(mesh: Mesh, method: Method | None) -> int:
    """A low estimate for one model, so that no run that fits is refused."""
    entries = len(mesh.offsets) * mesh.fields
    solver = 40 + (16 if mesh.dim == 1 else 28) * entries + (0 if mesh.dim == 1 else 56)
    if method is None:
        return solver + 16
    if not method.corrects:
        return 8 * (method.train + 3)
    return solver + 8 * (max(min(method.rank, mesh.points) + 1, method.train) + 4)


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
