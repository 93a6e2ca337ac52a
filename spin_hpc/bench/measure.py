"""Timing whole runs: medians over repeats, on a chosen number of the ranks."""

import contextlib
import gc
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from spin_hpc.description import Description
from spin_hpc.errors import SolveError
from spin_hpc.fom.settings import Integration
from spin_hpc.runs.driver import Run
from spin_hpc.runs.presets import choose_methods
from spin_hpc.runs.report import summarise
from spin_hpc.runs.systems import check_size, lay_out
from spin_hpc.runtime.parallel import Comm, together

T = TypeVar("T")


def on_ranks(comm: Comm, ranks: int, work: Callable[[Comm], T]) -> T:
    """Run `work` on the first ranks, while the others sleep. All get its result."""
    group, result = comm.Split(int(comm.rank < ranks)), None
    with together(comm):
        try:
            if comm.rank < ranks:
                result = work(group)
        finally:
            group.Free()
            waiting = comm.Ibarrier()  # a plain barrier would spin on a core
            while not waiting.Test():
                time.sleep(0.01)
    return comm.bcast(result)


def rank_counts(size: int) -> list[int]:
    return sorted({2**power for power in range(size.bit_length())} | {size})


def measure(
    problem: Description, models: Sequence[str], repeats: int, options: dict, comm: Comm
) -> dict[str, Any]:
    """The run's summary, with each time the median over the repeats.

    `options` are a method's, and `fom_tol` for PETSc's TS. A reference runs in the first alone.
    """
    runs = [_once(problem, models, options, comm)]
    models, summary = [name for name in models if name != "reference"], runs[0]
    runs += [_once(problem, models, options, comm) for _ in range(repeats - 1)]
    seconds = {name: [run["models"][name]["seconds"] for run in runs] for name in models}
    summary["models"].pop("reference", None)
    for name, report in summary["models"].items():
        report["all_seconds"], report["seconds"] = seconds[name], float(np.median(seconds[name]))
        timed = [run["models"][name]["phases"] for run in runs]
        report["phases"] = {key: float(np.median([one[key] for one in timed])) for key in timed[0]}
        if "fom" in models:
            report["speed_up"] = float(np.median(np.divide(seconds["fom"], seconds[name])))
    summary["bytes_per_unknown"] = summary["peak_memory_mib"] * 2**20 / summary["unknowns"]
    return summary


def _once(problem: Description, models: Sequence[str], options: dict, comm: Comm) -> dict[str, Any]:
    gc.collect()  # the arrays of earlier runs
    with contextlib.suppress(OSError):  # Linux can forget the peak memory of earlier runs
        Path("/proc/self/clear_refs").write_text("5")
    methods = choose_methods(
        problem, models, **{k: options[k] for k in options.keys() - {"fom_tol"}}
    )
    if options.get("fom_tol") and methods.get("fom"):
        methods["fom"] = Integration(options["fom_tol"])
    check_size(problem, methods, comm)
    with closing(lay_out(problem, comm)) as system, closing(Run(system, methods)) as run:
        run.advance()
        summary = summarise(run)
        for name, report in summary["models"].items():
            if name not in run.models:
                raise SolveError(f"{name}: {report['message']}")
            timed = run.models[name].phases.items()
            report["phases"] = {key: comm.allreduce(p.seconds) / comm.size for key, p in timed}
        return summary


def median_seconds(work: Callable[[], Any], repeats: int, comm: Comm) -> float:
    """Of the slowest rank, with all ranks at work together."""
    times = []
    for _ in range(repeats):
        comm.Barrier()
        start = time.perf_counter()
        work()
        times.append(comm.allreduce(time.perf_counter() - start, op=max))
    return float(np.median(times))
