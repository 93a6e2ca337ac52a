"""Robin and radiating walls, shifted boxes and fluxes, against solutions that are known.

The made-up ones are linear in time, so that backward Euler has no error of its own.
"""

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from support import cli, compare, distance
from support import solve as full_model

from spin_hpc import Dirichlet, InputError, Neumann, Problem, Robin, solve

SCHEMES = ("beuler", "adaptive")


def slope(function, x):
    return function(x + 1e-30j).imag * 1e30


def shape(x):
    return 2 + np.sin(1.3 * x + 0.4)


def made_up(k, walls, profile=shape, **arguments):
    """u = (t - 2) profile(x) on -2 < x < 3 and from t = 3, for k(x, u)."""

    def flux(x, t):
        return k(x, (t - 2) * profile(x)) * (t - 2) * slope(profile, x)

    def rhs(s):
        x, t = s.x[0], float(s.t)
        source = profile(x) - (flux(x + 1e-4, t) - flux(x - 1e-4, t)) / 2e-4
        return s.diffusion("u", "k" if "data" in arguments else lambda u: k(0, u)) + source

    box = {"origin": -2, "length": 5, "nx": 20, "t0": 3, "dt": 0.25, "steps": 4}
    case = Problem(rhs=rhs, initial=lambda x: profile(x[0]), boundaries=walls, **box, **arguments)
    return case, lambda x: 2 * profile(x)


def value(x, t):
    return (t - 2) * shape(x[0])


def outward(x, t):
    return (t - 2) * slope(shape, x[0]) * np.sign(x[0])


def layers(x):
    """Its flux is continuous where k jumps from 1 to 8."""
    return 2 + np.sin(np.where(x.real < 0, x, x / 8))


CASES = {
    "robin": made_up(
        lambda x, u: 1.0, Robin(2, 3, lambda x, t: 2 * value(x, t) + 3 * outward(x, t))
    ),
    "robin over time": made_up(
        lambda x, u: 1.0, Robin(lambda x, t: t, 1, lambda x, t: t * value(x, t) + outward(x, t))
    ),
    "radiation": made_up(
        lambda x, u: 1.0,
        Neumann(lambda x, t, u: outward(x, t) - 0.02 * (u**4 - value(x, t) ** 4)),
    ),
    "k(x) under a flux": made_up(
        lambda x, u: 3 + x, Neumann(outward), data={"k": lambda x: 3 + x[0]}
    ),
    "k(u)": made_up(lambda x, u: 0.1 * u**2, {"x-": Dirichlet(value), "x+": Neumann(outward)}),
    "two layers": made_up(
        lambda x, u: np.where(x < 0, 1, 8),
        Dirichlet(lambda x, t: (t - 2) * layers(x[0])),
        layers,
        data={"k": lambda x: np.where(x[0] < 0, 1, 8)},
    ),
}


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("scheme", [pytest.param("adaptive", marks=pytest.mark.slow), "beuler"])
@pytest.mark.parametrize("name", CASES)
def test_second_order(name, scheme):
    (case, exact), errors = CASES[name], []
    for nx in (40, 80):
        found = solve(case.replace(nx=nx), tol=1e-6, scheme=scheme)
        errors.append(distance(found.state(4)["u"], exact(found.axes[0])))
    assert errors[1] < 1e-3 and 3.5 < errors[0] / errors[1] < 4.6


@pytest.mark.parallel(1, slow=[3])
@pytest.mark.parametrize("name", CASES)
def test_the_full_model_converges_as_newton_s_method_does(name):
    case, exact = CASES[name]
    state, (x,) = full_model(case.replace(nx=80))
    assert distance(state[:, 0], exact(x)) < 1e-3
    assert compare(case.replace(nx=80), "fom")["fom"]["linear_solves"] <= 4 * case.steps


