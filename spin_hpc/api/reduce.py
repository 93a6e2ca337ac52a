"""A small state-space model of a linear problem, to take away."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from contextlib import closing
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from spin_hpc.api.statespace import StateSpace
from spin_hpc.description import Description
from spin_hpc.errors import InputError, finite_number, positive_number
from spin_hpc.runs.presets import TOL

FINEST = 1e-10  # a smaller tolerance is lost in the round-off of the small matrices


def reduce(
    problem: Description,
    tol: float = TOL,
    band: Sequence[float] | None = None,
    *,
    inputs: Sequence[str] | None = None,
    comm: Any = None,
) -> StateSpace:
    """A small dx/dt = A x + B w, y = C x + D w for any input. All ranks call it together.

    Args:
        problem: a `MatrixProblem` or a `Problem` that is linear, with outputs or probes. Its signal
            and its initial state are not used.
        tol: the error of the frequency response, relative to the largest gain within the band.
        band: (low, high) in rad/s. By default it reaches from 0 to π over the problem's dt.
        inputs: of a `Problem`, the parameters that are inputs; by default all that scale a source.
        comm: its ranks; by default all.

    Examples:
        >>> small = reduce(problem, tol=1e-3, band=(0, 100))
        >>> small.save("plate.mat")
        >>> scipy.signal.step(small.to_scipy())
    """
    from spin_hpc.rom.transfer.interpolate import reduce_linear
    from spin_hpc.runs.ports import ports_of
    from spin_hpc.runs.systems import system_for
    from spin_hpc.runtime.petsc import MPI  # these start PETSc

    if not isinstance(problem, Description):
        raise InputError(f"reduce takes a Problem or a MatrixProblem, not {type(problem).__name__}")
    if not FINEST <= positive_number("tol", tol) < 1:
        raise InputError(f"tol is a relative error from {FINEST:g} to below 1, not {tol!r}")
    ends = checked_band((0.0, math.pi / problem.dt) if band is None else band)
    comm, began = MPI.COMM_WORLD if comm is None else comm, perf_counter()
    names = [inputs] if isinstance(inputs, str) else inputs
    with closing(system_for(problem, {}, comm)) as system, np.errstate(all="ignore"):
        ports = ports_of(system, names)
        found = reduce_linear(system, ports.linear, ports.direct, ends, tol)
        facts = {
            "tol": tol,
            "seconds": comm.bcast(perf_counter() - began),
            "sources": system.settings().get("sources"),
        }
        full = partial(_full_response, problem, names, comm)
        return StateSpace(found, ports.inputs, system, full, facts)


def checked_band(band: Any) -> tuple[float, float]:
    if isinstance(band, str) or not isinstance(band, Collection) or len(band) != 2:
        raise InputError(f"band must be (low, high) in rad/s, not {band!r}")
    low, high = (finite_number("an end of the band", one) for one in band)
    if not 0 <= low < high:
        raise InputError(f"band must be (low, high) with 0 <= low < high, not {tuple(band)!r}")
    return low, high


def _full_response(
    problem: Description, inputs: Sequence[str] | None, comm: Any, frequencies: np.ndarray
) -> np.ndarray:
    from spin_hpc.rom.transfer.interpolate import full_response
    from spin_hpc.runs.ports import ports_of
    from spin_hpc.runs.systems import system_for

    with closing(system_for(problem, {}, comm)) as system:
        ports = ports_of(system, inputs)
        return full_response(system, ports.linear, frequencies) + ports.direct
