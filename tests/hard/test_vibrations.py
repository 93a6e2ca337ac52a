"""Models of second order, against the sum of their modes."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from models import by_scipy, gap, reports, rod, solved
from support import cli

from spin_hpc import MatrixProblem, Term

pytestmark = [
    pytest.mark.usefixtures("either_way"),
    pytest.mark.filterwarnings("error::spin_hpc.errors.SpinWarning"),
]
slow = pytest.mark.slow
X, M, K = rod(40)
TIP = np.eye(41)[-1]


def exact(mass, damping, stiffness, force, u, v, time):
    """Under a steady force."""
    n, inverse = len(u), la.inv(mass)
    whole = np.zeros((2 * n + 1,) * 2)
    whole[:n, n:-1] = np.eye(n)
    whole[n:-1] = inverse @ np.column_stack([-stiffness, -damping, force])
    return (la.expm(whole * time) @ np.r_[u, v, 1])[:-1].reshape(2, n)


def inner(*matrices):
    return [matrix.toarray()[1:, 1:] for matrix in matrices]


@pytest.mark.parallel(1, slow=[2])
def test_a_damped_rod_from_a_displacement_and_a_velocity():
    damping, start = 0.1 * M + 0.01 * K, np.sin(np.pi * X / 2)
    problem = MatrixProblem.second_order(
        mass=M,
        damping=damping,
        stiffness=K,
        loads=TIP,
        initial=start,
        velocity=-start,
        prescribed=([0], 0.0),
        outputs={"tip": TIP, "speed": np.r_[0 * TIP, TIP]},
        t_end=5,
    )
    found = solved(problem)
    u, v = exact(*inner(M, damping, K), TIP[1:], start[1:], -start[1:], 5)
    assert gap(found.state()["u"][1:], u) < 2e-4 and gap(found.state()["u_t"][1:], v) < 2e-4
    assert [found.outputs[name][-1] for name in ("tip", "speed")] == pytest.approx(
        [u[-1], v[-1]], abs=3e-4
    )


@pytest.mark.parallel(1, slow=[2])
def test_the_full_model_is_not_held_to_the_fastest_mode():
    x, mass, stiffness = rod(2000)
    problem = MatrixProblem.second_order(
        mass=mass, stiffness=stiffness, initial=np.cos(np.pi * x), t_end=4.25, steps=4
    )
    report = reports(problem, "fom", tol=1e-5)["fom"]
    assert report["final_max"] == pytest.approx([0.5**0.5, np.pi * 0.5**0.5], rel=1e-3)
    assert report["fom_solves"] < 150  # the fastest mode turns by 30,000 radians


@slow
@pytest.mark.parallel(1, 2)
def test_a_silicon_cantilever_in_si_units():
    n, h, bending, density = 12, 2e-4 / 12, 1.7e11 * 16e-24 / 12, 2330 * 4e-12
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    k = units * [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    m = units * [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    stiffness, mass = np.zeros((2, 2 * n + 2, 2 * n + 2))
    for at in range(0, 2 * n, 2):
        stiffness[at : at + 4, at : at + 4] += bending / h**3 * k
        mass[at : at + 4, at : at + 4] += density * h / 420 * m
    stiffness, mass, force = stiffness[2:, 2:], mass[2:, 2:], 1e-8 * np.eye(2 * n)[-2]
    squares, modes = la.eigh(stiffness, mass)
    first = squares[0] ** 0.5
    damping, t_end = 0.02 * (first * mass + stiffness / first), 6.5 * np.pi / first
    parts = [
        exact(
            *np.reshape([1, 0.02 * (first + one / first) / first, one / first**2], (3, 1, 1)),
            [1],
            [0],
            [0],
            t_end * first,
        )[0, 0]
        for one in squares
    ]
    wanted = modes @ (parts * (modes.T @ force)) / first**2
    arguments = {"mass": mass, "damping": damping, "stiffness": stiffness}
    found = solved(MatrixProblem.second_order(**arguments, loads=force, t_end=t_end))
    assert gap(found.state()["u"][::2], wanted[::2]) < 2e-4


@slow
@pytest.mark.parallel(1, 2)
def test_a_moving_support_and_a_cubic_spring():
    w, damping = M @ np.ones(41), 0.02 * K
    problem = MatrixProblem.second_order(
        mass=w,
        damping=damping,
        stiffness=K,
        terms=[Term(TIP[None], lambda u, t: -(u**3), TIP[:, None])],
        prescribed=([0], lambda t: np.sin(t) ** 3),
        t_end=4,
    )

    def rate(t, y):
        u, v = np.append(np.sin(t) ** 3, y[:40]), np.append(3 * np.sin(t) ** 2 * np.cos(t), y[40:])
        return np.append(v[1:], (-(K @ u + damping @ v + TIP * u[-1] ** 3) / w)[1:])

    wanted = by_scipy(rate, np.zeros(80), [4.0], method="LSODA", atol=1e-10)[0]
    assert gap(solved(problem).state()["u"][1:], wanted[:40]) < 2e-4


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("name, flags", [("D", ""), pytest.param("", "--damping none", marks=slow)])
def test_stored_matrices_of_second_order(name, flags, folder, comm):
    mass, stiffness = np.diag([1.0, 2.0]), np.array([[2.0, -1], [-1, 1]])
    damping, force = 0.1 * stiffness * bool(name), np.array([0.0, 1])
    if comm.rank == 0:
        matrices = {"M": mass, "K": np.triu(stiffness), "B": force[:, None], "C": force[None]}
        scipy.io.savemat("model.mat", matrices | ({name: damping} if name else {}))
    comm.barrier()
    assert not cli(f"matrices model.mat --inputs 1 --t-end 9 --models spin --json r.json {flags}")
    comm.barrier()
    found = json.loads((folder / "r.json").read_text())["models"]["spin"]["final_outputs"]
    assert found == pytest.approx(
        [exact(mass, damping, stiffness, force, [0, 0], [0, 0], 9)[0, 1]], rel=2e-4
    )
