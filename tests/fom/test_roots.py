"""Every model ends each step on the root that is continuous with the old state."""

from contextlib import closing

import numpy as np
import pytest
import scipy.optimize
from scipy.interpolate import interp1d
from support import compare, opened, problem, solve

import spin_hpc
from spin_hpc import Dirichlet, InputError, Neumann, Problem, ProblemError, Rom, SolveError
from spin_hpc.equations.compiled import Job
from spin_hpc.fom.model import FullModel

FED = {"x-": Dirichlet(1), "x+": Neumann(0)}
# The rate, the initial value, the step, and the ends between which the root is the only one.
REACTIONS = {
    "second order": (lambda u: -1e5 * u * (u + 0.2), 0.8, 0.01, lambda old: (0, old)),
    "Monod": (lambda u: -u / (u + 1e-3), 0.035, 0.01, lambda old: (0, old)),
    "sharp Monod": (lambda u: -u / (u + 1e-9), 0.035, 0.01, lambda old: (0, old)),
    "saturation": (lambda u: (7 - u) / (7 + 1e-6 - u), 6.965, 0.01, lambda old: (old, 7)),
    "logistic": (lambda u: 300 * u * (1 - u), 1e-9, 0.01, lambda old: (old, 1)),
    "bistable": (lambda u: 500 * u * (1 - u) * (u - 0.4), 0.39, 0.1, lambda old: (0, old)),
    "half order": (lambda u: -np.sqrt(u), 0.01, 0.1, lambda old: (0, old)),
    "Gompertz": (lambda u: -50 * u * np.log(u), 30.0, 0.1, lambda old: (1, old)),
    "ignition": (lambda u: 1e4 * (2 - u) * np.exp(-10 / u), 1.0, 0.5, lambda old: (old, 2)),
}


def reaction(name, **changes):
    rate, start, dt, _ = REACTIONS[name]
    return Problem(
        rhs=lambda s: rate(s["u"]), initial=lambda x: start, nx=7, dt=dt, steps=6, **changes
    )


def bracketed(name):
    rate, value, dt, ends = REACTIONS[name]
    for _ in range(6):
        value = scipy.optimize.brentq(
            lambda u, old=value: u - old - dt * rate(u), *ends(value), xtol=1e-300, maxiter=2000
        )
        yield value


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("name", REACTIONS)
def test_the_full_model_takes_the_bracketed_root(name):
    with opened(reaction(name)) as case, closing(FullModel(case)) as model:
        for value in bracketed(name):
            model.step()
            assert model.state(None) == pytest.approx(value, rel=1e-6, abs=1e-15)


@pytest.mark.parametrize("options", [{"tol": 1e-4}, {"interval": 3}, {"preset": "paper"}], ids=str)
@pytest.mark.parametrize("name", REACTIONS)
def test_reduced_models_take_it_too(name, options):
    with Rom(reaction(name), train=1, **options) as rom:
        for value in bracketed(name):
            rom.step()
            assert rom.state()["u"] == pytest.approx(value, rel=1e-4, abs=1e-9)


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("bounds", [{}, {"a": (0, None), "b": (0, 1)}], ids=["free", "bounded"])
def test_a_fast_reaction_leaves_the_excess(bounds):
    case = Problem(
        rhs=lambda s: [-1e5 * s["a"] * s["b"]] * 2,
        fields=["a", "b"],
        initial=lambda x: [1, 0.5 + 0.3 * x[0]],
        bounds=bounds,
        nx=8,
        dt=0.01,
        steps=30,
    )
    state, (x,) = solve(case)
    assert state == pytest.approx(np.transpose([0.5 - 0.3 * x, 0 * x]), abs=1e-9)
    for options in ({"tol": 1e-4}, {}):
        assert compare(case, **options)["spin"]["mean_error"] < 1e-4


