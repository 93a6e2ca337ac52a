"""A hook clears a part of a population, which then invades it over many e-folds."""

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
from bar import SPIN

from spin_hpc.runtime.petsc import PETSc, default_options

SIZE, END, TOL = 300, 30.0, 1e-4
POINTS = np.arange(SIZE)
SPREAD = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (SIZE, SIZE)).tocsr()


def population():
    spread = PETSc.Mat().createAIJ([SIZE, SIZE], nnz=(3, 2))
    mine = slice(*spread.getOwnershipRange())
    rows = SPREAD[mine]
    spread.setValuesCSR(rows.indptr, rows.indices, rows.data)
    spread.assemble()
    state, work = spread.createVecs()
    state.array[:] = 1 + 0.2 * np.cos(POINTS[mine] / 30)

    def rate(ts, t, u, out):
        spread.mult(u, out)
        out.array[:] += u.array_r * (1 - u.array_r)

    def jacobian(ts, t, u, operator, matrix):
        spread.copy(matrix, structure=matrix.Structure.SAME)
        work.array[:] = 1 - 2 * u.array_r
        matrix.setDiagonal(work, addv=True)

    ts = PETSc.TS().create()
    ts.setRHSFunction(rate, state.duplicate())
    ts.setRHSJacobian(jacobian, spread.copy())
    ts.setMaxTime(END)
    ts.setTimeStep(1e-2)
    return ts, state, mine


def whole(vector):
    return np.concatenate(vector.comm.tompi4py().allgather(vector.array_r.copy()))


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("nudge", [0, 1e-12])
def test_a_cleared_part_holds_no_seeds(nudge):
    ts, state, mine = population()
    cleared = []

    def clear(ts):
        ts.getSolution().scale(1 + nudge)
        if ts.getTime() > 3 and not cleared:
            ts.getSolution().array[:] *= POINTS[mine] < 0.8 * SIZE
            cleared.extend([ts.getTime(), whole(ts.getSolution())])

    ts.setPostStep(clear)
    with default_options("", SPIN | {"ts_rtol": TOL}):
        ts.setFromOptions()
        ts.solve(state)
    steps = ts.getStepNumber()
    ts.destroy()
    truth = scipy.integrate.solve_ivp(
        lambda t, u: SPREAD @ u + u * (1 - u),
        (cleared[0], END),
        cleared[1],
        "DOP853",
        rtol=1e-10,
        atol=1e-40,
    ).y[:, -1]
    assert np.linalg.norm(whole(state) - truth) < 3 * TOL * np.linalg.norm(truth)
    assert steps < 600
