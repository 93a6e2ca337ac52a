"""A chip whose two cores take turns, on a spreader that conducts ten times better than the rest.

    ∂u/∂t = ∇·(k ∇u) - 2 u + leakage × exp(u / 4) cores(x) + load × duty(x, t)

u is the temperature above the coolant, which also cools the edges. It takes about 30 seconds:

    mpiexec -n 2 python examples/chip.py --models fom,spin --tol 1e-3
"""

import sys

import numpy as np

from spin_hpc import Problem, Robin, main


def core(a, b):
    return lambda x: np.exp(-((((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.01) ** 2))


def duty(phase):
    """On for a third of each cycle, with smooth edges."""
    return 0.5 + 0.5 * np.tanh(4 * (np.cos(2 * np.pi * phase) - 0.5))


def rhs(s, load, leakage, conductivity):
    heat = load * (s["fast"] * duty(3 * s.t) + s["slow"] * duty(2 * s.t + 0.5))
    heat = heat + leakage * np.exp(s["u"] / 4) * (s["fast"] + s["slow"])
    return conductivity * s.diffusion("u", "k") - 2 * s["u"] + heat


problem = Problem(
    name="chip",
    rhs=rhs,
    parameters={"load": 60.0, "leakage": 2.0, "conductivity": 0.02},
    data={
        "k": lambda x: np.where((abs(x[0] - 0.5) < 0.35) & (abs(x[1] - 0.5) < 0.15), 10, 1),
        "fast": core(0.3, 0.55),
        "slow": core(0.7, 0.35),
    },
    boundaries=Robin(5, 1),
    initial=lambda x: 0,
    probes={"fast core": (0.3, 0.55), "slow core": (0.7, 0.35), "mean": "mean"},
    nx=(160, 160),
    dt=0.004,
    steps=1000,
)

if __name__ == "__main__":
    sys.exit(main(problem))
