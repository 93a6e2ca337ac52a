"""A level, a unit or inert cells do not loosen the tolerance, and a slow drift keeps its time."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from support import distance

from spin_hpc import Neumann, Problem, solve

SIZE = 80
X = (np.arange(SIZE) + 0.5) / SIZE


def spread(u):
    return len(u) ** 2 * np.diff(np.pad(u, 1, "edge"), 2)


def exact(rate, start, times, **more):
    more = {"rtol": 1e-10, "atol": 1e-12} | more
    return scipy.integrate.solve_ivp(
        rate, times[[0, -1]], start, "LSODA", times, lband=1, uband=1, **more
    ).y.T


def heating(x, t):
    return 0.2 * np.exp(-200 * (x - 0.3) ** 2) * (1 - np.cos(20 * t))


@pytest.mark.parametrize("level, unit", [(293.15, 1), (1e5, 1), (3e-13, 1e-15)])
def test_a_small_change_on_a_level_is_within_the_tolerance_of_that_change(level, unit):
    problem = Problem(
        rhs=lambda s: 0.05 * s.laplacian("u") + unit * heating(s.x[0], s.t),
        initial=lambda x: level,
        boundaries=Neumann(0),
        nx=SIZE,
        t_end=1,
    )
    with solve(problem, tol=1e-4, progress=False) as found:
        rise = exact(lambda t, u: 0.05 * spread(u) + heating(X, t), 0 * X, found.times)[-1]
        assert distance((found.state()["u"] - level) / unit, rise) < 2e-4


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("onset", [0, 0.4])
def test_a_trace_beside_a_temperature_has_its_own_tolerance(onset):
    def rhs(s):
        return [
            0.1 * s.laplacian("T"),
            0.01 * s.laplacian("gas") + 1e-15 * heating(s.x[0], np.maximum(s.t - onset, 0)),
        ]

    start = {"initial": lambda x: [300 + 200 * np.cos(np.pi * x[0]), 0], "boundaries": Neumann(0)}
    with solve(
        Problem(rhs=rhs, fields=["T", "gas"], nx=SIZE, t_end=1, **start), progress=False
    ) as found:
        gas = exact(
            lambda t, u: 0.01 * spread(u) + heating(X, max(t - onset, 0)),
            0 * X,
            found.times,
            max_step=0.01,
        )[-1]
        assert distance(1e15 * found.state()["gas"], gas) < 2e-4


def test_a_field_that_is_only_round_off_costs_nothing():
    def rhs(s):
        return [0.1 * s.laplacian("u"), s["u"] * 0.1 * 3 - s["u"] * 0.3]

    box = {"initial": lambda x: [np.cos(np.pi * x[0]), 0], "boundaries": Neumann(0), "nx": SIZE}
    with solve(Problem(rhs=rhs, fields=["u", "v"], t_end=1, **box), progress=False) as found:
        assert found.linear_solves < 10 and abs(found.state()["v"]).max() < 1e-12


def test_cells_that_hold_a_mark_do_not_hide_the_rest():
    land = abs(X - 0.5) < 0.3
    heights = np.where(land, 2 + 3.0 * (X > 0.45), -9999.0)
    box = {"initial": heights, "boundaries": Neumann(0), "nx": SIZE, "t_end": 1}
    problem = Problem(rhs=lambda s: s.diffusion("u", "k"), data={"k": 0.01 * land}, **box)
    faces = np.diff(np.eye(land.sum()), axis=0)
    wanted = scipy.linalg.expm(-0.01 * SIZE**2 * faces.T @ faces) @ heights[land]
    with solve(problem, tol=1e-4, progress=False) as found:
        assert distance(found.state()["u"][land], wanted) < 1e-4


def test_two_interfaces_that_creep_together_vanish_on_time():
    def start(x):
        return np.tanh((x[0] - 0.4) / 0.03) * np.tanh((x[0] - 0.54) / 0.03)

    box = {"initial": start, "boundaries": Neumann(0), "nx": 200, "t_end": 400}
    problem = Problem(rhs=lambda s: 4.5e-4 * s.laplacian("u") + s["u"] - s["u"] ** 3, **box)
    with solve(problem, tol=1e-5, progress=False) as found:
        wanted = exact(lambda t, u: 4.5e-4 * spread(u) + u - u**3, start(found.axes), found.times)
        errors = [distance(found.state(t)["u"], u) for t, u in zip(found.times, wanted)]
    assert np.mean(errors) < 1e-5 and distance(wanted[-1], np.ones(200)) < 1e-6
