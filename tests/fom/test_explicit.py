"""The explicit full model."""

import json
from contextlib import closing

import numpy as np
import pytest
import scipy.sparse
from support import cli, cli_json, compare, distance, opened

import spin_hpc
from spin_hpc import Dirichlet, MatrixProblem, Problem
from spin_hpc.fom.explicit import explicit_model
from spin_hpc.fom.settings import Integration

N = 48
RATE = (2 * N * np.sin(np.pi / N)) ** 2  # of the longest wave on the grid


def mode(x):
    return np.sin(2 * np.pi * x[0])


HEAT = Problem(rhs=lambda s: s.laplacian("u"), initial=mode, nx=(N, 10), t_end=0.05, steps=7)
WAVE = HEAT.replace(
    rhs=lambda s: (s["v"], s.laplacian("u")),
    fields=["u", "v"],
    initial=lambda x: (mode(x), 0),
    t_end=2.1,
)


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("compiled", "01")
@pytest.mark.parametrize("tol", [1e-3, 1e-5])
@pytest.mark.parametrize("kind", ["rkc", "rk"])
def test_it_chooses_its_steps_and_meets_the_tolerance(kind, tol, compiled, monkeypatch, comm):
    monkeypatch.setenv("SPIN_HPC_COMPILE", compiled)
    with (
        opened(HEAT if kind == "rkc" else WAVE) as system,
        closing(explicit_model(system, Integration(tol))) as model,
    ):
        assert model.kind == kind
        first = system.initial.array_r[:: len(system.fields)]
        for _ in range(7):
            model.step()
            t, omega = model.reached, RATE**0.5
            exact = [np.cos(omega * t), -omega * np.sin(omega * t)]
            wanted = np.outer(first, [np.exp(-RATE * t)] if kind == "rkc" else exact).ravel()
            assert distance(model.state(None), wanted) < 2 * tol
        assert model.linear_solves == 0


@pytest.mark.parallel(1, slow=[2, 3])
def test_it_follows_walls_and_breakpoints():
    case = HEAT.replace(
        rhs=lambda s: s.laplacian("u") + 1e4 * (5.02 <= s.t < 5.0201),
        boundaries={"x": Dirichlet(lambda x, t: np.sin(60 * t))},
        breakpoints=[5.02, 5.0201],
        t0=5,
        t_end=5.05,
    )
    assert 0 < compare(case, "reference,explicit", tol=1e-4)["explicit"]["max_error"] < 1e-4


@pytest.mark.parallel(1, slow=[2])
def test_it_solves_matrices_with_a_mass(folder):
    def band(side, centre):
        return scipy.sparse.diags([side, centre, side], [-1, 0, 1], (30, 30))

    case = MatrixProblem(
        mass=band(1, 4),
        linear=band(300, -600),
        loads=np.ones(30),
        signal=lambda t: np.cos(3 * t),
        initial=0,
        t_end=2,
    )
    assert (
        spin_hpc.main(case, ["--models", "reference,explicit", "--tol", "1e-4", "--json", "s.json"])
        == 0
    )
    assert (
        0 < json.loads((folder / "s.json").read_text())["models"]["explicit"]["mean_error"] < 1e-4
    )


def test_a_blow_up_is_reported():
    case = Problem(rhs=lambda s: s["u"] ** 2, initial=lambda x: 1, nx=8, t_end=2)
    report = compare(case, "explicit", tol=1e-3)["explicit"]
    assert report["status"] == "diverged" and "failed at t = " in report["message"]


def test_a_run_is_stored_drawn_and_continued(folder):
    line = "burgers --nx 64 --scheme adaptive --dt 0.01 --models explicit --tol 1e-5"
    whole = cli_json(f"{line} --steps 20 --output whole.h5 --plot figures")["models"]["explicit"]
    assert list(folder.glob("figures/*.png")) and cli("info whole.h5") == 0
    assert cli(f"{line} --steps 10 --checkpoint half.h5") == 0
    continued = cli_json(f"{line} --steps 20 --restart half.h5")["models"]["explicit"]
    assert continued["final_rms"] == pytest.approx(whole["final_rms"], rel=1e-5)
