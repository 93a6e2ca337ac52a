"""A silicon cantilever, 200 µm long, is tapped at its tip and rings down. All is in SI units.

    python examples/cantilever.py

It takes a few seconds, and draws the folder cantilever.
"""

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import dd, ddot
from skfem.models import mass

from spin_hpc import MatrixProblem, solve

LENGTH, SIDE, YOUNG, DENSITY = 2e-4, 2e-6, 1.7e11, 2330
beam = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 21)), skfem.ElementLineHermite())
bending = skfem.BilinearForm(lambda u, v, w: ddot(dd(u), dd(v))).assemble(beam)
K = YOUNG * SIDE**4 / 12 / LENGTH**3 * bending
M = DENSITY * SIDE**2 * LENGTH * mass.assemble(beam)
first = 3.516 * SIDE * np.sqrt(YOUNG / 12 / DENSITY) / LENGTH**2  # rad/s
deflections, slopes = beam.nodal_dofs
tip = sp.eye(beam.N).tocsr()[deflections[-1]]

problem = MatrixProblem.second_order(
    name="cantilever",
    mass=M,
    damping=0.03 * (first * M + K / first),
    stiffness=K,
    loads=1e-8 * tip,
    signal=lambda t: np.exp(-(((t - 5e-6) / 1e-6) ** 2)),
    prescribed=([deflections[0], slopes[0]], 0.0),
    fields={"deflection": deflections, "slope": slopes},
    outputs={"tip": tip},
    t_end=1.5e-4,
    steps=500,
)

if __name__ == "__main__":
    solution = solve(problem, tol=1e-4)
    solution.plot("cantilever")
    print(solution)
