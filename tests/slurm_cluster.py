"""A real Slurm of two nodes. Each host has its own name and network namespace, joined by a bridge.

It needs root, and Debian's slurmctld, slurmd, slurm-client, munge, iproute2 and libpmix-dev.
"""

import os
import subprocess
import time
from contextlib import ExitStack, contextmanager

from support import ENVIRONMENT

HOSTS = {"head": "10.77.0.1", "node1": "10.77.0.2", "node2": "10.77.0.3"}
SETTINGS = """
ClusterName=test
SlurmctldHost=head({head})
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/%n
TmpFS={folder}/%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
MpiDefault=none
LaunchParameters=use_interactive_step
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=node1 NodeAddr={node1} CPUs=2
NodeName=node2 NodeAddr={node2} CPUs=2
PartitionName=all Nodes=node1,node2 Default=YES State=UP
"""


def until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.2)


def namespace(host):
    return f"spin-hpc-{os.getpid()}-{host}"


def on(host, *command):
    network = ["nsenter", f"--net=/run/netns/{namespace(host)}"]
    name = ["unshare", "--uts", "sh", "-c", 'hostname "$0" && exec "$@"', host]
    return [*network, *name, *map(str, command)]


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self.environment = ENVIRONMENT | {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "SPIN_RESULTS": str(folder),
            "OMPI_MCA_btl": "self,vader,tcp",  # these hosts do need their network
        }

    def run(self, *command, **variables):
        """Run a command on the head node."""
        return subprocess.run(
            on("head", *command),
            env=self.environment | variables,
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )

    def __call__(self, *command, **variables):
        """The output of a command that must succeed."""
        done = self.run(*command, **variables)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def wait(self):
        until(lambda: not self("squeue", "-h").strip())


def connect(stack):
    def ip(host, line):
        subprocess.run(on(host, "ip", *line.split()), check=True)

    for host, address in HOSTS.items():
        subprocess.run(["ip", "netns", "add", namespace(host)], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", namespace(host)])
        if host == "head":
            ip(host, "link add eth0 type bridge")
        else:
            ip("head", f"link add {host} type veth peer name eth0 netns {namespace(host)}")
            ip("head", f"link set {host} master eth0 up")
        for line in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
            ip(host, line)


@contextmanager
def running(folder):
    cluster = Cluster(folder)
    (folder / "slurm.conf").write_text(SETTINGS.format(folder=folder, **HOSTS))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # v2 would ask for systemd
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with ExitStack() as stack:
        connect(stack)
        for host, *command in (
            ["head", "munged", "-F", "-f", f"--socket={folder}/munge.socket", *files],
            ["head", "slurmctld", "-D"],
            ["node1", "slurmd", "-D"],
            ["node2", "slurmd", "-D"],
        ):
            (folder / host).mkdir(exist_ok=True)
            log = stack.enter_context((folder / f"{host}-{command[0]}.log").open("w"))
            daemon = subprocess.Popen(
                on(host, *command), env=cluster.environment, stdout=log, stderr=log
            )
            stack.callback(daemon.wait, 60)
            stack.callback(daemon.terminate)
            until((folder / "munge.socket").exists, 10)
        until(lambda: cluster.run("sinfo", "-h", "-o", "%D %t").stdout == "2 idle\n", 30)
        stack.callback(cluster.wait)
        stack.callback(cluster, "scancel", "--partition=all")
        yield cluster
