"""Runs of linear matrices, which are projected exactly, against Radau steps in SciPy."""

import functools
import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from linear_models import MODELS, error_of, euler, matrices, plate, square, string, truth, wind
from support import cli, cli_json, distance

from spin_hpc import MatrixProblem, Result, SpinError, Study, solve
from spin_hpc.rom.linear.drive import POWERS, Drive
from spin_hpc.rom.linear.exponential import Exponential
from spin_hpc.rom.linear.standard import standard_form

solved = functools.partial(solve, progress=False)
FILE = "from linear_models import plate\nproblem = plate()\n"


@functools.cache
def wanted(name):
    problem = MODELS[name]()
    return truth(problem, 800 // problem.steps)


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("name", MODELS)
def test_each_kind_meets_the_tolerance_without_a_full_step(name):
    found = solved(MODELS[name](), tol=1e-4)
    error = error_of(found, wanted(name)[::3], found.times[::3])
    assert error < 0.3e-4 and error < 3 * found.estimated_error <= 3e-4
    assert found.linear_solves < 100 and not found.full_steps


@pytest.mark.parallel(2)
def test_several_ranks():
    found = solved(MODELS["two fields"](), tol=1e-4)
    assert error_of(found, wanted("two fields")[::25], found.times[::25]) < 0.3e-4


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_other_tolerances_and_states_between_the_outputs(tol):
    found = pickle.loads(pickle.dumps(solved(plate(steps=10), tol=tol)))
    assert error_of(found, wanted("plate")[::3], np.linspace(0, 5, 101)[::3]) < tol


@pytest.mark.parametrize("name", ["plate", "small rise"])
def test_backward_euler_is_met_too(name):
    problem = MODELS[name]().replace(scheme="beuler")
    found = solved(problem, tol=1e-5)
    assert error_of(found, euler(problem)[::5], found.times[::5]) < 1e-5 and not found.full_steps


@pytest.mark.parametrize("options", ["-fom_pc_type ilu", "-fom_pc_type lu", "-fom_pc_type gamg"])
def test_the_users_solver_is_taken(options, folder):
    (folder / "p.py").write_text(FILE)
    report = cli_json(f"run p.py --models spin {options}")["models"]["spin"]
    assert report["final_rms"][0] == pytest.approx(np.sqrt(np.mean(wanted("plate")[-1] ** 2)), 1e-5)
    assert cli("run p.py --models spin -fom_pc_type nothing") == 2


def test_a_small_oscillator_is_exact_however_fast_it_rings():
    rates = np.geomspace(1, 4e4, 60)
    A = la.block_diag(*([[-0.02, rate], [-rate, -0.02]] for rate in rates))
    found = solved(MatrixProblem(linear=A, loads=np.repeat(rates, 2), initial=0.0, t_end=30))
    for time in (0.3, 11.1234, 30):
        exact = la.solve(A, (la.expm(time * A) - np.eye(120)) @ np.repeat(rates, 2))
        assert distance(found.state(time)["u"], exact) < 1e-7
    assert found.linear_solves == 0


@pytest.mark.slow
def test_events_are_found_in_cycles_that_lie_between_two_outputs():
    problem = MatrixProblem(
        linear=[[0, 900], [-900, 0]], outputs=[1, 0], initial=[1, 0], t_end=1, steps=2
    )
    (times,) = solved(problem, events=lambda t, y: y[0]).t_events
    assert times == pytest.approx(np.arange(0.5, 900 / np.pi) * np.pi / 900, abs=1e-9)


def test_a_terminal_event_and_uneven_outputs():
    def warm(t, y):
        return y["mean"] - 0.5

    warm.terminal, times = True, np.geomspace(1e-3, 5, 12)
    found = solved(plate(), times=times, events=warm)
    short = plate(t_end=found.t_events[0][0])
    assert truth(short)[-1] @ short.outputs["mean"] == pytest.approx(0.5, rel=1e-4)
    assert distance(found.state(1e-3)["u"], truth(plate(t_end=1e-3), 1)[-1]) < 1e-4


@pytest.mark.slow
def test_a_table_with_uneven_rows_is_followed_exactly(folder):
    times = np.sort(np.append([0, 5], np.random.default_rng(0).uniform(0, 5, 40)))
    values = np.random.default_rng(1).uniform(0, 30, (len(times), 2))
    np.savetxt("w.csv", np.column_stack([times, values]), delimiter=",")
    same = plate(signal=lambda t: [np.interp(t, times, column) for column in values.T])
    found = solved(plate(signal="w.csv"), tol=1e-5)
    assert error_of(found, truth(same, 60)[::5], found.times[::5]) < 1e-5


def test_a_run_that_the_basis_cannot_hold_goes_the_general_way():
    found = solved(plate(), max_rank=8)
    assert error_of(found, wanted("plate")[::5], found.times[::5]) < 1e-4
    assert found.largest_rank <= 8


def test_a_wave_given_in_first_order_is_right():
    """Nothing tells that its Galerkin projection should pair the two fields."""
    M, A, B, signal = matrices(wave := string(1e-5, n=260))
    found = solved(
        MatrixProblem(mass=M, linear=A, loads=B, signal=signal, initial=0.0, t_end=4), tol=1e-3
    )
    states = np.array([found.state(time)["u"] for time in found.times[::10]])
    assert distance(states, truth(wave)[::10]) < 1e-3


def test_a_signal_that_fails_ends_the_run_at_its_time():
    with pytest.raises(SpinError, match="at t = 3"):
        solved(plate(signal=lambda t: [np.sqrt(3 - t), 1]))


@pytest.mark.parallel(1, slow=[2])
def test_a_stopped_run_continues_and_its_file_has_every_state(folder, comm):
    if comm.rank == 0:
        (folder / "p.py").write_text(FILE)
    assert cli("run p.py --models spin --steps 40 --dt 0.05 --checkpoint c.h5 --output r.h5") == 0
    assert cli("run p.py --restart c.h5 --steps 100") == 0
    with Result("r.h5") as result:
        states = np.array([result.state("spin", step)["u"] for step in range(0, 101, 10)])
    assert distance(states, wanted("plate")[::10]) < 1e-5


def test_an_earlier_result_saves_solves():
    first = solved(plate())
    second = solved(plate(k=0.051), basis=first)
    assert second.linear_solves < first.linear_solves - 10
    assert error_of(second, truth(plate(k=0.051))[::5], second.times[::5]) < 1e-4


def test_an_earlier_result_leaves_fields_of_other_sizes_right():
    def pair(rate):
        bar = 1e4 * sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(300, 300))
        linear = sp.bmat([[bar, None], [1e3 * rate * sp.eye(300), 0.1 * bar]])
        fields = {"small": range(300), "large": range(300, 600)}
        start = np.r_[np.linspace(0, 1, 300), np.zeros(300)]
        return MatrixProblem(
            mass=np.ones(600), linear=linear, fields=fields, initial=start, t_end=1
        )

    first, problem = solved(pair(1.0)), pair(1.1)
    second = solved(problem, basis=first)
    exact = la.expm(problem.linear.toarray()) @ problem.initial
    for name, where in problem.fields.items():
        assert second.state()[name] == pytest.approx(exact[where], abs=1e-4 * exact[where].max())


