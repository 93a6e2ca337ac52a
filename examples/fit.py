"""A wall's diffusivity and film coefficient, from two noisy sensors within it.

    ∂u/∂t = α ∂²u/∂x²,    u = 1 - exp(-t / 60) at x = 0,    ∂u/∂x = -film × u at x = 0.1

    mpiexec -n 2 python examples/fit.py [POINTS]

It fits them with the study's sensitivities, and again with SciPy's differences. That takes 15
seconds, and draws fit.png.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.optimize import least_squares

from spin_hpc import Dirichlet, Problem, Robin, Study, solve

wall = Problem(
    name="wall",
    rhs=lambda s, alpha: alpha * s.laplacian("u"),
    boundaries={
        "x-": Dirichlet(lambda x, t: 1 - np.exp(-t / 60)),
        "x+": Robin(a=lambda x, t, film: film, b=1),
    },
    parameters={"alpha": 1e-6, "film": 10.0},  # the first guess
    initial=lambda x: 0,
    length=0.1,
    nx=int(sys.argv[1]) if len(sys.argv) > 1 else 2000,
    t_end=7200,
    steps=60,
    probes={"near": 0.03, "far": 0.09},
)
names, guess = list(wall.values), np.array([*wall.values.values()])
truth = solve(wall.replace(alpha=2.5e-6, film=25.0), tol=1e-5)
measured = np.concatenate([*truth.outputs.values()])
measured += np.random.default_rng(0).normal(0, 0.005, len(measured))


def run(factors, **options):
    return study.solve(dict(zip(names, factors * guess)), **options)


def misfit(factors):
    return np.concatenate([*run(factors).outputs.values()]) - measured


def slopes(factors):
    return run(factors, sensitivities=names).jacobian() * guess


for title, jacobian in (("sensitivities", slopes), ("differences", "2-point")):
    with Study(wall, tol=1e-4) as study:
        fit = least_squares(misfit, np.ones(2), jacobian, bounds=(0.01, 100))
    if MPI.COMM_WORLD.rank == 0:
        print("with {}: alpha = {:.3g}, film = {:.3g}".format(title, *fit.x * guess))

if MPI.COMM_WORLD.rank == 0:
    figure = Figure((5.5, 3.2), layout="constrained")
    axes = figure.subplots()
    for name, data, gap in zip(truth.outputs, np.split(measured, 2), np.split(fit.fun, 2)):
        (curve,) = axes.plot(truth.times / 60, data + gap, label=f"{name}, fitted")
        axes.plot(truth.times / 60, data, ".", color=curve.get_color(), markersize=3)
    axes.set(xlabel="minutes", ylabel="u")
    axes.legend()
    figure.savefig("fit.png", dpi=110)
