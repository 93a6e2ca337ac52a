"""C text in, a loaded library out, through a cache that any number of jobs may share.

A library appears under its name whole or not at all. The only lock is the kernel's own, on the
cache's folder, and it ends with the process that holds it.
"""

import contextlib
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from spin_hpc.equations.operations import BINARY, LIBRARY

# No fused multiply-add and no -ffast-math: the arithmetic is then NumPy's, to the bit.
FLAGS = ["-O2", "-fPIC", "-shared", "-fopenmp-simd", "-ffp-contract=off", "-fno-math-errno"]
FLAGS += ["-fno-trapping-math", "-fno-builtin"]
# These spare GCC much of its time on many coupled fields. Clang ignores them.
FLAGS += ["--param=vect-epilogues-nomask=0", "--param=max-cselib-memory-locations=50"]
NATIVE = {"x86_64": ["-march=native"], "aarch64": ["-mcpu=native"], "ppc64le": ["-mcpu=native"]}
PATIENCE = 300.0  # seconds, for the compiler and for another process's
LITTER_AGE = 86400.0  # seconds after which what a killed compiler left is removed
_loaded: dict[Path, ctypes.CDLL] = {}


class CompileError(Exception):
    """The text says why there is no library."""


@cache
def vectorised() -> frozenset[str]:
    """The functions for which this machine's glibc has vector versions."""
    try:
        library = ctypes.CDLL("libmvec.so.1")
    except OSError:
        return frozenset()
    symbols = {name: f"_ZGVdN4{'v' * (1 + (name in BINARY))}_{name}" for name in LIBRARY.values()}
    return frozenset(name for name, symbol in symbols.items() if hasattr(library, symbol))


def library(text: str) -> ctypes.CDLL:
    flags = [*FLAGS, *NATIVE.get(platform.machine(), ()), *["-lmvec"] * bool(vectorised()), "-lm"]
    key = hashlib.sha256(repr((text, flags, _processor())).encode()).hexdigest()[:32]
    path = _folder() / f"{key}.so"
    if path not in _loaded:
        try:
            _make_private(path.parent)
            if not _is_whole(path):
                with _alone(path.parent):
                    if not _is_whole(path):  # unless the process before has made it
                        _build(text, flags, path)
        except OSError as error:
            cause = f"the cache {path.parent} cannot be written ({error.strerror or error})"
            raise CompileError(f"{cause}: set SPIN_HPC_CACHE") from None
        try:
            _loaded[path] = ctypes.CDLL(str(path))
        except OSError as error:
            cause = f"the cache {path.parent} cannot be executed ({error})"
            raise CompileError(f"{cause}: set SPIN_HPC_CACHE") from None
    return _loaded[path]


def _folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("SPIN_HPC_CACHE") or os.path.join(base, "spin_hpc")).absolute()


def _make_private(folder: Path) -> None:
    """Whoever can write there can run code in our name."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise CompileError(
            f"others can write to the cache {folder}: chmod 700 it, or set SPIN_HPC_CACHE"
        )


@cache
def _processor() -> str:
    """A cluster's nodes share a home folder, and need not have one instruction set."""
    keys = ("model name", "flags", "Features", "CPU part", "cpu\t")
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(2**14).partition("\n\n")[0].splitlines()
        lines = [line for line in first if line.startswith(keys)]
        return repr([platform.machine(), platform.libc_ver(), *lines])
    return repr([platform.machine(), platform.node()])


def _is_whole(path: Path) -> bool:
    """By the checksum at its end. Loading a library that is cut short would end the process."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return False
    return hashlib.sha256(content[:-32]).digest() == content[-32:]


@contextlib.contextmanager
def _alone(folder: Path) -> Iterator[None]:
    """Some parallel file systems have no locks. The node's temporary folder then stands in."""
    import fcntl

    with contextlib.ExitStack() as stack:
        deadline = time.monotonic() + PATIENCE
        for place in (folder, "/tmp"):
            try:
                stack.callback(os.close, descriptor := os.open(place, os.O_RDONLY))
                while time.monotonic() < deadline:
                    with contextlib.suppress(BlockingIOError):
                        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(0.02)
                break
            except OSError:
                continue
        yield


def _build(text: str, flags: list[str], path: Path) -> None:
    named = os.environ.get("CC")
    command = shlex.split(named or next(filter(shutil.which, ("cc", "gcc", "clang")), "cc"))
    if not shutil.which(command[0]):
        raise CompileError(f"there is no C compiler ({command[0]}): install one, or set CC")
    for litter in path.parent.glob("build-*"):
        with contextlib.suppress(OSError):
            if time.time() - litter.stat().st_mtime > LITTER_AGE:
                shutil.rmtree(litter)
    with tempfile.TemporaryDirectory(prefix="build-", dir=path.parent) as name:
        Path(name, "kernel.c").write_text(text)
        try:
            done = subprocess.run(
                [*command, "kernel.c", "-o", "kernel.so", *flags],
                cwd=name,
                env=os.environ | {"TMPDIR": name},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                errors="replace",
                timeout=PATIENCE,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise CompileError(f"the C compiler {command[0]} failed: {error}") from None
        if done.returncode or not Path(name, "kernel.so").exists():
            said = [line for line in done.stderr.splitlines() if "error" in line] or [done.stderr]
            raise CompileError(
                f"the C compiler {command[0]} failed: {' '.join(said[0].split())[:200]}"
            )
        with open(Path(name, "kernel.so"), "r+b") as file:
            file.write(hashlib.sha256(file.read()).digest())
            file.flush()
            os.fsync(file.fileno())
        os.replace(file.name, path)
