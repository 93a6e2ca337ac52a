"""What the program that started this process says of it, in its environment variables."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

# Name, rank and size, innermost first: an mpiexec's ranks inherit the Slurm step of its daemons.
LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("a PMI launcher", "PMI_RANK", "PMI_SIZE"),
    ("a PMI launcher", "PMI_ID", ""),
    ("a PMIx launcher", "PMIX_RANK", ""),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
ALONE = "SPIN_HPC_ALONE"


@dataclass(frozen=True)
class Launch:
    """`size` is 0 where the launcher does not tell it."""

    name: str = ""
    rank: int = 0
    size: int = 1


def find_launch() -> Launch:
    if os.environ.get(ALONE, "0") not in ("", "0"):
        return Launch()
    for name, *variables in LAUNCHERS:
        rank, size = map(_number, variables)
        if name == "a PMIx launcher" and os.environ.get("PMIX_NAMESPACE", "").startswith("slurm"):
            continue
        if name == "srun" and (not size or _is_slurm_shell()):
            break
        if rank is not None or size:
            return Launch(name, rank or 0, size or 0)
    return Launch()


@contextmanager
def unjoinable_step_hidden() -> Iterator[None]:
    """Open MPI 4 aborts in a Slurm step that it cannot join. Started in this block, it is alone."""
    step = os.environ.get("SLURM_STEP_ID")
    if step is None or "PMIX_RANK" in os.environ or not _open_mpi_needs_pmix():
        yield
        return
    del os.environ["SLURM_STEP_ID"]
    try:
        yield
    finally:
        os.environ["SLURM_STEP_ID"] = step


def _open_mpi_needs_pmix() -> bool:
    try:
        parts = subprocess.run(["ompi_info", "--parsable"], capture_output=True).stdout
    except OSError:
        return False
    has_pmi = any(b"mca:pmix:%s:" % name in parts for name in (b"s1", b"s2", b"cray"))
    return b"mca:pmix:" in parts and not has_pmi


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


def _is_slurm_shell() -> bool:
    """The shell of ``srun --pty`` runs once. So does a batch script, whatever step submitted it."""
    try:
        status = Path("/proc", os.environ["SLURM_TASK_PID"], "stat").read_text()
        _, parent, _, _, terminal, *_ = status.rpartition(")")[2].split()
        return terminal != "0" or b".batch]" in Path("/proc", parent, "cmdline").read_bytes()
    except (KeyError, OSError):
        return False
