"""Manufactured solutions for every kind of boundary, and Sod's exact Riemann solution."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import compare, distance, problem, solve

from spin_hpc import Dirichlet, Neumann, Problem

K = 2 * np.pi


def shape(x):
    return np.prod([np.sin(K * axis + 0.7) for axis in x], axis=0)


def exact(x, t):
    """Linear in time, so that backward Euler adds no error."""
    return (1 + t) * shape(x)


def outward(axis, sign):
    return lambda x, t: sign * K * exact(x, t) / np.tan(K * x[axis] + 0.7)


def heated(boundaries, nx, width=1, **changes):
    def rhs(s):
        diffusion, kappa = s.laplacian("u"), 0.1 * (1.5 + np.cos(K * s.x[0]))
        if width == 2:  # the fourth-order second difference
            weights = {-2: -1, -1: 16, 0: -30, 1: 16, 2: -1}
            diffusion = sum(w * s["u", k] for k, w in weights.items()) / (12 * s.h[0] ** 2)
        return kappa * (diffusion + s.dim * K**2 * exact(s.x, s.t)) + shape(s.x)

    arguments = {"initial": shape, "dt": 0.05, "steps": 4, "stencil_width": width} | changes
    return Problem(rhs=rhs, boundaries=boundaries, nx=nx, **arguments)


WALL = Dirichlet(exact)
LINES = {
    "periodic": "periodic",
    "dirichlet": WALL,
    "neumann": {"x-": Neumann(outward(0, -1)), "x+": Neumann(outward(0, 1))},
    "mixed": {"x-": WALL, "x+": Neumann(outward(0, 1))},
}


def order(make, coarse):
    errors = []
    for nx in (coarse, 2 * coarse):
        state, x = solve(make(nx))
        errors.append(distance(state[..., 0], exact(x, 0.2)))
    return np.log2(errors[0] / errors[1])


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("kind", LINES)
def test_order_in_one_dimension(kind):
    assert order(lambda nx: heated(LINES[kind], nx), 41) == pytest.approx(2, abs=0.1)
    wide = order(lambda nx: heated(LINES[kind], nx, width=2), 81)
    assert wide == pytest.approx(4 if kind == "periodic" else 2, abs=0.15)


@pytest.mark.parallel(1, slow=[4])
def test_order_on_uneven_boxes():
    sides = LINES["mixed"] | {"y-": Neumann(outward(1, -1)), "y+": WALL}
    plane = order(lambda nx: heated(sides, (nx, 2 * nx), length=(0.8, 1.3)), 31)
    cube = order(lambda nx: heated(sides, (nx,) * 3, length=(0.8, 0.6, 1)), 11)
    assert [plane, cube] == pytest.approx([2, 2], abs=0.15)


@pytest.mark.parallel(1, slow=[2])
def test_each_field_has_its_own_boundaries():
    one = {kind: heated(LINES[kind], 37) for kind in ("dirichlet", "neumann")}

    class As:
        def __init__(self, stencil, name):
            self.x, self.t, self.dim = stencil.x, stencil.t, stencil.dim
            self.laplacian = lambda _: stencil.laplacian(name)

    both = one["dirichlet"].replace(
        fields=("a", "b"),
        rhs=lambda s: [one["dirichlet"].rhs(As(s, name)) for name in "ab"],
        initial=lambda x: [shape(x)] * 2,
        boundaries={side: {"a": WALL, "b": wall} for side, wall in LINES["neumann"].items()},
    )
    alone = np.concatenate([solve(entry)[0] for entry in one.values()], axis=-1)
    assert distance(solve(both)[0], alone) < 1e-10


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("nx", [(300,), (41, 30)])
def test_spin_follows_time_dependent_sources_and_walls(nx):
    def rhs(s):
        source = np.exp(-((s.x[0] - 0.3 - 0.4 * s.t) ** 2) / 0.02) * np.cos(8 * s.t)
        return 0.05 * s.laplacian("u") - s["u"] ** 3 + 3 * source

    walls = {"x-": Dirichlet(lambda x, t: 1 + 0.5 * np.sin(9 * t)), "x+": Neumann(lambda x, t: t)}
    driven = Problem(rhs=rhs, initial=lambda x: 1.0, boundaries=walls, nx=nx, dt=1e-3, steps=400)
    assert compare(driven)["spin"]["mean_error"] < 1e-3


def riemann_density(x, t, gamma=1.4):
    left, right = np.sqrt(gamma), np.sqrt(gamma * 0.1 / 0.125)
    mu = (gamma - 1) / (gamma + 1)

    def fan(p):
        return 2 * left / (gamma - 1) * (1 - p ** ((gamma - 1) / (2 * gamma)))

    p = brentq(lambda p: fan(p) - (p - 0.1) * np.sqrt((1 - mu) / (0.125 * (p + mu * 0.1))), 0.1, 1)
    u, speed = fan(p), (x - 0.5) / t
    shock = right * np.sqrt((gamma + 1) / (2 * gamma) * p / 0.1 + (gamma - 1) / (2 * gamma))
    edges = [-left, u - (left - (gamma - 1) / 2 * u), u, shock]
    inside = np.maximum(1 - mu - mu * speed / left, 0) ** (2 / (gamma - 1))
    values = [1, inside, p ** (1 / gamma), 0.125 * (p + mu * 0.1) / (0.1 + mu * p)]
    return np.select([speed < edge for edge in edges], values, 0.125)


@pytest.mark.slow
def test_sod_converges_to_the_riemann_solution():
    errors = []
    for nx in (128, 512, 2048):
        state, (x,) = solve(problem("sod", nx=nx, dt=0.8 / nx, steps=nx // 4))
        errors.append(abs(state[:, 0] - riemann_density(x, 0.2)).mean())
    assert errors[0] > 2 * errors[1] > 4 * errors[2]  # at least order 1/2, as at a contact
    assert errors[2] < 0.01
