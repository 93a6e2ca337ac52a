"""Two weeks of a house's wall: 12 cm of brick, 8 cm of insulation, and a concrete slab through it.

    ρc ∂T/∂t = ∇·(k ∇T),    -k ∂T/∂n = 8 (T - 293 K) indoors
    -k ∂T/∂n = 20 (T - air) + 0.9 σ (T⁴ - sky⁴) - sun outdoors

Lengths are in metres, and the time in hours. It takes seconds:

    mpiexec -n 2 python examples/layered_wall.py --models spin --tol 1e-5 --plot wall
"""

import sys

import numpy as np

from spin_hpc import Neumann, Problem, Robin, main


def by_material(brick, insulation, concrete):
    def values(x):
        is_slab = (abs(x[1]) < 0.05) & (x[0] < 0.18)
        return np.where(is_slab, concrete, np.where(x[0] < 0.12, brick, insulation))

    return values


conductivity = by_material(0.8, 0.04, 2.0)


def outdoors(x, t, wall):
    day = np.sin(2 * np.pi * (t - 8) / 24)
    air, sun = 276 + 5 * day, 150 * np.exp(3 * (day - 1))
    return (sun - 20 * (wall - air) - 0.9 * 5.67e-8 * (wall**4 - (air - 10) ** 4)) / 0.04


problem = Problem(
    name="layered_wall",
    fields=["T"],
    rhs=lambda s: 3600 * s.diffusion("T", "k") / s["capacity"],
    data={"k": conductivity, "capacity": by_material(1.5e6, 5e4, 2.1e6)},
    boundaries={
        "x-": Robin(8, lambda x, t: conductivity(x), 8 * 293),
        "x+": Neumann(outdoors),
        "y": Neumann(0),
    },
    initial=lambda x: 285,
    probes={"inner face": (0, 0.25), "at the slab": (0, 0), "outer face": (0.2, 0.25)},
    origin=(0, -0.3),
    length=(0.2, 0.6),
    nx=(120, 360),
    t_end=14 * 24,
    steps=14 * 24,
)

if __name__ == "__main__":
    sys.exit(main(problem))
