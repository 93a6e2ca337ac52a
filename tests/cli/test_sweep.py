"""Sweeps against single runs, and sweeps in pieces."""

import json
import os

import pytest
from mpi4py import MPI
from support import DATA, cli, cli_json, compare, problem

from spin_hpc.cli.sweep import sweep
from spin_hpc.fom.model import FullModel
from spin_hpc.formats import paths

LINE = "sweep fisher_kpp --steps 60 --nx 100,151 --gamma-in 0.8,1 --interval 5,20"


@pytest.mark.parallel(1, slow=[2])
def test_a_sweep_equals_single_runs(folder, comm):
    for group in {1, comm.size}:
        found = cli_json(f"{LINE} --ranks-per-case {group}")
        assert len(found["runs"]) == 8 and not list(folder.glob("*.cases"))
        for run in found["runs"]:
            options = {name: run["settings"][name] for name in ("gamma_in", "interval")}
            case = problem("fisher_kpp", nx=run["nx"], steps=60)
            single = compare(
                case, "fom,static,baseline,spin", comm if group > 1 else MPI.COMM_SELF, **options
            )
            for name in ("static", "baseline", "spin"):
                assert run["models"][name]["mean_error"] == pytest.approx(
                    single[name]["mean_error"], rel=1e-9
                )
        errors = [run["models"]["spin"]["mean_error"] for run in found["runs"]]
        assert found["best"]["spin"]["error"] == min(errors)


def test_an_interrupted_sweep_goes_on_and_shares_the_full_model(folder, monkeypatch):
    written, steps, write, step = [], [], paths.write_json, FullModel.step

    def write_five(path, content):
        written.append(path)
        if len(written) == 6:
            raise KeyboardInterrupt
        write(path, content)

    monkeypatch.setattr(paths, "write_json", write_five)
    monkeypatch.setattr(FullModel, "step", lambda model: steps.append(1) or step(model))
    with pytest.raises(KeyboardInterrupt):
        cli_json(LINE)
    assert len(steps) == 2 * 60
    assert len(cli_json(LINE)["runs"]) == 8
    assert len(written) == 6 + 3 and len(steps) == 3 * 60


@pytest.mark.slow
def test_the_last_task_of_an_array_reports_and_stale_cases_are_not_used(folder):
    for task in (2, 0):
        assert cli(f"{LINE} --task {task}/3 --json summary.json") == 0
    assert not (folder / "summary.json").exists()
    assert len(cli_json(f"{LINE} --task 1/3 --plot figures")["runs"]) == 8
    assert len(list(folder.glob("figures/*.png"))) == 6
    assert cli_json(f"{LINE} --growth-rate 1")["runs"][0]["models"]["fom"]["final_max"][0] < 0.3


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_tasks_that_start_and_conclude_at_once(folder, comm, monkeypatch):
    """Each rank is a task, as on a node of its own with the same process number."""
    line = "burgers --nx 40 --steps 9 --models fom,spin --interval 2,4 --json all.json"
    replace = os.replace
    monkeypatch.setattr(os, "getpid", lambda: 1)
    monkeypatch.setattr(os, "replace", lambda *names: (comm.Barrier(), replace(*names)))
    monkeypatch.setattr(paths, "sync_folder", lambda _: comm.Barrier())
    assert sweep([*line.split(), "--task", f"{comm.rank}/2"], MPI.COMM_SELF) == 0
    comm.Barrier()
    assert len(json.loads((folder / "all.json").read_text())["runs"]) == 2
    assert sorted(os.listdir()) == ["all.json", "all.json.cases"]


def test_a_diverged_case_is_a_result(folder):
    runs = cli_json(f"sweep {DATA}/positive.py --interval 4,150 --models fom,baseline")["runs"]
    assert [run["models"]["baseline"]["status"] for run in runs] == ["ok", "diverged"]


@pytest.mark.parametrize(
    "flags", ["--gamma-in 0.5,2", "--initial box,none", "--ranks-per-case 2", "--task 3/3"]
)
def test_one_bad_case_is_refused_before_any_runs(flags, folder):
    assert cli(f"sweep burgers {flags}") == 2 and not list(folder.iterdir())


def test_a_sweep_under_the_adaptive_scheme(folder):
    line = "burgers --t-end 0.1 --scheme adaptive --models reference,fom,spin"
    runs = cli_json(f"sweep {line} --nx 64,96")["runs"]
    alone = cli_json(f"{line} --nx 96")["models"]
    for name in ("fom", "spin"):
        assert runs[1]["models"][name]["mean_error"] == pytest.approx(alone[name]["mean_error"])
