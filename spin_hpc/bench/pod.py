"""pyMOR's POD-Galerkin model of linear matrices, with its training, as a yardstick."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from importlib.util import find_spec
from time import perf_counter
from typing import Any

import numpy as np
import scipy.integrate

from spin_hpc.description import Description, with_values
from spin_hpc.errors import InputError
from spin_hpc.matrices.system import MatrixSystem
from spin_hpc.runs.presets import choose_methods
from spin_hpc.runs.recorded import Recording
from spin_hpc.runs.systems import lay_out
from spin_hpc.runtime.parallel import Comm

MODES = (10, 20, 40)
TRAINING_TOL = 1e-5
Values = Mapping[str, float]


def pod_galerkin(
    problem: Description, comm: Comm, trained: Sequence[Values] = ({},), tried: Values | None = None
) -> list[dict[str, Any]]:
    """On one rank. It trains on full runs of some cases, and then runs the one that is `tried`.

    By default both are the problem as it is, which is its best.
    """
    if not find_spec("pymor"):
        raise InputError("the study pod needs pyMOR: install the extra `bench`")
    from pymor.algorithms.pod import pod
    from pymor.algorithms.projection import project
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    with closing(lay_out(with_values(problem, tried or {}), comm)) as system:
        if not isinstance(system, MatrixSystem) or system.equation.functions:
            raise InputError("the study pod needs matrices without nonlinear terms")
        exact, rows, signal = (
            _run(system, "reference")[0],
            system.equation.rows,
            system.equation.inputs.at,
        )
    runs = []
    for values in trained:
        with closing(lay_out(with_values(problem, values), comm)) as other:
            runs.append(_run(other, "fom"))
    snapshots, work = np.vstack([states for states, _ in runs]), [report for _, report in runs]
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
        ready = perf_counter()
        path = _integrate(small, loads, signal, first, times)
        seconds = {"training_seconds": sum(one["seconds"] for one in work) + ready - start}
        seconds["seconds"] = perf_counter() - ready
        with np.errstate(invalid="ignore"):  # a state that starts from zero
            errors = np.linalg.norm(path @ tall.T - exact, axis=1) / np.linalg.norm(exact, axis=1)
        counts = {"modes": len(basis), "linear_solves": sum(one["linear_solves"] for one in work)}
        found.append({"mean_error": float(np.nanmean(errors))} | counts | seconds)
    return found


def _run(system: Any, name: str) -> tuple[np.ndarray, dict[str, Any]]:
    settings = choose_methods(system.problem, [name], scheme="adaptive", tol=TRAINING_TOL)[name]
    recording = Recording(system, name, settings, None)
    states = recording.all_states()
    recording.discard()
    return states, recording.summary["models"][name]


def _integrate(small: Any, loads: Any, signal: Any, first: Any, times: np.ndarray) -> np.ndarray:
    return scipy.integrate.odeint(
        lambda a, t: small @ a + loads @ signal(t), first, times, Dfun=lambda a, t: small, rtol=1e-7
    )
