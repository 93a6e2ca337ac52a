"""PETSc and SLEPc: importing this module starts them. Version differences are confined here."""

import ctypes
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.runtime.parallel import abort_when_uncaught
from spin_hpc.runtime.startup import start_petsc

start_petsc()

from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

abort_when_uncaught(MPI.COMM_WORLD)

__all__ = ["MPI", "PETSc", "SLEPc"]

Vec = Any
FOM = "fom_"  # the prefix of the full model's options


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, Any]) -> Iterator[None]:
    """Put these into the options database for the block, where the user has not set them."""
    options = PETSc.Options(prefix)
    missing = [name for name in defaults if not options.hasName(name)]
    for name in missing:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in missing:
            del options[name]


@cache
def library() -> ctypes.CDLL:
    """PETSc's C functions, for the few that petsc4py 3.18 does not wrap."""
    return ctypes.CDLL(PETSc.__file__)


def partitioner() -> str | None:
    """A graph partitioner that works. Debian links 64-bit indices to a PT-Scotch of 32 bits."""
    if PETSc.Sys.hasExternalPackage("parmetis"):
        return "parmetis"
    width = getattr(library(), "SCOTCH_numSizeof", lambda: 4)
    is_fit = PETSc.Sys.hasExternalPackage("ptscotch") and width() == PETSc.IntType().itemsize
    return "ptscotch" if is_fit else None


def has_suitesparse() -> bool:
    """UMFPACK, CHOLMOD and AMD. Newer releases list them one by one."""
    has = PETSc.Sys.hasExternalPackage
    return has("suitesparse") or all(map(has, ("umfpack", "cholmod", "amd")))


def keep_preconditioner(snes: Any, keep: bool) -> None:
    """For this Newton iteration. The SNES overrides what is said to its KSP or its PC."""
    library().SNESSetLagPreconditioner(
        ctypes.c_void_p(snes.handle), np.ctypeslib.as_ctypes_type(PETSc.IntType)(-1 if keep else 1)
    )


def reason_name(reasons: Any, code: int) -> str:
    """``DIVERGED_MAX_IT`` for its number."""
    names = [name for name in dir(reasons) if name.isupper() and getattr(reasons, name) == code]
    return names[0] if names else str(code)


def error_text(error: Exception) -> str:
    """PETSc's own explanation, on one line and without its stack."""
    lines = [line.partition("] ")[2].strip() for line in str(error).splitlines()[1:]]
    return "; ".join(line for line in lines if line and "() at " not in line) or str(error)


def versions() -> dict[str, str]:
    return {
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "mpi": MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0],
    }


def tall_matrix(petsc_comm: Any, comm: Any, rows: int, count: int) -> tuple[Any, np.ndarray]:
    """A `BV` of zeros with so many local rows, and its memory as [column, row]. Collective."""
    if comm.allreduce(rows * count > np.iinfo(PETSc.IntType).max):
        raise InputError(
            f"a rank's {count} columns of the basis are beyond this PETSc's index range: use more "
            "ranks, a lower rank, or a PETSc built with --with-64-bit-indices"
        )
    bv = SLEPc.BV().create(petsc_comm)
    bv.setSizes((rows, None), count)
    bv.setType("contiguous")
    addresses = []
    for number in (0, count - 1):  # newer releases may pad the columns
        column = bv.getColumn(number)
        addresses.append(column.array_r.ctypes.data)
        bv.restoreColumn(number, column)
    stride = (addresses[1] - addresses[0]) // (8 * (count - 1)) if count > 1 else rows
    memory: Any = (ctypes.c_double * (stride * count)).from_address(addresses[0])
    return bv, np.frombuffer(memory).reshape(count, stride)[:, :rows]


def rotated_gram(bv: Any, mix: np.ndarray) -> np.ndarray:
    """Replace the first columns W by W mix, and return their Gram matrix. Collective."""
    if not mix.size:
        return np.zeros((0, 0))
    small = PETSc.Mat().createDense(mix.shape, array=np.asfortranarray(mix), comm=PETSc.COMM_SELF)
    bv.setActiveColumns(0, len(mix))
    bv.multInPlace(small, 0, mix.shape[1])
    bv.setActiveColumns(0, mix.shape[1])
    gram = (products := bv.dot(bv)).getDenseArray().copy()
    for owned in (small, products):
        owned.destroy()
    return gram


def solve_block(ksp: Any, sides: np.ndarray, transposed: bool) -> tuple[np.ndarray, int]:
    """For each row of this rank's values; and the least of the reasons. Collective.

    MUMPS solves for eight sides in about the time of two.
    """
    found, pc = np.zeros(sides.shape), ksp.getPC()
    if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps" and sides.size:
        sizes, factors = (
            (ksp.getOperators()[0].getSizes()[0], (None, len(sides))),
            pc.getFactorMatrix(),
        )
        given, wanted = (PETSc.Mat().createDense(sizes, comm=ksp.getComm()) for _ in range(2))
        for matrix in (given, wanted):
            matrix.setUp()
            matrix.assemble()
        given.getDenseArray()[:] = sides.T
        solve = library().MatMatSolveTranspose if transposed else library().MatMatSolve
        failed = solve(*(ctypes.c_void_p(one.handle) for one in (factors, given, wanted)))
        found[:] = wanted.getDenseArray().T
        for owned in (given, wanted, factors):
            owned.destroy()
        return found, PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN if failed else 1
    (solution, side), reason = ksp.getOperators()[0].createVecs(), 1
    for values, target in zip(sides, found):
        side.array[:] = values
        (ksp.solveTranspose if transposed else ksp.solve)(side, solution)
        target[:], reason = solution.array_r, min(reason, ksp.getConvergedReason())
    for vector in (solution, side):
        vector.destroy()
    return found, reason
