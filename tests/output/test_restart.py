"""Stops, kills and full disks: the continued run is the unbroken one."""

import errno
import os
import shutil
import signal
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import DATA, cli, cli_json, distance, driver, finish, launch, start

from spin_hpc import Result, burgers, solve
from spin_hpc.cli.stopping import Stopper

FILES = "--output out.h5 --checkpoint run.ck"


def assert_same(path, other, margin):
    with Result(path) as result, Result(other) as unbroken:
        for model in unbroken.models:
            steps = unbroken.steps(model)
            assert result.steps(model) == steps
            for step in {*steps[:: max(1, len(steps) // 12)], steps[-1]}:
                states = (np.array(list(r.state(model, step).values())) for r in (result, unbroken))
                assert distance(*states) <= margin, (model, step)
            for name, table in unbroken.diagnostics(model).items():
                assert result.diagnostics(model)[name].shape == table.shape


def stop_at(monkeypatch, call):
    calls = iter(range(10**6))
    monkeypatch.setattr(Stopper, "reason", lambda *_: "a test" if next(calls) == call else "")


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "line",
    [
        "burgers --nx 3001 --diagnostics",
        pytest.param(
            "burgers --nx 600 --nu 1e-3 --scheme adaptive --models baseline,spin --diagnostics",
            marks=pytest.mark.slow,
        ),
        pytest.param("burgers --nx 256 --preset paper", marks=pytest.mark.slow),
        "burgers --dim 2 --nx 180 --tol 1e-4 --scheme adaptive --models spin --no-handover",
        pytest.param("fisher_kpp --tol 1e-4", marks=pytest.mark.slow),
        pytest.param(
            "sod --nx 300 --tol 1e-4 --diagnostics --models fom,spin", marks=pytest.mark.slow
        ),
        pytest.param("burgers --dim 2 --nx 41 --nu 2 --models fom,spin", marks=pytest.mark.slow),
        pytest.param("gray_scott --nx 21x18 --tol 1e-4 --models fom,spin", marks=pytest.mark.slow),
    ],
)
def test_a_continued_run_is_the_unbroken_one(line, folder, monkeypatch):
    line += " --steps 120 --fom-every 40"
    unbroken = cli_json(f"{line} --output whole.h5")["models"]
    stop_at(monkeypatch, 47 if "fom" in unbroken else 9)
    stopped = cli_json(f"{line} {FILES}", status=3)["steps"]
    assert stopped == 47 if "fom" in unbroken else 9 <= stopped < 120  # only where ranks meet
    continued = cli_json(f"{line.split()[0]} --restart run.ck")["models"]
    assert continued["spin"]["fom_solves"] == unbroken["spin"]["fom_solves"]
    error = "mean_error" if "fom" in unbroken else "estimated_error"
    assert continued["spin"][error] == pytest.approx(unbroken["spin"][error], abs=1e-9)
    assert_same("out.h5", "whole.h5", 1e-9)


@pytest.mark.parametrize(
    "line",
    [
        pytest.param("burgers --nx 3001", marks=pytest.mark.slow),
        "gray_scott --nx 21x18 --tol 1e-4 --models spin",
    ],
)
@pytest.mark.slow
def test_continuing_on_other_rank_counts(line, folder):
    name, flags = f"{line} --steps 150".split(" ", 1)
    assert cli(f"{name} {flags} --output whole.h5") == 0
    Path("stop.py").write_text(
        "import sys\n"
        "from spin_hpc.cli import commands, stopping\n"
        "calls = iter(range(999))\n"
        "stopping.Stopper.reason = lambda *_: 'a test' * (next(calls) == 9)\n"
        "sys.exit(commands.main())\n"
    )
    assert (
        launch(2, [driver(name)[0], "stop.py", *f"{name} {flags} {FILES}".split()]).returncode == 3
    )
    for ranks in (1, 3):
        assert launch(ranks, driver(name, "--restart run.ck")).returncode == 0
        assert_same("out.h5", "whole.h5", 1e-4)


def test_a_restart_refuses_contradictions_and_takes_repetitions(folder, capsys):
    assert cli(f"burgers --nx 50 --steps 20 --nu 0.02 {FILES}") == 0
    for flags in (
        "--nx 51",
        "--nu 0.01",
        "--rank 4",
        "--tol 1e-3",
        "--models spin",
        "--dim 2",
        "--dt 0.1",
        "--initial box",
        "--diagnostics",
        "--steps 19",
    ):
        assert cli(f"burgers --restart run.ck {flags}") == 2
        assert flags.split()[0] in capsys.readouterr().err
    assert cli("heat --restart run.ck") == 2
    os.rename("out.h5", "moved.h5")
    assert cli("burgers --restart run.ck") == 2 and "missing" in capsys.readouterr().err
    assert cli("burgers --nx 50 --steps 20 --output other.h5") == 0
    assert cli("burgers --restart run.ck --output other.h5") == 2
    for output, first in (("moved.h5", 0), ("rest.h5", 20)):
        assert (
            cli(f"burgers --restart run.ck --nx 50 --nu 0.02 --rank 8 --steps 33 --output {output}")
            == 0
        )
        with Result(output) as result:
            assert result.steps("spin") == list(range(first, 34))
            assert distance(result.state("spin")["u"], result.state("fom")["u"]) < 1e-4


def wait_for(path, process):
    while not Path(path).exists() and process.poll() is None:
        time.sleep(0.002)


@pytest.mark.parametrize(
    "ranks_, how, flags",
    [(1, "SIGTERM", ""), (2, "--walltime", ""), (2, "SIGUSR1", "--scheme adaptive")]
    + [pytest.param(*one, "", marks=pytest.mark.slow) for one in ((1, "SIGINT"), (2, "SIGUSR1"))],
)
def test_signals_and_the_wall_time_stop_cleanly(ranks_, how, flags, folder):
    limit = "--walltime 0.3" * (how == "--walltime")
    process = start(ranks_, driver("heat", f"--steps 1e7 --models spin {FILES} {limit} {flags}"))
    wait_for("run.ck", process)
    if not limit:
        process.send_signal(getattr(signal, how))
    done = finish(process)
    assert done.returncode == 3 and done.stderr.count(f"stopped by {how}") == 1
    with Result("out.h5") as result:
        steps = result.steps("spin")[-1] + 7
    assert cli_json(f"heat --restart run.ck --steps {steps}")["steps"] == steps


BUSY = "burgers --nx 200 --steps 40 --models fom,spin --fom-every 10"


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 20))]
)
def test_kill_nine(seed, folder):
    """With a checkpoint at every step, most of the run's time goes into writing."""
    assert cli(f"{BUSY} --output whole.h5") == 0
    process = start(1, driver("burgers", f"{BUSY[8:]} {FILES} --checkpoint-every 1"))
    wait_for("run.ck", process)
    time.sleep(np.random.default_rng(seed).uniform(0, 0.25))
    process.kill()
    finish(process)
    assert cli("burgers --restart run.ck") == 0
    assert_same("out.h5", "whole.h5", 1e-9)


