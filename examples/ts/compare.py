"""SPIN against PETSc's BDF of order 4 on one of these programs: python compare.py heat -n 64

Errors are against BDF at -tight (1e-8), as means over 20 times. SPIN runs at each of -spin,
and BDF at each of -bdf. The ratios are at equal error, between BDF's two nearest runs.
"""

import importlib
import sys

import numpy as np
from common import PETSc, options, solve

SPIN = {"ts_type": "python", "ts_python_type": "spin_hpc.ts.Spin"}
BDF = {"ts_type": "bdf", "ts_bdf_order": 4}


def run(build, **chosen):
    """The states at 20 times, the seconds and the linear solves."""
    ts, u = build()
    times, states = list(ts.getMaxTime() * np.linspace(1, 0.05, 20)), []

    def record(ts):
        while times and times[-1] <= ts.getTime() * (1 + 1e-12):
            states.append(u.duplicate())
            ts.interpolate(min(times.pop(), ts.getTime()), states[-1])

    ts.setPostStep(record)
    for name, value in chosen.items():
        options[name] = value
    seconds, solves = solve(ts, u)
    for name in chosen:
        del options[name]
    ts.destroy()
    return states, seconds, solves


def tolerances(name, default):
    return [float(word) for word in options.getString(name, default).split(",")]


def compare(build):
    tight = options.getReal("tight", 1e-8)
    truth = run(build, **BDF, ts_rtol=tight, ts_atol=tight)[0]

    def measured(**chosen):
        states, seconds, solves = run(build, **chosen)
        errors = [(state - true).norm() / true.norm() for state, true in zip(states, truth)]
        return np.mean(errors), errors[-1], seconds, solves

    line = "{:5} {:8.0e} {:9.1e} {:9.1e} {:8.2f} {:7d}"
    PETSc.Sys.Print("          rtol     error   at last  seconds  solves")
    curve = []
    for tol in tolerances("bdf", "1e-4,1e-5,1e-6"):
        curve.append(measured(**BDF, ts_rtol=tol, ts_atol=tol))
        PETSc.Sys.Print(line.format("bdf", tol, *curve[-1]))
    errors, _, *costs = np.log(sorted(curve)).T
    for tol in tolerances("spin", "1e-3,1e-4"):
        error, _, *ours = found = measured(**SPIN, ts_rtol=tol)
        theirs = [np.exp(np.interp(np.log(error), errors, c, np.nan, np.nan)) for c in costs]
        ratios = "   of BDF's: time {:.2f}, solves {:.3f}".format(*np.divide(ours, theirs))
        PETSc.Sys.Print(line.format("spin", tol, *found) + ratios)


if __name__ == "__main__":
    compare(importlib.import_module(sys.argv[1]).build)
