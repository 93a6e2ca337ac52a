"""A study of the vortex street: from the wake at Re = 100, the inflow changes to another one.

    CELLS=24 python examples/reynolds.py [RUNS]

It prints each run's Strouhal number and its work, and draws the former into reynolds.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from cylinder import NU, D, problem
from mpi4py import MPI
from scipy.stats import qmc

from spin_hpc import Study, solve


def strouhal(solution, Re):
    """From the last four times at which the lift rises through its mean."""
    lift = solution.outputs["lift"]
    lift = lift - lift[len(lift) // 2 :].mean()
    at = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))[-4:]
    times = solution.times[at] + problem.dt * lift[at] / (lift[at] - lift[at + 1])
    return D / np.diff(times).mean() / (Re * NU / D)


def main(count):
    street = solve(problem.replace(t_end=8, dt=problem.dt), tol=1e-3).state(8)
    inner = qmc.Halton(1, scramble=False).random(count - 1)[1:, 0]
    numbers, found = 80 + 40 * np.array([0, 1, *inner]), []
    with Study(problem.replace(initial=street, Re0=100), tol=1e-3, progress=False) as study:
        for Re in numbers:
            solution = study.solve(Re=Re)
            found.append(strouhal(solution, Re))
            if MPI.COMM_WORLD.rank == 0:
                print(f"Re {Re:6.2f}  St {found[-1]:.4f}  {solution}", flush=True)
    if MPI.COMM_WORLD.rank == 0:
        plt.plot(numbers, found, "o")
        plt.gca().set(xlabel="Reynolds number", ylabel="Strouhal number")
        plt.savefig("reynolds.png", dpi=120)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
