"""Gray-Scott reaction-diffusion of two species on the periodic unit square. It takes seconds.

    da/dt = D_a Δa - a b² + F (1 - a)        db/dt = D_b Δb + a b² - (F + k) b

    mpiexec -n 2 python drivers/gray_scott.py --plot figures

The example of several fields in two dimensions.
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # only for an uninstalled checkout

import spin_hpc
from spin_hpc import Parameter


def rhs(
    s: spin_hpc.Stencil, diffusivity_a: float, diffusivity_b: float, feed: float, kill: float
) -> dict[str, Any]:
    a, b = s["a"], s["b"]
    reaction = a * b * b
    return {
        "a": diffusivity_a * s.laplacian("a") - reaction + feed * (1 - a),
        "b": diffusivity_b * s.laplacian("b") + reaction - (feed + kill) * b,
    }


def seeds(x: tuple[np.ndarray, ...], centres: tuple[float, ...] = (0.5,)) -> dict[str, Any]:
    spots = sum(np.exp(-sum((axis - c) ** 2 for axis in x) / (2 * 0.05**2)) for c in centres)
    return {"a": 1 - 0.5 * spots, "b": 0.25 * spots}


problem = spin_hpc.Problem(
    name="gray_scott",
    fields=("a", "b"),
    rhs=rhs,
    parameters={
        "diffusivity_a": Parameter(2e-5, "D_a", minimum=0),
        "diffusivity_b": Parameter(1e-5, "D_b", minimum=0),
        "feed": Parameter(0.04, "the feed rate F", minimum=0),
        "kill": Parameter(0.06, "the removal rate k", minimum=0),
    },
    profiles={"spot": seeds, "two_spots": partial(seeds, centres=(0.35, 0.6))},
    initial="spot",
    dim=2,
    nx={1: 256, 2: 128, 3: 48},
    dt=0.5,
    steps=500,
)

if __name__ == "__main__":
    sys.exit(spin_hpc.main(problem))
