"""`Study.solve`: right at any parameters, and soon without solves."""

import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import gap, reports, solved
from studies import BAR, PLATE, K, M, X, bar, bar_states, drawn, error_of, plate, plate_states

from spin_hpc import Dirichlet, InputError, MatrixProblem, Neumann, Problem, Result, Study, burgers

pytestmark = pytest.mark.filterwarnings("error::spin_hpc.errors.SpinWarning")
slow = pytest.mark.slow
LAST_TWO = np.eye(61)[:, -2:]


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("kind", ["bar", pytest.param("plate", marks=slow)])
def test_runs_are_right_and_soon_need_no_solves(kind, sampled):
    problem, nominal, states = (
        (bar, BAR, bar_states) if kind == "bar" else (plate, PLATE, plate_states)
    )
    with Study(problem()) as study:
        cases = drawn(nominal, 9)
        runs = [study.solve(**values) for values in cases]
        assert not any(run.linear_solves for run in runs[-2:]) and runs[0].linear_solves > 10
        rank, again = study.rank, study.solve(cases[-2])
        assert again.outputs.keys() == runs[-2].outputs.keys() and study.rank == rank
        assert all((again.outputs[name] == one).all() for name, one in runs[-2].outputs.items())
        far = nominal | {"k": 0.01, "film": 90.0, "hot": -2.0}
        for values, run in (cases[0], runs[0]), (cases[-1], runs[-1]), (far, study.solve(far)):
            wanted = states(run.times, **values)
            assert error_of(run, wanted) < 1e-4 and run.estimated_error <= 1e-4
            name, column = (
                ("end", wanted[:, -1]) if kind == "bar" else ("max(u)", wanted.max(axis=1))
            )
            assert run.outputs[name][1:] == pytest.approx(column[1:], abs=3e-4)
            assert run.summary["settings"]["parameters"] == values


def test_a_plain_run_takes_the_same_parameters():
    for problem, states, values in (bar, bar_states, {"c": 3}), (plate, plate_states, {"film": 9}):
        found = solved(problem(**values))
        assert error_of(found, states(found.times, **values)) < 1e-4


def test_a_wall_s_third_argument_may_still_be_its_value():
    wall = Neumann(lambda x, t, u: -2 * u)
    one = Problem(
        rhs=lambda s, u: u * s.laplacian("u"),
        parameters={"u": 1},
        boundaries=wall,
        initial=lambda x: 1,
        nx=20,
        t_end=0.1,
    )
    other = one.replace(boundaries=Neumann(lambda x, t, level, u: -2 * u * level))
    assert gap(solved(one).state()["u"], solved(other).state()["u"]) < 1e-4


@slow
@pytest.mark.parallel(1, 2)
def test_a_brief_source_at_a_new_place_is_not_missed():
    def rhs(s, power):
        spot = (abs(s.x[0] - 0.81) < 0.001) * (abs(s.t - 0.37) < 0.002)
        return 0.01 * s.laplacian("u") + power * spot

    problem = Problem(
        rhs=rhs,
        initial=lambda x: np.exp(-200 * (x[0] - 0.2) ** 2),
        parameters={"power": 0},
        nx=4000,
        t_end=1,
        probes=["mean"],
    )
    with Study(problem) as study:
        first = [study.solve().outputs["mean(u)"][-1] for _ in range(12)][-1]
        added = study.solve(power=1e4).outputs["mean(u)"][-1] - first
    points = np.sum(abs(np.arange(4000) / 4000 - 0.81) < 0.001)
    assert added == pytest.approx(1e4 * 0.004 * points / 4000, rel=1e-3)


@slow
def test_a_pulse_that_a_parameter_moves_is_followed():
    def rhs(s, when):
        return s.laplacian("u") + (1 + np.cos(2 * np.pi * s.x[0])) * np.exp(
            -(((s.t - when) / 1e-5) ** 2)
        )

    problem = Problem(
        rhs=rhs, initial=lambda x: 1e-5, parameters={"when": 0.5}, nx=400, t_end=1, probes=["mean"]
    )
    with Study(problem) as study:
        for when in (0.5, 0.613, 0.557):
            mean = study.solve(when=when).outputs["mean(u)"][-1]
            assert mean == pytest.approx(1e-5 * (1 + np.pi**0.5), rel=2e-4)


