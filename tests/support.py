"""Helpers that the tests share."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests" / "data"
# Taken before MPI starts in this process: it leaves variables that would break a later mpiexec.
ENVIRONMENT = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_orte_execute_quiet": "1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "OMPI_MCA_mpi_yield_when_idle": "1",  # the tests run two at a time
    "OMPI_MCA_btl": "^tcp",  # the ranks share one machine, which may have no usable network
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMP_NUM_THREADS": "1",
    "PYTHONPATH": str(ROOT),
} | os.environ


def start(ranks, command, cwd=None, **variables):
    prefix = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    if 2 * ranks > (os.cpu_count() or 1):  # MPICH's waiting ranks would spin on the cores
        variables["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
        variables["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "50"
    return subprocess.Popen(
        [*prefix, *map(str, command)],
        cwd=cwd,
        env=ENVIRONMENT | variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, timeout=100):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        out, err = process.communicate()
        return subprocess.CompletedProcess(process.args, None, out, f"timed out\n{err}")
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def launch(ranks, command, cwd=None, timeout=100, **variables):
    return finish(start(ranks, command, cwd, **variables), timeout)


def driver(name, line=""):
    return [sys.executable, ROOT / "drivers" / f"{name}.py", *line.split()]


def cli(line):
    """The exit status of `spin-hpc LINE`, run in this process on all its ranks."""
    from spin_hpc.cli.commands import main

    return main(line.split())


def cli_json(line, status=0):
    assert cli(f"{line} --json summary.json") == status
    return json.loads(Path("summary.json").read_text())


def problem(name, **changes):
    from mpi4py import MPI

    from spin_hpc.cli.loading import load_problem

    return load_problem(name, MPI.COMM_SELF).replace(**changes)


@contextlib.contextmanager
def opened(problem, comm=None):
    from mpi4py import MPI

    from spin_hpc.grid.box import BoxSystem

    with contextlib.closing(BoxSystem(problem, comm or MPI.COMM_WORLD)) as case:
        yield case


def methods(problem, models, **options):
    from spin_hpc.runs.presets import choose_methods

    return choose_methods(problem, models.split(","), **options)


def compare(problem, models="fom,spin", comm=None, **options):
    """The models' reports after a whole run."""
    from spin_hpc.runs.recorded import simulate

    with opened(problem, comm) as case:
        return simulate(case, methods(problem, models, **options))["models"]


def whole(case, values):
    """A distributed vector as the global array [z, y, x, field], on all ranks."""
    box = tuple(slice(0, n) for n in case.geometry.shape[::-1])
    return case.comm.bcast(case.layout.gather(np.asarray(values), box))


def solve(problem, comm=None):
    """The full model's last state, and the coordinates x, y, z of its points."""
    from spin_hpc.fom.model import FullModel
    from spin_hpc.runtime.layout import coordinates

    with opened(problem, comm) as case, contextlib.closing(FullModel(case)) as model:
        for _ in range(problem.steps):
            model.step()
        x = np.meshgrid(*coordinates(case.layout.axes)[::-1], indexing="ij")[::-1]
        return whole(case, model.state(None)), x


def distance(one, other):
    return np.linalg.norm(one - other) / np.linalg.norm(other)


def python_block(page, number=0):
    return re.findall(r"```python[^\n]*\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)[
        number
    ]