def by_relaxation(uptake, nx, dt, steps):
    """Backward Euler for diffusion with uptake, by bisecting each point within [0, 1] in turn."""
    u, c = np.ones(nx), 0.01 * dt * nx**2
    for _ in range(steps):
        old, before = u, np.inf
        while abs(u - before).max() > 1e-9:
            sides, weight = np.append(2, u[:-1]) + np.append(u[1:], 0), np.full(nx, 2.0)
            weight[0], weight[-1], low, high, before = 3, 1, np.zeros(nx), np.ones(nx), u
            for _ in range(40):
                u = (low + high) / 2
                is_over = u - old - c * (sides - weight * u) + dt * uptake(u) > 0
                low, high = np.where(is_over, low, u), np.where(is_over, u, high)
    return u


@pytest.mark.parallel(1, slow=[3])
@pytest.mark.parametrize(
    "uptake",
    [lambda u: u / (u + 1e-4), lambda u: np.sqrt(np.maximum(u, 0))],
    ids=["Monod", "half order"],
)
def test_uptake_that_empties_the_core(uptake):
    case = Problem(
        rhs=lambda s: 0.01 * s.laplacian("u") - uptake(s["u"]),
        initial=lambda x: 1,
        boundaries=FED,
        nx=20,
        dt=0.11,
        steps=24,
    )
    assert solve(case)[0][:, 0] == pytest.approx(by_relaxation(uptake, 20, 0.11, 24), abs=1e-6)
    assert compare(case, tol=1e-3)["spin"]["mean_error"] < 1e-3


def test_a_root_on_another_branch_is_no_answer():
    """u - 0.3 u³ = 1 has one root, near -2.2; the solution has blown up before the step ends."""
    case = Problem(rhs=lambda s: s["u"] ** 3, initial=lambda x: 1, nx=5, dt=0.3, steps=1)
    with pytest.raises(SolveError, match="step 1"):
        solve(case)


@pytest.mark.parametrize("name", ["burgers", "fisher_kpp", "sod", "gray_scott"])
def test_usual_steps_keep_the_fast_path(name):
    with opened(problem(name, nx=32)) as case, closing(FullModel(case)) as model:
        for _ in range(40):
            model.step()
        assert model.solver.rescues == 0


def tabled(wall):
    diffusivity = interp1d([250, 400, 600, 850], [0.02, 0.03, 0.05, 0.08])
    return Problem(
        rhs=lambda s: diffusivity(s["u"]) * s.laplacian("u"),
        initial=lambda x: 300,
        boundaries={"x-": Dirichlet(wall), "x+": Neumann(0)},
        nx=100,
        dt=0.01,
        steps=12,
    ), diffusivity


@pytest.mark.parallel(1, slow=[2])
def test_an_exception_at_a_trial_point_only_shortens_the_trial():
    case, diffusivity = tabled(800)
    u = np.full(100, 300.0)
    for _ in range(case.steps):

        def residual(new, old=u):
            curvature = np.diff([1600 - new[0], *new, new[-1]], 2) * 1e4
            return new - old - 0.01 * np.interp(new, diffusivity.x, diffusivity.y) * curvature

        u = scipy.optimize.least_squares(residual, np.linspace(790, 300, 100), method="lm").x
    assert solve(case)[0][:, 0] == pytest.approx(u, rel=1e-7)
    assert compare(case, tol=1e-3)["spin"]["mean_error"] < 1e-3


@pytest.mark.parallel(1, slow=[2])
def test_an_exception_that_the_solution_leads_to_ends_the_run():
    with pytest.raises(ProblemError, match="above the interpolation range"):
        solve(tabled(1000)[0].replace(nx=20, dt=0.1))


