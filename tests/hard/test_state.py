"""Nothing in the state is stepped over: latent heats and thresholds. And `capacity`."""

import numpy as np
import pytest
import scipy.sparse as sp
from models import by_scipy, gap, reports, rod, solved
from scipy.optimize import brentq
from scipy.special import erf

from spin_hpc import (
    Dirichlet,
    InputError,
    MatrixProblem,
    Neumann,
    Problem,
    ProblemError,
    Result,
    Rom,
    Term,
    main,
)

pytestmark = pytest.mark.filterwarnings("error::spin_hpc.errors.SpinWarning")
slow = pytest.mark.slow
PEAKS = {  # each adds a latent heat of 100 at the level 300
    "bell": lambda u: 1 + 100 * np.exp(-(((u - 300) / 0.1) ** 2)) / (0.1 * np.pi**0.5),
    "box": lambda u: np.where(abs(u - 300) < 0.25, 201.0, 1.0),
    "table": lambda u: np.interp(u, [299.9, 300, 300.1], [1, 1001, 1]),
    "untraced": lambda u: 1 + 100 * np.exp(-(np.asarray(u - 300, float) ** 2)) / np.pi**0.5,
}


def cooled(capacity, form, **more):
    """It loses 200 evenly, so it ends at 250 with the latent heat, and at 150 without."""
    if form == "matrices":
        term = Term(None, lambda u, t: -200 / capacity(u), None)
        return MatrixProblem(linear=-0 * sp.eye(4), terms=[term], initial=350.0, t_end=1)
    divisor = (lambda u: 1) if form == "capacity" else capacity
    return Problem(
        rhs=lambda s: (s.laplacian("u") - 200) / divisor(s["u"]),
        capacity=capacity if form == "capacity" else None,
        initial=lambda x: 350.0,
        nx=8,
        **{"t_end": 1} | more,
    )


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("form", ["divided", "matrices", "capacity"])
@pytest.mark.parametrize(
    "name", [pytest.param(one, marks=[slow] * (one != "bell")) for one in PEAKS]
)
def test_a_latent_heat_is_not_skipped(name, form):
    assert solved(cooled(PEAKS[name], form)).state()["u"] == pytest.approx(250, abs=0.03)


@slow
@pytest.mark.parametrize("form", ["divided", "matrices"])
def test_nor_by_the_full_models(form):
    for report in reports(cooled(PEAKS["bell"], form), "reference", "explicit", tol=1e-6).values():
        assert report["final_max"][0] == pytest.approx(250, abs=0.1)


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("compiled", ["0", pytest.param("1", marks=slow)])
def test_backward_euler_keeps_the_enthalpy_at_any_step(compiled, monkeypatch, folder):
    monkeypatch.setenv("SPIN_HPC_COMPILE", compiled)
    problem = Problem(
        rhs=lambda s: s.laplacian("u"),
        capacity=PEAKS["bell"],
        boundaries={"x-": Neumann(-120), "x+": Neumann()},
        initial=lambda x: 310 + 20 * x[0],
        nx=30,
        dt=0.1,
        steps=5,
        probes=["mean"],
    )
    assert not main(problem, ["--models", "fom", "--output", "r.h5"])
    with Result("r.h5") as result:
        u, means = result.state("fom")["u"], result.outputs("fom")["mean(u)"]
    assert u.min() < 299 and u.max() > 300 and means[[0, -1]] == pytest.approx([320, u.mean()])
    assert (u + 50 * (1 + erf((u - 300) / 0.1))).mean() == pytest.approx(420 - 60, rel=1e-8)


@slow
@pytest.mark.parallel(1, 2)
def test_ice_melts_as_in_neumann_s_solution():
    problem = Problem(
        rhs=lambda s: s.laplacian("u"),
        capacity=lambda u: np.where((u > -0.01) & (u < 0), 201.0, 1.0),
        boundaries={"x-": Dirichlet(1), "x+": Neumann()},
        initial=lambda x: -0.01,
        nx=50,
        t_end=0.5,
        probes={"near": 0.2},
    )
    root = brentq(lambda z: z * np.exp(z * z) * erf(z) - 0.5 / np.pi**0.5, 0.1, 1)
    found = solved(problem, 1e-3)
    wanted = np.maximum(1 - erf(found.axes[0] / 2**0.5) / erf(root), 0)
    assert found.state()["u"] == pytest.approx(wanted, abs=0.02)
    assert found.outputs["near"][-1] == pytest.approx(wanted[9:11].mean(), abs=5e-3)


