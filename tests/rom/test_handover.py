"""Where a full model takes SPIN's steps: which one, and that the run says so."""

import numpy as np
import pytest
from support import cli, cli_json, compare, distance

from spin_hpc import Result, burgers, solve
from spin_hpc.bench import suite
from spin_hpc.cli.stopping import Stopper

MILD = "burgers --dim 2 --nx 176 --scheme adaptive --t-end 0.1 --steps 10 --tol 1e-3"


@pytest.mark.parallel(1, slow=[2])
def test_a_large_mild_problem_goes_to_the_explicit_model_unless_that_is_turned_off(
    folder, comm, capsys
):
    chosen = cli_json(f"{MILD} --models explicit,spin")["models"]["spin"]
    assert chosen["full_steps"] > 10 and chosen["linear_solves"] == chosen["reduced_steps"] == 0
    assert comm.rank or capsys.readouterr().out.split()[-1] == str(chosen["full_steps"])
    reduced = cli_json(f"{MILD} --models explicit,spin --no-handover")
    assert reduced["settings"]["handover"] is False
    assert reduced["models"]["spin"]["full_steps"] == 0 < reduced["models"]["spin"]["linear_solves"]
    assert max(chosen["mean_error"], reduced["models"]["spin"]["mean_error"]) < 1e-3


def test_a_large_stiff_problem_stays_reduced():
    case = suite.TUNED_ON["chips"].replace(nx=40000, dim=1, t_end=0.1, steps=10)
    assert compare(case, "spin", scheme="adaptive", tol=1e-3)["spin"]["full_steps"] == 0


@pytest.mark.parametrize("kind", ["explicit", "implicit"])
def test_a_solution_has_the_states_between_a_full_models_steps(kind, monkeypatch):
    case = burgers(nx=64, t_end=0.1, steps=5).replace(scheme="adaptive")
    with solve(case, tol=1e-7, progress=False) as tight:
        if kind == "explicit":
            monkeypatch.setattr("spin_hpc.rom.adaptive.prices.LARGE", 0)
            monkeypatch.setattr("spin_hpc.rom.adaptive.prices.EXPLICIT_STEP", (0, 0))
        monkeypatch.setattr("spin_hpc.rom.adaptive.handover.FINEST", 1)
        with solve(case, tol=1e-4, progress=False) as found:
            assert found.full_steps > 5 and (found.linear_solves == 0) == (kind == "explicit")
            for time in np.linspace(0, 0.1, 14):
                assert distance(found.state(time)["u"], tight.state(time)["u"]) < 1e-4


@pytest.mark.parametrize("scheme, margin", [("beuler", 1e-8), ("adaptive", 1e-4)])
def test_a_run_that_stops_within_a_hand_over_goes_on(scheme, margin, folder, monkeypatch):
    line = f"sod --nx 100 --steps 120 --tol 1e-4 --models spin --scheme {scheme}"
    monkeypatch.setattr("spin_hpc.rom.adaptive.handover.FINEST", 1)
    assert cli(f"{line} --output whole.h5") == 0
    with monkeypatch.context() as patch:
        calls = iter(range(10**6))
        patch.setattr(Stopper, "reason", lambda *_: "a test" * (next(calls) == 25))
        stopped = cli_json(f"{line} --output out.h5 --checkpoint run.ck", status=3)
    assert cli("sod --restart run.ck --no-handover") == 2
    continued = cli_json("sod --restart run.ck")["models"]["spin"]
    assert 0 < stopped["models"]["spin"]["full_steps"] < continued["full_steps"]
    with Result("out.h5") as result, Result("whole.h5") as whole:
        for step in range(0, 121, 20):
            assert (
                distance(*(one.state("spin", step)["energy"] for one in (result, whole))) < margin
            )
