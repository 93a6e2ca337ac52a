"""Runs on files say what they read; measured tables are cheap; a restart checks their past."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from support import cli, cli_json

from spin_hpc import InputError, MatrixProblem, Rom, solve
from spin_hpc.equations.tables import sharp_times

N = 12
E, A = sp.diags([0.5, 2, 0.5], [-1, 0, 1], (N, N)), sp.diags([1.0, -2, 1], [-1, 0, 1], (N, N))
E, A, B, C = E.tocsc(), A.tocsc(), np.eye(N)[:, [2]], np.eye(N)[[3, 8]]
TIMES = np.linspace(0, 5, 5001)
SMOOTH = 1 + 0.5 * np.sin(2 * TIMES)
NOISE = np.random.default_rng(0).normal(size=len(TIMES))


def exact(times, inputs, linear=A):
    """The states at evenly spaced times, from rest, under straight lines between the inputs."""
    whole, step = np.zeros((N + 2, N + 2)), times[1] - times[0]
    whole[:N, : N + 1] = np.linalg.solve(E.toarray(), np.column_stack([linear.toarray(), B]))
    whole[N, N + 1] = 1
    advance, states = scipy.linalg.expm(step * whole)[:N], [np.zeros(N)]
    for level, rise in zip(inputs, np.diff(inputs)):
        states.append(advance @ np.append(states[-1], [level, rise / step]))
    return np.array(states)


def save(comm, table=None, **named):
    comm.Barrier()
    if comm.rank == 0 and named:
        scipy.io.savemat("model.mat", named)
    if comm.rank == 0 and table:
        Path("w.csv").write_text(table)
    comm.Barrier()


@pytest.mark.parallel(1, slow=[2])
def test_a_run_says_what_it_read_and_a_restart_remembers_it(folder, comm, capsys):
    table = "note,time [ms],heater\nstart,0,0\nend,5000,10\n"
    save(comm, table, Cth=E, STIFF=-sp.tril(A), B=B, C=C, D=[[10], [20]], spare=A)
    line = "matrices model.mat --t-end 5 --steps 2 --inputs w.csv --models reference,spin"
    for flags, asked in (("", "Cth, spare could be that"), ("--mass Cth", "--symmetric")):
        assert cli(f"{line} {flags}") == 2
        lines = capsys.readouterr().err.splitlines()
        assert comm.rank or (len(lines) == 1 and asked in lines[0])
    first = cli_json(f"{line} --mass Cth --symmetric yes --t-end 2.5 --time-unit s --checkpoint ck")
    assert comm.rank or capsys.readouterr().out.splitlines()[0] == (
        "read linear = -model.mat:STIFF and its mirror image, mass = model.mat:Cth, "
        "loads = model.mat:B, outputs = model.mat:C, feedthrough = model.mat:D; "
        "w.csv: t = 'time [ms]' from ms to s, w1 = 'heater', not 'note'; not used: spare"
    )
    assert first["settings"]["sources"]["mass"] == "model.mat:Cth"
    assert cli("matrices model.mat --restart ck --mass spare") == 2
    wanted = C @ exact([0, 5], [0, 10])[-1] + [100, 200]
    for report in cli_json("matrices model.mat --restart ck --t-end 5")["models"].values():
        assert report["final_outputs"] == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parallel(1, slow=[2])
def test_feedthrough_follows_the_signal(comm):
    given = {"mass": E, "linear": A, "loads": B, "outputs": C, "initial": 0, "t_end": 5, "steps": 5}
    with Rom(MatrixProblem(**given, signal=lambda t: 2 * t, feedthrough=[3, 4]), comm=comm) as rom:
        rom.step(2)
        wanted = C @ exact([0, 2], [0, 4])[-1] + [12, 16]
        assert list(rom.outputs().values()) == pytest.approx(wanted, rel=1e-5)
    with pytest.raises(InputError, match=r"feedthrough has the shape \(3, 1\)"):
        Rom(MatrixProblem(**given, feedthrough=[1, 2, 3]), comm=comm)


def test_an_upwind_file_needs_no_flag_and_a_doubtful_array_is_warned_of(folder, comm):
    save(comm, A=sp.diags([1.0, -1.1], [-1, 0], (N, N)).tocsc(), C=np.eye(N)[[0]])
    report = cli_json("matrices model.mat --t-end 1 --initial 1 --models spin")["models"]["spin"]
    assert report["final_outputs"] == pytest.approx([np.exp(-1.1)], rel=1e-3)
    with pytest.warns(UserWarning, match="linear is triangular"):
        Rom(MatrixProblem(linear=sp.tril(A - sp.eye(N)), initial=1, t_end=1)).close()


MEASURED = {
    "rounded": SMOOTH.round(3),
    "noisy": SMOOTH + 1e-3 * NOISE,
    "alternating": SMOOTH + 0.01 * (-1) ** np.arange(len(TIMES)),
}


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("stiffness", [1, 100])
@pytest.mark.parametrize("name", MEASURED)
def test_noise_costs_few_steps_and_not_the_tolerance(name, stiffness, folder, comm, either_way):
    counts = []
    for inputs in (SMOOTH, MEASURED[name]):
        save(comm, "".join(f"{t},{w}\n" for t, w in zip(TIMES, inputs)))
        given = {"mass": E, "linear": stiffness * A, "loads": B, "initial": 0, "t_end": 5}
        found = solve(MatrixProblem(**given, signal="w.csv", steps=20))
        counts.append(found.reduced_steps)
    right = exact(TIMES, inputs, stiffness * A)[250::250]
    states = np.array([found.state(t)["u"] for t in found.times[1:]])
    assert np.mean(np.linalg.norm(states - right, axis=1) / np.linalg.norm(right, axis=1)) < 1e-4
    assert "smoothed" in found.summary["settings"]["sources"]["signal"]
    assert counts[1] < (3 * counts[0] if either_way == "sampled" else len(TIMES) / 4)


def test_noise_that_the_model_feels_is_kept(folder, comm):
    times, inputs = TIMES[:501:2] * 10, (1 + 0.05 * NOISE)[:251]
    save(comm, "".join(f"{t},{w}\n" for t, w in zip(times, inputs)))
    found = solve(MatrixProblem(mass=E, linear=A, loads=B, signal="w.csv", initial=0, t_end=5))
    assert found.state()["u"] == pytest.approx(exact(times, inputs)[-1], abs=2e-5)
    assert "counts at this tolerance" in found.summary["settings"]["sources"]["signal"]


@pytest.mark.parametrize("name", MEASURED)
def test_noise_makes_no_breakpoints_and_hides_no_pulse(name):
    inputs = MEASURED[name].copy()
    assert sharp_times(np.column_stack([TIMES, inputs]), (0, 5)) == []
    inputs[3000] += 1
    found = sharp_times(np.column_stack([TIMES, inputs]), (0, 5))
    assert {*TIMES[2999:3002]} <= {*found} and len(found) < 6


def test_a_blip_on_a_flat_line_is_a_pulse():
    inputs = np.maximum(200 - np.arange(len(TIMES)), 0) + 1.0 * (abs(TIMES - 3) < 0.0095)
    assert sharp_times(np.column_stack([TIMES, inputs]), (0, 5))[-4:] == pytest.approx(
        [2.99, 2.991, 3.009, 3.01]
    )


def test_a_train_of_pulses_is_no_noise():
    times = (np.arange(200)[:, None] + [0, 0.01, 0.05, 0.06]).ravel()
    table = np.column_stack([times, 300 + np.tile([0, 1, 1, 0], 200) + 0.001 * times])
    assert len(sharp_times(table, (0, 200))) >= 2 * 199


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("scheme", ["adaptive", "beuler"])
def test_a_restart_notices_another_past_and_takes_another_future(scheme, folder, comm, capsys):
    save(comm, "0,0\n1,2\n1,3\n2,3\n", E=E, A=A, B=B, C=C)
    flags = f"--inputs w.csv --scheme {scheme} --models fom,spin --dt 0.1"
    assert cli(f"matrices model.mat {flags} --t-end 2 --checkpoint ck") == 0
    for past, time in (("0,0\n1,2.1\n1,3\n", 1), ("0,0\n0.5,1.1\n1,2\n1,3\n", 0.5)):
        save(comm, past + "2,3\n4,0\n")
        capsys.readouterr()
        assert cli("matrices model.mat --restart ck --t-end 4") == 2
        assert comm.rank or f"changed at t = {time} " in capsys.readouterr().err
    save(comm, "t;w\n0;0\n0,25;0,5\n1;2\n1;3\n2;3\n2,05;3\n2,05;7\n4;0\n")
    continued = cli_json("matrices model.mat --restart ck --t-end 4")["models"]["spin"]
    whole = cli_json(f"matrices model.mat {flags} --t-end 4")["models"]["spin"]
    assert continued["final_outputs"] == pytest.approx(whole["final_outputs"], rel=1e-2, abs=1e-4)


@pytest.mark.parallel(1, slow=[2])
def test_absurd_sizes_get_one_line(folder, comm, capsys):
    if comm.rank == 0:
        banner = "%%MatrixMarket matrix coordinate real general"
        Path("A.mtx").write_text(f"{banner}\n{10**12} {10**12} 1\n1 1 -1\n")
        np.array([1211216, 1, 10**12, 0, 0], ">i8").tofile("wide.petsc")
    cap = "burgers --tol 1e-3 --max-rank 1000000 --models spin"
    for line, words in (
        ("matrices A.mtx --t-end 1", "claims the shape"),
        ("matrices wide.petsc --t-end 1", "claims the shape"),
        (f"{cap} --nx 2**17", "--max-rank"),
        (f"{cap} --nx 2**14 --output out.h5", "--max-rank"),
        (f"sweep {cap} --nx 2**20", "a lower rank"),
    ):
        assert cli(line) == 2
        lines = capsys.readouterr().err.splitlines()
        assert comm.rank or (len(lines) == 1 and words in lines[0])
    assert cli(f"{cap} --nx 50 --steps 10") == 0  # a small grid caps the rank itself


@pytest.mark.parallel(2)
@pytest.mark.slow
def test_a_partitioner_of_another_index_width_is_passed_over(comm, monkeypatch):
    from types import SimpleNamespace

    from rod import rod, trajectory

    from spin_hpc.runtime import petsc

    usual = trajectory(rod(), comm, "fom")[0]
    other = SimpleNamespace(SCOTCH_numSizeof=lambda: 12 - petsc.PETSc.IntType().itemsize)
    with monkeypatch.context() as patch:
        patch.setattr(petsc, "library", lambda: other)
        assert petsc.partitioner() != "ptscotch"
    monkeypatch.setattr("spin_hpc.matrices.partition.partitioner", lambda: None)
    assert trajectory(rod(), comm, "fom")[0] == pytest.approx(usual, rel=1e-4)
