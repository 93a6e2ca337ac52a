"""PETSc's options at start-up, after it, and from one call of `main` to the next."""

import re
import sys
from pathlib import Path

import pytest
from support import cli, launch

SMALL = "--nx 64 --steps 2 --models fom"
PRELUDE = f"""
import sys
from spin_hpc import *
def call(line):
    status = main(burgers(), "{SMALL}".split() + line.split())
    print("RETURNED", status, flush=True)
    return status
"""


def run(ranks, code, folder, **variables):
    return launch(ranks, [sys.executable, "-c", PRELUDE + code], folder, 30, **variables)


def test_help_and_version_after_importing_everything(tmp_path):
    code = "call('-options_file absent.txt'); call('-help -version'); call('')"
    done = run(1, code, tmp_path)
    refused, helped, plain, _ = done.stdout.split("RETURNED")
    assert not refused and helped.startswith(" 2") and plain.startswith(" 0")
    assert "release version" in helped.lower() and "-malloc_debug" in helped
    assert "-fom_snes_max_it" in helped and "-fom_" not in plain


def test_the_options_of_the_first_call_end_with_it(tmp_path):
    (tmp_path / "mine.txt").write_text("-fom_snes_monitor\n-fom_snes_max_it 7\n")
    code = "call('-options_file mine.txt -fom_snes_view'); call('-fom_snes_view')"
    first, second, _ = run(1, code, tmp_path, PETSC_OPTIONS="-fom_snes_max_it 9").stdout.split(
        "RETURNED 0"
    )
    assert "SNES Function norm" in first and "maximum iterations=7," in first
    assert "SNES Function norm" not in second and "maximum iterations=9," in second


def test_options_reach_a_petsc_that_is_already_running(tmp_path):
    (tmp_path / "mine.txt").write_text("-fom_snes_converged_reason\n-log_view\n-fom_typo 3\n")
    code = "import petsc4py.PETSc; call('-options_file mine.txt -options_left -version -info')"
    done = run(2, code, tmp_path)
    assert done.returncode == 0 and done.stderr.count("ignores -info") == 1, done.stderr
    for text in ("solve converged", "\nSNESSolve ", "PETSc Release Version"):
        assert text in done.stdout
    assert done.stdout.count("Option left") == done.stdout.count("left: name:-fom_typo") == 1


@pytest.mark.parametrize(
    "count, line, cause",
    [
        (2, "-options_file absent.txt", "absent.txt"),
        (2, "-options_file junk.txt", "junk.txt line 2"),
        (1, "-malloc_debug maybe", "maybe"),
        pytest.param(2, "-malloc_debug maybe", "maybe", marks=pytest.mark.slow),
        pytest.param(2, "-options_file nested.txt", "absent.txt", marks=pytest.mark.slow),
        pytest.param(2, "-options_file", "-options_file", marks=pytest.mark.slow),
    ],
)
def test_a_failed_start_is_one_line(count, line, cause, tmp_path):
    (tmp_path / "junk.txt").write_text("-fom_snes_monitor\njunk\n")
    (tmp_path / "nested.txt").write_text("-options_file absent.txt\n")
    done = run(count, f"sys.exit(call({line!r}))", tmp_path)
    ours = re.sub(r"(?ms)^-{70,}$.*?^-{70,}$", "", done.stderr)  # Open MPI 5 adds boxes
    ours = ours.strip("\0\n")  # and ends them with a NUL
    assert done.returncode == 2 and len(ours.splitlines()) == 1 and cause in ours, done.stderr


@pytest.mark.parallel(1, slow=[2])
def test_later_calls_leave_the_database_as_it_was(folder, comm, capsys):
    from spin_hpc.runtime.petsc import PETSc, default_options

    if comm.rank == 0:
        Path("junk.txt").write_text("junk\n")
    comm.Barrier()
    with default_options("fom_", {"snes_max_it": 11}):
        before = PETSc.Options().getAll()
        for name in ("absent.txt", "junk.txt", "."):
            assert cli(f"burgers {SMALL} -fom_snes_max_it 3 -options_file {name}") == 2
            err = capsys.readouterr().err
            assert len(err.splitlines()) == (comm.rank == 0) and (comm.rank or name in err)
        assert cli(f"burgers {SMALL} -fom_snes_max_it 3 -fom_ksp_type unheard_of") == 2
        assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("command", ["", "info"])
def test_commands_without_petsc_take_its_spelling_of_help(command, capsys):
    assert cli(f"{command} -help") == 0 and "usage: spin-hpc" in capsys.readouterr().out


def test_an_option_that_petsc_renames_does_not_stay_for_later_calls(folder):
    from spin_hpc.runtime.petsc import PETSc

    before = PETSc.Options().getAll()
    assert cli(f"burgers {SMALL} --scheme adaptive -fom_ts_dt 1e-3") == 0
    assert PETSc.Options().getAll() == before
