"""Nothing in time is stepped over; long runs; output times and events."""

import math
import pickle

import numpy as np
import pytest
from models import by_scipy, gap, reports, rod, solved
from scipy.interpolate import interp1d
from support import cli

from spin_hpc import InputError, MatrixProblem, Neumann, Problem, Result, SolveError, Term
from spin_hpc.errors import SpinWarning

pytestmark = pytest.mark.filterwarnings("error::spin_hpc.errors.SpinWarning")
slow = pytest.mark.slow
X, M, K = rod(40)
HOURS, RAIN = np.linspace(0, 1, 2001), np.isin(np.arange(2001), [333, 334, 1500]) / 1.5e-3
TABLE = interp1d(HOURS, RAIN)
PULSES = {  # each has the integral 1 over the run
    "window": lambda t: 1e9 * (t > 0.25) * (t < 0.25 + 2**-30) * 2**30 / 1e9,
    "branch": lambda t: 1e6 if 0.4 < t < 0.400001 else 0.0,
    "modulus": lambda t: np.where((t + 0.1) % 0.25 < 1e-5, 2.5e4, 0),
    "distance": lambda t: 5e5 * (abs(t - 0.7) < 1e-6),
    "bell": lambda t: np.exp(-(((t - 0.3) / 1e-7) ** 2)) / (1e-7 * np.pi**0.5),
    "record": lambda t: np.interp(t, HOURS, RAIN),
    "look-up": lambda t: RAIN[int(t * 2000)],
    "math": lambda t: math.exp(-(((t - 0.3) / 3e-4) ** 2)) / (3e-4 * math.pi**0.5),
    "scipy": lambda t: TABLE(float(t)),
    "float": lambda t: 1e3 * (0.6 < float(t) < 0.601),
}
QUICK = ("window", "bell", "record", "float")


def heated(pulse, where, **more):
    """Insulated, so that its mean is the pulse's integral."""
    if where == "signal":
        outputs = {"mean(u)": M @ np.ones(41)}
        arguments = {"mass": M, "linear": -K, "loads": np.eye(41)[0], "outputs": outputs}
        return MatrixProblem(**arguments, signal=pulse, **{"initial": 1.0, "t_end": 1} | more)
    walls = {"x-": Neumann(lambda x, t: pulse(t) + 0 * x[0]), "x+": Neumann()}
    return Problem(
        rhs=lambda s: s.laplacian("u")
        + (10 * (s.x[0] < 0.1) * pulse(s.t) if where == "rhs" else 0),
        boundaries=Neumann() if where == "rhs" else walls,
        initial=lambda x: 1.0,
        nx=40,
        probes=["mean"],
        **{"t_end": 1} | more,
    )


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize(
    "name, where",
    [
        pytest.param(
            name,
            where,
            marks=[slow] * ((name, where) not in zip(QUICK, ["rhs", "signal", "wall", "signal"])),
        )
        for name in PULSES
        for where in ("signal", "rhs", "wall")
    ],
)
def test_a_pulse_is_found_without_breakpoints(name, where):
    assert solved(heated(PULSES[name], where)).outputs["mean(u)"][-1] == pytest.approx(2, abs=3e-4)


@slow
@pytest.mark.parametrize("name", ["window", "bell", "record"])
def test_the_full_models_find_it_too(name):
    for report in reports(heated(PULSES[name], "rhs"), "fom", "explicit", tol=1e-5).values():
        assert report["final_outputs"][0] == pytest.approx(2, abs=5e-4)


@pytest.mark.parallel(1, slow=[2])
def test_backward_euler_s_steps_are_checked_at_a_record_s_knots():
    problem = heated(PULSES["record"], "rhs", t_end=None, dt=5e-4, steps=2000).replace(nx=2000)
    assert solved(problem).outputs["mean(u)"][-1] == pytest.approx(2, abs=3e-4)


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("exp", [np.exp, pytest.param(math.exp, marks=slow)])
def test_a_pulse_between_breakpoints_may_be_1e_18_of_the_run(exp):
    def pulse(t):
        return exp(-(((t - 1e-17) / 1e-18) ** 2)) / (1e-18 * np.pi**0.5)

    problem = heated(pulse, "rhs", breakpoints=[5e-18, 1.5e-17])
    assert solved(problem).outputs["mean(u)"][-1] == pytest.approx(2, abs=3e-4)


def exchange(t_end, leak=0.0, level=0.0):
    return Problem(
        fields=["a", "b"],
        rhs=lambda s: [
            s.laplacian("a") - 3 * (s["a"] - level) + s["b"],
            0.1 * s.laplacian("b") + 3 * (s["a"] - level) - s["b"] - leak * s["b"],
        ],
        initial=lambda x: [level + (x[0] < 0.5), 0],
        boundaries=Neumann(),
        nx=100,
        t_end=t_end,
    )


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("level", [0, pytest.param(3000, marks=slow)])
@pytest.mark.parametrize(
    "t_end", [1e12, pytest.param(1e7, marks=slow), pytest.param(1e20, marks=slow)]
)
def test_far_beyond_the_steady_state_the_total_is_kept(t_end, level):
    found, near = solved(exchange(t_end, level=level)), solved(exchange(30, level=level))
    assert found.state()["a"] - level == pytest.approx(0.125, rel=1e-4)
    assert found.state()["b"] == pytest.approx(0.375, rel=1e-4)
    assert found.linear_solves < near.linear_solves + 100


