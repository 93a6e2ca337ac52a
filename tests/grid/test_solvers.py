"""Every linear solver gives the step that a dense Newton's method gives."""

from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI
from support import cli, compare, distance, driver, launch, opened, solve

from spin_hpc import Neumann, Problem, burgers
from spin_hpc.fom.solver import Solver
from spin_hpc.grid.multigrid import gathered
from spin_hpc.runtime import compiled
from spin_hpc.runtime.petsc import default_options


def coupled(nx, width, boundaries):
    def rhs(s):
        a, b = s["a"], s["b"]
        return [
            0.1 * s.laplacian("a") - a * s["b", width],
            0.03 * s.laplacian("b") + s["a", -width] - b,
        ]

    def initial(x):
        return [2 + np.sin(2 * np.pi * x[0]), np.cos(2 * np.pi * x[0])]

    return Problem(
        rhs=rhs,
        fields=("a", "b"),
        initial=initial,
        stencil_width=width,
        boundaries=boundaries,
        nx=nx,
        dt=0.01,
        steps=2,
    )


@pytest.mark.parallel(1, 2, slow=[3])
@pytest.mark.parametrize("nx", [3, 5, 7, 40])
def test_banded_step_against_a_dense_one(nx):
    case = burgers(nx=nx, steps=1, dt=0.05, initial="sine")
    state, (x,) = solve(case)
    u = state[:, 0]
    back, forth = (u - np.roll(u, 1)) * nx, (np.roll(u, -1) - u) * nx
    rate = 0.01 * (forth - back) * nx - u * np.where(u >= 0, back, forth)
    assert abs(u - np.sin(2 * np.pi * x) - 0.05 * rate).max() < 1e-11


@pytest.mark.parallel(1, 2, slow=[3])
@pytest.mark.parametrize("boundaries", ["periodic", Neumann(0.3)])
@pytest.mark.parametrize("nx, width", [(7, 2), (50, 1), (9001, 2)])
def test_banded_solver_against_lu(nx, width, boundaries):
    case = coupled(nx, width, boundaries)
    with default_options("fom_", {"pc_type": "lu"}):
        expected = solve(case, MPI.COMM_SELF)[0]
    assert distance(solve(case)[0], expected) < 1e-9


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("nx", [6000, 6003])
@pytest.mark.parametrize("reaction", [-1.0, 300.0, 99.0], ids=["decay", "growth", "weak diagonal"])
def test_long_tridiagonal_systems_with_and_without_the_kernel(nx, reaction, monkeypatch):
    def rhs(s):
        return 200 * s["u", 1] - 200 * s["u", -1] + reaction * s["u"]

    case = Problem(rhs=rhs, initial=lambda x: np.cos(2000 * x[0]), nx=nx, dt=0.01, steps=1)
    for library in (compiled.library, None):
        monkeypatch.setattr(compiled, "library", library)
        state, (x,) = solve(case)
        u = state[:, 0]
        rate = 200 * np.roll(u, -1) - 200 * np.roll(u, 1) + reaction * u
        assert abs(u - 0.01 * rate - np.cos(2000 * x)).max() < 1e-9


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "bjacobi"},
        {"pc_type": "gamg"},
        {"pc_type": "mg"},
        {"pc_type": "redundant"},
        {"ksp_type": "gmres"},
        {"snes_linesearch_type": "bt"},
    ],
    ids=str,
)
def test_petsc_options_choose_other_solvers(options):
    case = burgers(nx=2001, steps=12)
    expected = compare(case)
    with default_options("fom_", options):
        found = compare(case)
    assert found["fom"]["final_rms"] == pytest.approx(expected["fom"]["final_rms"], rel=1e-8)
    assert found["spin"]["mean_error"] < 2e-4


@pytest.mark.parallel(1, slow=[3])
@pytest.mark.parametrize("nx", [(97, 53), (17, 19, 23)])
def test_multigrid_on_odd_stiff_grids(nx):
    case = burgers(nx=nx, nu=30.0, steps=2)
    with default_options("fom_", {"pc_type": "bjacobi"}):
        expected = solve(case)[0]
    with default_options("fom_", {"pc_type": "mg", "ksp_max_it": 15}):
        assert distance(solve(case)[0], expected) < 1e-8
    assert distance(solve(case)[0], expected) < 1e-8


def test_coarse_levels_gather_on_few_ranks():
    cuts = [np.arange(0, 257, 4), np.arange(0, 129, 2)]  # 4096 ranks, with 8 points each
    sizes = np.outer(*(np.diff(cut) for cut in gathered(cuts)))
    assert sizes.sum() == 256 * 128 and set(sizes.flat) == {0, 1024}


def test_a_failed_solve_names_its_step_and_the_others_finish(folder, capsys):
    with default_options("fom_", {"snes_max_it": 1}):
        assert cli("burgers --steps 30 --models fom,spin") == 1
    out, err = capsys.readouterr()
    assert "fom: the full model failed at step 1" in err and "--dt" in err
    assert "diverged" in out.splitlines()[2] and "diverged" not in out.splitlines()[3]


def test_single_dash_options_reach_petsc():
    done = launch(2, driver("burgers", "--steps 12 -fom_snes_monitor -log_view --models fom,spin"))
    assert done.returncode == 0, done.stderr
    for word in (
        "SNES Function norm",
        "SpinQuery",
        "SpinBasisUpdate",
        "SpinSampling",
        "SpinReducedStep",
    ):
        assert word in done.stdout


def test_algebraic_multigrid_follows_the_query_s_larger_step():
    with default_options("fom_", {"pc_type": "gamg", "ksp_max_it": 50}):
        assert compare(burgers(dim=2, steps=12), "spin")["spin"]["status"] == "ok"


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("case", [coupled(9001, 1, "periodic"), burgers(nx=9001, nu=1e-3)])
def test_a_band_that_is_kept_serves_other_right_hand_sides(case):
    random = np.random.default_rng(MPI.COMM_WORLD.rank)
    with opened(case) as system, closing(Solver(system, 1e-3)) as solver:
        rows, update, back = (system.initial.duplicate() for _ in range(3))
        for h in (1e-3, 3e-3):
            solver.operator.evaluate(system.initial, system.initial, 0.0, h, rows, True)
            solver.operator.assemble()
            for _ in range(3):
                rows.array[:] = random.random(rows.getLocalSize())
                assert solver.linear.solve(rows, update, 1e-8) is None
                solver.operator.matrix.mult(update, back)
                assert (back - rows).norm() < 1e-6 * rows.norm()
