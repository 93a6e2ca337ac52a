"""Starting a program: PETSc's options, BLAS threads, and how errors end the run on all ranks."""

import os
import re
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

from spin_hpc.errors import InputError, SpinError, SpinWarning
from spin_hpc.runtime.launcher import ALONE, Launch, find_launch
from spin_hpc.runtime.parallel import is_copy
from spin_hpc.runtime.startup import HEAD_START, start_mpi, start_petsc

OK, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 3
NEGATIVE = re.compile(r"-(\.?\d.*|inf|infinity|nan)", re.IGNORECASE)
IN_BOTH = ("-help", "-version")  # PETSc's with one dash, ours with two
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
    outer = find_launch()
    try:
        mpi = start_mpi()
    except SpinError as error:
        return _refuse(error, outer.rank == 0)
    comm = mpi.COMM_WORLD
    if max(outer.size, outer.rank + 1) > comm.size:
        # Without a size, the first rank that can tell is the first beyond MPI's count.
        return _refuse(_wrong_launcher(outer, mpi), outer.rank == (0 if outer.size else comm.size))

    def run() -> int:
        options = split_options(words)[1]
        are_read = start_petsc(options)
        from spin_hpc.cli.options import options_of_call

        _limit_threads()
        with options_of_call(options, comm, are_read):
            return program(words, comm)

    try:
        return _guarded(run, comm.rank == 0)
    except BaseException as error:
        if comm.size == 1:
            raise
        time.sleep(HEAD_START * is_copy(error))
        # The other ranks may be waiting for this one, in a call that it will never make.
        say(f"rank {comm.rank} failed:\n{traceback.format_exc()}")
        comm.Abort(FAILED)
        raise


def launch_serial(program: Callable[[list[str]], int], words: list[str]) -> int:
    """Run a program that needs no MPI, nor PETSc; under a launcher, on the first rank alone."""
    if find_launch().rank:
        return OK
    return _guarded(lambda: program([f"-{w}" if w in IN_BOTH else w for w in words]), True)


def say(text: str) -> None:
    sys.stderr.write(f"{text}\n")
    sys.stderr.flush()


def _guarded(program: Callable[[], int], speaks: bool) -> int:
    def show(message: Any, category: type, *place: Any) -> None:
        say(f"warning: {message}") if category is SpinWarning else usual(message, category, *place)

    try:
        with warnings.catch_warnings():
            usual, warnings.showwarning = warnings.showwarning, show  # type: ignore[assignment]
            return program()
    except Finished as finished:
        if speaks:
            print(finished, flush=True)
        return OK
    except SpinError as error:
        return _report(error, speaks)


def _report(error: SpinError, speaks: bool) -> int:
    if speaks:
        say("error: " + " ".join(str(error).split()))
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def _refuse(error: SpinError, speaks: bool) -> int:
    """For processes that MPI does not join: a launcher may kill all when the first one fails."""
    time.sleep(0 if speaks else HEAD_START)
    return _report(error, speaks)


def _wrong_launcher(outer: Launch, mpi: Any) -> InputError:
    vendor, version = mpi.get_vendor()
    return InputError(
        f"{outer.name} started {outer.size or 'several'} processes, but MPI counts "
        f"{mpi.COMM_WORLD.size}, so each copy would write the same files: launch with the mpiexec "
        f"of {vendor} {'.'.join(map(str, version))}, or with srun --mpi="
        f"{'pmix' if vendor == 'Open MPI' else 'pmi2'} ({ALONE}=1 allows separate copies)"
    )


def _limit_threads() -> None:
    """Ranks already fill the cores; BLAS threads on top of them only contend."""
    if not any(name in os.environ for name in THREAD_SETTINGS):
        import scipy.linalg  # noqa: F401  (it may bring a BLAS of its own)
        import threadpoolctl

        threadpoolctl.threadpool_limits(1)
