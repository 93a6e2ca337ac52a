"""The JSON summary of a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.description import FULL_MODELS
from spin_hpc.rom.method import Method
from spin_hpc.runs.driver import Run
from spin_hpc.runs.presets import Choice
from spin_hpc.runtime.machine import peak_memory
from spin_hpc.system import System


def summarise(run: Run) -> dict[str, Any]:
    """Of the run so far. Collective."""
    run.check()
    reports = {name: _report(run, name) for name in run.methods}
    return summary_of(run.system, run.methods, run.index, reports)


def summary_of(
    system: System, methods: Mapping[str, Choice], steps: int, reports: dict[str, Any]
) -> dict[str, Any]:
    """Collective."""
    comm, shape, clock = system.comm, system.layout.shape[::-1], system.clock
    times = {"times": [clock.t0 + time for time in clock.times]} if clock.times else {}
    return {
        "format_version": 1,
        "problem": system.name,
        "dim": len(shape),
        "nx": shape[0] if len(set(shape)) == 1 else list(shape),
        "unknowns": system.initial.getSize(),
        "steps": steps,
        "ranks": comm.size,
        "settings": describe(system, methods) | times,
        "peak_memory_mib": comm.allreduce(peak_memory()) / 2**20,
        "models": reports,
    }


def final_figures(system: System, state: np.ndarray) -> dict[str, Any]:
    """Collective."""
    fields = system.layout.named
    return {"final_rms": fields.norms(state) / fields.sizes**0.5, "final_max": fields.peaks(state)}


def _report(run: Run, name: str) -> dict[str, Any]:
    tally, comm = run.tallies[name], run.system.comm
    report: dict[str, Any] = {"status": "diverged" if tally.failure else "ok"}
    report |= {"final_rms": None, "final_max": None}
    if name in run.models:
        report |= final_figures(run.system, run.state(name))
    if run.system.outputs:
        last = run.series[name][-len(run.system.outputs.names) :]
        report["final_outputs"] = last.tolist() if name in run.models else None
    if run.truth not in ("", name):
        is_whole = tally.measured == run.index + 1 and not tally.failure
        means = tally.error_sums / max(tally.measured, 1)
        report["mean_error"] = means[0] if is_whole else None
        report["max_error"] = tally.max_error if is_whole else None
        report["field_errors"] = means[1:] if is_whole else None
    if name not in FULL_MODELS:
        model = run.models.get(name)
        report["estimated_error"] = model and model.estimate
    report |= {"fom_solves": tally.solves, "seconds": comm.allreduce(tally.seconds, op=max)}
    counts = "linear_solves", "reduced_steps", "full_steps", "largest_rank"
    report |= {key: getattr(tally, key) for key in counts}
    if tally.failure:
        report["message"] = tally.failure
    if name in run.diagnostics:
        report["diagnostics"] = run.diagnostics[name].tables()
    return comm.bcast(plain(report))


def describe(problem: Any, methods: Mapping[str, Choice]) -> dict[str, Any]:
    """The settings of a problem or a system, and of the most adaptive of its models."""
    settings = problem.settings() | {"models": list(methods), "scheme": "beuler"}
    for name, method in methods.items():
        if isinstance(method, Method):
            settings |= {key: value for key, value in method.settings().items() if key != "model"}
            if name == "baseline":
                settings["baseline_gamma_out"] = method.gamma_out
        elif method and name == ("fom" if "fom" in methods else "explicit"):
            settings |= {"scheme": "adaptive", "tol": method.tol}
    return settings


def plain(value: Any) -> Any:
    """Strict JSON values: lists for arrays, and null for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
