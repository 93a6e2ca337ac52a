"""A singular mass matrix. Its zero rows are constraints, which must have index 1. Collective."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.matrices.assembly import RELAXED, shares_of
from spin_hpc.matrices.equation import Equation
from spin_hpc.matrices.operator import Assembled, Halo
from spin_hpc.matrices.solvers import direct_options
from spin_hpc.runtime.layout import uniform_hash
from spin_hpc.runtime.parallel import field_norms, together
from spin_hpc.runtime.petsc import PETSc, Vec, default_options

PREFIX = "spin_constraints_"
WORST_CONDITION = 1e11
MOST_ITERATIONS = 50


def check_mass(equation: Equation, halo: Halo) -> None:
    """Without its zero rows and their columns, the mass matrix must be regular."""
    rows, is_kept = equation.rows, np.diff(equation.rows.mass.indptr) > 0
    sums = abs(rows.mass) @ np.ones(len(equation.reads))
    diagonal = abs(rows.mass.diagonal())
    if halo.comm.allreduce(bool((sums < 1.99 * diagonal)[is_kept].all()), op=min):
        return  # it is diagonally dominant
    noise = uniform_hash(equation.reads[: halo.size]) - 0.5
    if _solve(equation, halo, equation.aligned(rows.mass), is_kept, noise * rows.shares) is None:
        raise InputError(
            "the mass matrix is singular, and not only through rows of zeros: write each "
            "constraint as a zero row of mass, with index 1"
        )


def settle(equation: Equation, halo: Halo, state: Vec, end: float) -> None:
    """Make `state` meet the constraints at t = 0, and give their rows a share of the mass.

    The share is such that a constraint's defect bounds its unknowns' error, as another row's does.
    """
    rows, comm = equation.rows, halo.comm
    is_algebraic = rows.shares == 0
    if not comm.allreduce(bool(is_algebraic.any()), op=max):
        return
    linear, slopes = equation.aligned(rows.linear), np.zeros(rows.pattern.nnz)
    for iteration in range(MOST_ITERATIONS):
        values = halo.values(state)
        with together(comm), np.errstate(all="ignore"):
            rates = equation.rates(values, 0.0, slopes)
        if iteration == 0:
            own = shares_of(equation.matrix(linear + slopes), equation.own)
            noise = own * (0.5 + uniform_hash(equation.reads[: halo.size]))
            response = _solve(equation, halo, linear + slopes, is_algebraic, noise)
            if response is None:
                raise InputError(
                    "the mass matrix is singular, and the equations of its zero rows do not "
                    "determine their own unknowns: only systems of index 1 are supported"
                )
            gain = comm.allreduce(abs(response).max(), op=max)
            rows.shares[is_algebraic] = -own[is_algebraic] * end / (RELAXED * gain)
        update = _solve(equation, halo, linear + slopes, is_algebraic, rates)
        if update is None:
            break
        state.array[:] -= update
        if field_norms(comm, update, 1)[0] <= 1e-9 * state.norm() or not equation.functions:
            return
    raise InputError(
        "the initial state does not meet the constraints of the singular mass matrix, and "
        "Newton's method finds none that does: give a nearer one"
    )


def tighten(equation: Equation, stiffness: float, end: float) -> None:
    """A prescribed value must weigh as much as the stiffest row, in the reduced models.

    Else they bend it to relieve its neighbours, through the mass, and are unstable.
    """
    held = equation.held[equation.held < len(equation.own)]
    equation.rows.shares[held] /= max(stiffness * end / RELAXED, 1)


def _solve(
    equation: Equation, halo: Halo, entries: np.ndarray, is_kept: np.ndarray, rhs: np.ndarray
) -> np.ndarray | None:
    """With the kept rows and columns of a matrix. None if that block is singular."""
    pattern, comm = equation.rows.pattern, halo.comm
    with ExitStack() as stack:

        def owned(thing: Any) -> Any:
            stack.callback(thing.destroy)
            return thing

        assembled = Assembled(pattern, halo)
        matrix = owned(assembled.matrix)
        solution, right = map(owned, matrix.createVecs())
        right.array[:] = is_kept
        row = np.repeat(equation.own, np.diff(pattern.indptr))
        entries = entries * (is_kept[row] * halo.values(right)[pattern.indices])
        scale = shares_of(equation.matrix(entries), equation.own)
        if not comm.allreduce(bool(np.isfinite(scale).all() and scale[is_kept].all()), op=min):
            return None
        scale[~is_kept] = 1
        assembled.fill(entries / scale[row] + (~is_kept[row] & (row == pattern.indices)))
        right.array[:] = is_kept * rhs / scale
        krylov = {"ksp_type": "bcgs", "pc_type": "none", "ksp_max_it": 100, "ksp_rtol": 1e-11}
        for options in (krylov, direct_options(comm.size > 1)):
            ksp = owned(PETSc.KSP().create(halo.petsc_comm))
            ksp.setOptionsPrefix(PREFIX)
            ksp.setOperators(matrix)
            with default_options(PREFIX, options):
                ksp.setFromOptions()
                ksp.solve(right, solution)
            if ksp.getConvergedReason() > 0 and solution.norm() <= WORST_CONDITION * right.norm():
                return solution.array_r.copy()
    return None
