"""Launchers that MPI does not understand, told by the variables that they set."""

import os
import pty
import subprocess

import pytest
from support import cli

import spin_hpc

SMALL = "burgers --nx 64 --steps 2 --models fom --output out.h5"
STEP = "SLURM_NTASKS=4 SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=4 SLURM_PROCID="


@pytest.fixture
def pretend(comm, monkeypatch):
    """Sets the variables, once MPI has started."""
    monkeypatch.setattr("spin_hpc.cli.launch.HEAD_START", 0)

    def set_variables(line):
        for word in line.split():
            monkeypatch.setenv(*word.split("="))

    return set_variables


@pytest.mark.parametrize(
    "variables, speaker",
    [
        ("OMPI_COMM_WORLD_SIZE=4 OMPI_COMM_WORLD_RANK={}", 0),
        ("PMI_SIZE=4 PMI_RANK={}", 0),
        (STEP + "{}", 0),
        (STEP + "{0} PMIX_NAMESPACE=slurm.pmix.7.0 PMIX_RANK={0}", 0),
        ("PMIX_RANK={}", 1),  # no size: rank 0 cannot tell
    ],
)
def test_copies_are_refused_once(variables, speaker, pretend, folder, capsys):
    for rank in range(speaker, 4):
        pretend(variables.format(rank))
        assert cli(SMALL) == 2
        out, err = capsys.readouterr()
        assert not out and len(err.splitlines()) == err.count("srun --mpi=") == (rank == speaker)
        assert cli("--version") == 0 and bool(capsys.readouterr().out) == (rank == 0)
    assert not os.listdir()


@pytest.mark.parametrize(
    "variables",
    [
        "SLURM_NTASKS=4 SLURM_PROCID=0",  # a batch script
        "SLURM_NTASKS=4 SLURM_STEP_ID=4294967290 SLURM_STEP_NUM_TASKS=1 SLURM_PROCID=0",  # salloc
        STEP + "2 OMPI_COMM_WORLD_SIZE=1 OMPI_COMM_WORLD_RANK=0 PMI_SIZE=4 PMI_RANK=2",
        STEP + "2 PMI_SIZE=1 PMI_RANK=0 PMIX_NAMESPACE=slurm.pmix.7.0 PMIX_RANK=2",
        STEP + "2 PMIX_NAMESPACE=prterun PMIX_RANK=0",
        STEP + "2 SPIN_HPC_ALONE=1",
        "PMI_SIZE= PMI_RANK=none",
    ],
)
def test_sound_serial_launches_run(variables, pretend, folder, capsys):
    pretend(variables)
    assert cli(SMALL) == 0 and "1 rank" in capsys.readouterr().out
    assert cli("info out.h5") == 0 and "burgers" in capsys.readouterr().out


@pytest.mark.parallel(2)
@pytest.mark.slow
def test_two_ranks_whose_daemons_are_a_larger_step(pretend, folder):
    pretend(STEP + "3")
    assert cli(SMALL) == 0


@pytest.mark.skipif(not os.path.isdir("/proc"), reason="Slurm runs on Linux")
def test_the_shell_of_srun_pty_is_one_process(pretend, folder):
    outer, inner = pty.openpty()
    command = ["setsid", "--ctty", "sh", "-c", "echo; exec sleep 60"]
    with subprocess.Popen(command, stdin=inner, stdout=subprocess.PIPE) as shell:
        shell.stdout.readline()
        pretend(f"{STEP}0 SLURM_TASK_PID={shell.pid}")
        try:
            assert cli(SMALL) == 0
        finally:
            shell.kill()
            os.close(outer), os.close(inner)


def test_separate_copies_of_a_rom_are_allowed(pretend):
    pretend(STEP + "2")
    with spin_hpc.Rom(spin_hpc.burgers(nx=256)) as rom:
        rom.step(5)
        assert rom.state()["u"].size == 256
