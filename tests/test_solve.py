"""`solve` and its `Solution`, and runs that start from an earlier one."""

import itertools
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from rod import MASS, STIFFNESS, X, rod
from support import cli, cli_json, compare, distance
from support import solve as full_model

from spin_hpc import InputError, Problem, Result, Rom, SolveError, burgers, solve
from spin_hpc.bench import suite
from spin_hpc.catalogue.profiles import gaussian


def travelling(**changes):
    """Each of 30 waves drifts and decays at its own rate."""

    def exact(x, t):
        k = 2 * np.pi * np.arange(1, 31)[:, None]
        rates = -0.01 * (400 * np.sin(k / 400)) ** 2 - 200j * np.sin(k / 200)
        return 1 + (np.exp(1j * k * x + rates * t) / k).real.sum(axis=0)

    case = Problem(
        rhs=lambda s: 0.01 * s.laplacian("u") - s.derivative("u"),
        initial=lambda x: exact(x[0], 0),
        nx=200,
        t_end=1,
        steps=2,
    )
    return case.replace(**changes), exact


@pytest.mark.parallel(1, slow=[3])
def test_the_state_between_the_outputs_meets_the_tolerance(comm):
    case, exact = travelling()
    with solve(case, tol=1e-5, max_rank=16) as found:
        assert found.linear_solves > 30  # so the basis was compressed between the outputs
        for t in (0, 1e-4, 0.0137, 0.31, 0.5, 0.777, 1):
            assert distance(found.state(t)["u"], exact(found.axes[0], t)) < 2e-5
            local = found.state(t, local=True)["u"]
            assert local == pytest.approx(exact(found.local_x[0], t), abs=1e-4)
        assert comm.allreduce(len(local)) == 200
        with pytest.raises(InputError, match="outside the run"):
            found.state(1.01)
        path = os.fspath(found)
    assert comm.rank or not os.path.exists(path)
    with pytest.raises(InputError, match="closed"):
        found.state()


@pytest.mark.parallel(1, slow=[3])
def test_matrices_are_solved_too(comm):
    found = solve(rod(loads=None, signal=None), tol=1e-5)
    exact = scipy.linalg.expm(-0.033 * np.linalg.solve(MASS.toarray(), STIFFNESS.toarray())) @ (
        1 + X
    )
    assert distance(found.state(0.33)["u"], exact) < 2e-5
    assert found.state(0.33, local=True)["u"] == pytest.approx(exact[found.local_x[0]], abs=1e-4)
    assert found.outputs["y2"] == pytest.approx(np.full(21, 1.5), rel=2e-5)


@pytest.mark.parallel(1, slow=[2])
def test_a_solution_is_saved_drawn_and_turned_into_a_dataset(folder, comm):
    found = solve(burgers(nx=(20, 12), steps=20, probes=["mean"]), tol=1e-4)
    found.save("run.h5")
    with pytest.raises(InputError, match="overwrite"):
        found.save("run.h5")
    with Result("run.h5") as result:
        assert result.state("spin", 10)["u"] == pytest.approx(found.state(0.01)["u"])
    figures = found.plot("figures")
    assert {"fields", "outputs"} <= {path.stem for path in Path("figures").iterdir()}
    assert figures._repr_html_().count("<img") == len(figures) >= 2 * (comm.rank == 0)
    data = found.to_xarray()
    assert data["u"].dims == ("t", "y", "x") and data.attrs["nu"] == 0.01
    assert data["u"].mean(["x", "y"]).values == pytest.approx(data["mean(u)"].values)


def test_a_failure_is_raised_and_a_miss_is_warned_of(monkeypatch):
    with pytest.raises(SolveError, match="t = (1|0.99)"):
        solve(Problem(rhs=lambda s: s["u"] ** 2, initial=lambda x: 1, nx=5, t_end=2), tol=1e-3)
    monkeypatch.setattr("spin_hpc.rom.adaptive.estimate.SHARE", 1e3)
    case = burgers(nx=100, steps=100)
    with Rom(case, tol=1e-6) as rom, pytest.warns(UserWarning, match="above tol") as caught:
        for _ in range(100):
            rom.step()
    assert len(caught) == 1
    found, exact = solve(case, tol=1e-6), full_model(case)[0][..., 0]
    assert found.summary["models"]["spin"]["attempts"] > 1 and found.estimated_error <= 1e-6
    assert distance(found.state()["u"], exact) < 3e-6 and found.summary["settings"]["tol"] == 1e-6
    monkeypatch.setattr("spin_hpc.runs.attempts.MOST", 1)
    with pytest.warns(UserWarning, match="above tol"):
        solve(case, tol=1e-6)


