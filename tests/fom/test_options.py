"""PETSc's solver options do what its manual says, or are refused with its cause."""

import re
from contextlib import closing

import pytest
from support import cli, cli_json, opened, problem

from spin_hpc.fom.model import FullModel
from spin_hpc.runtime.petsc import default_options


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize(
    "case, options",
    [
        ("burgers --dim 2 --nx 48", "-fom_pc_type mg -fom_pc_mg_levels 5"),
        ("burgers --dim 3 --nx 12", "-fom_pc_type mg -fom_pc_mg_levels 3"),
        ("burgers", "-fom_pc_type mg -fom_pc_mg_levels 3 -fom_mg_levels_ksp_type chebyshev"),
        ("burgers", "-fom_snes_mf_operator"),
        ("burgers --nx 64", "-fom_snes_mf_operator -fom_pc_type redundant"),
        ("burgers --nx 64", "-fom_snes_fd_color"),
        ("burgers --nx 64", "-fom_snes_type newtontr"),
        ("burgers --nx 64", "-fom_pc_type sor -fom_ksp_initial_guess_nonzero"),
        ("gray_scott --nx 16", "-fom_pc_type fieldsplit"),
        ("gray_scott --nx 16", "-fom_pc_type fieldsplit -fom_pc_fieldsplit_type schur"),
    ],
)
def test_other_solvers_give_the_same_steps(case, options, folder):
    line = f"{case} --steps 4 --models fom,spin"
    expected, found = (cli_json(f"{line} {words}")["models"] for words in ("", options))
    assert found["fom"]["final_rms"] == pytest.approx(expected["fom"]["final_rms"], rel=1e-8)
    assert found["spin"]["mean_error"] < 1e-3


def first_step(case, **options):
    """The SNES's iterations, the last linear solve's, and the levels of a multigrid."""
    with default_options("fom_", options), opened(case) as laid, closing(FullModel(laid)) as model:
        model.step()
        ksp = model.solver.snes.getKSP()
        levels = ksp.getPC().getMGLevels() if ksp.getPC().getType() == "mg" else 0
        assert model.solver.rescues == 0
        return model.solver.snes.getIterationNumber(), ksp.getIterationNumber(), levels


@pytest.mark.parallel(1, slow=[2])
def test_options_take_effect():
    case = problem("burgers", dt=0.01)
    assert first_step(case, snes_rtol=0.1)[0] == 1 < first_step(case)[0]
    assert first_step(case.replace(dim=2, nx=64), pc_type="mg", pc_mg_levels=4)[2] == 4
    assert first_step(case, snes_mf_operator=None)[0] > 1
    # Without diffusion the blocks of the points are the whole matrix.
    local = problem("gray_scott", nx=8, diffusivity_a=0, diffusivity_b=0, dt=5.0)
    blocks, diagonal = (
        first_step(local, pc_type=kind, snes_lag_preconditioner=1)[1]
        for kind in ("pbjacobi", "jacobi")
    )
    assert blocks == 1 < diagonal
    assert first_step(local, pc_type="pbjacobi")[1] > 1  # by default it is kept


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "options, cause",
    [
        ("-fom_pc_type ilu", "factorization type ILU"),
        ("-fom_ksp_type nonsense", "KSP type nonsense"),
        ("-fom_pc_mg_levels 30", "1 to 10 levels"),
    ],
)
def test_a_solver_that_cannot_be_set_up_is_refused_by_name(options, cause, comm, capsys):
    assert cli(f"burgers --steps 4 {options}") == 2
    err = capsys.readouterr().err
    assert len(err.splitlines()) == (comm.rank == 0) and "--dt" not in err
    assert comm.rank or (cause in err and options in err)


def test_a_linear_solve_that_fails_gives_its_reason(capsys):
    assert cli("burgers --steps 4 --models fom -fom_pc_type none -fom_ksp_max_it 1") == 1
    assert "the linear solve failed (DIVERGED_" in capsys.readouterr().err


@pytest.mark.parallel(1, slow=[2])
def test_the_ts_takes_its_options_and_the_reference_does_not(folder):
    line = "burgers --nx 200 --steps 100 --scheme adaptive --models reference,fom"
    plain = cli_json(line)["models"]
    euler = cli_json(f"{line} -fom_ts_type beuler -fom_ts_adapt_type none -fom_ts_dt 1e-3")[
        "models"
    ]
    stepped = cli_json("burgers --nx 200 --steps 100 --models fom")["models"]["fom"]
    assert euler["fom"]["final_rms"] == pytest.approx(stepped["final_rms"], rel=1e-5)
    assert euler["reference"]["final_rms"] == plain["reference"]["final_rms"]
    for options in ("-fom_ts_rtol 1e-7", "-fom_ts_type rosw --tol 1e-7 -fom_pc_type redundant"):
        assert cli_json(f"{line} {options}")["models"]["fom"]["mean_error"] < 5e-6
    assert plain["fom"]["mean_error"] > 2e-5


def test_the_ts_s_limits_and_reports_take_effect(capfd):
    line = "burgers --nx 64 --scheme adaptive --models fom"
    assert cli(f"{line} -fom_ts_monitor -fom_ts_view") == 0
    out = capfd.readouterr().out
    assert re.search(r"^3 TS (\(fom_\) )?dt", out, re.MULTILINE) and "type: bdf" in out
    assert "DEPRECATION" not in out
    assert cli(f"{line} -fom_ts_max_steps 3") == 1 and "ts_max_steps" in capfd.readouterr().err
    assert cli(f"{line} -fom_ts_type rk") == 2 and "-fom_ts_type rk" in capfd.readouterr().err