@pytest.mark.parallel(1, slow=[3])
@pytest.mark.parametrize("width", [1, 2])
def test_a_cooled_square_against_its_slowest_mode(width):
    """Also where two walls meet, with one that is written as a function of its own value."""
    root = scipy.optimize.brentq(lambda m: m * np.tan(m) - 2, 0.1, 1.5)

    def rhs(s):
        diagonal = sum(s["u", i * width, j * width] - s["u"] for i in (-1, 1) for j in (-1, 1))
        return diagonal / (2 * (width * s.h[0]) ** 2)

    def mode(x):
        return np.cos(root * x[0]) * np.cos(root * x[1])

    walls = {"x": Robin(2, 1), "y": Neumann(lambda x, t, u: -2 * u)}
    box = {"origin": -1, "length": 2, "nx": (48, 48), "corners": True, "stencil_width": width}
    case = Problem(rhs=rhs, initial=mode, boundaries=walls, t_end=0.3, **box)
    found = solve(case, tol=1e-4)
    exact = np.exp(-0.6 * root**2) * mode(np.meshgrid(*found.axes))
    assert distance(found.state()["u"], exact) < 1e-3 * width**2


def porous(rhs):
    walls = {"x-": Dirichlet(0), "x+": Neumann(0)}
    return Problem(rhs=rhs, initial=lambda x: 1, boundaries=walls, nx=100, dt=2e-3, steps=500)


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_wall_drains_a_medium_that_does_not_conduct_at_it(scheme):
    def rates(t, u):
        return 1e3 * np.diff(np.concatenate([[-(u[0] ** 2)], u**2, [u[-1] ** 2]]), 2)

    exact = scipy.integrate.solve_ivp(rates, (0, 1), np.ones(100), "BDF", rtol=1e-8).y[:, -1]
    case = porous(lambda s: s.diffusion("u", lambda u: 0.2 * u))
    found = solve(case, tol=1e-5, scheme=scheme).state()["u"]
    assert found.mean() == pytest.approx(0.70, abs=0.01)
    assert distance(found, exact) < (3e-4 if scheme == "beuler" else 3e-5)


@pytest.mark.parallel(1, slow=[3])
def test_a_ghost_that_reverses_the_flux_is_warned_of(comm, capsys):
    from spin_hpc import main

    case = porous(lambda s: 0.1 * (s["u", 1] ** 2 - 2 * s["u"] ** 2 + s["u", -1] ** 2) * 1e4)
    assert main(case, ["--steps", "2", "--models", "fom"]) == 0
    assert capsys.readouterr().err.count("warning: the ghost value of u") == (comm.rank == 0)
    assert cli("sod --nx 100 --steps 2 --models fom") == 0 and not capsys.readouterr().err


@pytest.mark.parallel(1, slow=[3])
@pytest.mark.parametrize("walls", ["periodic", Neumann(0)])
def test_fluxes_keep_the_mass(walls):
    rough = np.random.default_rng(0).uniform(0.1, 3, (3, 12, 15))
    wind = np.pad(rough[1, 2:-2, 2:-2] - 1.5, 2)

    def rhs(s):
        spreading = s.diffusion("u", "k") + s.diffusion("u", lambda u: u**2)
        return 0.01 * spreading + s.advection("u", ("v", "v" if walls != "periodic" else -0.7))

    data = {"k": rough[0], "v": wind}
    case = Problem(
        rhs=rhs, initial=rough[2], data=data, boundaries=walls, nx=(15, 12), dt=0.01, steps=10
    )
    state = full_model(case)[0]
    assert state.min() > 0 and distance(state[..., 0], rough[2]) > 0.1
    assert state.sum() == pytest.approx(rough[2].sum(), rel=2e-13)


def test_advection_carries_in_the_wall_s_value():
    walls = {"x-": Neumann(0), "x+": Dirichlet(2)}
    case = Problem(
        rhs=lambda s: s.advection("u", -0.5),
        initial=lambda x: 0,
        boundaries=walls,
        nx=200,
        dt=0.01,
        steps=50,
    )
    assert full_model(case)[0].mean() == pytest.approx(0.5, rel=1e-9)


@pytest.mark.parametrize(
    "wall, cause", [(Robin(0, 0), "both zero"), (Robin(1, np.nan), "the b of u"), (3, "Robin")]
)
def test_a_wall_that_means_nothing_is_refused(wall, cause):
    with pytest.raises(InputError, match=cause):
        Problem(rhs=lambda s: 0, initial=lambda x: 0, boundaries=wall, nx=9, t_end=1)
