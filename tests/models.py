"""Finite-element pieces and independent solutions, for the tests of hard models."""

from contextlib import closing

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

from spin_hpc import solve


def rod(n, length=1.0):
    """The nodes, the mass and the stiffness of n linear elements."""
    h, ends = length / n, np.r_[0.5, np.ones(n - 1), 0.5]
    mass = sp.diags([np.ones(n), 4 * ends, np.ones(n)], [-1, 0, 1], format="csr") * (h / 6)
    stiffness = sp.diags([-np.ones(n), 2 * ends, -np.ones(n)], [-1, 0, 1], format="csr") / h
    return np.linspace(0, length, n + 1), mass, stiffness


def solved(problem, tol=1e-4, **options):
    return solve(problem, tol, progress=False, **options)


def by_scipy(rate, initial, times, atol=1e-12, **options):
    """[time, unknown]"""
    options = {"method": "Radau", "rtol": 1e-8, "atol": atol, "t_eval": times} | options
    return solve_ivp(rate, (0, times[-1]), initial, **options).y.T


def gap(found, wanted):
    return np.linalg.norm(np.subtract(found, wanted)) / np.linalg.norm(wanted)


def reports(problem, *models, **options):
    from mpi4py import MPI

    from spin_hpc.runs.presets import choose_methods
    from spin_hpc.runs.recorded import simulate
    from spin_hpc.runs.systems import lay_out

    with closing(lay_out(problem, MPI.COMM_WORLD)) as system:
        return simulate(system, choose_methods(problem, models, **options))["models"]
