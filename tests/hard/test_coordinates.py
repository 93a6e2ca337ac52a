"""Pipes, wells and particles, against closed forms."""

import numpy as np
import pytest
from models import solved
from scipy.special import j0, jn_zeros

from spin_hpc import Dirichlet, InputError, Neumann, Problem

slow = pytest.mark.slow
ROOT = jn_zeros(0, 1)[0]
CASES = {  # the coordinates, the corner, and a solution of the heat equation
    "wire": ("cylindrical", (0,), lambda x, t: j0(ROOT * x[0]) * np.exp(-(ROOT**2) * t)),
    "particle": ("spherical", (0,), lambda x, t: np.sinc(x[0]) * np.exp(-(np.pi**2) * t)),
    "pipe": ("cylindrical", (0.5,), lambda x, t: np.log(x[0]) + j0(x[0]) * np.exp(-t)),
    "shell": ("spherical", (0.5,), lambda x, t: (1 + np.sin(x[0]) * np.exp(-t)) / x[0]),
    "can": ("cylindrical", (0, 0), lambda x, t: j0(x[0]) * np.cos(x[1]) * np.exp(-2 * t)),
}


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("operator", ["laplacian", pytest.param("diffusion", marks=slow)])
@pytest.mark.parametrize(
    "name", [pytest.param(one, marks=[slow] * (one in ("pipe", "shell", "can"))) for one in CASES]
)
def test_second_order(name, operator):
    coordinates, origin, exact = CASES[name]
    errors = []
    for nx in (12, 24):
        problem = Problem(
            rhs=lambda s: getattr(s, operator)("u"),
            coordinates=coordinates,
            origin=origin,
            nx=(nx,) * len(origin),
            boundaries=Dirichlet(exact),
            initial=lambda x: exact(x, 0),
            t_end=0.1,
        )
        found = solved(problem, 1e-6)
        errors.append(abs(found.state()["u"] - exact(np.meshgrid(*found.axes), 0.1)).max())
    assert 3.5 < errors[0] / errors[1] < 4.5


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("coordinates, area", [("cylindrical", 2), ("spherical", 3)])
def test_the_mean_is_over_the_volume_and_follows_the_flux(coordinates, area):
    problem = Problem(
        rhs=lambda s: s.diffusion("u", 1.0) + s.advection("u", "v"),
        data={"v": lambda x: np.where(x[0] < 0.8, x[0], 0)},
        coordinates=coordinates,
        boundaries={"x+": Neumann(1)},
        initial=lambda x: 1,
        nx=20,
        t_end=1,
        probes=["mean"],
    )
    assert solved(problem, 1e-6).outputs["mean(u)"][-1] == pytest.approx(1 + area, rel=1e-6)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"coordinates": "polar"}, "cylindrical"),
        ({"origin": -1}, "radius, and cannot start at -1"),
        ({"nx": (8, 8)}, "r alone"),
        ({"boundaries": "periodic"}, "radius cannot be periodic"),
    ],
)
def test_what_is_no_radius_is_refused(changes, words):
    arguments = {"rhs": abs, "initial": abs, "nx": 8, "t_end": 1, "boundaries": Neumann()}
    with pytest.raises(InputError, match=words):
        Problem(**arguments | {"coordinates": "spherical"} | changes)
