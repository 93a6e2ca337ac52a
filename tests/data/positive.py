"""A pulse whose equation needs u > 0. A basis that cannot follow the pulse undershoots."""

import numpy as np

import spin_hpc

problem = spin_hpc.Problem(
    rhs=lambda s: 0.01 * s.laplacian("u") - s.derivative("u") - 1e-3 * np.log(s["u"]),
    initial=lambda x: 0.02 + np.exp(-(((x[0] - 0.3) / 0.08) ** 2)),
    nx=100,
    dt=2e-3,
    steps=150,
    interval=4,
)
