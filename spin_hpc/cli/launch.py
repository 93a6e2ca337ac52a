"""Starting a program: PETSc's options, BLAS threads, and how errors end the run on all ranks."""

from __future__ import annotations

import os
import re
import sys
import traceback
from collections.abc import Callable
from typing import Any

from spin_hpc.errors import InputError, SpinError

OK, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 3
NEGATIVE = re.compile(r"-(\.?\d.*|inf|infinity|nan)", re.IGNORECASE)
THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Finished(Exception):
    """``--help`` or ``--version`` was asked for; the argument is the text."""


def split_options(words: list[str]) -> tuple[list[str], list[str]]:
    """Our own words, and PETSc's single-dash options with their values."""
    own: list[str] = []
    petsc: list[str] = []
    may_be_value = False
    for word in words:
        if NEGATIVE.fullmatch(word) and not may_be_value and own and own[-1].startswith("--"):
            own[-1] += f"={word}"  # argparse would take -1e-3 for a flag
        elif re.match(r"-[A-Za-z]", word) and word != "-h":
            petsc.append(word)
            may_be_value = True
            continue
        else:
            (petsc if may_be_value and not word.startswith(("--", "-h")) else own).append(word)
        may_be_value = False
    return own, petsc


def launch(program: Callable[[list[str], Any], int], words: list[str]) -> int:
    """Run `program(words, comm)` on all ranks, and return the exit status."""
    try:
        import petsc4py
        from mpi4py import MPI

        petsc4py.init(["spin-hpc", *split_options(words)[1]])
        import spin_hpc.petsc  # noqa: F401
    except ImportError as error:
        say(f"error: {error}: start it through ./run, or see docs/installation.md")
        return FAILED
    _limit_threads()
    comm = MPI.COMM_WORLD
    try:
        return _guarded(lambda: program(words, comm), comm.rank == 0)
    except BaseException:
        if comm.size == 1:
            raise
        # The other ranks may be waiting for this one, in a call that it will never make.
        say(f"rank {comm.rank} failed:\n{traceback.format_exc()}")
        comm.Abort(FAILED)
        raise


def launch_serial(program: Callable[[list[str]], int], words: list[str]) -> int:
    """Run a program that needs no MPI; under mpiexec, on the first rank alone."""
    ranks = (os.environ.get(name) for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK"))
    if any(rank not in (None, "0") for rank in ranks):
        return OK
    return _guarded(lambda: program(words), True)


def say(text: str) -> None:
    sys.stderr.write(f"{text}\n")
    sys.stderr.flush()


def _guarded(program: Callable[[], int], speaks: bool) -> int:
    try:
        return program()
    except Finished as finished:
        if speaks:
            print(finished, flush=True)
        return OK
    except SpinError as error:
        if speaks:
            say("error: " + " ".join(str(error).split()))
        return BAD_INPUT if isinstance(error, InputError) else FAILED


def _limit_threads() -> None:
    """Ranks already fill the cores; BLAS threads on top of them only contend."""
    if not any(name in os.environ for name in THREAD_SETTINGS):
        import scipy.linalg  # noqa: F401  (it may bring a BLAS of its own)
        import threadpoolctl

        threadpoolctl.threadpool_limits(1)
