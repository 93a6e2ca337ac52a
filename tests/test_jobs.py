"""The job scripts: shellcheck, PBS against a stand-in, and Slurm against a real one-node cluster.

`pytest -m slurm` needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
The cluster lives in a network namespace of its own.
"""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest
from support import ENVIRONMENT, ROOT, launch

from spin_hpc import Result

SUBMIT = ROOT / "jobs" / "submit"
SLURM = """
ClusterName=test
SlurmctldHost={host}(10.77.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=10.77.0.1 CPUs=2
PartitionName=all Nodes={host} Default=YES State=UP
"""


def test_shellcheck():
    checker = shutil.which("shellcheck") or pytest.skip("shellcheck is not installed")

    scripts = ["run", ".ci/run", *(f"jobs/{path.name}" for path in (ROOT / "jobs").iterdir())]
    done = launch(1, [checker, "-x", *scripts], cwd=ROOT)
    assert done.returncode == 0, done.stdout


def test_the_pbs_script_submits_itself_until_the_run_ends(tmp_path):
    """qsub here runs the script at once, and `run` only passes its command on."""
    for name, body in {
        "qsub": "echo >>submissions; PBS_O_WORKDIR=$PWD PBS_JOBID=1 PBS_NODEFILE=nodes "
        'SPIN_TIME=$NEXT NEXT=01:00:00 exec "${@: -1}"',
        "run": 'exec "$@"',
        "spin-hpc": f"exec {sys.executable} -c "
        '"import sys, spin_hpc.cli.commands as c; sys.exit(c.main())" "$@"',
    }.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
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


def until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.2)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A function that runs a command inside the cluster's namespace, and gives its output."""
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slurm.conf").write_text(
        SLURM.format(host=socket.gethostname().split(".")[0], folder=folder)
    )
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    environment = ENVIRONMENT | {
        "SLURM_CONF": str(folder / "slurm.conf"),
        "SPIN_RESULTS": str(folder),
    }
    (folder / "spool").mkdir()
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # v2 would ask for systemd
    name = f"spin-hpc-{os.getpid()}"
    inside = ["nsenter", f"--net=/run/netns/{name}"]

    def run(*command, **variables):
        words = [*inside, *map(str, command)]
        return subprocess.check_output(words, env=environment | variables, cwd=folder, text=True)

    with ExitStack() as stack:
        subprocess.run(["ip", "netns", "add", name], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", name])
        for line in (
            "link add v0 type veth peer name v1",
            "address add 10.77.0.1/24 dev v0",
            *(f"link set {link} up" for link in ("lo", "v0", "v1")),
        ):
            run("ip", *line.split())
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        for command in (
            ["munged", "-F", "-f", f"--socket={folder}/munge.socket", *files],
            ["slurmctld", "-D"],
            ["slurmd", "-D"],
        ):
            log = stack.enter_context((folder / f"{command[0]}.log").open("w"))
            daemon = subprocess.Popen([*inside, *command], env=environment, stdout=log, stderr=log)
            stack.callback(daemon.wait, 60)
            stack.callback(daemon.terminate)
            until((folder / "munge.socket").exists, 10)
        until(lambda: run("sinfo", "-h", "-o", "%t").strip() == "idle", 20)
        stack.callback(run, "scancel", "--partition=all")
        run.folder = folder
        yield run


def submit(cluster, line, **variables):
    job = cluster(SUBMIT, *line.split(), **variables).split()[-1]
    return job, cluster.folder / job


def wait_for_the_queue(cluster):
    until(lambda: not cluster("squeue", "-h").strip())


@pytest.mark.slurm
def test_the_large_run_requeues_itself(cluster):
    job, folder = submit(cluster, "large burgers --nx 2**18 --models fom,spin")
    until((folder / "checkpoint.h5").exists)
    cluster("scancel", "--batch", "--signal=USR1", job)  # as Slurm does before the time limit
    wait_for_the_queue(cluster)
    assert "stopped by SIGUSR1" in (cluster.folder / f"spin-large-{job}.log").read_text()
    assert {"Restarts=1", "JobState=COMPLETED"} <= set(
        cluster("scontrol", "show", "job", job).split()
    )
    with Result(folder / "result.h5") as result:
        assert result.steps("spin") == list(range(501)) and result.summary["ranks"] == 2
        assert result.summary["models"]["spin"]["mean_error"] < 2e-4


@pytest.mark.slurm
def test_the_scaling_study(cluster):
    _, folder = submit(cluster, "scaling --nx 4096 --steps 50 --studies strong,weak")
    wait_for_the_queue(cluster)
    assert [
        run["ranks"] for run in json.loads((folder / "scaling.json").read_text())["strong"]
    ] == [1, 2]


@pytest.mark.slurm
def test_the_sweep_array(cluster):
    line = "sweep burgers --steps 100 --gamma-out 0.1,0.25,0.5 --interval 5,10,20"
    _, folder = submit(cluster, line, SPIN_ARRAY_TASKS="3", SPIN_RANKS_PER_NODE="1")
    wait_for_the_queue(cluster)
    assert len(json.loads((folder / "sweep.json").read_text())["runs"]) == 9
