"""SPIN behaves as a TS should."""

import ctypes

import numpy as np
import pytest
from bar import START, raised, spun

from spin_hpc import InputError
from spin_hpc.errors import SpinWarning
from spin_hpc.runtime.petsc import PETSc, library

REASONS = PETSc.TS.ConvergedReason


def solves(bar):
    found = []
    bar.ts.getSNES().getKSP().setMonitor(lambda ksp, iteration, norm: found.append(iteration == 0))
    bar.ts.solve(bar.u)
    return sum(found)


@pytest.mark.parametrize("kind", ["matchstep", "stepover", "interpolate"])
def test_it_ends_at_the_final_time(kind):
    with spun(ts_exact_final_time=kind, ts_init_time=0.1, ts_max_time=0.7) as bar:
        bar.ts.solve(bar.u)
        assert (bar.ts.getSolveTime(), bar.ts.reason) == (0.7, REASONS.CONVERGED_TIME)
        assert bar.error(bar.truth(0.7, begin=0.1)) < 1e-4


def test_a_hook_may_end_a_solve_whose_final_time_means_never():
    with spun(ts_max_time=1e12) as bar:
        bar.ts.setPostStep(
            lambda ts: ts.getTime() > 1 and ts.setConvergedReason(REASONS.CONVERGED_USER)
        )
        bar.ts.solve(bar.u)
        assert bar.ts.reason == REASONS.CONVERGED_USER
        assert bar.error(bar.truth(bar.ts.getTime())) < 1e-4


def test_a_tiny_first_step_costs_no_accuracy():
    with spun() as bar:
        bar.ts.setTimeStep(1e-13)
        bar.ts.solve(bar.u)
        assert bar.ts.getTime() == 1 and bar.error(bar.truth()) < 1e-4


@pytest.mark.parallel(1, slow=[2])
def test_hooks_see_the_full_state_and_interpolate_in_the_last_step():
    with spun() as bar:
        seen, work = [], bar.u.duplicate()

        def after(ts):
            if ts.getStepNumber() % 25 == 1:
                ts.interpolate(middle := (ts.getPrevTime() + ts.getTime()) / 2, work)
                seen.append(bar.error(bar.truth(middle), work))

        def monitor(ts, step, t, u):
            if step % 25 == 2:
                seen.append(bar.error(bar.truth(t), u))

        bar.ts.setPostStep(after)
        bar.ts.setMonitor(monitor)
        bar.ts.solve(bar.u)
        assert len(seen) > 4 and max(seen) < 1e-4


def test_a_time_span_gets_its_states():
    with spun() as bar:
        bar.ts.setTimeSpan(times := [0, 0.2, 0.21, 0.75])
        bar.ts.solve(bar.u)
        is_old = hasattr(bar.ts, "getTimeSpanSolutions")
        states = bar.ts.getTimeSpanSolutions() if is_old else bar.ts.getEvaluationSolutions()[1]
        assert max(bar.error(bar.truth(t), u) for t, u in zip(times[1:], states[1:])) < 1e-4
        assert len(states) == 4


def test_no_step_is_longer_than_asked():
    with spun(ts_adapt_dt_max=2e-3, ts_max_time=0.3) as bar:
        times = []
        bar.ts.setMonitor(lambda ts, step, t, u: times.append(t))
        bar.ts.solve(bar.u)
        assert np.diff(times).max() < 2.03e-3


@pytest.mark.parametrize("kind", ["matchstep", "interpolate"])
def test_later_solves_go_on_with_the_same_basis(kind):
    with spun() as bar:
        at_once = solves(bar)
    with spun(ts_exact_final_time=kind, ts_max_time=0.1) as bar:
        count = solves(bar)
        for end in np.linspace(0.2, 1, 9):
            bar.ts.getSNES().getKSP().monitorCancel()
            bar.ts.setMaxTime(end)
            count += solves(bar)
        assert bar.error(bar.truth()) < 1e-4 and count < 2 * at_once


def test_a_solve_from_the_beginning_gives_the_same_again():
    with spun() as bar:
        bar.ts.solve(bar.u)
        first, bar.u.array[:] = bar.whole(), START
        bar.ts.setTime(0)
        bar.ts.setStepNumber(0)
        bar.ts.setTimeStep(1e-3)
        bar.ts.solve(bar.u)
        assert np.allclose(bar.whole(), first, rtol=1e-6)


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize(
    "what, factor", [("state", 1.001), ("state", 1.3), ("state", 1e-3), ("load", 3)]
)
def test_a_change_between_steps_counts_from_then_on(what, factor):
    with spun() as bar:
        changes = []

        def change(ts):
            if ts.getTime() > 0.4 and not changes:
                state = bar.truth(ts.getTime())
                if what == "state":
                    ts.getSolution().array[:] *= np.where(np.arange(48) < 40, factor, 1)[bar.mine]
                    state[:40] *= factor
                else:
                    bar.load *= factor
                changes.append((state, ts.getTime()))

        bar.ts.setPostStep(change)
        bar.ts.solve(bar.u)
        assert bar.error(bar.truth(1.0, *changes[0])) < 1e-4


