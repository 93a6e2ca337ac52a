"""Starting MPI, PETSc and SLEPc, so that a failure is one line and leaves no rank waiting."""

import ctypes
import os
import re
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

from spin_hpc.errors import InputError, SpinError
from spin_hpc.runtime import stack
from spin_hpc.runtime.launcher import unjoinable_step_hidden
from spin_hpc.runtime.parallel import on_root

HEAD_START = 2.0  # seconds for the first rank to speak, before another's exit ends them all
_failure = ""


class SetupError(SpinError, ImportError):
    """PETSc, SLEPc or MPI is missing, or of a kind that cannot be used."""


def start_mpi() -> Any:
    """Returns mpi4py's MPI."""
    if started := sys.modules.get("mpi4py.MPI"):
        return started
    try:
        with unjoinable_step_hidden():
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # the second if it finds no MPI library
        raise _unusable(error) from error
    return MPI


def start_petsc(options: Sequence[str] = ()) -> bool:
    """Whether this call started PETSc, which has then read `options`. Collective if so.

    Where PETSc fails on several ranks, this prints its cause and aborts them with status 2.
    """
    comm = start_mpi().COMM_WORLD
    loaded = sys.modules.get("petsc4py.PETSc")
    is_first = not (loaded and loaded.Sys.isInitialized())
    if _failure:
        raise InputError(f"PETSc cannot start twice, and failed before: {_failure}")
    try:
        if not (fault := stack.release_fault()):
            if is_first:
                if options:
                    on_root(comm, lambda: _check_files(options))
                _initialise(options, comm)
            if not (fault := stack.scalar_fault()):
                _import_slepc()
    except InputError:
        raise
    except (ImportError, ValueError) as error:  # the second if built against another NumPy
        raise _unusable(error) from error
    if fault:
        raise _unusable(fault)
    return is_first


def _import_slepc() -> None:
    """conda's slepc4py finds libslepc through Python's executable, which a C program is not."""
    import slepc4py

    try:
        from slepc4py import SLEPc
    except ImportError as error:
        name = re.search(r"libslepc[\w.]*", str(error))
        path = Path(slepc4py.get_config()["SLEPC_DIR"], "lib", name[0]) if name else None
        if not (path and path.is_file()):
            raise
        ctypes.CDLL(str(path))
        from slepc4py import SLEPc  # noqa: F401


def _unusable(cause: object) -> SetupError:
    return SetupError(f"{cause}; start it through ./run, or see docs/installation.md")


def _check_files(options: Sequence[str]) -> None:
    """The usual mistake, caught while all ranks can still return, and PETSc can still start."""
    for option, name in zip(options, options[1:]):
        if option in ("-options_file", "-options_file_yaml"):
            try:
                open(name.removesuffix(":yaml")).close()
            except OSError as error:
                raise InputError(f"{option} {name} cannot be read: {error.strerror}") from error


def _scratch_file() -> IO[bytes]:
    """A rank without a temporary folder must still start PETSc, or the others would wait."""
    try:
        return tempfile.TemporaryFile()
    except OSError:
        return open(os.devnull, "r+b")


def _initialise(options: Sequence[str], comm: Any) -> None:
    """Until it has started, PETSc prints its errors itself, at length: catch them in a file."""
    global _failure
    import petsc4py

    with _scratch_file() as caught:
        stderr, failure = os.dup(2), None
        os.dup2(caught.fileno(), 2)
        try:
            petsc4py.init(["spin-hpc", *options])
        except RuntimeError as error:
            failure = error
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
        caught.seek(0)
        text = caught.read().decode(errors="replace")
    if failure is None:
        sys.stderr.write(text)
        return
    found = re.search(r"Error Message -+\n(.*?)See https", text, re.DOTALL)
    lines = re.findall(r"PETSC ERROR: (.+)", found[1]) if found else []
    _failure = " ".join((": ".join(lines) or str(failure)).split())
    message = f"PETSc cannot start with its options: {_failure}"
    if comm.size > 1:
        # Rank 0 alone reads an options file, and the others wait for it inside PETSc.
        time.sleep(HEAD_START if comm.rank else 0)
        print(f"error: {message}", file=sys.stderr, flush=True)
        time.sleep(0.1)  # for the launcher to pass it on
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        comm.Abort(2)
    raise InputError(message) from failure
