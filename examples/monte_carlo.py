"""How hot does the chip get, if its load, leakage and conductivity are only known to 20 %?

    mpiexec -n 2 python examples/monte_carlo.py [POINTS [CASES]]

The first few of 128 runs need solves, and the others none. It takes half a minute, and draws
quantiles.png and cost.png.
"""

import sys

import numpy as np
from chip import problem
from mpi4py import MPI
from scipy.stats import qmc

from spin_hpc import Study

points, count = map(int, [*sys.argv[1:], *[160, 128][len(sys.argv) - 1 :]])
chip = problem.replace(nx=points, scheme="adaptive")
nominal = np.array([*chip.values.values()])
sample = qmc.scale(qmc.Sobol(len(nominal), seed=0).random(count), 0.8 * nominal, 1.2 * nominal)

with Study(chip, tol=1e-3) as study:
    cases = study.run(sample)

if MPI.COMM_WORLD.rank == 0:
    peaks = cases["slow core"].max(axis=1)[~cases.failed]
    print(cases)
    print(
        "the slow core's peak is {:.1f} to {:.1f} in 90 % of them".format(
            *np.quantile(peaks, [0.05, 0.95])
        )
    )
    cases.plot(".")
