"""The reduced steps and the controller, on their own."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
from support import compare

from spin_hpc import Dirichlet, Problem, burgers
from spin_hpc.rom.adaptive.control import CREDIT, Check, Credit, Report, control
from spin_hpc.rom.adaptive.estimate import Estimate
from spin_hpc.rom.adaptive.growth import Growth
from spin_hpc.rom.adaptive.path import Path, tableau
from spin_hpc.rom.adaptive.prices import Prices
from spin_hpc.rom.adaptive.radau import radau
from spin_hpc.runtime import compiled

LIBRARIES = pytest.mark.parametrize("library", [compiled.library, None], ids=["installed", "numpy"])
MASS, SLOPES = np.array([[2.0, 0.5], [0.1, 1]]), np.array([[-1.0, 3], [-2, -0.5]])


class Ode(SimpleNamespace):
    pass


def linear_step(stages, length, start, error):
    """Of MASS a' = SLOPES a."""
    ode = Ode(mass=MASS, small_mass=MASS, slopes=SLOPES, small_slopes=SLOPES, test=np.eye(2))
    ode.weights, ode.patch = np.ones(2), SimpleNamespace(is_linear=True, compiled=lambda: None)
    ode.defects = lambda states, rates, times: states @ SLOPES.T - rates @ MASS.T
    nodes = tableau(stages).nodes
    path = Path(length * nodes[None], *(np.tile(one, (1, stages + 1, 1)) for one in (start, error)))
    solver = radau(ode, stages)
    assert abs(solver.solve(path, length, 1e-12)).max() < 1e-12
    return path, solver.error


@LIBRARIES
@pytest.mark.parametrize("stages, length", [(1, 0.02), (3, 0.2), (5, 0.8)])
def test_a_step_has_its_order_and_carries_an_error_along(stages, length, library, monkeypatch):
    monkeypatch.setattr(compiled, "library", library)
    start, error, misses = np.array([1.0, -0.3]), np.array([0.2, 0.7]), []
    for h in (length, length / 2):
        path, estimate = linear_step(stages, h, start, error)
        exact = scipy.linalg.expm(h * np.linalg.solve(MASS, SLOPES))
        misses.append(np.linalg.norm(path.states[0, -1] - exact @ start))
        assert np.linalg.norm(path.carried[0, -1] - exact @ error) < 3 * misses[-1]
        inner = max(
            np.linalg.norm(
                path.at(t)[0] - scipy.linalg.expm(t * np.linalg.solve(MASS, SLOPES)) @ start
            )
            for t in np.linspace(0.05, 0.95, 19) * h
        )
        assert stages == 1 or 0.3 < estimate / inner < 30
    assert np.log2(misses[0] / misses[1]) == pytest.approx(2 * stages, abs=0.4)


@pytest.mark.parametrize("scheme", ["beuler", "adaptive"])
def test_steps_in_c_on_a_compiled_patch_are_those_in_numpy(scheme, monkeypatch):
    case = Problem(
        rhs=lambda s: 0.05 * s.laplacian("u") - s["u"] ** 2 + 9 * s.x[0] * (s.t < 0.305),
        initial=lambda x: x[0],
        boundaries=Dirichlet(0.2),
        bounds={"u": (0, None)},
        nx=60,
        dt=0.01,
        steps=60,
    )
    monkeypatch.setenv("SPIN_HPC_COMPILE", "1")
    in_c = compare(case, "spin", scheme=scheme, tol=1e-5)["spin"]
    monkeypatch.setenv("SPIN_HPC_COMPILE", "0")
    monkeypatch.setattr(compiled, "library", None)
    plain = compare(case, "spin", scheme=scheme, tol=1e-5)["spin"]
    assert in_c["final_rms"] == pytest.approx(plain["final_rms"], rel=1e-6)
    assert in_c["linear_solves"] == pytest.approx(plain["linear_solves"], rel=0.1)


def test_an_interrupt_within_a_step_comes_through(monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setenv("SPIN_HPC_COMPILE", "0")
    monkeypatch.setattr("spin_hpc.grid.patch.GridPatch.rates", interrupted)
    with pytest.raises(KeyboardInterrupt):
        compare(burgers(nx=50), "spin", scheme="adaptive")


PRICES = Prices(query=1.0, reduced_step=0.0)
SPENT = Report(0.0, True, tried=1, stride=1.0, transient=1.0, check=Check(1.0, 1.2, 0.1))


@pytest.mark.parametrize("whole, keeps", [(2.9, True), (3.05, True), (3.2, False), (np.nan, False)])
def test_a_pass_is_taken_back_if_a_defect_that_matters_went_unseen(whole, keeps):
    report = replace(SPENT, duration=5.0, is_spent=False, check=Check(1.0, whole, 0.1))
    credit = control(report, Credit(), PRICES)
    assert (report.check.passes, credit.balance, credit.wait) == (keeps, CREDIT - (not keeps), 0)


@pytest.mark.parametrize("duration, queries", [(0.0, CREDIT + 1), (0.5, 2 * CREDIT), (1.1, 999)])
def test_the_full_model_takes_over_where_queries_buy_less_than_a_step(duration, queries):
    credit, count = Credit(), 0
    while not credit.wait and count < 999:
        credit, count = control(replace(SPENT, duration=duration), credit, PRICES), count + 1
    assert count == queries


def test_the_allowance_follows_the_measured_fading_and_growth():
    def allowance(carried, growth=None):
        estimate = Estimate(np.array([carried]), np.zeros(0), made=1e-4, intervals=90)
        return estimate.with_growth(growth or Growth(), 1.0).allowance(1e-4, 1.0, 0.0)

    assert allowance(2e-5) == pytest.approx(5 * allowance(1e-4))
    assert allowance(1e-4, Growth(typical=20.0)) == pytest.approx(allowance(1e-4) / 20)
    assert allowance(1e-3) == pytest.approx(allowance(1e-4) / 10)


def test_a_defect_that_goes_unseen_in_each_pass_adds_up():
    estimate = Estimate(np.zeros(1), np.zeros(0))
    for _ in range(50):
        estimate = estimate.with_unseen(1e-6, 1.0)
    assert estimate.total(1.0) == pytest.approx(50e-6 * estimate.gain)