@slow
@pytest.mark.parallel(1, 2)
def test_a_vibration_s_matrices_take_parameters():
    problem = MatrixProblem.second_order(
        mass=(M, lambda density: density),
        stiffness=[sp.triu(K), (sp.triu(K), lambda more: more)],
        damping=[0.1 * M, (K, lambda beta: beta)],
        initial=lambda lift: lift * np.sin(np.pi * X / 2),
        prescribed=([0], 0.0),
        parameters={"density": 1.0, "more": 0.0, "beta": 0.0, "lift": 1.0},
        t_end=2,
    )
    with Study(problem) as study:
        for density, more, beta, lift in (1, 0, 0, 1), (1.3, 0.5, 0.01, 2), (1.2, 0.4, 0.02, -1):
            found = study.solve(density=density, more=more, beta=beta, lift=lift).state()["u"]
            forces = sp.hstack([(1 + more) * K[1:, 1:], (0.1 * M + beta * K)[1:, 1:]]).toarray()
            slopes = np.vstack(
                [np.eye(60, 120, 60), -la.solve(density * M.toarray()[1:, 1:], forces)]
            )
            wanted = la.expm(2 * slopes)[:60, :60] @ (lift * np.sin(np.pi * X[1:] / 2))
            assert gap(found[1:], wanted) < 3e-4


@slow
@pytest.mark.parallel(1, 2)
def test_constraints_and_a_matrix_that_stops_being_symmetric():
    free, wind = sp.diags(1.0 * (X > 0)), sp.diags([0.5, -0.5], [-1, 1], (61, 61))
    problem = MatrixProblem(
        mass=free @ M,
        linear=[-0.1 * free @ K - (sp.eye(61) - free), (free @ wind, lambda speed: speed)],
        loads=np.eye(61)[0],
        signal=lambda t, hot: hot * (t < 0.5),
        initial=0.0,
        parameters={"speed": 0.0, "hot": 1.0},
        t_end=1,
    )
    with Study(problem) as study:
        for values in {}, {"speed": 0.5, "hot": 2.0}, {"speed": 0.4, "hot": 3.0}, {"speed": 0.45}:
            wanted = solved(problem.replace(**values), 1e-6)
            assert gap(study.solve(values).state(0.7)["u"], wanted.state(0.7)["u"]) < 3e-4


@slow
def test_backward_euler_and_uneven_times():
    with Study(burgers(nx=300, steps=100, probes=[0.6]), 1e-3) as study:
        runs = [study.solve(nu=nu) for nu in (0.01, 0.013, 0.012)]
    wanted = reports(burgers(nx=300, steps=100, probes=[0.6], nu=0.012), "fom")["fom"]
    assert runs[-1].outputs["u(0.6)"][-1] == pytest.approx(wanted["final_outputs"][0], rel=1e-3)
    assert not runs[-1].linear_solves
    with Study(bar(), times=(times := np.geomspace(1e-4, 1, 5))) as study:
        found = [study.solve(k=k) for k in (0.3, 0.4, 0.35)][-1]
        assert (found.times == times).all() and error_of(found, bar_states(times, k=0.35)) < 1e-5


@slow
def test_what_the_kept_model_cannot_take_is_solved_on_its_own():
    problem = Problem(
        rhs=lambda s: 1 + 0 * s["u"],
        capacity=lambda u, rise: 1 + rise * u,
        parameters={"rise": 1.0},
        initial=lambda x: 0,
        probes=["mean"],
        nx=8,
        t_end=1,
    )
    with Study(problem) as study:
        found = study.solve(rise=3, sensitivities="rise")
    assert found.outputs["mean(u)"][-1] == pytest.approx((7**0.5 - 1) / 3, rel=1e-4)
    slope = found.sensitivities["mean(u)"]["rise"][-1]
    assert slope == pytest.approx(1 / (3 * 7**0.5) - (7**0.5 - 1) / 9, rel=1e-2)


@slow
def test_a_captured_value_that_changes_is_followed():
    captured = [1.0]
    problem = Problem(
        rhs=lambda s, k: -k * captured[0] * s["u"],
        parameters={"k": 1},
        initial=lambda x: 1 + x[0],
        nx=8,
        t_end=1,
        probes=["mean"],
    )
    with Study(problem) as study:
        first, captured[0] = study.solve().outputs["mean(u)"], 2.0
        for k in (1 + 1e-8, 1):
            assert study.solve(k=k).outputs["mean(u)"][-1] == pytest.approx(
                first[0] / np.e**2, rel=2e-4
            )


