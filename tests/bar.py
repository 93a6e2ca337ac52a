"""A heated bar as a user's TS, in each form that PETSc takes, and its solution by SciPy."""

import contextlib
import ctypes

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse

from spin_hpc.runtime.petsc import PETSc, default_options, library

SPIN = {"ts_type": "python", "ts_python_type": "spin_hpc.ts.Spin"}
SIZE = 48
X = np.arange(1, SIZE + 1) / (SIZE + 1)
START = np.sin(np.pi * X)
CONDUCTION = (
    0.05 * (SIZE + 1) ** 2 * scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (SIZE, SIZE)).tocsr()
)


def tridiagonal(matrix, local=None):
    """It as a Mat, and this rank's rows."""
    mat = PETSc.Mat().createAIJ([(local, matrix.shape[0])] * 2, nnz=(3, 2))
    mine = slice(*mat.getOwnershipRange())
    rows = matrix[mine]
    mat.setValuesCSR(rows.indptr, rows.indices, rows.data)
    mat.assemble()
    return mat, mine


def gathered(vector):
    return np.concatenate(vector.comm.tompi4py().allgather(vector.array_r.copy()))


def adapter(ts):
    """Its TSAdapt, which petsc4py does not wrap."""
    library().TSGetAdapt(ctypes.c_void_p(ts.handle), ctypes.byref(found := ctypes.c_void_p()))
    return found


class Bar:
    """(1 + `heavy` u²) du/dt = 0.05 u'' - u³ + `load` sin²(4t) × a spot."""

    def __init__(self, form="implicit", heavy=0.0, local=None):
        self.load, self.heavy, self.form = 5.0, heavy, form
        self.conduction, self.mine = tridiagonal(CONDUCTION, local)
        self.u, self.work = self.conduction.createVecs()
        self.u.array[:] = START[self.mine]
        self.ts = ts = PETSc.TS().create()
        if form in ("implicit", "both", "sloppy", "differenced"):
            ts.setIFunction(self._implicit, self.u.duplicate())
            jacobian = None if form == "differenced" else self._implicit_jacobian
            ts.setIJacobian(jacobian, self.conduction.copy())
        if form in ("explicit", "both"):
            ts.setRHSFunction(self._explicit, self.u.duplicate())
            ts.setRHSJacobian(self._explicit_jacobian, self.conduction.copy())
        ts.setMaxTime(1.0)
        ts.setTimeStep(1e-3)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)

    def reaction(self, t, u, rows=slice(None)):
        return self.load * np.sin(4 * t) ** 2 * np.exp(-100 * (X[rows] - 0.3) ** 2) - u**3

    def truth(self, end=1.0, start=START, begin=0.0):
        def rate(t, u):
            return (CONDUCTION @ u + self.reaction(t, u)) / (1 + self.heavy * u**2)

        solved = scipy.integrate.solve_ivp(
            rate, (begin, end), start, "LSODA", rtol=1e-10, atol=1e-12
        )
        return solved.y[:, -1]

    def whole(self, vector=None):
        return gathered(self.u if vector is None else vector)

    def error(self, truth, vector=None):
        return np.linalg.norm(self.whole(vector) - truth) / np.linalg.norm(truth)

    def _implicit(self, ts, t, u, rate, out):
        self.conduction.mult(u, out)
        out.array[:] = (1 + self.heavy * u.array_r**2) * rate.array_r - out.array_r
        if self.form != "both":
            out.array[:] -= self.reaction(t, u.array_r, self.mine)

    def _explicit(self, ts, t, u, out):
        self.conduction.mult(u, out)
        out.scale(self.form != "both")
        out.array[:] += self.reaction(t, u.array_r, self.mine)

    def _implicit_jacobian(self, ts, t, u, rate, shift, operator, matrix):
        values = u.array_r
        diagonal = shift * (1 + self.heavy * values**2) + 2 * self.heavy * values * rate.array_r
        diagonal = diagonal + 3 * values**2 * (self.form != "both")
        self._fill(operator, matrix, -1, diagonal * (1.6 if self.form == "sloppy" else 1))

    def _explicit_jacobian(self, ts, t, u, operator, matrix):
        self._fill(operator, matrix, self.form != "both", -3 * u.array_r**2)

    def _fill(self, operator, matrix, factor, diagonal):
        self.conduction.copy(matrix, structure=matrix.Structure.SAME)
        matrix.scale(factor)
        self.work.array[:] = diagonal
        matrix.setDiagonal(self.work, addv=True)
        if operator != matrix:
            operator.assemble()


@contextlib.contextmanager
def spun(form="implicit", heavy=0.0, local=None, **options):
    bar = Bar(form, heavy, local)
    with default_options("", SPIN | {"ts_rtol": 1e-4} | options):
        try:
            bar.ts.setFromOptions()
            yield bar
        finally:
            bar.ts.destroy()


@contextlib.contextmanager
def raised(kind, match=None):
    """Newer releases of petsc4py make it the cause of an error of their own."""
    with pytest.raises(kind, match=match):
        try:
            yield
        except PETSc.Error as error:
            raise (error.__cause__ or error) from None
