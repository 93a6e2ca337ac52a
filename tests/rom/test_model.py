"""Degenerate cases, several fields, and divergence."""

import tracemalloc

import numpy as np
import pytest
from support import DATA, compare, problem

from spin_hpc import InputError, Problem, Rom, SolveError, burgers, fisher_kpp

ALL = "fom,static,baseline,spin"
VARIANTS = [{}, {"preset": "paper"}, {"tol": 1e-4}]


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_states_that_span_one_direction_or_none(options):
    steady = fisher_kpp(initial=lambda x: 1.0)
    for case in (
        burgers(initial="zero"),
        burgers(initial="constant"),
        fisher_kpp(initial="constant"),
        steady,
    ):
        models = compare(case.replace(nx=200, steps=30), ALL, **options)
        for name in ALL.split(",")[1:]:
            assert models[name]["max_error"] < 1e-9
            # With a tolerance it is relative to the change, at first a tenth of the state.
            assert models[name]["estimated_error"] < 1e-9 * (10 if "tol" in options else 1)


@pytest.mark.parallel(1, slow=[3])
@pytest.mark.parametrize("sampling", ["leverage", "qdeim"])
def test_more_modes_snapshots_and_samples_than_unknowns(sampling):
    options = {
        "rank": 20,
        "train": 12,
        "samples": 50,
        "interval": 2,
        "gamma_out": 1,
        "sampling": sampling,
    }
    models = compare(burgers(nx=5, steps=40, dt=0.02), ALL, **options)
    assert max(models[name]["max_error"] for name in ALL.split(",")[1:]) < 1e-7


@pytest.mark.parallel(3)
def test_ranks_without_a_sample():
    case = fisher_kpp(
        nx=600, steps=100, initial=lambda x: 0.2 * np.exp(-(((x[0] - 0.15) / 0.03) ** 2))
    )
    assert compare(case, samples=40)["spin"]["mean_error"] < 1e-3


@pytest.mark.parametrize("options", [{}, {"train": 1}, {"tol": 1e-4}], ids=str)
def test_a_source_wakes_a_zero_state(options):
    def rhs(s):
        return 0.01 * s.laplacian("u") + np.exp(-(((s.x[0] - 0.5) / 0.1) ** 2)) * (s.t > 0.0205)

    case = Problem(rhs=rhs, initial=lambda x: 0, nx=200, dt=1e-3, steps=200)
    assert compare(case, **options)["spin"]["mean_error"] < 1e-3


@pytest.mark.parallel(1, slow=[2])
def test_training_on_the_initial_state_alone():
    report = compare(burgers(), train=1)["spin"]
    assert report["fom_solves"] == 50 and report["mean_error"] < 1e-3


def in_other_units(case, field, factor):
    names = case.fields
    units = {name: factor if name == field else 1.0 for name in names}

    class Scaled:
        def __init__(self, stencil):
            self.stencil, self.h = stencil, stencil.h

        def __getitem__(self, key):
            return self.stencil[key] / units[key if isinstance(key, str) else key[0]]

        def laplacian(self, name):
            return self.stencil.laplacian(name) / units[name]

    def convert(values):
        values = [values[name] for name in names] if isinstance(values, dict) else values
        return [value * units[name] for name, value in zip(names, values)]

    return case.replace(
        rhs=lambda s, **parameters: convert(case.rhs(Scaled(s), **parameters)),
        initial=lambda x: convert(case.profiles[case.initial](x)),
    )


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize(
    "name, nx, field",
    [("gray_scott", 48, "b"), pytest.param("sod", 400, "momentum", marks=pytest.mark.slow)],
)
def test_a_field_s_unit_does_not_change_the_errors(name, nx, field):
    case = problem(name, nx=nx, steps=200)
    plain = np.array(compare(case)["spin"]["field_errors"])
    assert plain.max() < 2e-3
    for factor in (1e6, 1e-6):
        ratios = compare(in_other_units(case, field, factor))["spin"]["field_errors"] / plain
        assert ratios.min() > 0.5 and ratios.max() < 2


@pytest.mark.parallel(1, slow=[2])
def test_several_fields_with_qdeim_and_with_the_user_s_scaling():
    case = problem("gray_scott", nx=32, steps=100)
    assert compare(case, sampling="qdeim", samples=24)["spin"]["mean_error"] < 1e-3
    own = case.replace(
        reference={"a": lambda x: 1 + 0 * x[0], "b": 0}, scale={"a": 0.5, "b": lambda x: 0.2 + x[1]}
    )
    assert compare(own)["spin"]["mean_error"] < 1e-4


@pytest.mark.parallel(1, slow=[2])
def test_a_diverged_model_is_reported_and_the_others_finish():
    models = compare(problem(str(DATA / "positive.py")), ALL)
    assert [entry["status"] for entry in models.values()] == ["ok", "diverged", "ok", "ok"]
    assert models["static"]["mean_error"] is None and models["spin"]["mean_error"] < 1e-3
    assert "at step" in models["static"]["message"] and "try" in models["static"]["message"]


def test_the_api_refuses_a_closed_or_failed_model():
    with Rom(burgers()) as rom:
        rom.step(3)
        assert (rom.index, rom.time, rom.fom_solves) == (3, 3e-3, 4)
    with pytest.raises(InputError, match="closed"):
        rom.state()
    with Rom(
        Problem(rhs=lambda s: s["u"] ** 2, initial=lambda x: 1, nx=9, dt=0.05, steps=99), tol=1e-3
    ) as rom:
        for count in (99, 1):
            with pytest.raises(SolveError, match="at step"):
                rom.step(count)


@pytest.mark.slow
def test_a_model_holds_no_history():
    with Rom(problem("heat", nx=64), interval=50) as rom:
        tracemalloc.start()
        held = []
        for count in (500, 2000):
            rom.step(count)
            held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert held[1] - held[0] < 8 * 2000  # less than one number a step
