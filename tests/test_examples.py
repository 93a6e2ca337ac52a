"""The gallery, on coarse grids."""

import math
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, cli_json, launch, python_block

from spin_hpc import main

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize(
    "name, flags",
    [
        ("chip", "--nx 24 --steps 200 --models fom,spin"),
        ("layered_wall", "--nx 20x12 --t-end 24 --steps 24 --models reference,spin"),
        pytest.param("pattern", "--nx 64 --models reference,spin", marks=pytest.mark.slow),
        pytest.param("melting", "--nx 8 --models reference,spin", marks=pytest.mark.slow),
    ],
)
def test_an_example_meets_its_tolerance(name, flags, folder):
    report = cli_json(f"run {EXAMPLES / name}.py {flags} --tol 1e-3")["models"]["spin"]
    assert report["mean_error"] < 1e-3


@pytest.mark.slow
def test_an_error_that_a_pattern_amplifies_is_not_hidden(folder):
    flags = "--nx 32 --diffusivity 4e-3 --t-end 20 --models reference,spin --tol 1e-3"
    report = cli_json(f"run {EXAMPLES}/pattern.py {flags}")["models"]["spin"]
    assert report["mean_error"] < min(2e-3, max(1e-3, report["estimated_error"]))


def test_the_cooled_plate_takes_twenty_lines(folder):
    path = EXAMPLES / "cooled_plate.py"
    assert len(path.read_text().splitlines()) <= 20
    runpy.run_path(str(path))
    assert Path("plate/outputs.png").exists() and Path("plate/fields.png").exists()


@pytest.mark.slow
def test_the_monte_carlo_study_soon_needs_no_solves(folder):
    done = launch(2, [sys.executable, EXAMPLES / "monte_carlo.py", 32, 32], timeout=300)
    assert done.returncode == 0 and "failed" not in done.stdout, done.stderr
    assert int(re.findall(r"(\d+) solves", done.stdout)[0]) < 100 and Path("cost.png").exists()


@pytest.mark.slow
def test_the_fit_finds_its_parameters_both_ways(folder):
    done = launch(2, [sys.executable, EXAMPLES / "fit.py", 400], timeout=300)
    found = [float(word) for word in re.findall(r"= ([-\d.e]+)", done.stdout)]
    assert found == pytest.approx([2.5e-6, 25] * 2, rel=0.02) and Path("fit.png").exists()


@pytest.mark.slow
def test_the_cantilever_rings_at_its_first_frequency(folder):
    names = runpy.run_path(str(EXAMPLES / "cantilever.py"))
    zeros = names["solve"](names["problem"], events=lambda t, y: y["tip"]).t_events[0]
    assert zeros[-1] - zeros[-3] == pytest.approx(2 * math.pi / names["first"], rel=1e-3)


def test_a_control_loop_is_the_same_on_the_mesh_and_on_the_exported_model(folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["thermostat.py", "1"])
    runs = runpy.run_path(str(EXAMPLES / "thermostat.py"))["runs"]
    for whole, exported in runs.values():
        assert whole == pytest.approx(exported, abs=0.01) and abs(whole[-200:] - 60).max() < 10
    assert runs["pid"][0][-1] == pytest.approx(60, abs=0.01) and Path("hot_plate.mat").exists()


def street(cells, t_end, model="spin", tol=1e-3):
    """The Strouhal number, the largest drag and lift, and the benchmark's pressure difference."""
    problem = runpy.run_path(str(EXAMPLES / "cylinder.py"))["wake"](cells)
    flags = f"--models {model} --tol {tol} --t-end {t_end} --dt 0.005 --csv street.csv"
    assert main(problem, flags.split()) == 0
    t, drag, lift, difference = np.loadtxt("street.csv", delimiter=",", skiprows=1).T[-4:]
    at = np.flatnonzero((lift[:-1] < lift[-200:].mean()) & (lift[1:] >= lift[-200:].mean()))[-3:]
    crossings = [np.interp(lift[-200:].mean(), lift[i : i + 2], t[i : i + 2]) for i in at]
    period, cycle = crossings[2] - crossings[1], slice(at[0], at[1])
    later = t[cycle][lift[cycle].argmax()] + period / 2
    return 0.1 / period, drag[cycle].max(), lift[cycle].max(), np.interp(later, t, difference)


@pytest.mark.slow
def test_a_coarse_mesh_sheds_vortices_behind_the_cylinder(folder):
    strouhal, drag, lift, difference = street(24, 4, tol=1e-2)
    assert (
        0.28 < strouhal < 0.31 and 3.0 < drag < 3.3 and 0.6 < lift < 1.1 and 2.4 < difference < 2.6
    )


@pytest.mark.slow
@pytest.mark.parametrize("model, tol", [("spin", 1e-3), ("fom", 1e-4)])
def test_the_cylinder_is_within_the_bounds_of_schaefer_and_turek(model, tol, folder):
    strouhal, drag, lift, difference = street(40, 7.5, model, tol)
    assert 0.295 < strouhal < 0.305 and 2.46 < difference < 2.50
    assert (drag, lift) == pytest.approx((3.23, 1.0), rel=0.04)


@pytest.mark.slow
def test_the_manual_s_cavity(folder):
    names = {}
    exec(python_block("docs/guides/flows.md").rpartition("solve(")[0], names)
    state = names["solve"](names["cavity"], 1e-3, progress=False).state(15)["velocity"]
    centre = (names["x"] == 0.5) & (names["y"] == 0.5)
    assert state[centre, 0] == pytest.approx(-0.2058, abs=0.015)
