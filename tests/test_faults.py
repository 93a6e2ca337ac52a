"""What fails on one rank leaves none waiting, and users' names stay text."""

import copy
import csv
import gc
import os
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from rod import rod
from support import cli, cli_json, launch

import spin_hpc
from spin_hpc import InputError, Problem, Result, SpinError, burgers, solve


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


def failing(error):
    def fail(*arguments, **options):
        raise error

    return fail


@pytest.mark.parallel(1, 2)
def test_all_ranks_hear_of_what_fails_on_the_first(comm, folder, monkeypatch):
    small = burgers(nx=40, steps=10)
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "tempdir", str(folder / "missing"))
        with pytest.raises(SpinError, match="temporary folder"):
            solve(small)
    found = solve(small)
    for place, error, call in (
        ("spin_hpc.plots.run.run_figures", RuntimeError("no font"), found.plot),
        ("spin_hpc.plots.run.run_figures", Unpicklable("no", "font"), found.plot),
        ("shutil.copyfile", KeyboardInterrupt("no font"), lambda: found.save("run.h5")),
        ("spin_hpc.api.states.time_reader", MemoryError("no font"), found.state),
        ("spin_hpc.api.states.Result", KeyError("no font"), lambda: solve(small)),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(place, failing(error))
            with pytest.raises((type(error), SpinError), match="no font"):
                call()
    monkeypatch.setattr("spin_hpc.rom.adaptive.estimate.SHARE", 1e3)
    monkeypatch.setattr("spin_hpc.runs.attempts.MOST", 1)
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="above tol"):
        warnings.simplefilter("error", UserWarning)
        solve(burgers(nx=100, steps=100), tol=1e-6)
    assert found.state()["u"].shape == (40,)


def test_an_uncaught_exception_on_one_rank_ends_all(folder):
    Path("script.py").write_text(
        "from mpi4py import MPI\n"
        "import spin_hpc\n"
        "found = spin_hpc.solve(spin_hpc.burgers(nx=40, steps=10))\n"
        "assert MPI.COMM_WORLD.rank, 'my own mistake'\n"
        "found.state()\n"
    )
    done = launch(2, [sys.executable, "script.py"], timeout=60, TMPDIR=str(folder))
    assert done.returncode and done.stderr.count("AssertionError: my own mistake") == 1


def diffusing(fields, **changes):
    return Problem(
        rhs=lambda s: [0.01 * s.laplacian(name) for name in fields],
        initial=lambda x: [np.sin(2 * np.pi * x[0]) + at for at in range(len(fields))],
        **{"fields": fields, "nx": 8, "t_end": 1, "steps": 3} | changes,
    )


@pytest.mark.parametrize("nx", [8, (8, 6)])
@pytest.mark.slow
def test_dollars_are_no_formulas(nx, folder):
    fields = (r"$\frac$", "a b", "a_b")[: 1 + 2 * np.isscalar(nx)]
    found = solve(diffusing(fields, nx=nx, name="cost in $^$", probes=["mean"]))
    figures = found.plot("figures")
    assert sum(name.startswith(("space_time", "fields")) for name in figures) == len(fields)
    found.save("run.h5")
    assert np.isscalar(nx) or cli("plot run.h5 --animate") == 0


def test_no_name_replaces_another_in_a_dataset():
    data = solve(diffusing(("u",), probes={"u": 0.25, "x": 0.5})).to_xarray()
    assert data["u"].dims == ("t", "x") and data["x"].size == 8
    assert data["u_probe"].values == pytest.approx(data["u"].sel(x=0.25).values)
    assert data["x_probe"].dims == ("t",)
    assert solve(diffusing(("t", "x"))).to_xarray()["t"].dims == ("t_", "x_")


def test_a_field_s_name_is_no_formula_in_a_spreadsheet(folder):
    problem = diffusing(("=1+1", "@a", "-b", "plain"))
    solve(problem).save("run.h5")
    assert cli("export run.h5 --to state.csv") == 0
    with open("state.csv") as file:
        assert next(csv.reader(file)) == ["x", "'=1+1", "'@a", "'-b", "plain"]
    with Result("run.h5") as result:
        again = solve(problem.replace(initial="state.csv")).state(0)
        assert again["@a"] == pytest.approx(result.state("spin")["@a"])


@pytest.mark.parametrize("name", ["burgers", "fisher_kpp", "heat", "gray_scott", "sod"])
def test_the_built_in_problems_can_be_pickled(name):
    make = getattr(spin_hpc, name, None)
    problem = make() if make else __import__(f"drivers.{name}", fromlist=["problem"]).problem
    again, x = pickle.loads(pickle.dumps(problem)), (np.linspace(0, 1, 9),)
    assert again.settings() == problem.settings()
    for profile, function in problem.profiles.items():
        assert repr(again.profiles[profile](x)) == repr(function(x))


@pytest.mark.parametrize("problem", [burgers(nx=(9, 7), steps=9, probes=["max"]), rod()])
def test_a_serial_solution_can_be_pickled(problem, folder):
    with solve(problem) as found:
        Path("solution.pickle").write_bytes(pickle.dumps(found))
        again, wanted, places = copy.deepcopy(found), found.state(0.004)["u"], found.local_x
    assert np.array_equal(again.state(0.004, local=True)["u"], wanted)
    assert np.array_equal(again.local_x, places) and places[0].shape == wanted.shape
    assert repr(again.outputs) == repr(found.outputs) and repr(again) == repr(found)
    assert solve(problem, basis=again).linear_solves < found.linear_solves
    script = (
        "import pickle, sys; found = pickle.load(open('solution.pickle', 'rb')); "
        "print(found.state(0.004)['u'].sum(), 'mpi4py.MPI' in sys.modules)"
    )
    assert launch(1, [sys.executable, "-c", script]).stdout.split() == [str(wanted.sum()), "False"]


@pytest.mark.parallel(1, 2)
def test_a_chain_of_bases_keeps_one_file(comm, folder, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    earlier = None
    gc.disable()
    try:
        for nu in (0.01, 0.011, 0.012):
            earlier = solve(burgers(nx=40, steps=20, nu=nu), tol=1e-3, basis=earlier)
            assert comm.rank or len(os.listdir(folder)) == 1
    finally:
        gc.enable()
    if comm.size > 1:
        with pytest.raises(InputError, match="save it as a file"):
            pickle.dumps(earlier)


def test_the_readme_s_figures_of_in_span_learning(folder):
    from support import ROOT

    text = (ROOT / "README.md").read_text("utf-8")
    (line,) = [line for line in text.splitlines() if "--preset paper" in line]
    models = cli_json("burgers " + line.partition("burgers.py")[2].partition("#")[0])["models"]
    for name in ("static", "baseline", "spin"):
        printed = next(row for row in text.splitlines() if row.startswith(f"| `{name}`")).split(
            "|"
        )[2]
        assert models[name]["mean_error"] == pytest.approx(float(printed), rel=0.05)