@pytest.mark.parametrize("end, steps", [(2, 512), (0.3, 3), (np.pi, 25), (0.7, 2)])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-2}, {"interval": 50}], ids=str)
def test_nothing_is_evaluated_past_the_end(end, steps, options, monkeypatch):
    times, run = [], Job.run

    def in_c(job, time, linearise):
        times.append(time)
        return run(job, time, linearise)

    monkeypatch.setattr(Job, "run", in_c)

    def rhs(s):
        times.append(s.t)
        return 0.1 * s.laplacian("u")

    wall = interp1d([0, end], [1, 2])
    dt = 0.1 if end == 0.3 else end / steps
    walls = FED | {"x-": Dirichlet(lambda x, t: wall(t))}
    case = Problem(rhs=rhs, initial=lambda x: 1, boundaries=walls, nx=16, dt=dt, steps=steps)
    models = compare(case, "static,spin" if steps > 99 else "fom,static,spin", **options)
    assert {report["status"] for report in models.values()} == {"ok"}
    assert end * (1 - 1e-15) <= max(times) <= end


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("nx", [16, (12, 8)], ids=str)
@pytest.mark.parametrize("scale", [1e-200, 1e-60, 1e50])
def test_a_nonlinear_step_is_the_same_at_any_scale(scale, nx):
    def scaled(unit, start):
        def rhs(s):
            u = s["u"]
            return 0.1 * s.laplacian("u") - u * (u / unit) + unit * np.cos(2 * np.pi * s.x[0]) ** 2

        return Problem(rhs=rhs, initial=lambda x: start * unit, nx=nx, dt=0.05, steps=12)

    for start in (0, 2):
        assert solve(scaled(scale, start))[0] / scale == pytest.approx(
            solve(scaled(1, start))[0], rel=1e-8
        )
    plain, report = (compare(scaled(unit, 2), interval=4)["spin"] for unit in (1, scale))
    for key in ("mean_error", "estimated_error"):
        assert report[key] == pytest.approx(plain[key], rel=0.2, abs=1e-11)
    assert report["final_rms"][0] / scale == pytest.approx(plain["final_rms"][0])


def test_a_decay_is_followed_over_two_hundred_decades():
    case = Problem(
        rhs=lambda s: 0.01 * s.laplacian("u") - 1e4 * s["u"],
        initial=lambda x: np.sin(np.pi * x[0]),
        boundaries=Dirichlet(0),
        nx=15,
        dt=0.01,
        steps=100,
    )
    exact = (1 + 100 + 4e-4 * (15 * np.sin(np.pi / 30)) ** 2) ** -100.0
    for report in compare(case, tol=1e-3).values():
        assert report["final_max"][0] / exact == pytest.approx(1, rel=1e-3)


@pytest.mark.parallel(1, slow=[2])
def test_bounds_hold_in_every_state_and_for_every_evaluation(folder):
    def rhs(s):
        assert not (s["u"] < 0).any()
        return 1e-3 * s.laplacian("u") + 20 * s["u"] * (1 - s["u"])

    case = spin_hpc.fisher_kpp(initial="box", nx=64, steps=60).replace(
        rhs=rhs, parameters={}, bounds={"u": (0, 1)}
    )
    assert (
        spin_hpc.main(case, ["--output", "out.h5", "--rank", "3", "--models", "fom,static,spin"])
        == 0
    )
    with spin_hpc.Result("out.h5") as result, Rom(case, "static", rank=3) as rom:
        rom.step(60)
        assert rom.state()["u"].min() >= 0
        assert min(result.state("static", step)["u"].min() for step in range(61)) == 0


@pytest.mark.parallel(1, slow=[2])
def test_bounds_that_do_not_hold_are_named():
    case = Problem(rhs=lambda s: -1, initial=lambda x: 0.25 + x[0], nx=8, dt=0.1, steps=9)
    models = compare(case.replace(bounds={"u": (0, None)}), tol=1e-3)
    assert all("u passes its bound 0" in report["message"] for report in models.values())
    with pytest.raises(InputError, match="initial state: u passes its bound 1"):
        solve(case.replace(bounds={"u": (None, 1)}))
    for bounds in ({"v": (0, 1)}, {"u": 0}, {"u": (1, 0)}, {"u": ("0", None)}):
        with pytest.raises(InputError, match="bound"):
            case.replace(bounds=bounds)


def test_a_reduced_state_s_undershoot_does_not_end_the_run():
    case = Problem(
        rhs=lambda s: 0.01 * s.laplacian("u") - np.sqrt(s["u"]),
        initial=lambda x: 1,
        boundaries=FED,
        nx=100,
        dt=0.03,
        steps=100,
    )
    assert compare(case, tol=1e-3)["spin"]["mean_error"] < 1e-3
