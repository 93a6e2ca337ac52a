"""The solvers on the stencil's slopes, against PETSc's on an assembled matrix."""

from contextlib import closing

import numpy as np
import pytest
from support import distance, opened, solve

from spin_hpc import Dirichlet, Neumann, Problem, Robin
from spin_hpc.fom.model import FullModel
from spin_hpc.runtime.petsc import default_options


def coupled(s):
    u, v = s["u"], s["v"]
    drift = (u - s.shift("u", 0, -1)) / s.h[0]
    return s.laplacian("u") - drift - u * v, s.diffusion("v", lambda v: 0.3 + v * v) + 5 * u * u


def wide(s):
    near, far = (s["u", n, 0] - 2 * s["u"] + s["u", -n, 0] for n in (1, 2))
    mixed = s["u", 1, 1] + s["u", -1, -1] - 2 * s["u"]
    return s.laplacian("u") + (4 / 3 * near - far / 12 + 0.2 * mixed) / s.h[0] ** 2 - s["u"] ** 3


def bump(x):
    return 0.2 + np.exp(-30 * sum((one - 0.4) ** 2 for one in x))


WALLS = {"x-": Dirichlet(lambda x, t: 1 + t), "x+": Robin(2, 1, 0.5), "y": Neumann(0)}
PAIR = {"rhs": coupled, "fields": ["u", "v"], "initial": lambda x: (bump(x), 1 - bump(x) / 2)}
WAVE = PAIR | {"rhs": lambda s: (s["v"], 400 * s.laplacian("u"))}
CASES = {
    "odd sizes": {"nx": (37, 29)},
    "walls": {"nx": (33, 40), "boundaries": WALLS},
    "a thin box": {"nx": (48, 9), "length": (1, 8)},
    "two fields": PAIR | {"nx": (30, 27), "boundaries": WALLS},
    "3-D": PAIR | {"nx": (13, 12, 15), "boundaries": WALLS},
    "wide, with corners": {"rhs": wide, "nx": (26, 31), "stencil_width": 2, "corners": True},
    "a wave": WAVE | {"nx": (24, 20)},
}


def case(name):
    heat = {"rhs": lambda s: s.laplacian("u") - s["u"] ** 2, "initial": bump}
    return Problem(**heat | {"dt": 0.02, "steps": 3} | CASES[name])


@pytest.mark.parallel(2, slow=[1, 3, 4])
@pytest.mark.parametrize("compiled", [pytest.param("0", marks=pytest.mark.slow), "1"])
@pytest.mark.parametrize("name", CASES)
def test_the_solution_is_that_of_an_assembled_matrix(name, compiled, monkeypatch):
    monkeypatch.setenv("SPIN_HPC_COMPILE", compiled)
    found, _ = solve(case(name))
    monkeypatch.setenv("SPIN_HPC_COMPILE", "0")
    with default_options("fom_", {"pc_type": "redundant"}):
        assert distance(found, solve(case(name))[0]) < 1e-8


@pytest.mark.parallel(2, slow=[1, 3])
@pytest.mark.parametrize("nx", [(45, 50), (190, 201), (31, 30, 33)])
def test_the_cycles_do_not_grow_with_the_grid(nx):
    with opened(case("walls").replace(nx=nx)) as system, closing(FullModel(system)) as model:
        model.step()
        ksp = model.solver.snes.getKSP()
        assert ksp.getOperators()[0].getType() == "python"
        assert 0 < model.solver.snes.getLinearSolveIterations() <= 10 * model.linear_solves