@pytest.mark.parallel(slow=[1, 2])
def test_a_disk_that_fills_at_any_write(folder, comm, monkeypatch, capsys):
    assert cli(f"{BUSY} --output whole.h5") == 0
    write, budget = os.pwrite, [0]

    def limited(descriptor, data, offset):
        budget[0] -= os.path.exists("run.ck")
        if budget[0] < 0:
            write(descriptor, data[: len(data) // 2], offset)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(descriptor, data, offset)

    for allowed in range(0, 240, 19 * comm.size):
        budget[0] = allowed
        monkeypatch.setattr(os, "pwrite", limited)
        assert cli(f"{BUSY} {FILES} --checkpoint-every 3") == 1
        assert capsys.readouterr().err.count("No space left") == (comm.rank == 0)
        monkeypatch.setattr(os, "pwrite", write)
        assert cli("burgers --restart run.ck") == 0
        assert_same("out.h5", "whole.h5", 1e-9)
        assert sorted(os.listdir()) == ["out.h5", "run.ck", "whole.h5"]
        comm.Barrier()
        if comm.rank == 0:
            os.remove("run.ck"), os.remove("out.h5")


def copy_samples(version, folder, comm):
    if comm.rank == 0:
        for kind in ("result", "checkpoint"):
            shutil.copy(DATA / f"format{version}_{kind}.h5", folder)
    comm.Barrier()


@pytest.mark.parallel(1, slow=[2])
def test_files_of_format_one_open_and_continue(folder, comm):
    copy_samples(1, folder, comm)
    with Result("format1_result.h5") as result:
        stored = result.state("spin", 17)["energy"]
        assert result.steps("spin") == list(range(24)) and result.settings["tol"] == 1e-3
        assert result.state("fom")["density"].mean() == pytest.approx(0.5625, abs=1e-9)
        assert distance(result.state("spin")["energy"], result.state("fom")["energy"]) < 1e-3
    comm.Barrier()
    continued = cli_json("sod --restart format1_checkpoint.h5 --steps 60")["models"]
    expected = cli_json("sod --nx 48 --steps 60 --models fom")["models"]["fom"]["final_rms"]
    assert continued["fom"]["final_rms"] == pytest.approx(expected, rel=1e-9)
    assert continued["spin"]["mean_error"] < 1e-3
    with Result("format1_result.h5") as result:
        assert result.steps("spin") == list(range(61))
        assert np.array_equal(result.state("spin", 17)["energy"], stored)


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize(
    "sample, expected",
    [
        ("paper", {"static": 0.40316041169, "baseline": 0.40038854700, "spin": 0.40020183572}),
        ("tol", {"fom": 0.40002637282, "spin": 0.40002640144}),
    ],
)
def test_checkpoints_of_format_one_continue_within_an_interval(sample, expected, folder):
    """They stand at step 27 of 60. The values are those of release 1.0.0's unbroken runs."""
    models = cli_json(f"burgers --restart {DATA}/format1_{sample}.h5")["models"]
    found = {name: models[name]["final_rms"][0] for name in expected}
    assert found == pytest.approx(expected, abs=1e-9) and models["spin"]["fom_solves"] == 9


@pytest.mark.parallel(1, slow=[2])
def test_files_of_format_two_open_and_continue(folder, comm):
    """One rank wrote them, under the adaptive scheme, and stopped at output 11 of 20."""
    copy_samples(2, folder, comm)
    models = cli_json("burgers --restart format2_checkpoint.h5 --t-end 0.5 --plot out")["models"]
    expected = cli_json("burgers --nx 48 --models reference")["models"]["reference"]["final_rms"]
    assert models["reference"]["final_rms"] == pytest.approx(expected, rel=1e-7)
    assert models["spin"]["mean_error"] < 1e-4 and models["fom"]["mean_error"] < 1e-3
    with Result("format2_result.h5") as result:
        history = result.history("spin")
        assert result.steps("spin") == list(range(51))
        assert distance(result.state("spin")["u"], result.state("reference")["u"]) < 3e-4
    assert history["solves"][-1] == models["spin"]["linear_solves"]
    assert history["rank"][0] == 1 < history["rank"].max() <= models["spin"]["largest_rank"]


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("sample", ["format2_fields", "format3_checkpoint"])
def test_checkpoints_of_two_fields_continue(sample, folder, comm):
    """Each stands at step 40, under backward Euler and a tolerance of 1e-4."""
    if comm.rank == 0:
        for name in (sample, "format3_result"):
            shutil.copy(DATA / f"{name}.h5", folder)
    comm.Barrier()
    models = cli_json(f"gray_scott --restart {sample}.h5 --steps 80")["models"]
    expected = cli_json("gray_scott --nx 8 --steps 80 --models fom")["models"]["fom"]["final_rms"]
    assert models["spin"]["final_rms"] == pytest.approx(expected, rel=1e-4)
    assert models["spin"]["mean_error"] < 1e-4
    with Result("format3_result.h5") as result:
        assert result.steps("spin")[-1] == (80 if "3" in sample else 40)
        assert distance(result.state("spin")["b"], result.state("fom")["b"]) < 3e-4


def test_a_solution_of_format_three_has_its_states_between_the_outputs():
    from spin_hpc.formats.trajectory import time_reader

    with Result(DATA / "format3_solution.h5") as result:
        stored = time_reader(result, "spin", 0.0437)((slice(None),))[:, 0]
    exact = solve(burgers(nx=32, t_end=0.1).replace(scheme="adaptive"), tol=1e-7).state(0.0437)["u"]
    assert distance(stored, exact) < 1e-4


LONG = "gray_scott --nx 16 --scheme adaptive --t-end 200 --steps 2 --probe 0.5,0.5 --diagnostics"


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("caller", ["fom", "spin"])
def test_a_stop_between_two_outputs_loses_no_step(caller, folder, comm, monkeypatch):
    line = f"{LONG} --models fom,spin --fom-every 1 --tol 1e-5"
    whole, calls = cli_json(f"{line} --output whole.h5")["models"], iter(range(10**6))
    fom_steps = cli_json(
        line.replace("200 --steps 2", "100 --steps 1").replace(" --fom-every 1", "")
    )["models"]["fom"]["fom_solves"]
    with monkeypatch.context() as patch:
        urgent = []
        first = 15 if caller == "fom" else fom_steps + 10  # a call comes before each step or pass
        patch.setattr(Stopper, "is_urgent", lambda _: next(calls) >= first and not urgent.append(1))
        patch.setattr(Stopper, "reason", lambda *_: "a test" * bool(urgent))
        stopped = cli_json(f"{line} {FILES}", status=3)
    assert stopped["steps"] == 0 and stopped["models"]["fom"]["fom_solves"] >= 15
    assert (stopped["models"]["spin"]["reduced_steps"] > 0) == (caller == "spin")
    with h5py.File("run.ck") as file:
        assert 1 < float(file["state/run/models/fom"].attrs["time"]) <= 100
    comm.Barrier()
    continued = cli_json("gray_scott --restart run.ck")["models"]
    assert continued["spin"]["reduced_steps"] < 1.2 * whole["spin"]["reduced_steps"]
    with Result("out.h5") as result, Result("whole.h5") as unbroken:
        for model, margin in (("fom", 1e-3), ("spin", 2e-5)):
            assert result.steps(model) == [0, 1, 2]
            for step in (0, 1, 2):
                states = (np.array([*r.state(model, step).values()]) for r in (result, unbroken))
                assert distance(*states) < margin
    assert cli("gray_scott --restart run.ck --output rest.h5") == 0
    with Result("rest.h5") as result:
        assert result.steps("spin") == result.steps("fom") == [1, 2]


@pytest.mark.parametrize(
    "ranks_, how, model",
    [pytest.param(1, "SIGTERM", "fom", marks=pytest.mark.slow), (2, "SIGUSR1", "spin")],
)
def test_a_signal_does_not_wait_for_a_far_output(ranks_, how, model, folder):
    Path("endless.py").write_text(
        "import numpy as np, spin_hpc\n"
        "rhs = lambda s: 1e-3 * s.laplacian('u') + np.sin(s.t)\n"
        "problem = spin_hpc.Problem(rhs=rhs, initial=lambda x: 1, nx=20, t_end=1e9, steps=1)\n"
        "raise SystemExit(spin_hpc.main(problem))\n"
    )
    process = start(ranks_, [driver("")[0], "endless.py", *f"--models {model} {FILES}".split()])
    wait_for("run.ck", process)
    time.sleep(0.5)
    process.send_signal(getattr(signal, how))
    done = finish(process)
    assert done.returncode == 3 and f"stopped by {how} at step 0" in done.stderr


def killed_in_a_commit(monkeypatch):
    """It leaves a whole journal, and half of that applied."""
    from spin_hpc.formats.journal import JournalledFile

    def cut_off(file):
        for number, page in list(file._pages.items())[::2]:
            os.pwrite(file.fileno(), page[:3000], number * 4096)
        raise OSError(errno.EIO, "killed")

    assert cli(f"burgers --nx 40 --steps 20 --models spin {FILES}") == 0
    with monkeypatch.context() as patch:
        patch.setattr(JournalledFile, "_apply", cut_off)
        assert cli("burgers --restart run.ck --steps 30") == 1
    assert Path("out.h5.journal").exists()


@pytest.mark.parametrize("way", ["save", "copy"])
def test_a_journal_belongs_to_its_file(way, folder, monkeypatch, capsys):
    killed_in_a_commit(monkeypatch)
    for name in ("out.h5", "out.h5.journal"):
        shutil.copy(name, name.replace("out", "moved"))
    found = solve(burgers(nx=50, steps=60))
    found.save("out.h5", overwrite=True) if way == "save" else shutil.copy(found, "out.h5")
    assert Path("out.h5.journal").exists() == (way == "copy")
    assert cli("burgers --restart run.ck --steps 30") == 2
    assert "another run" in capsys.readouterr().err
    assert Path("out.h5").read_bytes() == Path(found).read_bytes()
    with Result("out.h5") as result:
        assert result.state("spin")["u"] == pytest.approx(found.state()["u"])
    assert cli("burgers --restart run.ck --steps 30 --output moved.h5") == 0


@pytest.mark.parametrize("version", [1, 2])
def test_journals_of_each_version_complete_their_files(version):
    """Each job was killed while it committed step 30, and had applied half of its journal."""
    with Result(DATA / f"journal{version}_result.h5") as result:
        assert result.steps("spin") == list(range(31))
        assert (
            distance(result.state("spin")["u"], solve(burgers(nx=40, steps=30)).state()["u"]) < 1e-3
        )
