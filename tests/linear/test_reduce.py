"""`reduce`, against sparse solves of the full model at many frequencies."""

import json
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse as sp
from linear_models import MODELS, bump, held_edge, matrices, plate, square, string, truth
from scipy.sparse.linalg import splu
from support import DATA, cli, cli_json, distance, python_block

from spin_hpc import (
    Dirichlet,
    InputError,
    MatrixProblem,
    Neumann,
    Problem,
    Robin,
    Term,
    reduce,
    solve,
)

BANDS = {
    "plate": (0, 1e3),
    "gale": (0, 100),
    "ringing string": (1, 100),
    "damped string": (0, 1e3),
    "two fields": (0.01, 100),
    "massless part": (0, 100),
}


def error_of(small, problem):
    """At even frequencies, and at the small model's resonances."""
    (M, A, B, _), (low, high) = matrices(problem), small.band
    C = np.array([np.pad(row, (0, len(B) - len(row))) for row in problem.outputs.values()])
    peaks = np.linalg.eigvals(small.A).imag
    frequencies = np.append(
        np.geomspace(low or 1e-4, high, 16), peaks[(peaks > low) & (peaks < high)][:12]
    )
    full = np.array([C @ splu((1j * one * M - A).tocsc()).solve(B + 0j) for one in frequencies])
    found = [
        small.C @ np.linalg.solve(1j * one * np.eye(small.order) - small.A, small.B) + small.D
        for one in frequencies
    ]
    return np.linalg.norm(full - found, 2, (1, 2)).max() / np.linalg.norm(full, 2, (1, 2)).max()


def outputs_of(small, times, inputs):
    return scipy.signal.lsim(small.to_scipy(), inputs, times)[1:]


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("name", BANDS)
def test_it_keeps_the_tolerance_and_is_stable(name):
    small = reduce(problem := MODELS[name](), tol=1e-4, band=BANDS[name])
    assert error_of(small, problem) < 1e-4 and small.estimated_error < 1e-4
    assert small.order <= 30 and (np.linalg.eigvals(small.A).real < 0).all()


def test_a_vibration_needs_no_package_that_pivots(monkeypatch):
    monkeypatch.setattr("spin_hpc.matrices.solvers.has_suitesparse", lambda: False)
    small = reduce(problem := MODELS["damped string"](), tol=1e-4, band=(0, 1e3))
    assert error_of(small, problem) < 1e-4


@pytest.mark.parallel(1, slow=[2])
def test_it_holds_for_any_input_and_lifts_its_state():
    problem = plate(signal=lambda t: [np.sin(3 * t) ** 2, t], steps=400)
    small, times = reduce(problem, tol=1e-5), np.linspace(0, 5, 401)
    found, states = outputs_of(small, times, np.transpose(problem.signal(times)))
    wanted = truth(problem, 1)
    assert small.inputs == ("w1", "w2") and small.outputs == ("mean", "corner")
    assert distance(found[:, 1], wanted @ problem.outputs["corner"]) < 1e-3
    assert distance(small.lift(states[-1])["u"], wanted[-1]) < 3 * small.lift_error < 1e-2


@pytest.mark.parametrize("name", [pytest.param("plate", marks=pytest.mark.slow), "gale"])
def test_iterative_solvers_do_too(name, folder):
    (folder / "p.py").write_text(f"from linear_models import MODELS\nproblem = MODELS[{name!r}]()")
    assert cli("reduce p.py --band 0,100 --to direct.npz") == 0
    assert cli("reduce p.py --band 0,100 --to other.npz -fom_pc_type ilu --plot figures") == 0
    one, other = (np.load(f"{stem}.npz") for stem in ("direct", "other"))
    gains = [
        f["D"] + f["C"] @ np.linalg.solve(2j * np.eye(len(f["A"])) - f["A"], f["B"])
        for f in (one, other)
    ]
    assert distance(*gains) < 1e-3 and (folder / "figures" / "bode.png").stat().st_size


def test_the_order_follows_the_tolerance_and_the_band():
    orders = [
        reduce(plate(), tol, (0, high)).order for tol, high in ((1e-2, 1), (1e-7, 1), (1e-7, 1e3))
    ]
    assert orders[0] < orders[1] < orders[2]


