"""The paper's two PDEs, written against the public problem interface."""

from typing import Any

import numpy as np

from spin_hpc.catalogue.profiles import named_profiles
from spin_hpc.description import Parameter
from spin_hpc.grid.problem import Problem
from spin_hpc.grid.stencil import Stencil


def burgers_rhs(s: Stencil, nu: float) -> Any:
    """ν Δu - u Σ_d ∂_d u, with upwind first differences."""
    u, rate = s["u"], None
    from_left = u >= 0
    for axis, h in enumerate(s.h):
        backward, forward = u - s.shift("u", axis, -1), s.shift("u", axis, 1) - u
        upwind = np.where(from_left, backward, forward)
        term = (forward - backward) * (nu / h**2) - u * (1 / h) * upwind
        rate = term if rate is None else rate + term
    return rate


def fisher_kpp_rhs(s: Stencil, diffusivity: float, growth_rate: float) -> Any:
    """D Δu + β u (1 - u)"""
    u = s["u"]
    return diffusivity * s.laplacian("u") + growth_rate * u * (1 - u)


def burgers(**changes: Any) -> Problem:
    """Viscous Burgers on the periodic unit box.

    Args:
        **changes: as for `Problem.replace`. The parameter is `nu`.
    """
    return Problem(
        name="burgers",
        rhs=burgers_rhs,
        parameters={"nu": Parameter(1e-2, "viscosity", minimum=0)},
        profiles=named_profiles(height=1.0, width=0.1, signed=True),
        initial="gaussian",
        nx={1: 1000, 2: 128, 3: 32},
        dt=1e-3,
        steps=500,
        paper_baseline_gamma_out=0.01,
    ).replace(**changes)


def fisher_kpp(**changes: Any) -> Problem:
    """Fisher-KPP on the periodic unit box.

    Args:
        **changes: as for `Problem.replace`. The parameters are `diffusivity` and `growth_rate`.
    """
    return Problem(
        name="fisher_kpp",
        rhs=fisher_kpp_rhs,
        parameters={
            "diffusivity": Parameter(1e-4, "diffusion coefficient", minimum=0),
            "growth_rate": Parameter(20.0, "reaction rate", minimum=0),
        },
        profiles=named_profiles(height=0.2, width=0.08, signed=False),
        initial="gaussian",
        nx={1: 256, 2: 128, 3: 32},
        dt=1e-3,
        steps=500,
        interval=25,
        gamma_in=0.9,
        paper_baseline_gamma_out=0.1,
    ).replace(**changes)
