"""The first basis: POD of a few full-order steps, or of the user's own snapshots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spin_hpc.case import Case
from spin_hpc.errors import SolveError
from spin_hpc.fom.solver import Solver
from spin_hpc.limits import check_indices, check_memory
from spin_hpc.method import Method
from spin_hpc.parallel import field_norms
from spin_hpc.petsc import Vec
from spin_hpc.rom.ansatz import Ansatz
from spin_hpc.rom.basis import Basis
from spin_hpc.rom.lspg import norm


@dataclass
class Trained:
    """The orthonormal columns, a factor of their covariance, and the initial state in them."""

    basis: Basis
    factor: np.ndarray
    initial: np.ndarray
    lost: float  # the norm of the part of the initial state that the basis lacks


def capacity(case: Case, method: Method) -> int:
    """The modes, and one column for a query."""
    return min(method.rank, case.mesh.points * case.mesh.fields) + 1


def train(
    case: Case, method: Method, ansatz: Ansatz, solver: Solver, work: Sequence[Vec], count: int
) -> Trained:
    """POD of the states 0 .. `count` - 1, or of the user's snapshots and state 0. Collective."""
    if method.snapshots is None:
        basis = Basis(case.comm, case.initial, max(count, capacity(case, method)))
    else:
        basis = _read_snapshots(case, method)
    try:
        if method.snapshots is None:
            converge = method.query == "step" or not method.corrects
            _solve_snapshots(case, solver, work, basis, count, converge)
        for snapshot in basis.columns[: basis.width]:
            ansatz.observe(snapshot)
        ansatz.renew(slack=1)
        for snapshot in basis.columns[: basis.width]:
            ansatz.to_reduced(snapshot, snapshot)
        whole = field_norms(case.comm, basis.columns[0], 1)[0]
        values, coordinates = basis.pod(method.rank)
    except BaseException:
        basis.close()
        raise
    initial = coordinates[:, 0]
    missing = 1 - (norm(initial) / whole) ** 2 if whole else 0.0
    lost = float(whole * np.sqrt(missing)) if missing > 1e-13 else 0.0
    needed = capacity(case, method) if method.corrects else max(1, basis.width)
    return Trained(basis.narrowed(case.initial, needed), np.diag(values), initial, lost)


def _solve_snapshots(
    case: Case, solver: Solver, work: Sequence[Vec], basis: Basis, count: int, converge: bool
) -> None:
    """Snapshots only span a basis, so they need be no more exact than the queries that follow."""
    previous, state, update = work
    columns, dt = basis.columns, case.problem.dt
    columns[0] = case.initial.array_r
    for step in range(1, count):
        previous.array[:] = columns[step - 1]
        state.array[:] = columns[max(0, step - 2)]
        state.axpby(2, -1, previous)
        try:
            if converge:
                solver.solve(previous, state, case.problem.time(step), dt)
            else:
                solver.iterate_once(previous, state, case.problem.time(step), dt, update)
        except SolveError as error:
            raise SolveError(f"training failed at step {step}: {error}") from error
        columns[step] = state.array_r
    basis.width = count


def _read_snapshots(case: Case, method: Method) -> Basis:
    with case.open_states(method.snapshots, many=True) as states:
        columns = max(states.count + 1, capacity(case, method))
        check_indices(case.mesh, case.comm.size, columns)
        check_memory(8 * columns * case.initial.getLocalSize(), case.comm)
        basis = Basis(case.comm, case.initial, columns)
        basis.columns[0], basis.width = case.initial.array_r, states.count + 1
        try:
            for number in range(states.count):
                case.grid.scatter(states.reader(number), basis.columns[number + 1])
        except BaseException:
            basis.close()
            raise
    return basis
