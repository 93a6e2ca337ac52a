"""Equations on which the integrator's accuracy is checked, beyond those of the drivers."""

from typing import Any

import numpy as np

from spin_hpc.catalogue.profiles import gaussian
from spin_hpc.grid.problem import Dirichlet, Neumann, Problem
from spin_hpc.grid.stencil import Stencil

INSULATED = Neumann(0)


def chips(s: Stencil, load: float, conductivity: float, emissivity: float) -> Any:
    """A plate that radiates, under two heat sources with different cycles."""
    heat = load * np.sin(8 * np.pi * s.t) ** 2 * gaussian(s.x, 0.05, 0.3)
    heat = heat + 30 * (1 + np.cos(14 * np.pi * s.t)) * gaussian(s.x, 0.07, 0.7)
    return conductivity * s.laplacian("u") - s["u"] - emissivity * s["u"] ** 4 + heat


def brusselator(s: Stencil) -> Any:
    a, turnover = s["a"], s["a"] * s["a"] * s["b"]
    return [s.laplacian("a") / 50 + 1 + turnover - 4 * a, s.laplacian("b") / 50 + 3 * a - turnover]


def ripples(x: Any) -> Any:
    wave = 0.3 * np.sin(2 * np.pi * x[0]) * np.cos(4 * np.pi * x[1])
    return wave + 0.2 * np.cos(6 * np.pi * x[0] + 1) + 0.05


def robertson(s: Stencil) -> Any:
    """Stiff kinetics, with diffusion."""
    slow, back, fast = 0.04 * s["a"], 1e4 * s["b"] * s["c"], 3e7 * s["b"] ** 2
    rates = {"a": back - slow, "b": slow - back - fast, "c": fast}
    return {name: rate + 1e-3 * s.laplacian(name) for name, rate in rates.items()}


def late_spot(s: Stencil) -> Any:
    spot = (abs(s.x[0] - 0.7) < 0.03) & (abs(s.x[1] - 0.2) < 0.03)
    return 0.01 * s.laplacian("u") + 500 * spot * (0.6 < s.t <= 0.63)


def named(**cases: dict[str, Any]) -> dict[str, Problem]:
    return {name: Problem(name=name, **arguments) for name, arguments in cases.items()}