@slow
@pytest.mark.parallel(1, 2)
def test_matrices_come_to_rest_and_wake_for_a_later_load():
    problem = heated(lambda t: 1.0 * (t > 1e8) * (t < 1e8 + 4), "signal", initial=X, t_end=1e14)
    found = solved(problem.replace(linear=-K / 3))
    assert found.outputs["mean(u)"][-1] == pytest.approx(4.5, rel=2e-4)
    for report in reports(problem.replace(signal=0.0), "reference", "fom").values():
        assert report["final_outputs"][0] == pytest.approx(0.5, rel=1e-6)


@slow
def test_a_slow_leak_is_not_taken_for_round_off():
    found = solved(exchange(1e12, leak=1e-12)).state()["b"]
    assert found == pytest.approx(0.375 * np.exp(-0.75), rel=1e-3)


@pytest.mark.parallel(1, slow=[2])
def test_logarithmic_times_are_each_accurate(folder, comm):
    problem, times = heated(1.0, "signal", initial=0.0, t_end=100), np.logspace(-5, 2, 15)
    found = solved(problem.replace(outputs={"face": np.eye(41)[0]}), times=times)
    inverse = np.linalg.inv(M.toarray())
    slopes = -inverse @ K
    wanted = by_scipy(lambda t, u: slopes @ u + inverse[0], 0 * X, times, jac=slopes)
    assert (found.times == times).all()
    assert found.outputs["face"] == pytest.approx(wanted[:, 0], rel=2e-4)
    assert gap(found.state(times[3])["u"], wanted[3]) < 2e-4
    found.save("r.h5")
    with Result("r.h5") as result:
        assert result.settings["times"] == [0, *times]


def test_times_under_backward_euler_and_bad_ones():
    problem = heated(1.0, "signal", t_end=None, dt=0.1, steps=10)
    assert solved(problem, times=[0, 0.25]).outputs["mean(u)"] == pytest.approx([1, 1.25], rel=1e-4)
    for times, words in ([0.5, 0.2], "must rise"), ([2], "2 is outside the run"), (3, "a list"):
        with pytest.raises(InputError, match=words):
            solved(problem, times=times)


def event(function, **attributes):
    vars(function).update(attributes)
    return function


@pytest.mark.parallel(1, slow=[2])
def test_events_have_a_direction_and_may_end_the_run(comm):
    problem = heated(lambda t: 20 * np.cos(20 * t), "signal")
    events = [
        lambda t, y: y["mean(u)"] - 1.5,
        event(lambda t, y: y[0] - 1.5, direction=-1),
        event(lambda t, y: y[0] - 0.5, direction=1, terminal=2),
    ]
    found = solved(problem, events=events)
    wanted = [np.array(phases) * np.pi / 120 for phases in ([1, 5, 13, 17], [5, 17], [11, 23])]
    for times, right in zip(found.t_events, wanted, strict=True):
        assert times == pytest.approx(right, abs=2e-5)
    assert found.y_events[0] == pytest.approx(np.full((4, 1), 1.5))
    assert found.times[-2:] == pytest.approx([0.6, wanted[2][1]], abs=2e-5)
    assert M @ np.ones(41) @ found.state()["u"] == pytest.approx(0.5)
    assert (
        comm.size > 1 or (pickle.loads(pickle.dumps(found)).t_events[1] == found.t_events[1]).all()
    )


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("scheme", ["adaptive", pytest.param("beuler", marks=slow)])
def test_an_event_stops_a_run_before_it_blows_up(scheme, folder):
    problem = Problem(
        rhs=lambda s: s.laplacian("u") + s["u"] ** 2,
        initial=lambda x: 1,
        nx=16,
        probes=["max"],
        t_end=2,
        steps=8000 if scheme == "beuler" else 100,
    )
    found = solved(
        problem, scheme=scheme, events=event(lambda t, y: y["max(u)"] - 20, terminal=True)
    )
    assert found.t_events[0] == pytest.approx([0.95], abs=1e-4 if scheme == "adaptive" else 2e-3)
    assert found.state()["u"] == pytest.approx(20, rel=1e-3)


@slow
def test_a_stopped_run_is_drawn_and_exported(folder):
    problem, stop = heated(lambda t: 1, "rhs"), event(lambda t, y: y[0] - 1.505, terminal=True)
    found = solved(problem, times=[0.1, 0.5, 0.9], events=stop)
    assert found.times == pytest.approx([0.1, 0.5, 0.505], abs=1e-4) and "outputs" in found.plot()
    found.save("r.h5")
    assert not cli("export r.h5 --to s.pvd") and 'timestep="0.50' in (folder / "s.pvd").read_text()


@slow
@pytest.mark.parallel(1, 2)
def test_a_run_without_progress_says_when_where_and_what_to_do():
    heater = Term(None, lambda u, t: np.where(u < 1.5, 10.0, -10.0), None)
    with pytest.raises(SolveError, match=r"t = 0\.05.*u\[\d\] changes fastest.*np\.tanh"):
        solved(MatrixProblem(linear=-0.0 * np.eye(2), terms=[heater], initial=1.0, t_end=1))
    with pytest.raises(SpinWarning, match=r"slow at t = .* more steps"):
        solved(heated(lambda t: 1e7 * np.cos(1e7 * t), "signal"))
