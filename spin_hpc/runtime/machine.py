"""How much memory this process has used, and how much the machine has left. It needs no MPI."""

import sys
from pathlib import Path

import numpy as np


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
    import resource  # only Unix has it

    # ru_maxrss also counts the parent's memory at the fork.
    peak = _entry(Path("/proc/self/status"), "VmHWM:", missing=0) * 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return int(peak or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)


def free_address_space() -> float:
    import resource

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
