"""Ahead of an invading front any error is a seed. Over many e-folds the full model must step."""

import numpy as np
import pytest
import scipy.integrate
from support import compare, distance

from spin_hpc import Dirichlet, Neumann, Problem, Rom, solve
from spin_hpc.errors import SpinWarning

SIZE = 200
X = (np.arange(SIZE) + 0.5) / SIZE
FRONT = 1 / (1 + np.exp(np.minimum(200 * (X - 0.1), 500)))


def invasion(level=0.0, **time):
    def rhs(s):
        excess = s["u"] - level
        return 5e-5 * s.laplacian("u") + excess * (1 - excess)

    return Problem(rhs=rhs, initial=FRONT + level, nx=SIZE, boundaries=Neumann(0), **time)


def truth(end):
    def rate(t, u):
        return 5e-5 * SIZE**2 * np.diff(np.pad(u, 1, "edge"), 2) + u * (1 - u)

    found = scipy.integrate.solve_ivp(rate, (0, end), FRONT, "DOP853", rtol=1e-10, atol=1e-40)
    return found.y[:, -1]


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("level, end, tol", [(0, 45, 5e-5), (-2, 14, 1e-5)])
def test_a_long_invasion_ends_near_the_tolerance(level, end, tol):
    with solve(invasion(level, t_end=end), tol=tol, progress=False) as solution:
        assert distance(solution.state()["u"], truth(end) + level) < 3 * tol


def test_an_invasion_by_one_of_two_fields():
    def rhs(s):
        return [
            5e-5 * s.laplacian("u") + s["u"] * s["food"],
            -5e-5 * s.laplacian("u") - s["u"] * s["food"],
        ]

    problem = Problem(
        rhs=rhs,
        fields=["u", "food"],
        initial=np.stack([FRONT, 1 - FRONT], axis=1),
        nx=SIZE,
        boundaries=Neumann(0),
        t_end=45,
    )
    with solve(problem, tol=1e-4, progress=False) as solution:
        assert distance(solution.state()["u"], truth(45)) < 3e-4


def test_round_off_on_a_level_does_not_grow_beyond_the_tolerance():
    with solve(invasion(-2, t_end=20), tol=1e-5, progress=False) as solution:
        assert distance(solution.state()["u"], truth(20) - 2) < 3e-5


def test_a_faint_seed_on_a_level_grows_at_its_own_rate():
    problem = Problem(
        rhs=lambda s: 14 * (s["u"] - 1) * (2 - s["u"]),
        initial=lambda x: 1 + 1e-6 * x[0],
        nx=16,
        t_end=1,
    )

    def logistic(t):
        seed = 1e-6 * np.arange(16) / 16
        return 1 + seed * np.exp(14 * t) / (1 + seed * np.expm1(14 * t))

    with solve(problem, tol=1e-3, progress=False) as solution:
        errors = [distance(solution.state(t)["u"], logistic(t)) for t in solution.times]
    assert np.mean(errors) < 1e-3


@pytest.mark.parametrize("tol", [1e-2, 1e-3])
def test_a_faint_seed_takes_few_steps_at_a_loose_tolerance(tol):
    problem = Problem(
        rhs=lambda s: 1e-3 * s.laplacian("u") + 14 * (s["u"] - 1) * (2 - s["u"]),
        initial=lambda x: 1 + 1e-6 * np.exp(-50 * (x[0] - 0.5) ** 2),
        nx=128,
        t_end=1.2,
    )
    spin = compare(problem, "reference,spin", tol=tol)["spin"]
    assert spin["mean_error"] < tol and spin["linear_solves"] < 200


