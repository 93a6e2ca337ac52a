"""The adaptive scheme and the adaptive rank, against closed forms and independent integrators."""

import numpy as np
import pytest
from expected import CVODE, TIME_EXACT
from mpi4py import MPI
from support import compare, problem

from spin_hpc import Dirichlet, InputError, Neumann, Problem, Rom, SolveError, burgers
from spin_hpc.bench import suite
from spin_hpc.bench.accuracy import check_integrator
from spin_hpc.bench.cases import all_cases
from spin_hpc.bench.unseen import UNSEEN
from spin_hpc.rom.adaptive import prices

slow = pytest.mark.slow
MARGIN = 2e-5  # of a mean: the tolerance 1e-4 times the rms, 0.2
SHARES = dict.fromkeys(("burgers", "fisher_kpp", "allen_cahn"), 0.65)
SHARES |= {"chips": 0.06, "brusselator": 0.06, "wave": 1.5}


def named(name):
    return suite.TUNED_ON.get(name) or problem(name, nx=2048)


def cvode_solves(name, report):
    return np.exp(np.interp(np.log(report["mean_error"]), *np.log(sorted(CVODE[name])).T))


@pytest.mark.parametrize(
    "name",
    ["burgers", "fisher_kpp", *(pytest.param(n, marks=slow) for n in [*SHARES][2:])],
)
def test_fewer_solves_than_cvode(name):
    models = compare(named(name), "reference,fom,spin", scheme="adaptive", tol=1e-4)
    expected, spin, fom = TIME_EXACT[name], models["spin"], models["fom"]
    assert models["reference"]["final_rms"] == pytest.approx(expected, abs=1e-6 * max(expected))
    assert spin["mean_error"] < 1e-4 and 0.3 < spin["estimated_error"] / spin["mean_error"] < 10
    assert spin["linear_solves"] <= SHARES[name] * cvode_solves(name, spin)
    assert fom["linear_solves"] <= 1.5 * cvode_solves(name, fom)


def assert_within_tolerance(runs):
    errors, estimates, final, tol = (
        np.array([run[key] for run in runs])
        for key in ("mean_error", "estimated_error", "error_of_solve", "tol")
    )
    assert np.mean(errors <= tol) >= 0.95 and (final <= tol).all()
    assert ((errors <= 2 * tol) | (estimates > tol)).all()
    assert np.mean(estimates >= 0.5 * errors) >= 0.95


def test_a_quick_cut_of_the_suite_meets_its_tolerances():
    cases = [
        problem("fisher_kpp", initial="box"),
        UNSEEN["chemotaxis"],
        UNSEEN["bratu"].replace(nx=16),
    ]
    cases = [case.replace(t_end=case.final_time, steps=25, scheme="adaptive") for case in cases]
    assert_within_tolerance(
        [run for case in cases for run in check_integrator(case, MPI.COMM_SELF, (1e-3, 1e-5))]
    )


@slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("part", ["tuned on", "unseen"])
def test_the_suite_meets_its_tolerances(part, comm):
    cases = [
        case
        for name, case in all_cases(problem).items()
        if ("unseen" in name) == (part == "unseen")
    ]
    runs = [run for case in cases[comm.rank :: 2] for run in check_integrator(case, MPI.COMM_SELF)]
    assert_within_tolerance(comm.allreduce(runs))


@pytest.mark.parametrize("name", ["allen_cahn", "forced_wall", "schnakenberg"])
def test_the_cheap_queries_of_large_problems_meet_the_tolerance(name, monkeypatch):
    case, options = named(name).replace(t_end=3, steps=30), {"scheme": "adaptive", "tol": 1e-4}
    exact = compare(case, "spin", **options)["spin"]["linear_solves"]
    monkeypatch.setattr(prices, "LARGE", 0)
    report = compare(case, "reference,spin", handover=False, **options)["spin"]
    assert report["mean_error"] < 1e-4 and report["linear_solves"] <= 1.5 * exact


@slow
def test_a_solution_that_recurs_needs_no_more_solves():
    short, long = (
        compare(named("chips").replace(t_end=end), "spin", scheme="adaptive")["spin"]
        for end in (4, 40)
    )
    assert long["linear_solves"] <= 2 * short["linear_solves"]
    assert long["estimated_error"] < 1e-4


