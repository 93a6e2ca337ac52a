"""pyMOR's POD-Galerkin model of linear matrices, with its training, as a yardstick."""

from contextlib import closing
from importlib.util import find_spec
from time import perf_counter
from typing import Any

import numpy as np
import scipy.integrate

from spin_hpc.description import Description
from spin_hpc.errors import InputError
from spin_hpc.matrices.system import MatrixSystem
from spin_hpc.runs.presets import choose_methods
from spin_hpc.runs.recorded import Recording
from spin_hpc.runs.systems import lay_out
from spin_hpc.runtime.parallel import Comm

MODES = (10, 20, 40)
TRAINING_TOL = 1e-5


def pod_galerkin(problem: Description, comm: Comm) -> list[dict[str, Any]]:
    """On one rank. It trains on the full model's run of this very case, which is its best."""
    if not find_spec("pymor"):
        raise InputError("the study pod needs pyMOR: install the extra `bench`")
    from pymor.algorithms.pod import pod
    from pymor.algorithms.projection import project
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    with closing(lay_out(problem, comm)) as system:
        if not isinstance(system, MatrixSystem) or system.equation.functions:
            raise InputError("the study pod needs matrices without nonlinear terms")
        (exact, _), (snapshots, report) = (_run(system, name) for name in ("reference", "fom"))
        rows, signal = system.equation.rows, system.equation.inputs.at
    mass, linear = NumpyMatrixOperator(rows.mass), NumpyMatrixOperator(rows.linear)
    is_tall = mass.source.zeros(2).to_numpy().shape[1] == 2  # as it is from pyMOR 2025 on
    states = mass.source.from_numpy(snapshots.T if is_tall else snapshots)
    times, found = np.arange(len(exact)) * problem.dt, []
    for modes in MODES:
        start = perf_counter()
        basis = pod(states, product=mass, modes=modes, rtol=1e-9)[0]
        small, tall = project(linear, basis, basis).matrix, basis.to_numpy()
        tall = tall if is_tall else tall.T
        loads, first = (rows.loads.T @ tall).T, (rows.mass @ exact[0]) @ tall
        trained = perf_counter()
        path = _integrate(small, loads, signal, first, times)
        seconds = {"training_seconds": report["seconds"] + trained - start}
        seconds["seconds"] = perf_counter() - trained
        errors = np.linalg.norm(path @ tall.T - exact, axis=1) / np.linalg.norm(exact, axis=1)
        counts = {"modes": len(basis), "linear_solves": report["linear_solves"]}
        found.append({"mean_error": float(np.nanmean(errors))} | counts | seconds)
    return found


def _run(system: MatrixSystem, name: str) -> tuple[np.ndarray, dict[str, Any]]:
    settings = choose_methods(system.problem, [name], scheme="adaptive", tol=TRAINING_TOL)[name]
    recording = Recording(system, name, settings, None)
    states = recording.all_states()
    recording.discard()
    return states, recording.summary["models"][name]


def _integrate(small: Any, loads: Any, signal: Any, first: Any, times: np.ndarray) -> np.ndarray:
    return scipy.integrate.odeint(
        lambda a, t: small @ a + loads @ signal(t), first, times, Dfun=lambda a, t: small, rtol=1e-7
    )
