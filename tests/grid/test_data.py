"""Fixed fields, probes and the first time."""

from pathlib import Path

import numpy as np
import pytest
from support import distance
from support import solve as full_model

from spin_hpc import InputError, MatrixProblem, Neumann, Problem, ProblemError, Result, main, solve
from spin_hpc.cli.stopping import Stopper

MAP = np.random.default_rng(0).uniform(1, 2, (9, 14))


def reading(source, **changes):
    def rhs(s):
        return s["k", 1, 0] - 2 * s["k", 0, -1] * s["one"] - s["u"] + 0 * s.x[1]

    arguments = {"initial": lambda x: 0, "nx": (14, 9), "dt": 1.0, "steps": 1} | changes
    return Problem(rhs=rhs, data={"one": 1, "k": source}, **arguments)


@pytest.mark.parallel(1, slow=[3])
@pytest.mark.parametrize("kind", ["array", "function", "map.npy", "map.csv"])
def test_data_is_read_with_offsets(kind, folder, comm):
    if comm.rank == 0:
        np.save("map.npy", MAP)
        np.savetxt("map.csv", MAP, delimiter=";")
    comm.Barrier()

    def function(x):
        return MAP[np.rint(9 * x[1]).astype(int), np.rint(14 * x[0]).astype(int)]

    case = reading({"array": MAP, "function": function}.get(kind, kind))
    exact = (np.roll(MAP, -1, 1) - 2 * np.roll(MAP, 1, 0)) / 2
    assert full_model(case)[0][..., 0] == pytest.approx(exact)
    assert solve(case, tol=1e-8, samples=40).state()["u"] == pytest.approx(exact)


@pytest.mark.parallel(1, slow=[3])
def test_beyond_a_wall_data_follows_a_slope_but_not_a_jump():
    def ramp_and_jump(x):
        return np.where(x[1] < 1 / 9, 5, 0) + 3 * x[0]

    state, (x, y) = full_model(reading(ramp_and_jump, boundaries=Neumann(0)))
    below = ramp_and_jump((x, np.maximum(y - 1 / 9, 0)))
    assert state[..., 0] == pytest.approx((ramp_and_jump((x + 1 / 14, y)) - 2 * below) / 2)


@pytest.mark.parallel(1, slow=[3])
def test_a_checkpoint_keeps_the_data_and_the_probes(folder, comm, monkeypatch):
    if comm.rank == 0:
        np.save("map.npy", MAP)
    comm.Barrier()
    case = reading("map.npy", t0=-3, dt=0.1, steps=30)
    flags = "--models fom,spin --tol 1e-6 --probe 0.3,0.5 --probe max"
    assert main(case, f"{flags} --csv whole.csv".split()) == 0
    with monkeypatch.context() as patch:
        calls = iter(range(99))
        patch.setattr(Stopper, "reason", lambda *_: "a test" * (next(calls) == 9))
        assert main(case, f"{flags} --checkpoint run.ck --output run.h5".split()) == 3
    if comm.rank == 0:
        Path("map.npy").unlink()
    assert main(case, ["--restart", "run.ck", "--probe", "mean"]) == 2
    assert main(case.replace(t0=0), ["--restart", "run.ck"]) == 2
    assert main(case, ["--restart", "run.ck", "--csv", "parts.csv"]) == 0
    whole, parts = (np.loadtxt(f"{n}.csv", delimiter=",", skiprows=1) for n in ("whole", "parts"))
    assert parts == pytest.approx(whole, abs=1e-9) and whole[[0, -1], 0].tolist() == [-3, 0]
    with Result("run.h5") as result:
        assert result.outputs("spin")["max(u)"][-1] == pytest.approx(result.state("fom")["u"].max())


@pytest.mark.parametrize(
    "source, cause", [(MAP.T, r"the data k: .*shape \(14, 9\)"), ("absent.npy", "the data k")]
)
def test_data_that_does_not_fit_is_refused(source, cause):
    with pytest.raises(InputError, match=cause):
        solve(reading(source))


def test_a_captured_array_is_pointed_to_data():
    for rhs in (lambda s: MAP * s["u"], lambda s: s.diffusion("u", 1 + s.x[0])):
        with pytest.raises(ProblemError, match='data={"k"'):
            solve(Problem(rhs=rhs, initial=lambda x: 1, nx=(14, 9), t_end=1))


@pytest.mark.parallel(1, slow=[3])
def test_probes_against_a_closed_form():
    case = Problem(
        rhs=lambda s: [-s["a"], s["a"]],
        fields=["a", "b"],
        initial=lambda x: [1 + x[0] + 2 * x[0] * x[1], 0],
        boundaries=Neumann(0),
        origin=(-1, 2),
        nx=(10, 20),
        t_end=1,
        probes=["max", (-0.33, 2.41), "mean", (0, 3), "min"],
    )
    found = solve(case, tol=1e-7)
    start = {"a(-0.33,2.41)": 0.67 - 0.66 * 2.41, "a(0,3)": 1, "mean(a)": -2}
    start |= {"min(a)": 0.05 - 1.9 * 2.975, "max(a)": 0.95 - 0.1 * 2.025}
    for name, level in start.items():
        assert found.outputs[name] == pytest.approx(level * np.exp(-found.times), rel=1e-5)
    assert found.outputs["mean(b)"] == pytest.approx(2 * np.expm1(-found.times), abs=1e-5)


def test_a_probe_keeps_within_the_bounds():
    """Extrapolated to the wall, the steep end of x² would be negative."""
    arguments = {"boundaries": Neumann(0), "bounds": {"u": (0, None)}, "probes": [0, 1]}
    case = Problem(rhs=lambda s: -s["u"], initial=lambda x: x[0] ** 2, nx=9, t_end=1, **arguments)
    outputs = solve(case).outputs
    assert not outputs["u(0)"].any() and outputs["u(1)"][0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "probes, cause", [([0.5], "needs 2"), ([(0.5, 1.1)], "outside"), ("sum", "neither")]
)
def test_a_probe_that_is_nowhere_is_refused(probes, cause):
    with pytest.raises(InputError, match=cause):
        reading(1, probes=probes)


@pytest.mark.parametrize("kind", ["grid", "matrices", "table"])
def test_functions_get_the_user_s_time(kind, folder):
    times, t0, on, off = [], 1000.1, 1000.3, 1000.3001

    def pulse(t):
        times.append(float(t))
        return 1e4 * (on <= t < off)

    common = {"t0": t0, "t_end": 1001.3, "breakpoints": [on, off]}
    if kind == "grid":
        case = Problem(rhs=lambda s: pulse(s.t) - s["u"], initial=lambda x: 1, nx=5, **common)
    else:
        rows = [(t0, 0), (on, 0), (on, 1e4), (off, 1e4), (off, 0), (1002, 0)]
        np.savetxt("w.txt", rows)
        signal = pulse if kind == "matrices" else "w.txt"
        case = MatrixProblem(
            linear=-np.eye(5), loads=np.ones(5), signal=signal, initial=1, **common
        )
    found = solve(case, tol=1e-6)
    exact = np.exp(t0 - 1001) + 1e4 * (np.exp(off - 1001) - np.exp(on - 1001))
    assert distance(found.state(1001)["u"], np.full(5, exact)) < 1e-5
    assert found.times[0] == t0 <= min(times, default=t0) and max(times, default=t0) <= 1001.3
