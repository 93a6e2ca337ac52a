"""Communication is counted here. Times are the benchmark's business, and no test judges them."""

from pathlib import Path

import pytest
from support import cli_json

from spin_hpc import burgers
from spin_hpc.bench.measure import on_ranks
from spin_hpc.bench.traffic import start_counting, traffic


@pytest.mark.parallel(4)
@pytest.mark.slow
def test_steps_are_silent_and_corrections_have_a_fixed_number_of_collectives(comm):
    start_counting()
    counts = set()
    for ranks, nx in ((2, 1024), (2, 65536), (3, 5000), (4, 1024), (4, (40, 40))):
        found = on_ranks(comm, ranks, lambda group, nx=nx: traffic(burgers(nx=nx), group))
        assert found["steps"] == {"reduced_steps": {}}
        correction = found["correction"]
        assert correction["query"]["messages"] > 0  # PETSc's counters are live
        parts = [correction[name] for name in ("agreement", "basis_update", "sampling")]
        assert not any("messages" in part for part in parts)
        counts.add(tuple(part["collectives"] + part.get("petsc_reductions", 0) for part in parts))
    assert counts == {(1, 3, 2)}


@pytest.mark.parallel(3)
@pytest.mark.slow
def test_an_adaptive_query_has_few_collectives_on_any_grid_and_ranks(comm):
    start_counting()
    for ranks, nx in ((2, 1024), (3, 40000)):
        case = burgers(nx=nx, t_end=0.2)
        found = on_ranks(comm, ranks, lambda group, case=case: traffic(case, group, tol=1e-3))
        assert found["steps"] == {"reduced_steps": {}}
        assert 8 < sum(part["collectives"] for part in found["correction"].values()) < 30


@pytest.mark.slow
def test_the_timed_runs_take_a_reference_and_the_suite_s_cases(folder):
    flags = "--scheme adaptive --tol 1e-3 --fom-tol 1e-6 --models reference,fom,spin --repeats 2"
    found = cli_json(f"scaling --nx 512 --studies speed,large,best --cases cold_start {flags}")
    models = found["speed"][0]["models"]
    assert models["fom"]["mean_error"] < 3e-5 < models["spin"]["mean_error"] < 1e-3
    large = found["large"]["cold_start"]
    assert large["mean_error"] < 1e-3 and large["best"] == "fom" and large["best_seconds"] > 0
    best = found["best"]["burgers"]
    assert best["final_max"] == pytest.approx([0.66], abs=0.05)  # so it has run to its end
    assert best["mean_error"] < 1e-3 and best["best_seconds"] == min(best["full_seconds"].values())


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_every_study_reports_and_draws(folder):
    studies = "speed,strong,weak,growth,yardsticks,collectives,precision"
    found = cli_json(f"scaling --nx 1024 --steps 50 --repeats 1 --studies {studies} --plot figures")
    assert [(run["ranks"], run["nx"]) for run in found["weak"]] == [(1, 512), (2, 1024)]
    assert [run["nx"] for run in found["growth"]] == [64, 256, 1024]
    assert {"query", "basis_update", "sampling", "reduced_steps"} <= set(
        found["strong"][0]["models"]["spin"]["phases"]
    )
    assert set(found["yardsticks"]["kernels"]) == {
        "rotate",
        "project",
        "deflate",
        "build",
        "append",
        "compress",
    }
    euler, centred = (
        found["precision"]["series"][name][2] for name in ("backward_euler", "crank_nicolson")
    )
    assert centred["fom_solves"] == 5 and centred["mean_error"] < euler["mean_error"] / 4
    assert len(list(folder.glob("figures/*.png"))) == 4


def test_linear_models_meet_their_yardsticks_at_equal_error(folder):
    (folder / "p.py").write_text(
        "from linear_models import plate\nproblem = plate(9, steps=20, signal=1)"
    )
    found = cli_json("scaling --problem p.py --studies linear --runs 3 --repeats 1 --tol 1e-2")[
        "linear"
    ]
    assert found["first"]["error"] < 1e-2 and len(found["runs"]) == 3
    assert found["yardsticks"]["tol"]["error"] < 1.2e-2


@pytest.mark.slow
def test_a_control_loop_meets_its_yardsticks(folder):
    found = cli_json(
        "scaling --problem heated_box --nx 12 --studies control --cases linear --tol 1e-2"
    )
    assert found["control"]["linear"]["loop"]["against_fom"] < 1e-2


def test_a_quadratic_model_meets_the_extrapolated_loop(folder):
    Path("p.py").write_text("from flows import flow\nproblem = flow(3, t_end=1, steps=20)")
    found = cli_json("scaling --problem p.py --studies quadratic --tol 1e-3 --fom-tol 1e-5")
    spin, loop, fom = (found["quadratic"][name] for name in ("spin", "loop", "fom"))
    assert max(spin["error"], fom["error"]) < 1e-2 and loop["step"] <= 0.05 and spin["changes"] > 0