def test_an_unstable_pole_and_an_integrator_stay():
    small = reduce(growing := MODELS["growing"](), band=(0.1, 100))
    assert (
        np.linalg.eigvals(small.A).real.max() == pytest.approx(1)
        and error_of(small, growing) < 1e-4
    )
    assert error_of(reduce(closed := plate(film=0), band=(1e-3, 100)), closed) < 1e-4
    with pytest.raises(InputError, match="infinite at 0 rad/s.*begin the band above 0"):
        reduce(closed, band=(0, 100))
    with pytest.raises(InputError, match="infinite at 3.14.*add damping"):
        reduce(string(0, n=50).replace(damping=None), band=(1, 5))


def test_prescribed_values_are_inputs_and_terms_may_be_linear():
    M, K, x, y = square(12)
    film = Term(None, lambda u, t: 2 * (5 - u), sp.diags((x == 1) / 12))
    problem = plate(
        12,
        terms=[film],
        prescribed=(x == 0, np.sin),
        signal=lambda t: [t, 1],
        feedthrough=[[1, 0], [0, 0]],
        steps=400,
    )
    problem = problem.replace(loads=dict(zip(("left", "right"), problem.loads.T)))
    small, full = reduce(problem, 1e-6, (0, 1e3)), solve(problem, 1e-6, progress=False)
    assert small.inputs == ("left", "right", "prescribed1", "constant")
    inputs = np.transpose([full.times, 1 + 0 * full.times, np.sin(full.times), 1 + 0 * full.times])
    found, states = outputs_of(small, full.times, inputs)
    assert distance(found, np.transpose([*full.outputs.values()])) < 1e-4
    assert (
        distance(small.lift(states[-1], inputs[-1])["u"], full.state()["u"])
        < 3 * small.lift_error
        < 0.1
    )
    with pytest.raises(InputError, match=r"lift\(x, w\)"):
        small.lift(states[-1])
    assert reduce(held_edge(300.0), band=(0, 10)).inputs == ("constant",)


def grid(**changes):
    def rhs(s, k, power):
        return k * s.laplacian("u") + power * bump(*s.x, 0.3, 0.3) + 7 * np.sin(2 * s.t) * s.x[0]

    walls = {"x-": Dirichlet(lambda x, t, hot: hot), "x+": Robin(2, 1, 3), "y": Neumann(0)}
    given = {"rhs": rhs, "boundaries": walls, "parameters": {"k": 0.1, "power": 5.0, "hot": 0.0}}
    given |= {"probes": [(0.5, 0.5), "mean"], "initial": lambda x: 0, "nx": (20, 20)}
    return Problem(**given, t_end=3, steps=600).replace(**changes)


@pytest.mark.parallel(1, slow=[2, 3])
def test_a_grid_has_its_parameters_and_its_functions_of_time_as_inputs():
    small, full = reduce(grid(), 1e-5), solve(grid(power=9.0, hot=2.0), 1e-5, progress=False)
    assert small.inputs == ("power", "hot", "w1", "constant") and small.outputs == (*full.outputs,)
    one = np.ones(len(full.times))
    found, states = outputs_of(
        small, full.times, np.transpose([9 * one, 2 * one, 7 * np.sin(2 * full.times), one])
    )
    assert distance(found, np.transpose([*full.outputs.values()])) < 1e-4
    assert (
        distance(small.lift(states[-1])["u"], full.state()["u"]) < 0.03 and small.lift_error < 0.01
    )
    assert reduce(grid(), inputs=["hot"]).inputs == ("hot", "w1", "constant")


def radiation(u, t):
    return -(u**4)


REFUSED = {
    "radiation.*is not linear": lambda: plate(6, terms=[Term(None, radiation, None)]),
    "is not linear in the state": lambda: grid(
        rhs=lambda s, **_: np.minimum(s["u"], 350) + s.laplacian("u")
    ),
    "changes with the time": lambda: grid(rhs=lambda s, **_: (2 + np.sin(s.t)) * s.laplacian("u")),
    "no sum of fixed shapes": lambda: grid(
        rhs=lambda s, **_: s.laplacian("u") + bump(*s.x, s.t, 0.5)
    ),
    "reads the time": lambda: plate(6, terms=[Term(None, lambda u, t: -t * u, None)]),
    r"max\(u\) is not linear": lambda: grid(probes=["max"]),
    "capacity depends on the state": lambda: grid(capacity=lambda u: 1 + u**2),
    "no outputs": lambda: plate(6, outputs=None),
    "no inputs": lambda: plate(6, loads=None, signal=None),
    "index 2": lambda: MatrixProblem(
        mass=[1, 1, 0],
        linear=[[-1, 0, 1], [0, -2, 1], [1, 1, 0]],
        loads=[1, 0, 0],
        outputs=[1, 0, 0],
        initial=0,
        t_end=1,
    ),
}


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_not_linear_is_refused_by_name(cause):
    with pytest.raises(InputError, match=cause):
        reduce(REFUSED[cause]())


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"band": 3}, "band must be"),
        ({"band": (2, 1)}, "low < high"),
        ({"band": (0, np.inf)}, "finite"),
        ({"tol": 0}, "positive"),
        ({"inputs": ["k"]}, "k is no input"),
        ({"inputs": ["q"]}, "no parameter 'q'"),
    ],
)
def test_bad_arguments(given, cause):
    with pytest.raises(InputError, match=cause):
        reduce(grid(), **given)