@slow
@pytest.mark.parallel(3, slow=[2])
@pytest.mark.parametrize("nx", [2**14, 2**20])
def test_solves_depend_neither_on_the_grid_nor_on_the_ranks(nx):
    coarse, alone, together = (
        compare(burgers(nx=n), "spin", comm, scheme="adaptive")["spin"]["linear_solves"]
        for n, comm in ((2048, MPI.COMM_SELF), (nx, MPI.COMM_SELF), (nx, None))
    )
    assert alone <= 1.5 * coarse and abs(together - alone) <= 0.15 * alone


@pytest.mark.parametrize(
    "name, most",
    [
        ("burgers", 32),
        ("fisher_kpp", 28),
        pytest.param("chips", 40, marks=slow),
        pytest.param("brusselator", 25, marks=slow),
    ],
)
def test_backward_euler_is_followed_in_few_solves(name, most):
    report = compare(suite.TUNED_ON.get(name) or problem(name, nx=4096), tol=1e-3)["spin"]
    assert report["mean_error"] < 1e-3 and report["linear_solves"] <= most


def heated(switch, **arguments):
    """Insulated, so that the mean is the heat put in. No sample has a reason to be at the spot."""

    def rhs(s):
        return 1e-3 * s.laplacian("u") + 1e3 * (abs(s.x[0] - 0.9) < 2e-4) * switch(s.t)

    def initial(x):
        return np.exp(-(((x[0] - 0.2) / 0.03) ** 2))

    return Problem(
        **{"rhs": rhs, "initial": initial, "nx": 5000, "boundaries": Neumann(0)} | arguments
    )


def gain(case, tol=1e-4, **options):
    with Rom(case, tol=tol, **options) as rom:
        before = rom.state()["u"].sum()
        rom.step(case.steps)
        return MPI.COMM_WORLD.allreduce(rom.state()["u"].sum() - before) / 5000


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("scheme", ["beuler", "adaptive"])
@pytest.mark.parametrize("start", [0.613, pytest.param(0.98, marks=slow)])
def test_a_small_spot_that_acts_for_a_fiftieth_of_the_run_is_caught(start, scheme):
    case = heated(
        lambda t: np.interp(t, start + np.array([0, 0.01, 0.02]), [0, 1, 0]), t_end=1, dt=1e-3
    )
    assert gain(case, 4e-5, scheme=scheme) == pytest.approx(0.4 * 0.01, rel=2e-3)  # tol × rms


@pytest.mark.parametrize(
    "switch",
    [
        lambda t: 0.7005 < t <= 0.7015,
        lambda t: np.where(np.abs(t - 0.701) < 5e-4, 1.0, 0.0),
        lambda t: round(t * 1000) == 701,
        lambda t: np.heaviside(t - 0.7005, 0) - np.heaviside(t - 0.7015, 0),
    ],
    ids=range(4),
)
def test_a_switch_of_one_step_is_caught(switch):
    assert gain(heated(switch, dt=1e-3, steps=800)) == pytest.approx(0.4 * 1e-3, abs=MARGIN)


@pytest.mark.parallel(1, slow=[2])
def test_a_wall_that_is_switched_for_one_step_is_caught():
    walls = {"x-": Neumann(0), "x+": Neumann(lambda x, t: 1e3 * (0.7005 < t <= 0.7015))}
    case = heated(lambda t: 0, dt=1e-3, steps=800, boundaries=walls)
    assert gain(case) == pytest.approx(1e-3, rel=1e-2)


