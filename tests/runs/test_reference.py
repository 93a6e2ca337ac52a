"""The built-in problems against independent values, on several rank counts."""

import pytest
from expected import FULL_MODEL, PAPER_PRESET
from mpi4py import MPI
from support import compare, problem

SPIN_ERROR = {"burgers": 2e-4, "fisher_kpp": 4e-4, "heat": 1e-6, "sod": 1e-3, "gray_scott": 1e-3}
SOLVES = {"burgers": 53, "fisher_kpp": 23, "heat": 43, "sod": 163, "gray_scott": 53}
SMALL = [key for key in FULL_MODEL if key[0] in PAPER_PRESET and key[1] == 1 and key[2] <= 1000]
PLANES = [key for key in FULL_MODEL if key[1] > 1]
OTHERS = [("heat", 1, 256), ("sod", 1, 1024)]
QUICK = [*OTHERS, ("fisher_kpp", 2, 128), ("fisher_kpp", 3, 32)]
FINE = [key for key in FULL_MODEL if key[2] > 1024]


def check(name, dim, nx):
    models = compare(problem(name, dim=dim, nx=nx))
    rms, peak = FULL_MODEL[name, dim, nx]
    assert models["fom"]["final_rms"] == pytest.approx(rms, rel=1e-7)
    assert models["fom"]["final_max"] == pytest.approx(peak, rel=1e-7)
    limit = 3e-4 if dim > 1 and name != "gray_scott" else SPIN_ERROR[name]
    assert models["spin"]["mean_error"] <= limit
    assert models["spin"]["fom_solves"] == SOLVES[name]


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("name, dim, nx", SMALL)
def test_lines(name, dim, nx):
    check(name, dim, nx)


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("name, dim, nx", QUICK)
@pytest.mark.slow
def test_other_equations_and_dimensions(name, dim, nx):
    check(name, dim, nx)


@pytest.mark.slow
@pytest.mark.parallel(1, 2, 3, 4)
@pytest.mark.parametrize("name, dim, nx", PLANES + OTHERS)
def test_every_rank_count(name, dim, nx):
    check(name, dim, nx)


@pytest.mark.slow
@pytest.mark.parallel(1, 2, 3)
@pytest.mark.parametrize("name, dim, nx", FINE)
def test_fine_lines(name, dim, nx):
    check(name, dim, nx)


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("name", PAPER_PRESET)
def test_paper_preset(name):
    models = compare(problem(name, nx=256), "fom,static,baseline,spin", preset="paper")
    for model, margin in {"static": 1e-3, "baseline": 0.05, "spin": 0.25}.items():
        assert models[model]["mean_error"] == pytest.approx(PAPER_PRESET[name][model], rel=margin)
    assert models["spin"]["fom_solves"] == SOLVES[name]


@pytest.mark.parallel(2, slow=[3])
@pytest.mark.parametrize("name", ["burgers", pytest.param("fisher_kpp", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "nx", [4096, *(pytest.param(n, marks=pytest.mark.slow) for n in (256, 1000, 65536, 2**20))]
)
def test_spin_does_not_depend_on_the_ranks(name, nx):
    case = problem(name, nx=nx)
    together, alone = (compare(case, "spin", c)["spin"] for c in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert together["final_rms"] == pytest.approx(alone["final_rms"], abs=3e-5)
    assert together["final_rms"] == pytest.approx(FULL_MODEL[name, 1, nx][0], abs=2e-4)
