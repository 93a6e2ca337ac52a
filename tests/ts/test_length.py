"""A solve ends where the program meant it to, or says that it has not."""

import ctypes
import warnings

import numpy as np
import pytest
from bar import adapter, raised, spun

from spin_hpc.errors import InputError, SpinWarning
from spin_hpc.runtime.petsc import PETSc, library

NO_END = np.finfo(float).max


def solved(bar, dt, steps, end):
    """The times that a monitor sees, and the warnings."""
    times = []
    bar.ts.setTimeStep(dt)
    bar.ts.setMaxSteps(steps)
    bar.ts.setMaxTime(end)
    bar.ts.setMonitor(lambda ts, step, t, u: times.append(t))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SpinWarning)
        bar.ts.solve(bar.u)
    bar.ts.monitorCancel()
    return np.array(times), " ".join(str(one.message) for one in caught)


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("dt, steps", [(0.1, 7), (2e-3, 150), (0.6, 1)])
def test_a_length_in_steps_gets_those_steps(dt, steps):
    with spun() as bar:
        times, said = solved(bar, dt, steps, NO_END)
        assert times == pytest.approx(dt * np.arange(steps + 1), rel=1e-12) and not said
        assert bar.ts.reason == PETSc.TS.ConvergedReason.CONVERGED_ITS
        assert bar.error(bar.truth(dt * steps)) < 1e-4


@pytest.mark.parametrize("steps, end", [(100, 1e30), (120, 1e12), (5, 1.0)])
def test_a_final_time_out_of_reach_leaves_the_length_to_the_steps(steps, end):
    with spun() as bar:
        times, said = solved(bar, 5e-3, steps, end)
        assert times[-1] == pytest.approx(5e-3 * steps) and "before its final time" in said
        assert bar.error(bar.truth(times[-1])) < 1e-4


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("dt, steps", [(0.1, 10), (0.3, 4), (1.0, 1), (0.1, 30)])
def test_steps_that_suffice_reach_the_final_time(dt, steps):
    with spun() as bar:
        times, said = solved(bar, dt, steps, 1.0)
        assert times[-1] == 1 and not said and bar.error(bar.truth()) < 1e-4


def test_a_safety_cap_does_not_end_an_adaptive_solve():
    with spun(ts_rtol=1e-6) as bar:
        times, said = solved(bar, 1e-4, 45, 1.0)
        assert times[-1] == 1 and bar.error(bar.truth()) < 1e-6
        assert times[5] < 0.05 and said.count("-ts_adapt_type none") == 1


def test_a_cap_leaves_steps_for_the_times_of_a_span():
    with spun() as bar:
        bar.ts.setTimeSpan(wanted := [0, 0.9, 0.91, 0.92, 1])
        times, _ = solved(bar, 0.1, 12, 1.0)
        assert set(wanted) <= set(times)


def test_an_adapter_of_the_users_says_that_the_limit_is_a_cap():
    with spun(ts_adapt_type="basic") as bar:
        times, said = solved(bar, 1e-3, 8, 1.0)
        assert times[-1] == 1 and not said


def test_a_cap_that_no_type_could_keep_is_warned_of():
    with spun(ts_adapt_type="basic", ts_adapt_dt_max=0.01) as bar:
        times, said = solved(bar, 1e-3, 8, 1.0)
        assert times[-1] <= 0.08 and "8 steps are used up" in said


@pytest.mark.parametrize("how", ["option", "call"])
def test_an_adapter_of_type_none_means_fixed_steps(how):
    with spun(**{"ts_adapt_type": "none"} if how == "option" else {}) as bar:
        if how == "call":
            library().TSAdaptSetType(adapter(bar.ts), b"none")
        times, said = solved(bar, 0.1, 1000, 0.95)
        assert times == pytest.approx([*np.arange(10) / 10, 0.95]) and not said
        assert bar.error(bar.truth(0.95)) < 1e-4


def test_a_later_solve_knows_the_programs_own_time_step():
    with spun() as bar:
        solved(bar, 0.1, 5, 0.5)
        times, said = solved(bar, bar.ts.getTimeStep(), bar.ts.getStepNumber() + 5, 1.0)
        assert times[-1] == 1 and not said and bar.error(bar.truth()) < 1e-4


@pytest.mark.skipif(not hasattr(library(), "TSSetRunSteps"), reason="needs a newer PETSc")
def test_the_steps_of_one_solve_give_its_length():
    with spun() as bar:
        count = np.ctypeslib.as_ctypes_type(PETSc.IntType)(3)
        library().TSSetRunSteps(ctypes.c_void_p(bar.ts.handle), count)
        ends = [solved(bar, 0.1, 1000, NO_END)[0][-1] for _ in range(2)]
        assert ends == pytest.approx([0.3, 0.6])


def test_no_step_is_shorter_than_asked():
    with spun(ts_adapt_dt_min=0.03) as bar:
        times, _ = solved(bar, 1e-3, 1000, 1.0)
        assert np.diff(times)[:-1].min() > 0.03 - 1e-12 and bar.error(bar.truth()) < 1e-4


def test_a_time_step_that_a_hook_sets_is_taken_as_it_is():
    with spun() as bar:
        bar.ts.setPostStep(lambda ts: ts.setTimeStep(0.05 * ts.getStepNumber()))
        times, _ = solved(bar, 1e-4, 1000, 1.0)
        assert np.diff(times)[1:-1] == pytest.approx(0.05 * np.arange(1, 6))


@pytest.mark.parallel(1, slow=[2])
def test_a_step_that_holds_many_can_be_interpolated_anywhere():
    with spun() as bar:
        errors, work = [], bar.u.duplicate()

        def after(ts):
            for share in (0.999, 0.1, 0.5, 0.0, 1.0, 0.3):
                ts.interpolate(time := ts.getPrevTime() + 0.25 * share, work)
                errors.append(bar.error(bar.truth(time + 1e-15), work))

        bar.ts.setPostStep(after)
        solved(bar, 0.25, 4, NO_END)
        assert len(errors) == 24 and max(errors) < 1e-4 and bar.error(bar.truth()) < 1e-4


def test_a_step_that_turns_negative_is_refused():
    with spun() as bar, raised(InputError, match="backwards: at t = "):
        bar.ts.setPostStep(lambda ts: ts.setTimeStep(-1e-4))
        bar.ts.solve(bar.u)


def test_a_loop_of_the_programs_own_is_told_that_its_steps_are_not_fixed():
    with spun() as bar, pytest.warns(SpinWarning, match="counts on steps of 0.001") as caught:
        bar.ts.setSolution(bar.u)
        for _ in range(3):
            bar.ts.step()
    assert len(caught) == 1
