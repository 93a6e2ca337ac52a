"""The first basis: POD of a few full-order steps, or of the user's own snapshots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spin_hpc.fom.solver import Solver, failing_as
from spin_hpc.rom.basis import Basis
from spin_hpc.rom.dense import norm
from spin_hpc.rom.fixed.units import FittedScaling
from spin_hpc.rom.method import Method, capacity
from spin_hpc.runtime.memory import check_memory
from spin_hpc.runtime.parallel import field_norms
from spin_hpc.runtime.petsc import Vec
from spin_hpc.system import System


@dataclass
class Trained:
    """The orthonormal columns, a factor of their covariance, and the initial state in them."""

    basis: Basis
    factor: np.ndarray
    initial: np.ndarray
    lost: float  # the norm of the part of the initial state that the basis lacks


def train(
    system: System,
    method: Method,
    scaling: FittedScaling,
    solver: Solver,
    work: Sequence[Vec],
    count: int,
) -> Trained:
    """POD of the states 0 .. `count` - 1, or of the user's snapshots and state 0. Collective."""
    if method.snapshots is None:
        basis = Basis(system.comm, system.initial, max(count, capacity(system, method)))
    else:
        basis = _read_snapshots(system, method)
    try:
        if method.snapshots is None:
            converge = method.query == "step" or not method.corrects
            _solve_snapshots(system, solver, work, basis, count, converge)
        for snapshot in basis.columns[: basis.width]:
            scaling.observe(snapshot)
        scaling.renew(slack=1)
        for snapshot in basis.columns[: basis.width]:
            scaling.to_reduced(snapshot, snapshot)
        whole = field_norms(system.comm, basis.columns[0], 1)[0]
        values, coordinates = basis.pod(method.rank)
    except BaseException:
        basis.close()
        raise
    initial = coordinates[:, 0]
    missing = 1 - (norm(initial) / whole) ** 2 if whole else 0.0
    lost = float(whole * np.sqrt(missing)) if missing > 1e-13 else 0.0
    needed = capacity(system, method) if method.corrects else max(1, basis.width)
    return Trained(basis.narrowed(system.initial, needed), np.diag(values), initial, lost)


def _solve_snapshots(
    system: System, solver: Solver, work: Sequence[Vec], basis: Basis, count: int, converge: bool
) -> None:
    """Snapshots only span a basis, so they need be no more exact than the queries that follow."""
    previous, state, update = work
    columns, dt = basis.columns, system.clock.dt
    columns[0] = system.initial.array_r
    for step in range(1, count):
        previous.array[:] = columns[step - 1]
        state.array[:] = columns[max(0, step - 2)]
        state.axpby(2, -1, previous)
        with failing_as(f"training failed at step {step}"):
            if converge:
                solver.solve(previous, state, system.clock.time(step), dt)
            else:
                solver.iterate_once(previous, state, system.clock.time(step), dt, update)
        columns[step] = state.array_r
    basis.width = count


def _read_snapshots(system: System, method: Method) -> Basis:
    with system.snapshots(method.snapshots) as states:
        columns = max(states.count + 1, capacity(system, method))
        check_memory(8 * columns * system.initial.getLocalSize(), system.comm)
        basis = Basis(system.comm, system.initial, columns)
        basis.columns[0], basis.width = system.initial.array_r, states.count + 1
        try:
            for number in range(states.count):
                states.fill(number, basis.columns[number + 1])
        except BaseException:
            basis.close()
            raise
    return basis
