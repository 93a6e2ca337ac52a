"""Cases of the accuracy suite that were written after the estimate's constants were fixed."""

from typing import Any

import numpy as np

from spin_hpc.bench.suite import INSULATED, named
from spin_hpc.catalogue.profiles import gaussian
from spin_hpc.grid.problem import Dirichlet, Robin
from spin_hpc.grid.stencil import Stencil


def ginzburg_landau(s: Stencil) -> Any:
    a, b, square = s["a"], s["b"], s["a"] ** 2 + s["b"] ** 2
    da, db = s.laplacian("a"), s.laplacian("b")
    return [a + da - 0.5 * db - square * (a + 0.8 * b), b + db + 0.5 * da - square * (b - 0.8 * a)]


def chemotaxis(s: Stencil) -> Any:
    """Cells climb the gradient of a signal that they give off."""
    drift = s.derivative("cells") * s.derivative("signal") + s["cells"] * s.laplacian("signal")
    cells = 0.05 * s.laplacian("cells") - 0.2 * drift + s["cells"] * (1 - s["cells"])
    return [cells, 0.05 * s.laplacian("signal") + 2 * (s["cells"] - s["signal"])]


def thermal_trace(s: Stencil) -> Any:
    """A few kelvin above 600 K release a trace of 1e-12."""
    heat = (
        0.02 * s.laplacian("T")
        - 2 * (s["T"] - 600)
        + 30 * gaussian(s.x, 0.06, 0.4) * np.sin(3 * s.t) ** 2
    )
    return [heat, 1e-3 * s.laplacian("gas") + 1e-12 * np.exp(0.3 * (s["T"] - 600)) - s["gas"]]


def stirred(s: Stencil) -> Any:
    x, y = (np.pi * axis for axis in s.x)
    along = np.sin(x) * np.cos(y) * s.derivative("u", 0) - np.cos(x) * np.sin(y) * s.derivative(
        "u", 1
    )
    return 0.01 * s.laplacian("u") - np.cos(2 * s.t) * along


UNSEEN = named(
    ginzburg_landau={
        "rhs": ginzburg_landau,
        "fields": ["a", "b"],
        "initial": lambda x: [
            0.3 + 0.5 * np.cos(np.pi * x[0] / 10),
            0.4 * np.sin(np.pi * x[0] / 5),
        ],
        "length": 20,
        "nx": 300,
        "t_end": 15,
    },
    chemotaxis={
        "rhs": chemotaxis,
        "fields": ["cells", "signal"],
        "initial": lambda x: [1 + 0.2 * gaussian(x, 0.1, 0.3), 1],
        "boundaries": INSULATED,
        "nx": 300,
        "t_end": 12,
    },
    thermal_trace={
        "rhs": thermal_trace,
        "fields": ["T", "gas"],
        "initial": lambda x: [600, 0],
        "boundaries": INSULATED,
        "nx": 400,
        "t_end": 5,
    },
    stirred={
        "rhs": stirred,
        "initial": lambda x: gaussian(x, 0.15, 0.3),
        "boundaries": INSULATED,
        "nx": (40, 40),
        "t_end": 4,
    },
    nagumo={
        "rhs": lambda s: 1e-3 * s.laplacian("u") + 8 * s["u"] * (1 - s["u"]) * (s["u"] - 0.3),
        "initial": lambda x: gaussian(x, 0.1, 0.35),
        "boundaries": INSULATED,
        "nx": 500,
        "t_end": 12,
    },
    bratu={
        "rhs": lambda s: s.laplacian("u") + 6 * np.exp(s["u"]),
        "initial": lambda x: 0,
        "boundaries": Dirichlet(0),
        "nx": (36, 36),
        "t_end": 0.6,
    },
    soil={
        "rhs": lambda s: 0.3 * s.laplacian("u"),
        "initial": lambda x: 283,
        "boundaries": {
            "x-": Dirichlet(lambda x, t: 283 + 4 * np.sin(t) + np.sin(17 * t)),
            "x+": Robin(a=1, b=1, value=283),
        },
        "length": 4,
        "nx": 600,
        "t_end": 15,
    },
    growing_surface={
        "rhs": lambda s: 0.01 * s.laplacian("u") + 0.5 * s.derivative("u") ** 2 + 0.1,
        "initial": lambda x: 0.1 * np.sin(2 * np.pi * x[0]) + 0.04 * np.cos(6 * np.pi * x[0]),
        "nx": 500,
        "t_end": 1.5,
    },
    van_der_pol={
        "rhs": lambda s: [
            s["v"],
            0.01 * s.laplacian("v") + 3 * (1 - s["u"] ** 2) * s["v"] - s["u"],
        ],
        "fields": ["u", "v"],
        "initial": lambda x: [1.5 + 0.3 * np.cos(2 * np.pi * x[0]), 0],
        "nx": 200,
        "t_end": 20,
    },
    damped_string={
        "rhs": lambda s: [
            s["v"],
            s.laplacian("u")
            + 0.01 * s.laplacian("v")
            + 10 * gaussian(s.x, 0.08, 0.3) * np.sin(7 * s.t),
        ],
        "fields": ["u", "v"],
        "initial": lambda x: [0, 0],
        "boundaries": Dirichlet(0),
        "nx": 300,
        "t_end": 8,
    },
)
