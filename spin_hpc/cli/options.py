"""PETSc's options of one call of a program: in its database for that call, and for no other."""

import atexit
import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager

from spin_hpc.cli.launch import say
from spin_hpc.errors import InputError
from spin_hpc.runtime.parallel import Comm, on_root
from spin_hpc.runtime.petsc import PETSc, error_text, library, versions

ONLY_AT_START = ("info", "malloc", "log_trace", "fp_trap", "on_error_", "start_in_debugger")
RC_FILES = ("~/.petscrc", ".petscrc", "petscrc")
_past: dict[str, tuple[str, bool]] = {}  # the value of each option, and whether it was used


@contextmanager
def options_of_call(words: list[str], comm: Comm, are_read: bool) -> Iterator[None]:
    """`are_read` says that PETSc has just started with these words. Collective."""
    database = PETSc.Options()
    given = on_root(comm, lambda: _parse(_quoted(words))) if words else {}
    if are_read:
        before = on_root(comm, _standing) if given else {}
    else:
        before = {name: database.getString(name, "") for name in given if name in database}
        _insert_late(given, before, comm)
    first = database.getAll()
    try:
        yield
    finally:
        last = database.getAll()
        for name in last.keys() - first.keys():  # PETSc gives a deprecated option its new name
            if last[name] in (first.get(old) for old in given.keys() - last.keys()):
                del database[name]
        for name, value in given.items():
            used = ctypes.c_int(0)
            library().PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
            _past[name] = value, bool(used.value) or name not in last
            del database[name]
            if name in before:
                database[name] = before[name] or None


@atexit.register
def _recall() -> None:
    """PETSc acts on -log_view, -options_left and their like when it ends, which is after this."""
    if _past and not PETSc.Sys.isFinalized():
        database = PETSc.Options()
        for name, (value, used) in _past.items():
            database[name] = value or None
            if used:
                database.hasName(name)  # marks it


def _quoted(words: list[str]) -> str:
    return " ".join(f'"{word}"' if " " in word else word for word in words)


def _parse(text: str) -> dict[str, str]:
    """By PETSc's own rules, with the files that the text names. No other rank takes part."""
    scratch = PETSc.Options().create()
    try:
        scratch.insertString(text)
        return {name: scratch.getString(name, "") for name in scratch.getAll()}
    except PETSc.Error as error:
        raise InputError(f"PETSc cannot read its options: {error_text(error)}") from error
    finally:
        scratch.destroy()


def _standing() -> dict[str, str]:
    """What PETSc would have started with, had there been no command line."""
    paths = [] if "skip_petscrc" in PETSc.Options() else map(os.path.expanduser, RC_FILES)
    words = [word for path in paths if os.path.isfile(path) for word in ("-options_file", path)]
    return _parse(f"{_quoted(words)} {os.environ.get('PETSC_OPTIONS', '')}")


def _insert_late(given: dict[str, str], before: dict[str, str], comm: Comm) -> None:
    """Into a running PETSc, with what its start would have done about them."""
    for name in list(given):
        if name.startswith(ONLY_AT_START) and name not in before:
            del given[name]
            if comm.rank == 0:
                say(f"warning: PETSc is already running and ignores -{name}: use PETSC_OPTIONS")
        else:
            PETSc.Options()[name] = given[name] or None
    if "log_view" in given and "log_view" not in before:
        if given["log_view"].endswith(("ascii_xml", "ascii_flamegraph")):
            library().PetscLogNestedBegin()
        else:
            PETSc.Log.begin()
    # Asking the database marks the option as used.
    if "version" not in before and "version" in given and PETSc.Options().hasName("version"):
        text = "PETSc Release Version {petsc}\nSLEPc Release Version {slepc}"
        on_root(comm, lambda: print(text.format(**versions()), flush=True))