# The estimate's constants were chosen on these, on `MORE` and on the drivers' problems.
TUNED_ON = named(
    chips={
        "rhs": chips,
        "parameters": {"load": 40, "conductivity": 0.05, "emissivity": 0.05},
        "initial": lambda x: 1,
        "nx": (48, 48),
        "dt": 2e-3,
        "steps": 2000,
    },
    brusselator={
        "rhs": brusselator,
        "fields": ["a", "b"],
        "initial": lambda x: [1 + 0.8 * np.sin(2 * np.pi * x[0]), 3],
        "nx": 512,
        "dt": 0.02,
        "steps": 2000,
    },
    allen_cahn={
        "rhs": lambda s: 1e-3 * s.laplacian("u") + s["u"] - s["u"] ** 3,
        "initial": ripples,
        "nx": (48, 48),
        "dt": 0.01,
        "steps": 1000,
    },
    wave={
        "rhs": lambda s: [s["v"], s.laplacian("u")],
        "fields": ["u", "v"],
        "initial": lambda x: [gaussian(x, 0.05), 0],
        "nx": 512,
        "dt": 1e-3,
        "steps": 2000,
    },
    robertson={
        "rhs": robertson,
        "fields": ["a", "b", "c"],
        "initial": lambda x: [1 + 0.5 * np.sin(2 * np.pi * x[0]), 0, 0],
        "nx": 400,
        "t_end": 100,
    },
    cold_start={
        "rhs": lambda s: 0.02 * s.laplacian("u") - s["u"] ** 2 + 5 * s.t * gaussian(s.x, 0.04, 0.3),
        "initial": lambda x: 0,
        "boundaries": INSULATED,
        "nx": 800,
        "t_end": 2,
    },
    quench={
        "rhs": lambda s: 0.1 * s.laplacian("u"),
        "initial": lambda x: 0,
        "boundaries": {"x-": Dirichlet(1), "x+": INSULATED},
        "nx": 1000,
        "t_end": 2,
    },
    forced_wall={
        "rhs": lambda s: 0.05 * s.laplacian("u") - 0.5 * s["u"] ** 3,
        "initial": lambda x: 1,
        "boundaries": {
            "x-": Dirichlet(lambda x, t: 1 + np.sin(9 * t) * np.sin(np.pi * x[1])),
            "x+": INSULATED,
            "y": INSULATED,
        },
        "nx": (40, 32),
        "t_end": 3,
    },
    schnakenberg={
        "rhs": lambda s: [
            1e-3 * s.laplacian("a") + 0.1 - s["a"] + s["a"] ** 2 * s["b"],
            4e-2 * s.laplacian("b") + 0.9 - s["a"] ** 2 * s["b"],
        ],
        "fields": ["a", "b"],
        "initial": lambda x: [1 + 0.05 * gaussian(x, 0.05, 0.4), 0.9],
        "nx": 400,
        "t_end": 30,
    },
    epidemic={
        "rhs": lambda s: [
            -3 * s["well"] * s["ill"],
            2e-3 * s.laplacian("ill") + 3 * s["well"] * s["ill"] - s["ill"],
        ],
        "fields": ["well", "ill"],
        "initial": lambda x: [1, 0.01 * gaussian(x, 0.06, 0.3)],
        "boundaries": INSULATED,
        "nx": (40, 40),
        "t_end": 8,
    },
    late_spot={
        "rhs": late_spot,
        "initial": lambda x: gaussian(x, 0.1, 0.4),
        "boundaries": INSULATED,
        "nx": (64, 64),
        "t_end": 1,
    },
)
CUBE = ("fisher_kpp", {"dim": 3, "nx": 16})


def _oscillating(x: Any, t: float) -> Any:
    return 0.5 + 0.5 * np.sin(3 * t) ** 3


