"""The job scripts: shellcheck, PBS against a stand-in, and Slurm against a real cluster."""

import json
import shutil
import sys

import pytest
from slurm_cluster import running, until
from support import ENVIRONMENT, ROOT, launch

from spin_hpc import Result

SUBMIT = ROOT / "jobs" / "submit"
SMALL = "spin-hpc burgers --nx 64 --steps 5 --models fom"


def test_shellcheck():
    checker = shutil.which("shellcheck") or pytest.skip("shellcheck is not installed")

    scripts = ["run", ".ci/run", *(f"jobs/{path.name}" for path in (ROOT / "jobs").iterdir())]
    done = launch(1, [checker, "-x", *scripts], cwd=ROOT)
    assert done.returncode == 0, done.stdout


@pytest.mark.slow
def test_the_pbs_script_submits_itself_until_the_run_ends(tmp_path):
    """qsub here runs the script at once, and `run` only passes its command on."""
    for name, body in {
        "qsub": "echo >>submissions; PBS_O_WORKDIR=$PWD PBS_JOBID=1 PBS_NODEFILE=nodes "
        'SPIN_TIME=$NEXT NEXT=01:00:00 exec "${@: -1}"',
        "run": 'exec "$@"',
        "spin-hpc": f"exec {sys.executable} -c "
        '"import sys, spin_hpc.cli.commands as c; sys.exit(c.main())" "$@"',
    }.items():
        script(tmp_path / name, body)
    (tmp_path / "nodes").write_text("localhost\nlocalhost\n")
    (tmp_path / "jobs").symlink_to(ROOT / "jobs")
    settings = {"NEXT": "00:05:01", "SPIN_RUN": "it", "PATH": f"{tmp_path}:{ENVIRONMENT['PATH']}"}
    done = launch(
        1,
        ["jobs/submit", "pbs", "heat", "--models", "fom", "--steps", "5000"],
        tmp_path,
        **settings,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "results/it/summary.json").read_text())["steps"] == 5000
    assert len((tmp_path / "submissions").read_text()) == 1 + done.stderr.count(
        "stopped by --walltime"
    )


def script(path, body):
    path.write_text(f"#!/usr/bin/env bash\n{body}\n")
    path.chmod(0o755)


def test_ranks_that_inherit_nothing_get_the_settings(tmp_path):
    """The launcher here clears the environment, as a remote shell does."""
    script(tmp_path / "remote", 'exec env -i PATH=/usr/bin:/bin "${@:3}"')
    script(tmp_path / "run", 'FROM_RUN=yes exec "$@"')
    script(tmp_path / "spin-hpc", "env")
    given = {"PETSC_DIR": "/a b", "SLEPC_DIR": "/c", "SPIN_HPC_ENV": "/d", "OMP_NUM_THREADS": "3"}
    settings = {"SPIN_ROOT": str(tmp_path), "SPIN_LAUNCHER": "remote", "UNRELATED": "1"}
    settings["PATH"] = f"{tmp_path}:{ENVIRONMENT['PATH']}"
    command = ["bash", "-c", ". jobs/site.sh; spin_hpc 2"]
    seen = set(launch(1, command, ROOT, **given, **settings).stdout.splitlines())
    assert {f"{name}={value}" for name, value in given.items()} | {"FROM_RUN=yes"} <= seen
    assert "UNRELATED=1" not in seen


@pytest.mark.parametrize("kind", ["large", "scaling", "sweep", "study"])
@pytest.mark.parametrize("given, count", [({}, 12), ({"SLURM_NTASKS": "10"}, 10)])
def test_the_slurm_scripts_count_their_ranks(kind, given, count, tmp_path):
    script(tmp_path / "run", 'echo "$@"')
    (tmp_path / "jobs").symlink_to(ROOT / "jobs")
    names = ("JOB_ID", "ARRAY_JOB_ID", "ARRAY_TASK_ID", "ARRAY_TASK_COUNT")
    job = {f"SLURM_{name}": "1" for name in names} | {"SLURM_SUBMIT_DIR": str(tmp_path)}
    job |= {"SLURM_JOB_NUM_NODES": "3", "SLURM_NTASKS_PER_NODE": "4", "SLURM_NTASKS": ""}
    done = launch(1, ["bash", f"jobs/{kind}.slurm", "burgers"], tmp_path, **job | given)
    assert done.stdout.startswith(f"mpiexec -n {count} "), done.stderr


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running(tmp_path_factory.mktemp("slurm")) as started:
        yield started


