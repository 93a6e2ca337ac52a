"""The tolerance and the estimate against the true error; the controller on its own."""

from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI
from support import compare, methods, opened, problem

from spin_hpc.bench.accuracy import SUITE, check_case
from spin_hpc.errors import SolveError
from spin_hpc.rom.fixed.algorithm import FixedRankModel
from spin_hpc.rom.fixed.controller import FULL_STEP, Controller


def drive(estimate, steps=1000, tol=1e-3):
    controller, index, solves, kept = Controller(tol, steps), 0, 0, []
    while index < steps:
        length = controller.propose(index, solves)
        solves += 1
        if length == FULL_STEP:
            controller.note_full_step()
        elif not controller.judge(index, length, estimate(index, length)):
            continue
        kept.append(length)
        index += length
    assert index == steps and controller.spent <= tol
    return kept, solves


def test_the_interval_settles_where_the_budget_is_used():
    kept, solves = drive(lambda index, length: 1e-6 * length * (length / 20) ** 3)
    assert 15 <= np.median(kept) <= 22 and solves == len(kept)


def test_full_steps_bridge_a_hard_stretch():
    kept, _ = drive(lambda index, length: np.inf if index + length > 300 and index < 400 else 0.0)
    assert 100 <= kept.count(FULL_STEP) <= 140 and kept[-1] > 50


@pytest.mark.parametrize("steps", [1, 5, 12, 100, 1000])
def test_a_hopeless_run_costs_little_more_than_the_full_model(steps):
    assert drive(lambda index, length: np.inf, steps)[1] <= 1.1 * steps


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("every", [8, 5, 1])
def test_the_suite_meets_its_tolerances(every, comm):
    mine = SUITE[::every][comm.rank :: comm.size]
    cases = [check_case(problem(name, **changes), MPI.COMM_SELF) for name, changes in mine]
    cases = [case for part in comm.allgather(cases) for case in part]
    ratios = np.array([run["mean_error"] / run["tol"] for case in cases for run in case[1:]])
    assert len(ratios) >= 48 / every and np.mean(ratios <= 1) >= 0.9 and ratios.max() <= 3
    for fixed, *adaptive in cases:
        assert 0.3 <= fixed["estimated_error"] / fixed["mean_error"] <= 30
        assert all(run["fom_solves"] <= 1.1 * run["steps"] for run in adaptive)
        assert all(run["estimated_error"] <= run["tol"] for run in adaptive)


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize(
    "name, tol, most",
    [
        ("burgers", 1e-3, 55),
        pytest.param("fisher_kpp", 1e-3, 30, marks=pytest.mark.slow),
        pytest.param("burgers", 1e-4, 90, marks=pytest.mark.slow),
        ("fisher_kpp", 1e-4, 45),
    ],
)
def test_solves_are_few_on_any_number_of_ranks(name, tol, most):
    case = problem(name, nx=4096)
    solves = [
        compare(case, "spin", c, tol=tol)["spin"]["fom_solves"] for c in (None, MPI.COMM_SELF)
    ]
    assert max(solves) <= most and max(solves) <= 1.1 * min(solves)


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"query": "step"}, {"rank": 2}], ids=str)
def test_weak_methods_still_meet_the_tolerance(options):
    report = compare(problem("burgers", nx=300, steps=200), tol=1e-3, **options)["spin"]
    assert report["mean_error"] <= 1e-3 and report["fom_solves"] <= 220


def test_a_failed_query_is_retried_shorter():
    setup = problem("burgers", nx=300)
    expected = compare(setup, "fom")["fom"]["final_rms"][0]
    with (
        opened(setup) as case,
        closing(FixedRankModel(case, methods(setup, "spin", tol=1e-3, rank=8)["spin"])) as model,
    ):
        iterate, refused, lengths = model.space.solver.iterate_once, [], []

        def picky(previous, state, time, dt, update):
            if dt > 4 * setup.dt:
                refused.append(dt)
                raise SolveError("no convergence")
            iterate(previous, state, time, dt, update)

        model.space.solver.iterate_once = picky
        for _ in range(setup.steps):
            model.step()
            lengths.append(model.last.length)
        assert refused and max(lengths) <= 8 and sum(lengths) == setup.steps
        assert np.sqrt(np.mean(model.state(np.empty(300)) ** 2)) == pytest.approx(
            expected, rel=1e-3
        )
