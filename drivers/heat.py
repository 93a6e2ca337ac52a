"""Heat conduction, du/dt = κ Δu, from two bumps on a periodic box. It takes a second.

    mpiexec -n 2 python drivers/heat.py --tol 1e-4

The shortest example of an equation of your own: copy it and change `rhs`.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # only for an uninstalled checkout

import spin_hpc


def rhs(s: spin_hpc.Stencil, diffusivity: float) -> Any:
    return diffusivity * s.laplacian("u")


def bump(x: tuple[np.ndarray, ...], width: float = 0.05, centre: float = 0.5) -> np.ndarray:
    return np.exp(-sum((axis - centre) ** 2 for axis in x) / (2 * width**2))


def two_bumps(x: tuple[np.ndarray, ...]) -> np.ndarray:
    return bump(x, 0.05, 0.35) + 0.6 * bump(x, 0.07, 0.7)


def box(x: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.all([(axis >= 0.3) & (axis < 0.6) for axis in x], axis=0)


problem = spin_hpc.Problem(
    name="heat",
    rhs=rhs,
    parameters={"diffusivity": spin_hpc.Parameter(2e-3, "the coefficient κ", minimum=0)},
    profiles={"two_bumps": two_bumps, "gaussian": bump, "box": box},
    initial="two_bumps",
    nx={1: 256, 2: 128, 3: 32},
    dt=1e-3,
    steps=400,
)

if __name__ == "__main__":
    sys.exit(spin_hpc.main(problem))
