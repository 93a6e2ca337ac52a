"""How hot does the chip get, over a range of loads? Each run starts from the last one's basis.

    mpiexec -n 2 python examples/parameter_study.py [POINTS]

It takes half a minute, prints the solves of cold and of warm runs, and draws study.png.
"""

import sys

import numpy as np
from chip import problem
from matplotlib.figure import Figure
from mpi4py import MPI

from spin_hpc import solve

chip = problem.replace(nx=int(sys.argv[1]) if len(sys.argv) > 1 else 160, scheme="adaptive")
loads, rows, warm = np.linspace(48, 72, 8), [], None
for load in loads:
    cold = solve(chip.replace(load=load), tol=1e-3)
    warm = solve(chip.replace(load=load), tol=1e-3, basis=warm) if warm else cold
    peak = warm.outputs["slow core"].max()
    rows.append([peak, cold.linear_solves, warm.linear_solves, cold.seconds, warm.seconds])

if MPI.COMM_WORLD.rank == 0:
    peaks, *work = np.transpose(rows)
    print("cold: {0:g} solves, {2:.1f} s; warm: {1:g} solves, {3:.1f} s".format(*map(sum, work)))
    figure = Figure((8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(loads, peaks, "o-")
    left.set(xlabel="load", ylabel="peak of the slow core")
    right.plot(loads, work[0], "ks-", label="cold")
    right.plot(loads, work[1], "o--", label="from the last basis")
    right.set(xlabel="load", ylabel="linear solves", ylim=(0, None))
    right.legend()
    figure.savefig("study.png", dpi=110)