@pytest.mark.parallel(1, slow=[2, 3])
def test_a_study_soon_needs_no_solves_and_keeps_that_in_its_file(folder):
    factors = np.random.default_rng(0).uniform(0.7, 1.4, (12, 3))
    cases = [dict(zip(("k", "film", "power"), row)) for row in (factors * [0.05, 0.5, 30]).tolist()]
    with Study(plate()) as study:
        runs = [study.solve(case) for case in cases]
        assert runs[0].linear_solves > 10 and not any(run.linear_solves for run in runs[-4:])
        for case in (cases[-1], {"k": 1e-3, "film": 1e4}):
            found = study.solve(case)
            assert error_of(found, truth(plate(**case))[::5], found.times[::5]) < 1e-4
        study.save("s.h5")
    with Study.load("s.h5", plate()) as study:
        again = study.solve(cases[-1])
        assert not again.linear_solves
        assert again.outputs["corner"] == pytest.approx(runs[-1].outputs["corner"], abs=1e-4)


@pytest.mark.slow
def test_a_full_basis_keeps_what_the_runs_have_used():
    with Study(wind(0.1), max_rank=64) as study:
        for speed in (0.1, 0.5, 0.02, 0.3, 0.8, 0.15):
            found = study.solve(speed=speed)
            assert error_of(found, truth(wind(speed), 4)[::10], found.times[::10]) < 1e-4
            assert study.rank <= 64 and not found.full_steps


@pytest.mark.parallel(1, slow=[2])
def test_sensitivities_have_their_own_queries():
    problem = plate(film=0.0)
    found = solved(problem, sensitivities=["k", "film", "power"])
    for name, step in (("k", 1e-5), ("film", 1e-5), ("power", 1.0)):
        ends = (
            truth(problem.replace(**{name: problem.values[name] + one}), 4) for one in (step, -step)
        )
        slope = (next(ends) - next(ends)) @ problem.outputs["corner"] / (2 * step)
        assert distance(found.sensitivities["corner"][name], slope) < 1e-3


def test_loads_by_name_are_the_same_columns():
    problem = plate(n=6)
    named = problem.replace(loads=dict(zip(("left", "right"), problem.loads.T)))
    assert solved(named).outputs["mean"] == pytest.approx(solved(problem).outputs["mean"])


def test_steps_of_any_length_match_the_exponential_of_a_jordan_block():
    random, size = np.random.default_rng(0), 12
    F, G = 300 * (np.eye(size, k=-1) - np.eye(size)), random.normal(size=(size, 2))
    ends = np.cumsum([0, 0.01, 0.01, 0.037, 1e-7, 0.004, 0.01])
    drive = Drive(ends, ends[1:], random.normal(size=(6, len(POWERS), 2)), 1.0)
    flow, state = Exponential(F, G, drive.unit), random.normal(size=size)
    states = flow.run(state, drive)
    for step, length in enumerate(np.diff(ends)):
        whole = np.diag(np.append(np.zeros(size), POWERS[1:]), -1)
        whole[:size] = length * np.hstack([F, G @ drive.coefficients[step].T])
        inner, state = (
            (la.expm(share * whole) @ np.append(state, POWERS == 0))[:size] for share in (0.3, 1)
        )
        assert (
            distance(flow.within(states, drive, ends[step : step + 1] + 0.3 * length)[0], inner)
            < 1e-10
        )
        assert distance(states[step + 1], state) < 1e-10


def test_constraints_are_taken_out_however_they_are_written():
    random, (M, K, *_) = np.random.default_rng(0), square(3)
    left, right = random.normal(size=(2, 9, 9))
    M, A = left @ (sp.diags(1.0 * (np.arange(9) < 6)) @ M) @ right, -left @ (K + M) @ right
    form = standard_form(M, A, B := random.normal(size=(9, 2)), 1e8)
    assert len(form.matrix) == 6
    for s in (0.1j, 30j):
        found = form.lift @ la.solve(s * np.eye(6) - form.matrix, form.loads) + form.direct
        assert distance(found, la.solve(s * M - A, B)) < 1e-8
