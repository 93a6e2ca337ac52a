"""Error against seconds: SPIN, the baseline, the paper's preset, and the FOM with larger steps."""

import dataclasses
import time
from contextlib import closing
from typing import Any

import numpy as np

from spin_hpc.description import Description
from spin_hpc.errors import SolveError
from spin_hpc.fom.model import FullModel
from spin_hpc.runs.presets import choose_method
from spin_hpc.runs.recorded import Comparison, Recording
from spin_hpc.runs.systems import lay_out
from spin_hpc.runtime.parallel import Comm
from spin_hpc.system import System

TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
STRIDES = (2, 5, 10, 25, 50)
SCHEMES = {"backward_euler": 1.0, "crank_nicolson": 0.5}


def work_precision(problem: Description, comm: Comm) -> dict[str, Any]:
    """Each series is a list of points with their setting, error, seconds and solves."""
    series: dict[str, list] = {}
    problem = dataclasses.replace(problem, scheme="beuler")
    plans: list[tuple] = [
        (model, model, "tol", tol, {}) for model in ("spin", "baseline") for tol in TOLERANCES
    ]
    plans += [("paper", "spin", "interval", z, {"preset": "paper"}) for z in STRIDES]
    with closing(lay_out(problem, comm)) as system, closing(Comparison(system)) as study:
        for title, model, option, value, others in plans:
            method = choose_method(problem, model, **{option: value}, **others)
            report = study.summary({"fom": None, model: method})["models"][model]
            point = {key: report[key] for key in ("mean_error", "seconds", "fom_solves")}
            series.setdefault(title, []).append({option: value} | point)
        exact, strides = (
            study.recording(),
            [stride for stride in STRIDES if stride <= problem.steps],
        )
        for title, theta in SCHEMES.items():
            series[title] = [_larger_steps(system, exact, stride, theta) for stride in strides]
        return {"fom_seconds": exact.summary["models"]["fom"]["seconds"], "series": series}


def _larger_steps(system: System, exact: Recording, stride: int, theta: float) -> dict[str, Any]:
    """The error is the mean over the states that this run has."""
    errors, start = [0.0], time.perf_counter()
    with closing(FullModel(system, stride, theta)) as model, closing(exact):
        seconds = time.perf_counter() - start
        try:
            for _ in range(system.clock.steps // stride):
                model.step()
                for _ in range(stride):
                    exact.step()
                state = exact.state()
                parts = (model.state(state) - state, state)
                wrong, whole = system.comm.allreduce(np.array([part @ part for part in parts]))
                errors.append(np.sqrt(wrong / (whole or 1.0)))
        except SolveError:
            errors.clear()
        seconds = system.comm.allreduce(seconds + model.phases["fom_steps"].seconds, op=max)
        error = float(np.mean(errors)) if errors else None
        return {
            "stride": stride,
            "mean_error": error,
            "seconds": seconds,
            "fom_solves": model.solves,
        }
