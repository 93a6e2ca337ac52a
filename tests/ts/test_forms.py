"""Every way to state an equation to a TS gives its solution."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
from bar import CONDUCTION, SIZE, SPIN, START, raised, spun
from support import distance

from spin_hpc.runtime.petsc import PETSc, default_options

FORMS = {
    "IFunction": {},
    "RHSFunction": {"form": "explicit"},
    "both": {"form": "both"},
    "a mass that depends on the state": {"heavy": 2.0},
    "an inexact Jacobian": {"form": "sloppy"},
    "colouring by the SNES": {"form": "differenced", "snes_fd_color": 1},
    "colouring by the TS": {"ts_fd_color": 1},
    "matrix-free": {"snes_mf": 1},
    "a matrix-free operator": {"snes_mf_operator": 1},
    "a loose KSP": {"ksp_rtol": 0.3, "pc_type": "jacobi"},
    "algebraic multigrid": {"pc_type": "gamg"},
}


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("name", FORMS)
def test_a_form_meets_the_tolerance(name):
    with spun(**FORMS[name]) as bar:
        bar.ts.solve(bar.u)
        assert bar.error(bar.truth()) < 1e-4


@pytest.mark.parallel(2, slow=[3])
def test_a_rank_may_have_no_unknowns(comm):
    with spun(local=SIZE * (comm.rank == 1)) as bar:
        bar.ts.solve(bar.u)
        assert bar.error(bar.truth()) < 1e-4


def test_the_users_own_preconditioner_does_the_solves():
    class Counting:
        uses = 0

        def apply(self, pc, rhs, out):
            self.uses += 1
            rhs.copy(out)

    with spun() as bar:
        pc = bar.ts.getSNES().getKSP().getPC()
        pc.setType("python")
        pc.setPythonContext(counting := Counting())
        bar.ts.solve(bar.u)
        assert counting.uses > 10 and bar.error(bar.truth()) < 1e-4


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_the_error_is_relative_at_any_size(size):
    with spun("explicit") as bar:

        def scaled(ts, t, u, out):
            bar._explicit(ts, t, u / size, out)
            out.scale(size)

        bar.ts.setRHSFunction(scaled, bar.u.duplicate())
        bar.ts.setRHSJacobian(
            lambda ts, t, u, *both: bar._explicit_jacobian(ts, t, u / size, *both)
        )
        bar.u.scale(size)
        bar.ts.solve(bar.u)
        assert bar.error(size * bar.truth()) < 1e-4


def test_a_start_from_zero():
    with spun() as bar:
        bar.u.zeroEntries()
        bar.ts.solve(bar.u)
        assert bar.error(bar.truth(start=0 * START)) < 1e-4


def small(residual, start, end, first=0.1):
    """A dense system on one rank, whose Jacobian PETSc finds by differences."""
    ts, u = PETSc.TS().create(), PETSc.Vec().createWithArray(np.array(start, dtype=float))

    def function(ts, t, u, rate, out):
        out.array[:] = residual(t, u.array_r, rate.array_r)

    ts.setIFunction(function, u.duplicate())
    ts.setTimeStep(first)
    with default_options("", SPIN | {"snes_fd": 1, "ts_max_time": end, "ts_rtol": 1e-5}):
        try:
            ts.setFromOptions()
            ts.solve(u)
        finally:
            ts.destroy()
    return u.array_r


def test_one_unknown():
    assert small(lambda t, u, rate: rate + u**2, [1], 3) == pytest.approx(0.25, rel=1e-5)


@pytest.mark.filterwarnings("ignore:SPIN's estimated error")  # it is high during the jump
def test_a_stiff_oscillator():
    def rates(t, u):
        return np.array([u[1], 20 * (1 - u[0] ** 2) * u[1] - u[0]])

    truth = scipy.integrate.solve_ivp(rates, (0, 25), [2, 0], "Radau", rtol=1e-10, atol=1e-12)
    assert distance(small(lambda t, u, rate: rate - rates(t, u), [2, 0], 25), truth.y[:, -1]) < 3e-5


def test_a_constraint_that_the_start_does_not_meet():
    def residual(t, u, rate):
        return [rate[0] + u[1], u[1] + u[1] ** 3 - u[0] - u[0] ** 3]

    assert small(residual, [1, 0.5], 1) == pytest.approx([np.exp(-1)] * 2, rel=1e-5)


def test_a_constrained_reaction_over_nine_decades():
    def rates(t, u):
        slow, fast = 0.04 * u[0] - 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
        return np.array([-slow, slow - fast, fast])

    def residual(t, u, rate):
        return [*(rate - rates(t, u))[:2], u.sum() - 1]

    truth = scipy.integrate.solve_ivp(rates, (0, 1e3), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-14)
    assert distance(small(residual, [1, 0, 0], 1e3, 1e-6), truth.y[:, -1]) < 1e-5


def test_a_constant_matrix_that_petsc_shifts_in_place():
    with spun("explicit", ts_spin_max_rank=6) as bar:
        bar.ts.setProblemType(PETSc.TS.ProblemType.LINEAR)
        bar.ts.setRHSFunction(PETSc.TS.computeRHSFunctionLinear, bar.u.duplicate())
        bar.ts.setRHSJacobian(PETSc.TS.computeRHSJacobianConstant, bar.conduction)
        bar.u.array[:] = START > 0.5
        bar.ts.solve(bar.u)
        assert bar.error(scipy.linalg.expm(CONDUCTION.toarray()) @ (START > 0.5)) < 1e-4


def test_a_higher_index_is_refused_though_it_is_not_declared():
    with raised(ValueError, match="higher index"):
        small(lambda t, u, rate: [rate[0] - u[1], u[0] - np.sin(t)], [0, 1], 1)


@pytest.mark.parametrize("parts", ["I", "RHS", "I and RHS"])
def test_geometric_multigrid_gets_each_grids_whole_jacobian(parts):
    def conduction(n):
        return 0.05 * (n + 1) ** 2 * scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n))

    def fill(matrix, values):
        rows = scipy.sparse.csr_matrix(values)
        matrix.zeroEntries()
        matrix.setValuesCSR(rows.indptr, rows.indices, rows.data)
        matrix.assemble()

    ts, grid = PETSc.TS().create(), PETSc.DMDA().create([129], stencil_width=1)
    ts.setDM(grid)
    u, x = grid.createGlobalVec(), np.arange(1, 130) / 130
    u.array[:] = start = np.minimum(x, 1 - x)
    share = {"I": 0.0, "RHS": 1.0, "I and RHS": 0.95}[parts]  # of the conduction, on the right
    if share < 1:
        ts.setIFunction(
            lambda ts, t, u, rate, out: out.setArray(
                rate.array_r - (1 - share) * conduction(u.size) @ u.array_r
            )
        )
        ts.setIJacobian(
            lambda ts, t, u, rate, shift, A, B: fill(
                B, shift * scipy.sparse.eye(u.size) - (1 - share) * conduction(u.size)
            )
        )
    if share:
        ts.setRHSFunction(
            lambda ts, t, u, out: out.setArray(share * conduction(u.size) @ u.array_r)
        )
        ts.setRHSJacobian(lambda ts, t, u, A, B: fill(B, share * conduction(u.size)))
    ts.setMaxTime(1.0)
    ts.setTimeStep(1e-3)
    solver = {"pc_type": "mg", "pc_mg_levels": 4, "ksp_rtol": 1e-6, "mg_levels_pc_type": "jacobi"}
    with default_options("", SPIN | solver | {"ts_rtol": 1e-4}):
        ts.setFromOptions()
        ts.solve(u)
    assert distance(u.array_r, scipy.linalg.expm(conduction(129).toarray()) @ start) < 1e-4
    assert ts.getKSPIterations() < 8 * ts.getSNESIterations()
    ts.destroy()
