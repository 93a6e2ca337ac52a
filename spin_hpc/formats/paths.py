"""Checking the places that a run will write to before it starts, and writing small files whole."""

import contextlib
import json
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator, Mapping
from typing import Any

from spin_hpc.errors import InputError, OutputError
from spin_hpc.formats.journal import sync_folder


def split_source(source: Any) -> tuple[str, str]:
    """``run.h5:spin:250`` is a file and a part of it, unless a file has that very name."""
    whole = path = os.fspath(source)
    while not os.path.exists(path) and ":" in path:
        path = path.rpartition(":")[0]
    return (path, whole[len(path) + 1 :]) if os.path.exists(path) else (whole, "")


@contextlib.contextmanager
def naming(title: str) -> Iterator[None]:
    """What goes wrong while a user's file is read is bad input, and names the file."""
    try:
        yield
    except MemoryError:
        raise InputError(f"cannot use {title}: it is too large for this node's memory") from None
    except (OSError, ValueError, KeyError) as error:
        cause = getattr(error, "strerror", None) or (str(error) or repr(error)).splitlines()[0]
        raise InputError(cause if title in cause else f"cannot use {title}: {cause}") from None


def check_file(flag: str, path: str, may_exist: bool, may_be_device: bool = False) -> None:
    if not path or os.path.isdir(path) or path.endswith(os.sep):
        raise InputError(f"{flag} {path!r} is not a file name")
    if os.path.exists(path):
        if not os.access(path, os.W_OK) or not (os.path.isfile(path) or may_be_device):
            raise InputError(f"{flag} {path} cannot be written")
        if not os.path.isfile(path):
            return
        if not may_exist and os.path.getsize(path):
            raise InputError(f"{flag} {path} exists: give another name, or --overwrite")
    with _refusing(flag, path), open(_own_path(path), "xb", buffering=0) as probe:
        try:
            probe.write(b"\0")
        finally:
            os.remove(probe.name)


def check_folder(flag: str, path: str) -> None:
    """Make the folder, and try a file in it."""
    with _refusing(flag, path):
        os.makedirs(path, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()


def check_distinct(outputs: Mapping[str, Any], inputs: Mapping[str, Any]) -> None:
    seen = {os.path.realpath(path): flag for flag, path in inputs.items() if path}
    for flag, path in outputs.items():
        if path and (other := seen.setdefault(os.path.realpath(path), flag)) != flag:
            raise InputError(f"{flag} and {other} are the same file, {path}")


def partial_path(path: str) -> str:
    return os.path.realpath(path) + ".partial"


def publish(partial: str, path: str) -> None:
    os.replace(partial, os.path.realpath(path))
    sync_folder(path)


@contextlib.contextmanager
def whole_file(path: str) -> Iterator[str]:
    """A name to write to. The file appears under `path` complete, or not at all."""
    is_device = os.path.exists(path) and not os.path.isfile(path)
    partial = path if is_device else _own_path(path)
    try:
        yield partial
        if not is_device:
            publish(partial, path)
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        if not is_device:
            with contextlib.suppress(OSError):
                os.remove(partial)


def write_json(path: str, content: Mapping[str, Any]) -> None:
    """``-`` is standard output."""
    text = json.dumps({"format_version": 1, **content}, indent=1, allow_nan=False) + "\n"
    if path == "-":
        sys.stdout.write(text)
        sys.stdout.flush()
        return
    with whole_file(path) as name, open(name, "w") as file:
        file.write(text)


def _own_path(path: str) -> str:
    """A name beside `path` that no other task uses. Process numbers repeat between nodes."""
    return f"{os.path.realpath(path)}.{secrets.token_hex(5)}.partial"


@contextlib.contextmanager
def _refusing(flag: str, path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = (
            "it is a file, not a folder" if isinstance(error, FileExistsError) else error.strerror
        )
        raise InputError(f"{flag} {path} cannot be written: {cause}") from None
