"""Whole programs that know nothing of SPIN, and get it from two options."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import petsc4py
import pytest
from support import ROOT, launch

PROGRAMS = ROOT / "examples" / "ts"
SPIN = ["-ts_type", "python", "-ts_python_type", "spin_hpc.ts.Spin"]
SLOW = pytest.mark.slow


def run(ranks, line, *more):
    name, *words = line.split()
    done = launch(ranks, [sys.executable, PROGRAMS / name, *words, *more], timeout=900)
    assert done.returncode == 0 and not done.stderr, done.stderr
    return done.stdout


def compared(ranks, line):
    """SPIN's rows: rtol, the mean and the last error, seconds, solves, and both shares of BDF's."""
    rows = re.findall(r"^spin (.*)", run(ranks, f"compare.py {line}"), re.MULTILINE)
    return np.array([re.findall(r"\d[\d.e+-]*|nan", row) for row in rows], dtype=float)


def test_no_program_imports_the_package():
    assert not any(
        re.search("(import|from) spin_hpc", p.read_text()) for p in PROGRAMS.glob("*.py")
    )


@pytest.mark.parametrize(
    "count, line",
    [
        (2, "heat -n 8 -ts_max_time 0.3"),
        pytest.param(1, "elements -n 8 -order 2 -ts_max_time 0.5", marks=SLOW),
        *(
            pytest.param(count, line, marks=SLOW)
            for count in (1, 2)
            for line in ("heat -n 16", "reaction", "elements", "elements -n 20 -order 2")
        ),
        pytest.param(3, "elements -n 20", marks=SLOW),
    ],
)
def test_a_program_gets_petscs_tight_answer(count, line):
    rows = compared(count, f"{line} -spin 1e-3,1e-5 -bdf 1e-3 -tight 1e-10")
    assert rows.shape == (2, 7) and (rows[:, 1:3] < rows[:, :1]).all()


@SLOW
@pytest.mark.parametrize("line", ["heat -n 16", "heat -dim 2 -n 48 -radiation 0.05", "reaction"])
def test_it_takes_a_fifth_of_the_solves_of_bdf(line):
    rows = compared(1, f"{line} -spin 1e-3,1e-4 -bdf 1e-4,1e-6,1e-8,1e-9 -tight 1e-11")
    assert (rows[:, 6] < 0.2).all()


@pytest.mark.parametrize("count, n", [(1, 96), pytest.param(2, 512, marks=SLOW)])
def test_a_wave_is_handed_over_and_meets_the_tolerance(count, n):
    ((tol, mean, last, *_),) = compared(
        count, f"wave -n {n} -spin 1e-3 -bdf 1e-3 -tight 1e-9 -ts_spin_max_rank 12"
    )
    assert mean < tol and last < 3 * tol


def test_the_options_show_under_help_and_the_process_ends_cleanly():
    text = run(1, "heat.py -n 4 -ts_max_time 0.01 -help -ts_spin_monitor", *SPIN)
    assert all(f"-ts_spin_{name} <" in text for name in ("max_rank", "coupled", "monitor"))
    assert "SPIN at t = 0.01: rank" in text


FAILING = """
from bar import spun
from spin_hpc.ts.patch import TsPatch
with spun() as bar:
    if bar.ts.comm.rank == 1:
        TsPatch.responses = lambda patch: {}["missing"]
    bar.ts.solve(bar.u)
"""


@pytest.mark.slow
def test_an_error_on_one_rank_ends_all():
    done = launch(2, [sys.executable, "-c", FAILING], cwd=ROOT / "tests", timeout=60)
    assert done.returncode and done.stderr.count("KeyError: 'missing'") == 1


@pytest.mark.parametrize("count", [1, pytest.param(2, marks=SLOW)])
def test_a_c_program(count, tmp_path):
    found = petsc4py.get_config()
    home = Path(os.environ.get("PETSC_DIR", found["PETSC_DIR"]))
    package = next(home.glob("**/pkgconfig/*[Pp][Ee][Tt][Ss]c.pc"), None)
    if not (package and shutil.which("mpicc") and shutil.which("pkg-config")):
        pytest.skip("needs mpicc, pkg-config and PETSc's headers")
    flags = subprocess.check_output(
        ["pkg-config", "--cflags", "--libs", package], text=True
    ).split()
    paths = [f"-Wl,-rpath,{flag[2:]}" for flag in flags if flag.startswith("-L")]
    program = tmp_path / "bar"
    subprocess.run(["mpicc", PROGRAMS / "bar.c", "-o", program, *flags, *paths, "-lm"], check=True)

    def rms(*options):
        done = launch(count, [program, *options], PETSC_DIR=str(home))
        assert done.returncode == 0, done.stdout + done.stderr
        return float(re.search(r"rms (\S+)", done.stdout)[1]), done.stdout

    tight, _ = rms("-ts_bdf_order", 4, "-ts_rtol", 1e-10, "-ts_atol", 1e-10)
    ours, text = rms("-python", *SPIN, "-ts_rtol", 1e-5, "-ts_view")
    assert ours == pytest.approx(tight, rel=1e-5) and "reduced steps" in text


def test_a_singular_mass_is_not_taken_for_a_growth_of_errors():
    text = run(1, "elements.py -n 20 -ts_rtol 1e-3 -ts_spin_monitor", *SPIN)
    assert int(re.findall(r"(\d+) solves", text)[-1]) < 45
