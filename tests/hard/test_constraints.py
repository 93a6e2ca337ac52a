"""A singular mass in each of the ways that people write it, against the condensed equation."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import skfem
from models import by_scipy, gap, reports, rod, solved
from skfem.models import laplace, mass
from skfem.models.general import divergence
from skfem.models.poisson import vector_laplace

from spin_hpc import InputError, MatrixProblem, Term

pytestmark = [
    pytest.mark.usefixtures("either_way"),
    pytest.mark.filterwarnings("error::spin_hpc.errors.SpinWarning"),
]
slow = pytest.mark.slow
X, M, K = rod(60)


def modal(stiffness, masses, force, start, time):
    """M u′ + K u = force, which is steady."""
    rates, modes = la.eigh(stiffness, masses)
    gains = np.where(abs(rates) > 1e-9, -np.expm1(-rates * time) / np.where(rates, rates, 1), time)
    return modes @ (np.exp(-rates * time) * (modes.T @ masses @ start) + gains * (modes.T @ force))


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("way", ["zero row", "penalty", "multiplier"])
def test_a_wall_that_is_heated_suddenly_and_later_cooled(way):
    edge, lumped = 1.0 * (X == 0), sp.diags(M @ np.ones(61))
    free = sp.diags(1 - edge)
    parts = {
        "zero row": (free @ lumped, -free @ K - sp.diags(edge), edge),
        "penalty": (lumped, -K - sp.diags(1e30 * edge), 1e30 * edge),
        "multiplier": (
            sp.block_diag([lumped, [[0]]]),
            sp.bmat([[-K, edge[:, None]], [-edge[None], None]]),
            np.eye(62)[-1],
        ),
    }
    arguments = dict(zip(("mass", "linear", "loads"), parts[way]))
    problem = MatrixProblem(**arguments, signal=lambda t: 1.0 * (t < 0.3), initial=0.0, t_end=0.5)
    solution, inner = solved(problem), (K.toarray()[1:, 1:], lumped.toarray()[1:, 1:])
    hot = modal(*inner, -K.toarray()[1:, 0], np.zeros(60), 0.3)
    assert solution.state(0)["u"][:2] == pytest.approx([1, 0], abs=1e-6)
    for time in (0.301, 0.5):
        wanted = np.append(0, modal(*inner, np.zeros(60), hot, time - 0.3))
        assert gap(solution.state(time)["u"][:61], wanted) < 2e-4
    assert solution.linear_solves < 150


@pytest.mark.parallel(1, slow=[2])
def test_quadratic_elements_whose_lumped_mass_is_round_off():
    basis = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP2())
    weights, stiff = mass.assemble(basis) @ np.ones(basis.N), laplace.assemble(basis).toarray()
    start, has = np.cos(np.pi * basis.doflocs[0]), weights > 1e-12
    found = solved(MatrixProblem(mass=weights, linear=-stiff, initial=start, t_end=0.1))
    others = -la.solve(stiff[~has][:, ~has], stiff[~has][:, has])
    condensed = stiff[has][:, has] + stiff[has][:, ~has] @ others
    wanted = modal(condensed, np.diag(weights[has]), 0 * start[has], start[has], 0.1)
    assert gap(found.state()["u"][has], wanted) < 1e-4 and not found.full_steps
    assert gap(found.state()["u"][~has], others @ wanted) < 1e-4


@pytest.mark.parallel(1, slow=[2])
def test_a_floating_capacitor_makes_a_mass_singular_without_a_zero_row():
    c, r1, r2 = 1e-9, 1e3, 3e3
    problem = MatrixProblem(
        mass=c * np.array([[1, -1], [-1, 1]]),
        linear=-np.diag([1 / r1, 1 / r2]),
        loads=[1 / r1, 0],
        signal=lambda t: 5.0 * (t > 1e-6),
        outputs={"out": [0, 1]},
        initial=0.0,
        t_end=2.0001e-5,
    )
    found = solved(problem)
    wanted = 3.75 * np.exp(-(found.times - 1e-6) / 4e-6) * (found.times > 1e-6)
    assert found.outputs["out"] == pytest.approx(wanted, abs=3e-4)


@slow
@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("penalty", [0, 1e-6])
def test_stokes_flow_under_a_sudden_force(penalty):
    flow = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementVector(skfem.ElementTriP2()))
    pressure = flow.with_element(skfem.ElementTriP1())
    inertia = skfem.BilinearForm(lambda u, v, w: u[0] * v[0] + u[1] * v[1]).assemble(flow)
    viscous, b = 0.05 * vector_laplace.assemble(flow), divergence.assemble(flow, pressure)
    force = skfem.LinearForm(lambda v, w: w.x[0] ** 2 * v[1]).assemble(flow)
    walls, small = flow.get_dofs().all(), penalty * mass.assemble(pressure)
    problem = MatrixProblem(
        mass=sp.block_diag([inertia, 0 * small]),
        linear=sp.bmat([[-viscous, b.T], [-b, -small]]),
        loads=np.r_[force, np.zeros(pressure.N)],
        prescribed=(np.append(walls, [flow.N] * (not penalty)).astype(int), 0.0),
        fields={"v": range(flow.N), "p": flow.N + np.arange(pressure.N)},
        initial=0.0,
        t_end=1,
    )
    found, inner = solved(problem), flow.complement_dofs(walls)
    free = np.eye(flow.N)[:, inner] @ la.null_space(b.toarray()[:, inner])
    small = [free.T @ one @ free for one in (viscous, inertia)]
    a = modal(*small, free.T @ force, np.zeros(free.shape[1]), 1.0)
    rate = free @ la.solve(small[1], free.T @ force - small[0] @ a)
    p = la.lstsq(b.T.toarray()[inner], (inertia @ rate + viscous @ free @ a - force)[inner])[0]
    assert gap(found.state()["v"], free @ a) < 1e-4 and found.linear_solves < 60
    assert gap(found.state()["p"] - found.state()["p"][0], p - p[0]) < 1e-3


@slow
@pytest.mark.parallel(1, 2)
def test_a_mixed_form_with_a_nonlinear_constraint():
    w, n = M @ np.ones(61), 61
    lumped, zero, start = sp.diags(w), 0 * M, 0.1 * np.cos(2 * np.pi * X) + 0.05 * np.cos(np.pi * X)
    problem = MatrixProblem(
        mass=sp.block_diag([lumped, zero]),
        linear=sp.bmat([[None, -K], [0.005 * K, -lumped]]),
        terms=[Term(sp.eye(n, 2 * n), lambda c, t: c**3 - c, sp.vstack([zero, lumped]))],
        initial=np.r_[start, 0 * start],
        t_end=0.2,
    )
    wanted = by_scipy(lambda t, c: -K @ (c**3 - c + 0.005 * K @ c / w) / w, start, [0.2])[0]
    assert gap(solved(problem).state()["u"][:n], wanted) < 3e-4


@slow
@pytest.mark.parallel(1, 2)
def test_robertson_s_reactions_with_their_total_as_a_constraint():
    def rates(y, t):
        return np.array([-0.04 * y[0] + 1e4 * y[1] * y[2], -3e7 * y[1] ** 2])

    picks = tuple(np.eye(3)[:, None])
    problem = MatrixProblem(
        mass=[1, 1, 0],
        linear=np.outer([0, 0, 1], [-1, -1, -1]),
        loads=[0, 0, 1],
        terms=[
            Term(picks, lambda y, t: 1e4 * y[1] * y[2] - 0.04 * y[0], [[1], [-1], [0]]),
            Term(picks[1], lambda y, t: 3e7 * y**2, [[0], [-1], [0]]),
        ],
        outputs=np.eye(3),
        initial=[1, 0, 0.5],
        t_end=4e6,
        symmetric=False,
    )
    times = 0.4 * 10.0 ** np.arange(-4, 8)
    found = np.transpose([*solved(problem, times=times).outputs.values()])
    turn = np.array([[1, 0], [-1, 1], [0, -1]])
    wanted = by_scipy(lambda t, y: turn @ rates(y, t), [1, 0, 0], times, atol=1e-16)
    assert (abs(found - wanted) < 3e-4 * wanted.max(axis=0)).all()


@slow
@pytest.mark.parallel(1, 2)
def test_the_full_models_take_a_load_that_jumps_on_a_consolidating_soil():
    n = 30
    solid = skfem.Basis(
        skfem.MeshLine(np.linspace(0, 10, n + 1)), skfem.ElementLineP2(), intorder=4
    )
    fluid = solid.with_element(skfem.ElementLineP1())
    stiff = 1e7 * laplace.assemble(solid)
    q = skfem.BilinearForm(lambda u, v, w: u.grad[0] * v).assemble(solid, fluid)
    problem = MatrixProblem(
        mass=sp.bmat([[0 * stiff, None], [q, 1e-10 * mass.assemble(fluid)]]),
        linear=sp.bmat([[-stiff, q.T], [None, -1e-12 * laplace.assemble(fluid)]]),
        loads=-1e5 * np.eye(solid.N + fluid.N)[n],
        signal=lambda t: 1.0 * (t > 1.01e6),
        prescribed=([0, solid.N + n], 0.0),
        outputs={"p": np.eye(solid.N + fluid.N)[solid.N]},
        initial=0.0,
        t_end=6.01e6,
    )
    k = np.pi * (np.arange(50) + 0.5)
    wanted = 1e5 / 1.001 * (2 * np.sin(k) / k * np.exp(-(k**2) * 0.5 / 1.001)).sum()
    for report in reports(problem, "reference", "fom", "spin", tol=1e-5).values():
        assert report["final_outputs"][0] == pytest.approx(wanted, rel=5e-4)


@pytest.mark.parallel(1, slow=[2])
def test_a_higher_index_and_a_free_constant_are_refused_by_name():
    pushed = MatrixProblem(
        mass=[1, 1, 0],
        linear=[[0, 1, 0], [0, 0, 1], [-1, 0, 0]],
        loads=[0, 0, 1],
        signal=np.sin,
        initial=0.0,
        t_end=1,
        symmetric=False,
    )
    with pytest.raises(InputError, match=r"index 3 or more, as u\[2\] shows"):
        solved(pushed)
    with pytest.raises(InputError, match="free constant, prescribe it"):
        solved(MatrixProblem(mass=0.0, linear=-K, initial=0.0, t_end=1))


@slow
@pytest.mark.parallel(1, 2)
def test_water_that_is_pushed_into_a_channel_ends_as_poiseuille_s_flow():
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 4e-3, 9), np.linspace(0, 1e-3, 5))
    flow = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    pressure = flow.with_element(skfem.ElementTriP1())
    inertia = skfem.BilinearForm(lambda u, v, w: 1e3 * (u[0] * v[0] + u[1] * v[1])).assemble(flow)
    b, inlet = divergence.assemble(flow, pressure), flow.get_dofs(lambda x: x[0] == 0).all("u^1")
    y = 1e3 * flow.doflocs[1][inlet]
    problem = MatrixProblem(
        mass=sp.block_diag([inertia, 0 * sp.eye(pressure.N)]),
        linear=sp.bmat([[-1e-3 * vector_laplace.assemble(flow), b.T], [b, None]]),
        prescribed=[
            (flow.get_dofs(lambda x: x[0] * x[1] * (1e-3 - x[1]) < 1e-20).all(), 0.0),
            (inlet, lambda t: 4e-2 * y * (1 - y) * np.minimum(t / 0.1, 1)),
        ],
        initial=0.0,
        t_end=2,
    )
    assert gap(solved(problem).state()["u"][flow.N :], 80 * (4e-3 - pressure.doflocs[0])) < 1e-4
    assert reports(problem, "fom")["fom"]["final_max"] == pytest.approx([0.32], rel=1e-4)
