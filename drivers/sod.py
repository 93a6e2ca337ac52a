"""Sod's shock tube: the Euler equations in (ρ, ρu, E), with a Lax-Friedrichs flux. Seconds.

    mpiexec -n 2 python drivers/sod.py --plot figures

The example of a conservation law with boundaries.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # only for an uninstalled checkout

import spin_hpc
from spin_hpc import Parameter

FIELDS = ("density", "momentum", "energy")


def flux(s: spin_hpc.Stencil, side: int, heat_ratio: float) -> tuple[Any, ...]:
    density, momentum, energy = (s[name, side] for name in FIELDS)
    velocity = momentum / density
    pressure = (heat_ratio - 1) * (energy - 0.5 * momentum * velocity)
    return momentum, momentum * velocity + pressure, (energy + pressure) * velocity


def rhs(s: spin_hpc.Stencil, heat_ratio: float, wave_speed: float) -> list[Any]:
    """The difference of two Lax-Friedrichs fluxes is a centred one plus a viscosity c h / 2."""
    left, right, h = flux(s, -1, heat_ratio), flux(s, 1, heat_ratio), s.h[0]
    return [
        (inflow - outflow) / (2 * h) + wave_speed * h / 2 * s.laplacian(name)
        for name, inflow, outflow in zip(FIELDS, left, right)
    ]


def initial(x: tuple[np.ndarray, ...]) -> list[Any]:
    if len(x) > 1:
        raise spin_hpc.InputError("sod has one dimension only")
    return [np.where(x[0] < 0.5, high, low) for high, low in ((1, 0.125), (0, 0), (2.5, 0.25))]


problem = spin_hpc.Problem(
    name="sod",
    fields=FIELDS,
    rhs=rhs,
    parameters={
        "heat_ratio": Parameter(1.4, "the ratio of specific heats", minimum=1),
        "wave_speed": Parameter(2.5, "the flux's bound c on all wave speeds", minimum=0),
    },
    profiles={"shock_tube": initial},
    initial="shock_tube",
    boundaries=spin_hpc.Neumann(0),
    nx=1024,
    dt=2.5e-4,
    steps=800,
    interval=5,
)

if __name__ == "__main__":
    sys.exit(spin_hpc.main(problem))