def test_it_converts_with_its_names():
    small = reduce(grid(), 1e-3)
    system = small.to_control()
    assert system.input_labels == [*small.inputs] and system.output_labels == [
        "u(0_5,0_5)",
        "mean(u)",
    ]
    assert system(2j) == pytest.approx(small.response(2)[0])


@pytest.mark.parallel(1, slow=[2])
def test_its_files_need_no_spin_hpc_and_run_as_stored_matrices(folder):
    small = reduce(plate(), 1e-5)
    small.save("m.mat")
    small.save("m.npz", lift=True)
    from_numpy, from_matlab = np.load("m.npz"), scipy.io.loadmat("m.mat", squeeze_me=True)
    for stored in (from_numpy, from_matlab):
        assert all((stored[name] == getattr(small, name)).all() for name in "ABCD")
        assert [*stored["output_names"]] == ["mean", "corner"] and stored["format_version"] == 1
    state = np.arange(small.order)
    assert from_numpy["lift"] @ state == pytest.approx(small.lift(state)["u"])
    with pytest.raises(InputError, match="exists"):
        small.save("m.mat")
    found = cli_json("matrices m.mat --t-end 5 --inputs 1,2 --models spin")["models"]["spin"]
    wanted = truth(plate(signal=np.array([1, 2.0])), 1)[-1] @ np.transpose(
        [*plate().outputs.values()]
    )
    assert found["final_outputs"] == pytest.approx(wanted, rel=1e-4)


def test_the_command_takes_stored_matrices(folder, capsys):
    M, A, B, _ = matrices(problem := plate(10))
    scipy.io.savemat("full.mat", {"E": M, "A": A, "B": B, "C": [*problem.outputs.values()]})
    assert cli("reduce full.mat --to m.npz") == 2 and "--band" in capsys.readouterr().err
    summary = cli_json("reduce full.mat --band 0,100 --tol 1e-3 --to m.npz")
    assert summary["order"] == len(np.load("m.npz")["A"]) == reduce(problem, 1e-3, (0, 100)).order
    for line in ("--to m.npz", "--to m.txt", "--to full.mat --overwrite"):
        assert cli(f"reduce full.mat --band 0,100 {line}") == 2
    assert json.dumps(summary["band"]) == "[0.0, 100.0]"


def test_the_bode_plot_has_the_full_model_on_its_lines():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        small = reduce(plate(10), 1e-6, (0.1, 10))
        line, points = small.plot()["bode"].axes[0].lines[:2]
    assert points.get_ydata() == pytest.approx(
        abs(small.response(points.get_xdata())[:, 0, 0]), 1e-3
    )
    assert len(points.get_xdata()) == 7 and len(line.get_xdata()) > 50


def test_files_of_format_one_have_these_entries():
    names = {
        "format_version",
        "A",
        "B",
        "C",
        "D",
        "band",
        "estimated_error",
        "input_names",
        "output_names",
    }
    stored = np.load(DATA / "format1_model.npz"), scipy.io.loadmat(DATA / "format1_model.mat")
    small = reduce(plate(10), 1e-3, (0, 100))
    for one in stored:
        assert {name for name in one if name[0] != "_"} == names
        steady = one["D"] - one["C"] @ np.linalg.solve(one["A"], one["B"])
        assert distance(steady, small.response(0)[0].real) < 2e-3


@pytest.mark.slow
def test_the_manual_s_example_runs(folder, capsys):
    exec(python_block("docs/guides/linear.md"), {})
    assert "from heater to sensor" in capsys.readouterr().out and (folder / "rod.mat").exists()
