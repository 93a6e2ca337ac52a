"""A plate of steel and copper, 20 by 10 cm, is heated on the left and cooled by air elsewhere."""

import numpy as np

from spin_hpc import Dirichlet, Problem, Robin, solve

air = Robin(a=lambda x, t: 200 / np.where(x[0] < 0, 50, 400), b=1)  # -k du/dn = 200 u
plate = Problem(
    name="plate",
    rhs=lambda s: s.diffusion("u", "k") / 3.5e6,  # u is in kelvin above the air
    data={"k": lambda x: np.where(x[0] < 0, 50, 400)},
    boundaries={"x-": Dirichlet(80), "x+": air, "y": air},
    initial=lambda x: 0,
    origin=(-0.1, 0),
    length=(0.2, 0.1),
    nx=(80, 40),
    t_end=3000,
    probes={"copper": (0.05, 0.05)},
)
solve(plate, tol=1e-4).plot("plate")
