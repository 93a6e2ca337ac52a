"""The programs as users start them: summaries, messages and exit statuses."""

import json
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ENVIRONMENT, ROOT, cli, cli_json, driver, launch, python_block

import spin_hpc
from spin_hpc.cli.launch import split_options
from spin_hpc.runtime import progress
from spin_hpc.runtime.petsc import PETSc

BAD = {
    "--stpes 5": "did you mean --steps",
    "--step 5": "unknown argument",
    "-nx 100": "two dashes",
    "--nx": "expected one argument",
    "--nx -5": "nx",
    "--nx 1.5": "whole number",
    "--nx 8x8 --dim 3": "entries",
    f"--nx 2**{np.iinfo(PETSc.IntType).bits - 1}": "index range",
    "--nx 2**27 --rank 14 --dt 1e-9 --models fom,static,baseline,spin": "memory",
    "--dt -1e-3": "dt must be positive",
    "--dt nan": "finite",
    "--nu -inf": "finite",
    "--nu -1": "at least 0",
    "--steps 0": "steps",
    "--dim 4": "dim",
    "--gamma-in 0": "(0, 1]",
    "--gamma-out 1.5": "(0, 1]",
    "--samples 3": "fewer samples than modes",
    "--tol 0": "tol",
    "--t-end 0": "t_end must be positive",
    "--scheme adaptive --preset paper": "needs the scheme beuler",
    "--scheme adaptive --models static": "needs the scheme beuler",
    "--max-rank 16": "needs tol",
    "--tol 1e-3 --max-rank 2": "at least 4",
    "--models spin,rom": "'rom'",
    "--preset fast": "fast",
    "--initial gausian": "not a file nor one of the profiles",
    "--initial short.txt": "3 row",
    "--initial nan.npy": "NaN",
    "--initial nan.npy --nx 999": "shape",
    "--initial .": "regular file",
    "--snapshots missing.npy": "No such file",
    "--json nowhere/out.json": "cannot be written",
    "--plot short.txt": "cannot be written",
    "--output short.txt": "--overwrite",
    "--output a.h5 --checkpoint a.h5": "same file",
    "--initial short.txt --json short.txt": "same file",
    "--checkpoint-every 5": "needs --checkpoint",
    "--walltime soon": "not a time",
    "--restart short.txt": "not a spin_hpc checkpoint",
}


@pytest.mark.parallel(1, slow=[2])
def test_bad_input_gets_one_line_and_status_two(folder, comm, capsys, monkeypatch):
    monkeypatch.setattr("spin_hpc.runtime.memory.free_memory", lambda: 2**33)
    if comm.rank == 0:
        Path("short.txt").write_text("1\n2\n3\n")
        np.save("nan.npy", np.where(np.arange(1000) == 900, np.nan, 0))
    comm.Barrier()
    for flags, cause in BAD.items():
        assert cli(f"burgers {flags}") == 2, flags
        out, err = capsys.readouterr()
        assert not out and len(err.splitlines()) == (comm.rank == 0), flags
        assert comm.rank or cause in err, (flags, err)
    assert sorted(os.listdir()) == ["nan.npy", "short.txt"]


def test_a_problem_can_refuse_a_setting(capsys):
    assert cli("sod --nx 9x9") == 2 and "one dimension" in capsys.readouterr().err


@pytest.mark.slow
def test_files_and_figures_of_a_run_in_which_every_model_fails(folder):
    case = spin_hpc.Problem(rhs=lambda s: s["u"] ** 2, initial=lambda x: 1, nx=9, dt=0.3, steps=99)
    flags = "--models fom,static --output out.h5 --checkpoint run.ck --plot figures --diagnostics"
    assert spin_hpc.main(case, flags.split()) == 1
    assert cli("info out.h5") == cli("plot out.h5") == cli("info run.ck") == 0


def test_more_ranks_than_points():
    done = launch(4, driver("burgers", "--nx 3"))
    assert done.returncode == 2 and done.stderr.count("use fewer ranks") == 1


def test_json_on_standard_output_is_all_that_is_there():
    done = launch(2, driver("fisher_kpp", "--nx 2**8 --steps 50 --growth-rate 10 --json -"))
    summary = json.loads(done.stdout)
    fixed = {"problem": "fisher_kpp", "dim": 1, "nx": 256, "unknowns": 256, "steps": 50, "ranks": 2}
    assert {key: summary[key] for key in fixed} == fixed and summary["peak_memory_mib"] > 20
    assert summary["settings"]["parameters"]["growth_rate"] == 10
    assert list(summary["models"]) == ["fom", "static", "baseline", "spin"]
    keys = "status final_rms final_max mean_error max_error estimated_error fom_solves seconds"
    assert set(keys.split()) <= set(summary["models"]["spin"])
    assert done.stderr.count("speed-up") == 1


def test_an_exception_on_one_rank_ends_all(folder):
    Path("broken.py").write_text(
        "import sys, spin_hpc\n"
        "from mpi4py import MPI\n"
        "from spin_hpc.rom.basis import Basis\n"
        "if MPI.COMM_WORLD.rank == 1: Basis.extend = None\n"
        "sys.exit(spin_hpc.main(spin_hpc.burgers()))\n"
    )
    done = launch(2, [sys.executable, "broken.py"], timeout=30)
    assert done.returncode == 1 and "rank 1 failed" in done.stderr