@pytest.mark.parametrize("scheme", ["beuler", "adaptive"])
def test_breakpoints_show_a_pulse_that_nothing_else_would(scheme):
    ends = [0.7005, 0.7015]
    case = heated(lambda t: ends[0] < float(t) <= ends[1], dt=1e-3, steps=800, breakpoints=ends)
    assert gain(case, scheme=scheme) == pytest.approx(0.4 * 1e-3, abs=MARGIN)


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("scale", [1, 1e-200])
def test_an_equation_and_a_final_time_are_enough(scale):
    times = []

    def rhs(s):
        times.append(float(s.t))
        return 0.1 * s.laplacian("u") + scale * np.sin(np.pi * s.x[0]) * np.cos(5 * s.t)

    case = Problem(rhs=rhs, initial=lambda x: 0, boundaries=Dirichlet(0), nx=300, t_end=np.pi)
    rate = 0.1 * (600 * np.sin(np.pi / 600)) ** 2

    def amplitude(t):
        return (rate * (np.cos(5 * t) - np.exp(-rate * t)) + 5 * np.sin(5 * t)) / (rate**2 + 25)

    with Rom(case, tol=1e-6) as rom:
        for _ in range(100):
            rom.step()
            exact = amplitude(rom.time) * np.sin(np.pi * rom.x[0])
            assert rom.state()["u"] / scale == pytest.approx(exact, abs=5e-7)
        assert rom.time == pytest.approx(np.pi) and rom.linear_solves <= 3 and rom.rank <= 3
    reference = compare(case, "reference")["reference"]["final_max"][0] / scale
    assert reference == pytest.approx(amplitude(np.pi) * np.sin(np.pi / 600), rel=1e-6)
    assert max(times) <= np.pi


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_several_fields_that_start_from_nothing_meet_the_tolerance_in_any_units(size):
    def rhs(s):
        spot = size * np.exp(-200 * (s.x[0] - 0.3 - 0.4 * s.t) ** 2)
        return [0.01 * s.laplacian("a") + spot, 0.02 * s.laplacian("b") + s["a"] - s["b"]]

    case = Problem(rhs=rhs, fields=["a", "b"], initial=lambda x: [0, 0], nx=200, t_end=1)
    assert compare(case, "reference,spin", tol=1e-3)["spin"]["mean_error"] < 1e-3


def test_a_wild_forecast_does_not_set_the_size_of_the_state():
    """A shock that crosses 15 cells a step: the forecast's density passes near zero."""
    case = problem("sod", nx=34000, steps=5)
    assert compare(case, tol=1e-4)["spin"]["mean_error"] < 1e-4


def test_the_full_model_takes_over_and_hands_back():
    """A jump that is carried fast, until the wind drops."""

    def rhs(s):
        wind = 20 * (s.t < 0.01)
        return 1e-3 * s.laplacian("u") - wind * (s["u"] - s["u", -1]) / s.h[0]

    case = Problem(rhs=rhs, initial=lambda x: 1.0 * (x[0] < 0.3), nx=600, dt=1e-4, steps=600)
    with Rom(case, tol=1e-5, max_rank=6) as rom:
        solves = []
        for _ in range(6):
            rom.step(100)
            solves.append(rom.fom_solves)
        assert rom.estimated_error < 1e-5 and rom.rank <= 6
    assert solves[0] >= 90 and solves[-1] - solves[-3] < 40


def test_a_blow_up_is_a_failure_with_its_time():
    case = Problem(rhs=lambda s: s["u"] ** 2, initial=lambda x: 2, nx=5, t_end=1)
    with Rom(case) as rom, pytest.raises(SolveError, match=r"t = 0\.(5|4999)"):
        rom.step(100)
    assert "failed at t = 0." in compare(case, "fom")["fom"]["message"]


def test_the_horizon_s_arguments_fit_together():
    case = Problem(rhs=lambda s: 0, initial=lambda x: 0, nx=5, t_end=2)
    assert (case.dt, case.steps, case.scheme) == (0.02, 100, "adaptive")
    for changed, expected in (
        (case.replace(t_end=4), (0.04, 100, "adaptive")),
        (case.replace(steps=8), (0.25, 8, "adaptive")),
        (case.replace(dt=0.3), (2 / 7, 7, "adaptive")),
        (burgers(t_end=2), (1e-3, 2000, "beuler")),
        (burgers(steps=7), (1e-3, 7, "beuler")),
    ):
        assert (changed.dt, changed.steps, changed.scheme) == expected
    for bad in ({"t_end": 1, "dt": 0.1, "steps": 3}, {"dt": 0.1}, {"t_end": 1, "breakpoints": 0.5}):
        with pytest.raises(InputError, match="t_end|breakpoints"):
            Problem(rhs=lambda s: 0, initial=lambda x: 0, nx=5, **bad)


def test_a_parameter_keeps_the_name_of_a_newer_flag(capsys):
    import spin_hpc

    case = Problem(
        rhs=lambda s, t_end: t_end,
        initial=lambda x: 0,
        nx=5,
        dt=1,
        steps=1,
        parameters={"t_end": 1},
    )
    assert case.replace(t_end=3).values == {"t_end": 3}
    assert spin_hpc.main(case, ["--t-end", "7", "--models", "fom", "--json", "-"]) == 0
    assert '"final_max": [\n    7.0' in capsys.readouterr().out