@slow
def test_at_a_low_cap_the_runs_are_still_right():
    with Study(plate(), max_rank=8) as study:
        for values in drawn(PLATE, 4):
            found = study.solve(values)
            assert study.rank <= 8
        assert error_of(found, plate_states(found.times, **values)) < 1e-4


@slow
@pytest.mark.parallel(1, 2)
def test_a_solution_gives_its_states_and_its_file_when_asked(folder, comm):
    with Study(plate()) as study:
        first, later = study.solve(), study.solve(k=0.25)
        wanted = plate_states([0.123, 1], k=0.25)
        later.save("later.h5")
        assert gap(later.state(0.123)["u"], wanted[0]) < 1e-4
        assert "outputs" in later.plot() or comm.rank
        own = first.state(local=True)["u"]
        assert gap(own, np.interp(first.local_x[0], first.axes[0], plate_states([1])[0])) < 1e-4
    with Result("later.h5") as result:
        assert gap(result.state("spin")["u"], wanted[1]) < 1e-4
        assert result.outputs("spin")["mean(u)"] == pytest.approx(
            later.outputs["mean(u)"], rel=1e-12
        )
    assert gap(first.state()["u"], plate_states([1])[0]) < 1e-4  # without its study
    assert (
        comm.size > 1
        or (pickle.loads(pickle.dumps(later)).state()["u"] == later.state()["u"]).all()
    )
    first.close()
    for action, words in (first.state, "Solution is closed"), (study.solve, "Study is closed"):
        with pytest.raises(InputError, match=words):
            action()


@pytest.mark.parallel(1, slow=[2])
def test_bad_input_is_named(comm):
    with Study(bar()) as study:
        for values, words in (
            ({"kk": 1}, "'kk'"),
            ({"k": np.nan}, "finite"),
            ({"sensitivities": ["z"]}, "'z'"),
        ):
            with pytest.raises(InputError, match=words):
                study.solve(**values)
        if comm.size > 1:
            with pytest.raises(InputError, match="seed"):
                study.solve(k=1.0 + comm.rank)
    for make, words in (
        (lambda: Study(bar(), rank=8, scheme="beuler"), "adaptive rank"),
        (lambda: Study("bar"), "not str"),
        (lambda: Study(bar(loads=[LAST_TWO, (X, lambda q: q)])), "summands of loads differ"),
        (lambda: Study(bar(linear=[K, lambda k: k])), r"a pair \(matrix, function\)"),
    ):
        with pytest.raises(InputError, match=words):
            make()


@slow
def test_a_mass_whose_weight_leaves_zero():
    with Study(bar(c=0.0)) as study:
        found = [study.solve(c=c) for c in (0, 1, 0.5)][-1]
        assert error_of(found, bar_states(found.times, c=0.5)) < 1e-4 and not found.linear_solves


@pytest.mark.parametrize("trace", [0, pytest.param(1e-9, marks=pytest.mark.slow)])
def test_the_modes_survive_a_field_that_starts_from_nothing_beside_one_that_does_not(trace, folder):
    def rhs(s, rate):
        burnt = rate * s["fuel"] * np.exp(s["heat"] / (1 + 0.2 * s["heat"]))
        return [0.1 * s.laplacian("fuel") - burnt, 0.2 * s.laplacian("heat") + 1.5 * burnt]

    inlet = {"fuel": Dirichlet(lambda x, t: 1 + 0.3 * np.sin(4 * t)), "heat": Dirichlet(0)}
    reactor = Problem(
        rhs=rhs,
        fields=["fuel", "heat"],
        initial=lambda x: [1, trace],
        boundaries={"x-": inlet, "x+": Neumann()},
        parameters={"rate": 1.0},
        nx=200,
        t_end=1,
    )
    with Study(reactor) as study:
        runs = [study.solve(rate=rate) for rate in (0.8, 1.2, 1.0, 0.9, 1.1)]
        wanted = solved(reactor.replace(rate=1.1), 1e-7).state()
        assert max(gap(runs[-1].state()[name], wanted[name]) for name in wanted) < 3e-4
    assert runs[1].linear_solves < 0.8 * runs[0].linear_solves and not runs[-1].linear_solves
    (cold := solved(reactor, 1e-4)).save("first.h5")
    warm = solved(reactor.replace(rate=1.1), 1e-4, basis="first.h5")
    assert max(gap(warm.state()[name], wanted[name]) for name in wanted) < 3e-4
    assert warm.linear_solves < 0.7 * cold.linear_solves