def test_a_large_estimate_warns_without_the_full_model(folder, capsys):
    report = cli_json("burgers --nu 1e-3 --models spin")["models"]["spin"]
    assert "mean_error" not in report and report["estimated_error"] > 1e-2
    assert re.search(r"warning: spin.*--tol", capsys.readouterr().err)
    assert cli("burgers --models spin") == 0 and not capsys.readouterr().err


@pytest.mark.parametrize(
    "command",
    [
        "",
        "burgers",
        "sod",
        "run",
        "sweep",
        "sweep heat",
        "spiral",
        "paper",
        "scaling",
        "info",
        "plot",
        "export",
    ],
)
def test_help_and_version(command, capsys):
    assert cli(f"{command} --help") == 0 and "usage: spin-hpc" in capsys.readouterr().out
    assert cli(f"{command} --version") == 0 and spin_hpc.__version__ in capsys.readouterr().out


def test_options_are_split_between_us_and_petsc():
    own, petsc = split_options(["--dt", "-1e-3", "-log_view", "--nx", "8", "-fom_x", "-2", "-h"])
    assert (own, petsc) == (["--dt=-1e-3", "--nx", "8", "-h"], ["-log_view", "-fom_x", "-2"])


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_a_bar_or_a_few_lines(terminal, capsys, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    monkeypatch.setattr(progress, "has_terminal", lambda: terminal)
    shown = progress.Progress("step", 0, 1000, speaks=True)
    for step in range(1, 1001):
        now[0] = step
        shown.update(step)
    err = capsys.readouterr().err
    assert "step 40 of 1000, 16:00 left" in err
    assert (err.count("\r"), err.count("\n")) == ((1000, 0) if terminal else (0, 8))
    shown.close()


def test_a_terminal_is_seen_through_mpiexec():
    outer, inner = pty.openpty()
    code = "from spin_hpc.runtime.progress import has_terminal; print(has_terminal())"
    command = ["mpiexec", "-n", "1", sys.executable, "-c", code]
    seen = [
        subprocess.run(
            command,
            env=ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=err,
            timeout=60,
        ).stdout.strip()
        for err in (inner, subprocess.DEVNULL)
    ]
    os.close(outer), os.close(inner)
    assert seen == [b"True", b"False"]


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize(
    "line, figures",
    [
        (
            "burgers --nx 5000 --diagnostics --tol 1e-3",
            "corrections diagnostics error interval profiles space_time work",
        ),
        pytest.param(
            "gray_scott --nx 20x16 --models spin",
            "error fields_a fields_b interval",
            marks=pytest.mark.slow,
        ),
        ("burgers --dim 3 --nx 9 --models fom --initial zero", "fields slices"),
    ],
)
def test_figures(line, figures, folder):
    assert cli(f"{line} --steps 12 --plot out") == 0
    assert sorted(path.stem for path in folder.glob("out/*")) == figures.split()


@pytest.mark.parametrize(
    "text, cause",
    [("x = (", "SyntaxError"), ("\n1 / 0", "line 2: ZeroDivisionError"), ("x = 1", "must define")],
)
def test_a_broken_problem_file(text, cause, folder, capsys):
    Path("mine.py").write_text(text)
    assert cli("run mine.py") == 2 and cause in capsys.readouterr().err


def test_the_readme_s_program_is_the_example():
    assert python_block("README.md") in (ROOT / "examples" / "cooled_plate.py").read_text("utf-8")


@pytest.mark.slow
def test_the_manual_s_programs(folder):
    blocks = (python_block("docs/guides/runs.md", number) for number in range(4))
    done = launch(2, [sys.executable, "-c", "".join(blocks)])
    assert done.returncode == 0, done.stderr
    peaks = [float(peak) for peak in re.findall(r"t = 0.5: peak ([\d.]+)", done.stdout)]
    assert max(peaks) == pytest.approx(0.65834, abs=1e-3)


@pytest.mark.slow
def test_the_manual_s_study(folder):
    done = launch(2, [sys.executable, "-c", python_block("docs/guides/studies.md")])
    assert done.returncode == 0 and "<20 cases of u(0.7): " in done.stdout, done.stderr
    assert " 0 solves" in done.stdout and Path("study.h5").exists()


@pytest.mark.slow
@pytest.mark.parallel(1, 2)
def test_the_manual_s_equation_runs_and_sweeps(folder, comm):
    if comm.rank == 0:
        Path("plume.py").write_text(python_block("docs/guides/equations.md"))
    comm.Barrier()
    assert (
        cli_json("run plume.py --nx 48x24 --tol 1e-3 --models fom,spin")["models"]["spin"][
            "mean_error"
        ]
        < 1e-3
    )
    runs = cli_json("sweep plume.py --nx 24x12 --steps 40 --interval 4,20 --wind 0.5")["runs"]
    assert runs[0]["models"]["spin"]["mean_error"] < runs[1]["models"]["spin"]["mean_error"]
