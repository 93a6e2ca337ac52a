"""The public benchmark that $BENCHMARK names, from rest under cycling inputs.

Its file must lie somewhere below $BENCHMARKS_FOLDER. They come from the Oberwolfach collection
(the steel rail of Benner and Saak, the microthruster of Rudnyi and Korvink, the optical filter)
and from the MOR Wiki (the anemometer).
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from spin_hpc import MatrixProblem

NAME = os.environ["BENCHMARK"]


def found(pattern: str) -> Path:
    for path in Path(os.environ["BENCHMARKS_FOLDER"]).rglob(pattern):
        return path
    raise FileNotFoundError(f"there is no {pattern} below --data")


def rail() -> tuple[Any, Any, dict[str, float], float]:
    """The stored matrices, A, its parameters and the final time."""
    data = scipy.io.loadmat(found("rail_79841.mat"))
    return data, [(data["A"], lambda conductivity: conductivity)], {"conductivity": 1.0}, 4500


def microthruster() -> tuple[Any, Any, dict[str, float], float]:
    data = scipy.io.loadmat(found("T2DAL_BCI.mat"))
    films = lambda top: -top, lambda bottom: -bottom, lambda side: -side
    parts = [(data[f"A{at}"], film) for at, film in enumerate(films, 1)]
    return data, [data["A0"], *parts], dict.fromkeys(("top", "bottom", "side"), 100.0), 5


def anemometer() -> tuple[Any, Any, dict[str, float], float]:
    data = scipy.io.loadmat(found("anemometer_1p.mat"))
    parts = [(data["A1"], lambda flow: 1 - flow), (data["A2"], lambda flow: flow)]
    return data, parts, {"flow": 0.5}, 0.05


def optical_filter() -> tuple[Any, Any, dict[str, float], float]:
    data = {name: scipy.io.mmread(found("filter2D") / f"{name}.mtx") for name in "EABC"}
    return data, data["A"], {}, 0.2


data, linear, parameters, end = globals()[NAME]()
periods = 3 + np.arange(data["B"].shape[1])
problem = MatrixProblem(
    name=NAME,
    mass=data["E"],
    linear=linear,
    loads=data["B"],
    outputs=data["C"],
    signal=lambda t, pace: 1 + np.cos(2 * np.pi * pace * periods * t / end),
    parameters=parameters | {"pace": 1.0},
    initial=0.0,
    t_end=end,
    steps=400,
    scheme="adaptive",
)
