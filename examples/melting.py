"""A block of wax melts from a hot corner. The latent heat is a peak in the heat capacity.

    mpiexec -n 2 python examples/melting.py

It takes ten seconds, stops when the middle has melted, and draws the folder melting.
"""

import numpy as np

from spin_hpc import Neumann, Problem, Robin, solve

LATENT, MELTS, WIDTH = 1.5e8, 28.0, 1.5  # J/m³, °C, K
water = Robin(500, 0.2, 500 * 60)  # -k du/dn = 500 (u - 60)


def capacity(u):
    return 1.8e6 + LATENT * np.exp(-(((u - MELTS) / WIDTH) ** 2)) / (WIDTH * np.sqrt(np.pi))


problem = Problem(
    name="wax",
    rhs=lambda s: s.diffusion("u", 0.2),
    capacity=capacity,
    boundaries={"x-": water, "y-": water, "x+": Neumann(0), "y+": Neumann(0)},
    initial=lambda x: 20,
    length=0.02,
    nx=(40, 40),
    t_end=1800,
    probes={"middle": (0.01, 0.01)},
)


def melted(t, outputs):
    return outputs["middle"] - (MELTS + 2 * WIDTH)


melted.terminal = True

if __name__ == "__main__":
    solution = solve(problem, tol=1e-3, events=melted)
    solution.plot("melting")
    print(solution, solution.t_events)