@slow
@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("dim", [1, 2])
def test_a_smooth_capacity_gives_what_dividing_by_it_does(dim, folder):
    def flux(s):
        return s.diffusion("u", lambda u: 1 + u / 300)

    walls = {"x-": Dirichlet(20), "x+": Neumann(lambda x, t, u: 500 - u), "y": Neumann()}
    problem = Problem(
        rhs=flux,
        capacity=lambda u, slope: slope * u,
        parameters={"slope": 0.01},
        boundaries={side: one for side, one in walls.items() if side[0] in "xy"[:dim]},
        initial=lambda x: 300.0,
        nx=24,
        dim=dim,
        t_end=0.5,
    ).replace(rhs=lambda s, slope: flux(s))
    divided = problem.replace(capacity=None, rhs=lambda s, slope: flux(s) / (slope * s["u"]))
    wanted = solved(divided, 1e-6).state()["u"]
    with Rom(problem) as rom:
        rom.step(100)
        assert rom.state()["u"].max() <= wanted.max() + 0.1
    assert not main(
        problem, ["--models", "spin", "--steps", "50", "--t-end", "0.25", "--checkpoint", "c.h5"]
    )
    assert not main(problem, ["--restart", "c.h5", "--t-end", "0.5", "--output", "r.h5"])
    with Result("r.h5") as result:
        assert gap(result.state("spin")["u"], wanted) < 1e-4


@slow
@pytest.mark.parallel(1, 2)
def test_a_sharp_thermostat_holds_its_own_place_at_the_threshold():
    def rhs(s):
        heater = 50 * (s.x[0] < 0.5) * (1 - np.tanh((s["u"] - 294) / 1e-3)) / 2
        return 0.05 * s.laplacian("u") + heater + 0.3 * (278 - s["u"])

    x, spread = np.arange(0.025, 1, 0.05), -20 * rod(19, 19)[2].toarray()

    def rate(t, u):
        return spread @ u + 25 * (x < 0.5) * (1 - np.tanh((u - 294) / 1e-3)) + 0.3 * (278 - u)

    found = solved(Problem(rhs=rhs, initial=lambda x: 285, boundaries=Neumann(), nx=20, t_end=20))
    wanted = by_scipy(rate, np.full(20, 285.0), [20.0], rtol=1e-10)[0]
    assert found.state()["u"] == pytest.approx(wanted, abs=1e-3)


def test_a_capacity_may_be_a_number_or_data_and_must_be_positive():
    problem = Problem(
        rhs=lambda s: [1.0, 1.0],
        fields=["a", "b"],
        data={"c": lambda x: 1 + x[0]},
        capacity={"a": 4, "b": "c"},
        initial=lambda x: [0, 0],
        nx=5,
        t_end=1,
    )
    found = solved(problem)
    assert found.state()["a"] == pytest.approx(0.25, rel=1e-4)
    assert found.state()["b"] == pytest.approx(1 / (1 + found.axes[0]), rel=1e-4)
    with pytest.raises(InputError, match="capacity of a must be"):
        problem.replace(capacity=-1)
    with pytest.raises(ProblemError, match="not positive at 0"):
        solved(problem.replace(capacity=lambda u: u - 1))


@slow
@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(
    "switch", [lambda u: (1 - np.tanh((u - 21) / 0.01)) / 2, lambda u: 1.0 * (u < 21)]
)
def test_a_thermostat_at_the_far_end_of_a_rod(switch):
    _, masses, stiffness = rod(12)
    w, loss = masses @ np.ones(13), -stiffness - 0.5 * masses
    heater = Term(np.eye(13)[-1:], lambda u, t: 30 * switch(u), np.eye(13)[:, :1])
    problem = MatrixProblem(mass=w, linear=loss, terms=[heater], initial=18.0, t_end=1)

    def rate(t, u):
        return (loss @ u + 30 * switch(u[-1]) * np.eye(13)[0]) / w

    wanted = by_scipy(rate, np.full(13, 18.0), [1.0], method="RK45", rtol=1e-10)[0]
    assert gap(solved(problem, 1e-5).state()["u"], wanted) < 1e-4
