"""The gallery, on coarse grids."""

import math
import re
import runpy
import sys
from pathlib import Path

import pytest
from support import ROOT, cli_json, launch

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize(
    "name, flags",
    [
        ("chip", "--nx 24 --steps 200 --models fom,spin"),
        ("layered_wall", "--nx 20x12 --t-end 24 --steps 24 --models reference,spin"),
        ("pattern", "--nx 64 --models reference,spin"),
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
def test_the_parameter_study_gains_from_its_basis(folder):
    done = launch(2, [sys.executable, EXAMPLES / "parameter_study.py", 32], timeout=300)
    assert done.returncode == 0, done.stderr
    cold, warm = map(int, re.findall(r"(\d+) solves", done.stdout))
    assert warm < 0.5 * cold and Path("study.png").exists()


@pytest.mark.slow
def test_the_cantilever_rings_at_its_first_frequency(folder):
    names = runpy.run_path(str(EXAMPLES / "cantilever.py"))
    zeros = names["solve"](names["problem"], events=lambda t, y: y["tip"]).t_events[0]
    assert zeros[-1] - zeros[-3] == pytest.approx(2 * math.pi / names["first"], rel=1e-3)
