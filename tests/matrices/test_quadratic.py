"""What makes a term quadratic, and its exact projection where there is no flow."""

from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from models import by_scipy, gap, reports, rod, solved
from skfem.models import laplace, mass

from spin_hpc import InputError, MatrixProblem, Term, quadrature
from spin_hpc.rom.quadratic.profiles import Profiles
from spin_hpc.runs.systems import lay_out
from spin_hpc.runtime.compiled import product

FUNCTIONS = {
    "product": (lambda g, t, k: k * g * (1 - g) / 2, True),
    "powers": (lambda g, t, w: np.square(g) - np.exp(w) * g**2 + np.where(w > 0, g, 1), True),
    "cube": (lambda g, t: g * g * g, False),
    "ratio": (lambda g, t: g / (1 + g), False),
    "switch": (lambda g, t: np.where(g > 0, g, 0), False),
    "power of a parameter": (lambda g, t, k: g**k, False),
    "time": (lambda g, t: np.sin(t) * g, False),
    "branch in time": (lambda g, t: g * g if t < 0.5 else g, False),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_graph_tells_the_degree(name, comm):
    function, wanted = FUNCTIONS[name]
    data = {"w": np.linspace(-1, 1, 5)} if name == "powers" else None
    term = Term(sp.eye(5), function, sp.eye(5), data=data)
    problem = MatrixProblem(
        linear=-sp.eye(5), terms=[term], parameters={"k": 2}, initial=1.0, t_end=1
    )
    with closing(lay_out(problem, comm)) as system:
        assert system.is_quadratic == wanted


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_fields_in_any_units_that_a_potential_ties_together(unit):
    """A charge drifts in its own potential, which has no mass: index 1."""
    x, m, k = rod(40)
    inner = sp.eye(41, format="csr")[1:-1]
    m, k, x, n = inner @ m @ inner.T, inner @ k @ inner.T, x[1:-1], 39
    first, second = sp.eye(n, 2 * n), sp.eye(n, 2 * n, n)
    problem = MatrixProblem(
        mass=sp.block_diag([m, 0 * m]),
        linear=sp.bmat([[-0.05 * k, None], [unit * m, -k]]),
        terms=[Term((first, second), lambda g, t: -30 / unit * g[0] * g[1], first.T @ m)],
        loads=np.append(m @ np.exp(-50 * (x - 0.3) ** 2), 0 * x),
        signal=lambda t: 1 + np.sin(5 * t),
        fields={"charge": np.arange(n), "potential": n + np.arange(n)},
        initial=0.0,
        t_end=8,
    )
    green, diffusion = (np.linalg.solve(a.toarray(), b.toarray()) for a, b in ((k, m), (m, k)))
    source = np.exp(-50 * (x - 0.3) ** 2)

    def rate(t, c):
        return -0.05 * diffusion @ c - 30 * c * (green @ c) + (1 + np.sin(5 * t)) * source

    solution = solved(problem)
    for time, wanted in zip((1, 8), by_scipy(rate, np.zeros(n), [1, 8])):
        assert gap(solution.state(time)["charge"], wanted) < 1e-4
        assert gap(solution.state(time)["potential"], unit * green @ wanted) < 1e-4


@pytest.mark.slow
@pytest.mark.parallel(1, 2)
def test_the_projection_takes_over_where_samples_hand_over_again(comm):
    basis = skfem.Basis(
        skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 24)] * 2), skfem.ElementTriP2()
    )
    u = quadrature(basis)
    problem = MatrixProblem(
        mass=u.test @ u.value,
        linear=-0.01 * laplace.assemble(basis),
        terms=[Term((u.value, *u.grad), lambda g, t: -g[0] * (g[1] + g[2]), u.test)],
        prescribed=[(np.flatnonzero(basis.doflocs[0] == 0), lambda t: np.sin(3 * t) ** 2)],
        initial=0.0,
        t_end=40,
    )
    found = reports(problem, "reference", "spin", tol=1e-3)
    assert found["spin"]["mean_error"] < 1e-3 and found["spin"]["largest_rank"] > 32
    assert 0 < found["spin"]["full_steps"] < 200


def test_profiles_hold_each_input_in_its_own_unit():
    times = np.linspace(0, 1, 7)[:, None]
    inputs = np.hstack(
        [np.sin(times) * np.arange(50), 1e-12 * times**2, 1e9 * np.sin(times), 0 * times]
    )
    profiles = Profiles.none(53).grown(inputs[:1], 1e-6).grown(inputs, 1e-6)
    assert len(profiles.shapes) == 2
    assert profiles.amounts(inputs) @ profiles.shapes == pytest.approx(inputs, rel=1e-9, abs=1e-24)


@pytest.mark.parametrize("width", [0, 1, 2, 3, 4, 5, 6, 7, 8, 15, 37])
def test_a_product_with_a_few_columns(width):
    matrix, block = sp.random(30, 20, 0.3, "csr", random_state=1), np.cos(np.arange(20.0 * width))
    block = block.reshape(width, 20).T
    assert product(matrix, block) == pytest.approx(matrix @ block, abs=1e-14)


def test_quadrature_gives_the_matrices_that_scikit_fem_assembles():
    mesh = skfem.MeshTri().refined(2)
    scalar, rim = (kind(mesh, skfem.ElementTriP2()) for kind in (skfem.Basis, skfem.FacetBasis))
    u, edge = quadrature(scalar), quadrature(rim)
    assert abs(u.test @ u.value - mass.assemble(scalar)).max() < 1e-14
    assert (
        abs(sum(a @ b for a, b in zip(u.test_grad, u.grad)) - laplace.assemble(scalar)).max()
        < 1e-13
    )
    assert (edge.test @ np.ones(edge.x.shape[1])).sum() == pytest.approx(4)
    mixed = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1())
    (v, p), values = quadrature(mixed), np.zeros(mixed.N)
    x, y = mixed.doflocs
    values[v.unknowns[:, 1]], values[p.unknowns] = (x * y)[v.unknowns[:, 1]], x[p.unknowns]
    assert v.grad[1][0] @ values == pytest.approx(v.x[1]) and not (v.value[0] @ values).any()
    assert p.value @ values == pytest.approx(p.x[0])
    with pytest.raises(InputError, match="basis of scikit-fem, not MeshTri1"):
        quadrature(mesh)