def submit(cluster, line, **variables):
    job = cluster(SUBMIT, *line.split(), **variables).split()[-1]
    return job, cluster.folder / job


@pytest.mark.slurm
@pytest.mark.parametrize("launcher, nodes", [("mpiexec", 1), ("srun --mpi=pmix", 2)])
def test_the_large_run_requeues_itself(cluster, launcher, nodes):
    site = {"SPIN_NODES": str(nodes), "SPIN_RANKS_PER_NODE": str(2 // nodes)}
    line = "large burgers --nx 2**18 --models fom,spin"
    job, folder = submit(cluster, line, SPIN_LAUNCHER=launcher, **site)
    until((folder / "checkpoint.h5").exists)
    if nodes == 2:
        assert "node[1-2]" in cluster("squeue", "--steps", "-h", "-j", job, "-o", "%N")
    cluster("scancel", "--batch", "--signal=USR1", job)  # as Slurm does before the time limit
    cluster.wait()
    assert "stopped by SIGUSR1" in (cluster.folder / f"spin-large-{job}.log").read_text()
    assert {"Restarts=1", "JobState=COMPLETED", f"NumNodes={nodes}"} <= set(
        cluster("scontrol", "show", "job", job).split()
    )
    with Result(folder / "result.h5") as result:
        assert result.steps("spin") == list(range(501)) and result.summary["ranks"] == 2
        assert result.summary["models"]["spin"]["mean_error"] < 2e-4


@pytest.mark.slurm
def test_the_scaling_study(cluster):
    _, folder = submit(cluster, "scaling --nx 4096 --steps 50 --studies strong,weak")
    cluster.wait()
    assert [
        run["ranks"] for run in json.loads((folder / "scaling.json").read_text())["strong"]
    ] == [1, 2]


@pytest.mark.slurm
def test_the_study_job(cluster):
    _, folder = submit(cluster, "study burgers --steps 100 --tol 1e-3 --nu 0.01,0.012,0.011")
    cluster.wait()
    runs = json.loads((folder / "study.json").read_text())["runs"]
    assert [bool(run["models"]["spin"]["linear_solves"]) for run in runs[::2]] == [True, False]


@pytest.mark.slurm
def test_the_sweep_array(cluster):
    line = "sweep burgers --steps 100 --gamma-out 0.1,0.25,0.5 --interval 5,10,20"
    _, folder = submit(cluster, line, SPIN_ARRAY_TASKS="3", SPIN_RANKS_PER_NODE="1")
    cluster.wait()
    assert len(json.loads((folder / "sweep.json").read_text())["runs"]) == 9


@pytest.mark.slurm
@pytest.mark.parametrize("plugin", ["none", "pmi2"])
def test_srun_without_the_right_pmi_is_refused(cluster, plugin):
    if plugin == "pmi2" and "Open" not in cluster("mpiexec", "--version"):
        pytest.skip("MPICH speaks PMI-2")
    done = cluster.run("srun", "-N2", f"--mpi={plugin}", *SMALL.split(), "--output", "no.h5")
    assert done.returncode == 2 and done.stderr.count("but MPI counts 1") == 1, done.stderr
    assert not done.stdout and not (cluster.folder / "no.h5").exists()


@pytest.mark.slurm
@pytest.mark.parametrize(
    "line, size",
    [
        (f"salloc -N2 -n4 {SMALL}", "1 rank"),
        (f"salloc -N2 -n4 mpiexec -n 1 {SMALL}", "1 rank"),
        (f"salloc -N2 -n4 mpiexec --map-by node -n 2 {SMALL}", "2 ranks"),
        (f"salloc -N2 -n4 srun -N1 -n1 {SMALL}", "1 rank"),
        (f"sbatch -N2 -n4 -W -o log --wrap '{SMALL}' && cat log", "1 rank"),
        # The batch script inherits the variables of the step that submits it.
        (
            f"srun -n2 sh -c '[ $SLURM_PROCID = 1 ] || sbatch -n4 -o log --wrap \"{SMALL}\"'"
            " && while squeue -h | grep -q .; do sleep 0.2; done; cat log",
            "1 rank",
        ),
    ],
)
def test_sound_launches_in_an_allocation(cluster, line, size):
    assert cluster("sh", "-c", f"rm -f log; {line}").count(f"5 steps, {size}\n") == 1


@pytest.mark.slurm
def test_a_serial_command_runs_once_under_srun(cluster):
    assert cluster("srun", "-N2", "-n4", "spin-hpc", "--version").count("spin_hpc") == 1