def test_a_hook_may_change_the_state_after_every_step():
    with spun(ts_max_time=0.3) as bar:
        bar.ts.setPostStep(lambda ts: ts.getSolution().scale(1 + 1e-9))
        bar.ts.solve(bar.u)
        assert bar.ts.getStepNumber() < 400 and bar.error(bar.truth(0.3)) < 1e-4


def test_an_absolute_tolerance_counts_once_it_is_given():
    found = {}
    for name, options in {
        "relative": {},
        "both": {"ts_atol": 1e-3},
        "absolute": {"ts_atol": 1e-4, "ts_rtol": 0},
    }.items():
        with spun(**{"ts_rtol": 1e-6} | options) as bar:
            found[name] = solves(bar), np.sqrt(np.mean((bar.whole() - bar.truth()) ** 2))
    assert found["both"][0] < found["absolute"][0] < found["relative"][0]
    assert found["both"][1] < 1e-3 and found["absolute"][1] < 1e-4 and found["relative"][1] < 1e-6


@pytest.mark.parallel(1, slow=[2])
def test_a_solution_that_ends_is_a_diverged_reason(comm, capfd):
    with spun(ts_error_if_step_fails=0) as bar:
        usual = bar.reaction
        bar.reaction = lambda t, *rest: usual(t, *rest) + (
            np.nan if t > 0.2 and not comm.rank else 0
        )
        bar.ts.solve(bar.u)
        assert bar.ts.reason == REASONS.DIVERGED_STEP_REJECTED
        assert bar.ts.getTime() == pytest.approx(0.2, rel=1e-3)
    assert capfd.readouterr().err.count("SPIN failed at t = 0.2") == (comm.rank == 0)


@pytest.mark.parallel(1, slow=[2])
def test_the_users_exception_comes_back_as_it_is():
    with spun() as bar, raised(ZeroDivisionError):
        usual = bar.reaction
        bar.reaction = lambda t, *rest: usual(t, *rest) + 0 / (t < 0.2)
        bar.ts.solve(bar.u)


def test_an_estimate_above_the_tolerance_is_warned_of():
    with (
        spun(ts_rtol=1e-15, ts_max_steps=3000, ts_max_time=1e-3) as bar,
        pytest.warns(SpinWarning, match="above"),
    ):
        bar.ts.solve(bar.u)


def test_the_view_has_the_rank_and_the_counts(folder):
    with spun(ts_view="ascii:view.txt", ts_spin_max_rank=9) as bar:
        count = solves(bar)
    text = (folder / "view.txt").read_text()
    assert "largest 9" in text and f"linear solves {count}," in text and "estimated error" in text


@ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4)
def unchanged(ts, state, out, context):
    return library().VecCopy(ctypes.c_void_p(state), ctypes.c_void_p(out))


def split(ts):
    rows = PETSc.IS().createStride(1, comm=ts.getComm())
    library().TSRHSSplitSetIS(ctypes.c_void_p(ts.handle), b"fast", ctypes.c_void_p(rows.handle))


REFUSED = {
    "transient variable": lambda ts: library().TSSetTransientVariable(
        ctypes.c_void_p(ts.handle), unchanged, None
    ),
    "split right-hand sides": split,
    "adjoints": lambda ts: ts.setCostGradients([ts.getIFunction()[0].duplicate()], None),
    "higher index": lambda ts: ts.setEquationType(ts.EquationType.DAE_IMPLICIT_INDEX2),
    "I2Function": lambda ts: ts.setI2Function(lambda *arguments: None, ts.getIFunction()[0]),
    "bounds": lambda ts: ts.getSNES().setType("vinewtonrsls"),
    "backwards": lambda ts: ts.setTimeStep(-0.1),
    "ts_rtol": lambda ts: ts.setTolerances(rtol=2.0),
}


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("name", REFUSED)
def test_what_it_cannot_do_is_refused_by_name(name):
    with spun() as bar, raised(InputError, match=name):
        REFUSED[name](bar.ts)
        bar.ts.solve(bar.u)


@pytest.mark.parametrize("name, value", [("ts_spin_max_rank", 2), ("ts_spin_max_rank", "x")])
def test_a_bad_option_is_named(name, value):
    with raised(InputError, match=name), spun(**{name: value}) as bar:
        bar.ts.solve(bar.u)