def chips(first=40, second=30, diffusivity=0.05, **changes):
    def rhs(s):
        heat = first * np.sin(8 * np.pi * s.t) ** 2 * gaussian(s.x, 0.05, 0.3)
        heat = heat + second * (1 + np.cos(14 * np.pi * s.t)) * gaussian(s.x, 0.07, 0.7)
        return diffusivity * s.laplacian("u") - s["u"] - 0.05 * s["u"] ** 4 + heat

    return suite.TUNED_ON["chips"].replace(rhs=rhs, parameters={}, scheme="adaptive", **changes)


@pytest.mark.parametrize(
    "runs, end", [(5, 0.5), pytest.param(10, 4, marks=pytest.mark.slow)], ids=["few", "ten"]
)
@pytest.mark.slow
def test_runs_that_pass_their_basis_on_need_few_solves(runs, end):
    warm, solves = None, []
    for factors in np.random.default_rng(0).uniform(0.8, 1.2, (runs, 3)):
        case = chips(*factors * (40, 30, 0.05), t_end=end, steps=100)
        if runs == 10 or len(solves) == runs - 1:
            report = compare(case, "reference,spin", basis=warm)["spin"]
            assert report["mean_error"] < 1e-4
        warm = solve(case, basis=warm)
        solves.append((solve(case).linear_solves, warm.linear_solves))
    cold, passed = np.sum(solves, axis=0)
    assert passed <= (0.4 if runs == 10 else 0.6) * cold


def test_a_run_from_nothing_takes_a_basis_too():
    case = suite.TUNED_ON["cold_start"]
    cold = solve(case)
    report = compare(case.replace(t_end=1.9), "reference,spin", basis=cold)["spin"]
    assert max(report["mean_error"], report["estimated_error"]) < 1e-4
    assert report["linear_solves"] < cold.linear_solves / 2


@pytest.mark.parallel(1, slow=[3])
@pytest.mark.slow
def test_a_basis_of_no_use_costs_little():
    one, other = chips(t_end=0.5, steps=50), suite.TUNED_ON["allen_cahn"].replace(t_end=5)
    for case, source in itertools.permutations([one, other]):
        cold, useless = solve(case, scheme="adaptive"), solve(source)
        report = compare(case, "reference,spin", scheme="adaptive", basis=useless)["spin"]
        assert report["mean_error"] < 1e-4 and report["linear_solves"] <= 1.3 * cold.linear_solves


@pytest.mark.parallel(1, slow=[3])
def test_a_basis_from_a_file(folder, comm, capsys):
    line = "gray_scott --nx 20 --steps 100 --tol 1e-4 --models fom,spin"
    cold = cli_json(f"{line} --output first.h5")["models"]["spin"]
    warm = cli_json(f"{line} --basis first.h5 --feed 0.036")["models"]["spin"]
    assert warm["mean_error"] < 1e-4 and warm["linear_solves"] < 0.8 * cold["linear_solves"]
    for flags, cause in (
        ("--nx 21", "it has 20x20 points of 2 field(s), and this problem 21x21"),
        ("--rank 8", "basis needs tol"),
        ("--output first.h5 --overwrite", "the same file"),
    ):
        capsys.readouterr()
        assert cli(f"{line} --basis first.h5 {flags}") == 2
        assert comm.rank or cause in capsys.readouterr().err


@pytest.mark.slow
def test_a_sweep_over_a_parameter_passes_its_basis(folder):
    line = "sweep burgers --nx 300 --steps 200 --tol 1e-3 --models fom,spin --nu 0.02,0.021,0.022"
    cold, warm = (cli_json(f"{line} {flags}")["runs"] for flags in ("", "--pass-basis --plot ."))
    alone = compare(burgers(nx=300, steps=200, nu=0.022), "fom")["fom"]
    for runs in (cold, warm):
        assert runs[2]["models"]["fom"]["final_rms"] == pytest.approx(alone["final_rms"])
        assert max(run["models"]["spin"]["mean_error"] for run in runs) < 1e-3
    assert warm[2]["models"]["spin"]["fom_solves"] < 0.5 * cold[2]["models"]["spin"]["fom_solves"]
    assert sorted(os.listdir()) == ["summary.json", "sweep_nu.png"]
