"""What takes a step back: events, rollbacks and the program's own checks. And PETSc's totals."""

import ctypes

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from bar import CONDUCTION, SIZE, START, X, adapter, spun

from spin_hpc.runtime.petsc import PETSc, library

POINTER, REASONS = ctypes.c_void_p, PETSc.TS.ConvergedReason


def mean(u):
    return u.sum() / SIZE


def thermostat(bar, low, high):
    """By SciPy: the times at which the load is switched, and the last state."""
    time, state, times = 0.0, START, []
    while True:
        level = low if len(times) % 2 == 0 else high

        def event(t, u, level=level):
            return u.mean() - level

        event.terminal, bar.load = True, 40.0 * (len(times) % 2)
        run = scipy.integrate.solve_ivp(
            lambda t, u: CONDUCTION @ u + bar.reaction(t, u),
            (time, 1.0),
            state,
            "LSODA",
            rtol=1e-10,
            atol=1e-12,
            events=event,
        )
        time, state = run.t[-1], run.y[:, -1]
        if not run.status:
            return times, state
        times.append(time)


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("adapt", [{}, {"ts_adapt_type": "none"}])
def test_events_switch_a_load(adapt):
    with spun(ts_rtol=1e-5, **adapt) as bar:
        wanted, last = thermostat(bar, 0.55, 0.65)
        times, bar.load = [], 0.0

        def levels(ts, t, u, out):
            out[0] = 0.65 - mean(u) if bar.load else mean(u) - 0.55

        def switch(ts, events, t, u, forward):
            times.append(t)
            bar.load = 40.0 - bar.load

        bar.ts.setTimeStep(0.02)
        bar.ts.setEventHandler([-1], [False], levels, switch)
        bar.ts.setEventTolerances(1e-8)
        bar.ts.solve(bar.u)
        assert len(wanted) >= 4 and times == pytest.approx(wanted, abs=1e-4)
        assert bar.ts.getTime() == 1 and bar.error(last) < 1e-4


@pytest.mark.parallel(1, slow=[2])
def test_an_event_may_change_the_state_and_another_end_the_solve():
    with spun(ts_rtol=1e-5) as bar:

        def levels(ts, t, u, out):
            out[:] = t - 0.3, mean(u) - 0.12

        def halve(ts, events, t, u, forward):
            u.scale(0.3 if events[0] == 0 else 1)

        bar.load = 0.0
        bar.ts.setEventHandler([1, -1], [False, True], levels, halve)
        bar.ts.solve(bar.u)
        start = 0.3 * bar.truth(0.3)
        end = scipy.optimize.brentq(lambda t: bar.truth(t, start, 0.3).mean() - 0.12, 0.301, 1)
        assert bar.ts.reason == REASONS.CONVERGED_EVENT
        assert bar.ts.getTime() == pytest.approx(end, abs=1e-4)


@pytest.mark.parallel(1, slow=[2])
def test_steps_that_are_taken_back_keep_the_basis():
    with spun() as bar:
        bar.ts.solve(bar.u)
        usual = bar.ts.getSNESIterations()
    with spun(ts_adapt_type="basic") as bar:
        bar.ts.setSolution(bar.u)
        for call in range(400):
            before = bar.whole()
            bar.ts.step()
            if call % 4 == 0:
                bar.ts.rollBack()
                assert np.array_equal(bar.whole(), before)
            if bar.ts.getTime() >= 1:
                break
        assert bar.error(bar.truth()) < 1e-4 and bar.ts.getSNESIterations() < 2 * usual


def guard(ts, kind, accepts):
    """`accepts(t, least value)`. The caller must keep what this returns."""

    def check(*arguments):
        time, state, answer = arguments[-3:]
        library().VecMin(POINTER(state), None, ctypes.byref(least := ctypes.c_double()))
        answer[0] = accepts(time, least.value)
        return 0

    first = [POINTER] * (1 if kind == "domain" else 2)
    rest = ctypes.c_double, POINTER, ctypes.POINTER(ctypes.c_byte)
    callback = ctypes.CFUNCTYPE(ctypes.c_int, *first, *rest)(check)
    if kind == "domain":
        library().TSSetFunctionDomainError(POINTER(ts.handle), callback)
    else:
        library().TSAdaptSetCheckStage(adapter(ts), callback)
    return callback


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("kind", ["domain", "stage"])
def test_no_step_ends_where_the_program_rejects_it(kind):
    with spun(ksp_rtol=1e-12) as bar:
        start, least = 1.0 * (abs(X - 0.3) < 0.05), []
        bar.u.array[:] = start[bar.mine]
        kept = guard(bar.ts, kind, lambda time, value: value >= 0)
        bar.ts.setMonitor(lambda ts, step, t, u: least.append(u.min()[1]))
        bar.ts.solve(bar.u)
        assert kept and min(least) >= 0 and bar.error(bar.truth(1.0, start)) < 1e-4
        assert kind == "domain" or bar.ts.getStepRejections() > 0


@pytest.mark.parametrize("kind", ["domain", "stage"])
def test_a_solution_that_the_program_rejects_is_a_failure(kind, capfd):
    with spun(ts_error_if_step_fails=0) as bar:
        kept = guard(bar.ts, kind, lambda time, value: time < 0.2)
        bar.ts.solve(bar.u)
        assert kept and bar.ts.reason == REASONS.DIVERGED_STEP_REJECTED
        assert bar.ts.getTime() == pytest.approx(0.2)
    assert capfd.readouterr().err.count("check rejects even the shortest step") == 1


@pytest.mark.parallel(1, slow=[2])
def test_petscs_totals_count_the_solves_and_their_iterations():
    with spun(pc_type="jacobi", ts_max_time=0.4) as bar:
        seen = []
        bar.ts.getSNES().getKSP().setMonitor(lambda ksp, iteration, norm: seen.append(iteration))
        for end in (0.4, 1.0):
            bar.ts.setMaxTime(end)
            bar.ts.solve(bar.u)
            assert bar.ts.getSNESIterations() == seen.count(0) > 0
            assert bar.ts.getKSPIterations() == np.count_nonzero(np.diff(seen) == 1)
        assert bar.ts.getStepRejections() == bar.ts.getSNESFailures() == 0