MORE = named(
    fitzhugh_nagumo={
        "rhs": lambda s: [
            1e-3 * s.laplacian("v") + 20 * s["v"] * (1 - s["v"]) * (s["v"] - 0.1) - 5 * s["w"],
            0.5 * s["v"] - s["w"],
        ],
        "fields": ["v", "w"],
        "initial": lambda x: [gaussian(x, 0.08, 0.0), 0],
        "boundaries": INSULATED,
        "nx": 600,
        "t_end": 6,
    },
    kuramoto_sivashinsky={
        "rhs": lambda s: -s["u"] * s.derivative("u")
        - s.laplacian("u")
        - (s["u", 2] - 4 * s["u", 1] + 6 * s["u"] - 4 * s["u", -1] + s["u", -2]) / s.h[0] ** 4,
        "initial": lambda x: np.cos(np.pi * x[0] / 11) * (1 + np.sin(np.pi * x[0] / 11)),
        "stencil_width": 2,
        "length": 22,
        "nx": 300,
        "t_end": 20,
    },
    porous_medium={
        "rhs": lambda s: (s["u", 1] ** 2 - 2 * s["u"] ** 2 + s["u", -1] ** 2) / s.h[0] ** 2,
        "initial": lambda x: 0.01 + gaussian(x, 0.04),
        "nx": 400,
        "t_end": 0.02,
    },
    moving_torch={
        "rhs": lambda s: 0.01 * s.laplacian("u")
        - s["u"]
        + 30 * gaussian((s.x[0] - 0.25 * np.cos(4 * s.t), s.x[1] - 0.25 * np.sin(4 * s.t)), 0.06),
        "initial": lambda x: 0,
        "boundaries": Dirichlet(0),
        "nx": (48, 48),
        "t_end": 3,
    },
    reactor={
        "rhs": lambda s: 5e-3 * s.laplacian("c") - s.derivative("c") - 2 * s["c"] ** 2,
        "fields": ["c"],
        "initial": lambda x: 0,
        "boundaries": {"x-": Dirichlet(_oscillating), "x+": INSULATED},
        "nx": 500,
        "t_end": 4,
    },
    neutralisation={
        "rhs": lambda s: [0.02 * s.laplacian(n) - 300 * s["a"] * s["b"] for n in "ab"],
        "fields": ["a", "b"],
        "initial": lambda x: [1.0 * (x[0] < 0.5), 0.6 * (x[0] >= 0.5)],
        "boundaries": INSULATED,
        "nx": 400,
        "t_end": 2,
    },
    uptake={
        "rhs": lambda s: 0.02 * s.laplacian("u") - s["u"] / (s["u"] + 0.02),
        "initial": lambda x: 1,
        "boundaries": {"x-": Dirichlet(1), "x+": INSULATED, "y": Dirichlet(1)},
        "nx": (40, 40),
        "t_end": 3,
    },
    duty_cycle={
        "rhs": lambda s: 0.03 * s.laplacian("u")
        - 2 * s["u"]
        + 20 * gaussian(s.x, 0.05, 0.6) * (s.t % 0.5 < 0.2),
        "initial": lambda x: 1,
        "nx": 700,
        "t_end": 3,
    },
    cooled_block={
        "rhs": lambda s: 0.05 * s.laplacian("u") - 1e-9 * (s["u"] ** 4 - 300.0**4),
        "initial": lambda x: 300 + 900 * gaussian(x, 0.2),
        "boundaries": {"x": Dirichlet(300), "y": INSULATED, "z": Neumann(-50)},
        "nx": (16, 14, 12),
        "t_end": 2,
    },
    predator_prey={
        "rhs": lambda s: [
            1e-3 * s.laplacian("p") + s["p"] * (1 - s["q"]),
            2e-3 * s.laplacian("q") + s["q"] * (s["p"] - 1),
        ],
        "fields": ["p", "q"],
        "initial": lambda x: [1 + 0.5 * gaussian(x, 0.1), 0.7],
        "nx": 400,
        "t_end": 25,
    },
    drift={
        "rhs": lambda s: 1e-3 * s.laplacian("u") - s.derivative("u"),
        "initial": lambda x: gaussian(x, 0.06),
        "nx": 512,
        "t_end": 3,
    },
    telegraph={
        "rhs": lambda s: [s["v"], s.laplacian("u") - 3 * s["v"] - np.sin(s["u"])],
        "fields": ["u", "v"],
        "initial": lambda x: [2 * gaussian(x, 0.1), 0],
        "boundaries": INSULATED,
        "nx": 300,
        "t_end": 2,
    },
    swift_hohenberg={
        "rhs": lambda s: -0.7 * s["u"]
        - s["u"] ** 3
        - 2 * s.laplacian("u")
        - (s["u", 2] - 4 * s["u", 1] + 6 * s["u"] - 4 * s["u", -1] + s["u", -2]) / s.h[0] ** 4,
        "initial": lambda x: 0.1 * gaussian(x, 2.0, 20.0),
        "stencil_width": 2,
        "length": 40,
        "nx": 320,
        "t_end": 30,
    },
    combustion={
        "rhs": lambda s: [
            2e-3 * s.laplacian("heat") + 40 * s["fuel"] * np.exp(-2 / s["heat"]),
            1e-3 * s.laplacian("fuel") - 40 * s["fuel"] * np.exp(-2 / s["heat"]),
        ],
        "fields": ["heat", "fuel"],
        "initial": lambda x: [0.2 + gaussian(x, 0.1, 0.0), 1],
        "boundaries": INSULATED,
        "nx": 500,
        "t_end": 4,
    },
)
