"""The outputs' derivatives, against differences of independent solutions."""

import numpy as np
import pytest
from models import gap, solved
from scipy.optimize import least_squares
from studies import BAR, PLATE, bar, bar_states, plate, plate_states

from spin_hpc import InputError, Neumann, Problem, Study

pytestmark = pytest.mark.filterwarnings("error::spin_hpc.errors.SpinWarning")
slow = pytest.mark.slow


def difference(function, name, value, step=1e-3):
    above, below = (function(**{name: value * (1 + side * step)}) for side in (1, -1))
    return (above - below) / (2 * step * value)


@pytest.mark.parallel(1, slow=[2])
def test_each_kind_of_parameter_of_matrices():
    found = solved(bar(), sensitivities=list(BAR))
    assert not found.full_steps and found.summary["models"]["spin"]["attempts"] == 1
    for at, (name, value) in enumerate(BAR.items()):
        wanted = difference(lambda **one: bar_states(found.times, **one), name, value)
        assert gap(found.sensitivities["middle"][name], wanted[:, 30]) < 2e-3, name
        assert gap(found.jacobian()[:, at], wanted[:, [30, 60]].T.ravel()) < 2e-3, name
    assert found.jacobian("end").shape == (9, len(BAR))
    assert gap(found.state()["u"], bar_states([1])[0]) < 1e-4
    with pytest.raises(InputError, match="no output 'top'"):
        found.jacobian(["top"])


@slow
@pytest.mark.parallel(1, 3)
def test_walls_and_the_initial_state_of_a_grid():
    with Study(plate()) as study:
        found, again = (study.solve(sensitivities=list(PLATE)) for _ in range(2))
    assert not again.linear_solves and (again.jacobian() == found.jacobian()).all()
    for name, value in PLATE.items():
        wanted = difference(lambda **one: plate_states(found.times, **one), name, value, 1e-2)
        assert gap(found.sensitivities["mean(u)"][name], wanted.mean(axis=1)) < 2e-3, name


@slow
@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_a_source_that_is_off_at_a_place_that_no_sample_sees(unit):
    problem = Problem(
        rhs=lambda s, power: 0.01 * s.laplacian("u") + unit * power * (abs(s.x[0] - 0.8) < 0.001),
        initial=lambda x: np.exp(-200 * (x[0] - 0.2) ** 2),
        parameters={"power": 0},
        boundaries=Neumann(),
        probes=["mean"],
        nx=2000,
        t_end=1,
    )
    found = solved(problem, sensitivities=["power"])
    assert gap(found.sensitivities["mean(u)"]["power"], unit * 0.002 * found.times) < 2e-3


@slow
@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("way", ["sensitivities", "2-point", "3-point"])
def test_a_fit_finds_its_parameters(way):
    measured = bar_states(np.linspace(0, 1, 9), k=0.5, film=4.0)[:, [30, 60]].T.ravel()
    with Study(bar()) as study:

        def misfit(x):
            return np.concatenate([*study.solve(k=x[0], film=x[1]).outputs.values()]) - measured

        def slopes(x):
            return study.solve(k=x[0], film=x[1], sensitivities=["k", "film"]).jacobian()

        fit = least_squares(misfit, [0.3, 2], slopes if way == "sensitivities" else way, (0.01, 99))
    assert fit.x == pytest.approx([0.5, 4], rel=2e-3)


def test_they_need_outputs():
    with pytest.raises(InputError, match="give probes or outputs"):
        solved(bar(outputs=None), sensitivities=["k"])


@slow
def test_a_brief_pulse_that_is_off():
    problem = Problem(
        rhs=lambda s, power: -s["u"] + 1e-3 * power * np.exp(-(((s.t - 0.37) / 1e-4) ** 2)),
        initial=lambda x: 1,
        parameters={"power": 0},
        probes=["mean"],
        nx=8,
        t_end=1,
    )
    slope = solved(problem, sensitivities=["power"]).sensitivities["mean(u)"]["power"][-1]
    assert slope == pytest.approx(1e-7 * np.pi**0.5 * np.exp(-0.63), rel=1e-2)
