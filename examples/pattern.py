"""Turing spots grow from a small seed, in Schnakenberg's reaction.

    ∂a/∂t = D Δa + 0.1 - a + a² b,    ∂b/∂t = 40 D Δb + 0.9 - a² b

A pattern that forms never returns to an earlier state, so this is where SPIN gains least.

    mpiexec -n 2 python examples/pattern.py --models spin --tol 1e-3 --output pattern.h5
    spin-hpc plot pattern.h5 --animate
"""

import sys

import numpy as np

from spin_hpc import Neumann, Problem, main


def rhs(s, diffusivity):
    turnover = s["a"] ** 2 * s["b"]
    return {
        "a": s.diffusion("a", diffusivity) + 0.1 - s["a"] + turnover,
        "b": s.diffusion("b", 40 * diffusivity) + 0.9 - turnover,
    }


problem = Problem(
    name="pattern",
    fields=["a", "b"],
    rhs=rhs,
    parameters={"diffusivity": 5e-4},
    boundaries=Neumann(0),
    initial=lambda x: [1 + 0.1 * np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.3) ** 2) / 0.005), 0.9],
    nx=(128, 128),
    t_end=40,
)

if __name__ == "__main__":
    sys.exit(main(problem))
