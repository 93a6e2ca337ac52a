"""A hook clears a part of a population, which then invades it over many e-folds."""

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
from bar import SPIN, gathered, tridiagonal

from spin_hpc.runtime.petsc import PETSc, default_options

SIZE, END, TOL = 300, 30.0, 1e-4
POINTS = np.arange(SIZE)
SPREAD = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (SIZE, SIZE)).tocsr()


def population():
    spread, mine = tridiagonal(SPREAD)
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


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("nudge", [0, 1e-12])
def test_a_cleared_part_holds_no_seeds(nudge):
    ts, state, mine = population()
    cleared = []

    def clear(ts):
        ts.getSolution().scale(1 + nudge)
        if ts.getTime() > 3 and not cleared:
            ts.getSolution().array[:] *= POINTS[mine] < 0.8 * SIZE
            cleared.extend([ts.getTime(), gathered(ts.getSolution())])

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
    assert np.linalg.norm(gathered(state) - truth) < 3 * TOL * np.linalg.norm(truth)
    assert steps < 600