def crash(edge, is_coupled=False):
    """A part of the population dies, but for a trace, and is invaded again."""

    def rhs(s):
        loss = 40 * (s["v"] if is_coupled else np.exp(-((s.t - 5) ** 2)) * (s.x[0] > edge))
        rate = s.laplacian("u") + s["u"] * (1 - loss - s["u"] ** 2)
        return [rate, -s["v"]] if is_coupled else rate

    def initial(x):
        start = 1 + 0.2 * np.cos(np.pi * x[0] / 200)
        return [start, 1.0 * (x[0] > edge)] if is_coupled else start

    box = {"nx": 600, "length": 600, "boundaries": Neumann(0), "t_end": 50}
    return Problem(fields=["u", "v"][: 1 + is_coupled], rhs=rhs, initial=initial, **box)


CRASHES = [(420, False, 1e-5), (582, False, 1e-4), (420, True, 1e-4)]


@pytest.mark.parametrize("edge, is_coupled, tol", CRASHES)
def test_a_level_that_is_reached_after_reduced_steps_is_warned_of(edge, is_coupled, tol):
    with Rom(crash(edge, is_coupled), tol=tol) as rom, pytest.warns(SpinWarning, match="estimated"):
        rom.step(25)


@pytest.mark.slow
@pytest.mark.parametrize("edge, is_coupled, tol", CRASHES)
def test_solve_takes_such_a_run_again_and_gets_it_right(edge, is_coupled, tol):
    x = np.arange(600) + 0.5

    def rate(t, u):
        loss = 40 * (np.exp(-t) if is_coupled else np.exp(-((t - 5) ** 2))) * (x > edge)
        return np.diff(np.pad(u, 1, "edge"), 2) + u * (1 - loss - u**2)

    with solve(crash(edge, is_coupled), tol=tol, progress=False) as solution:
        start, times = 1 + 0.2 * np.cos(np.pi * x / 200), solution.times
        exact = scipy.integrate.solve_ivp(
            rate, (0, 50), start, "DOP853", times, rtol=1e-10, atol=1e-60
        )
        assert (
            np.mean([distance(solution.state(t)["u"], u) for t, u in zip(times, exact.y.T)]) < tol
        )
        assert solution.summary["models"]["spin"]["attempts"] > 1


def test_a_long_invasion_under_backward_euler():
    spin = compare(invasion(dt=0.2, steps=150), "fom,spin", tol=1e-4)["spin"]
    assert spin["mean_error"] < 1e-4


def test_a_standing_interface_is_left_to_the_basis():
    problem = Problem(
        rhs=lambda s: 2e-3 * s.laplacian("u") + s["u"] - s["u"] ** 3,
        initial=lambda x: np.tanh(10 * (x[0] - 0.5)),
        nx=SIZE + 1,
        boundaries=Neumann(0),
        t_end=200,
    )
    spin = compare(problem, "reference,spin", tol=1e-4)["spin"]
    assert spin["mean_error"] < 1e-4 and spin["linear_solves"] < 15


def fourth_order(s, axis):
    near, far = (s.shift("u", axis, n) + s.shift("u", axis, -n) for n in (1, 2))
    return (16 * near - far - 30 * s["u"]) / (12 * s.h[axis] ** 2)


@pytest.mark.parallel(1, slow=[3])
@pytest.mark.parametrize(
    "transport",
    [
        lambda s: 0.05 * (fourth_order(s, 0) + fourth_order(s, 1)),
        lambda s: 2e-3 * s.laplacian("u") - (s["u", 1, 0] - s["u", -1, 0]) / (2 * s.h[0]),
    ],
    ids=["wide", "central"],
)
def test_a_negative_weight_on_a_wall_is_no_instability(transport):
    problem = Problem(
        rhs=lambda s: transport(s)
        + np.sin(np.pi * s.t) ** 4 * np.exp(-30 * ((s.x[0] - 0.4) ** 2 + (s.x[1] - 0.5) ** 2)),
        initial=lambda x: np.ones_like(x[0] + x[1]),
        dim=2,
        nx=24,
        stencil_width=2,
        boundaries=Dirichlet(1),
        t_end=6,
    )
    spin = compare(problem, "reference,spin", tol=1e-4)["spin"]
    assert spin["mean_error"] < 1e-4 and spin["linear_solves"] < 100
