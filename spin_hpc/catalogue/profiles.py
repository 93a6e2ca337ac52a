"""Named initial profiles on the unit box, in any number of dimensions."""

from collections.abc import Callable, Sequence

import numpy as np

Coordinates = Sequence[np.ndarray]


def gaussian(x: Coordinates, width: float, centre: float = 0.5) -> np.ndarray:
    """exp(-|x - centre|² / (2 width²)), with the same centre on every axis."""
    return np.exp(-sum((axis - centre) ** 2 for axis in x) / (2 * width**2))


def named_profiles(
    height: float, width: float, signed: bool
) -> dict[str, Callable[[Coordinates], np.ndarray]]:
    """Profiles of this height. Only `signed` ones go below zero."""

    def wave(x: Coordinates) -> np.ndarray:
        return np.prod([np.sin(2 * np.pi * axis) for axis in x], axis=0)

    def inside(x: Coordinates, low: float, high: float) -> np.ndarray:
        return np.all([(low <= axis) & (axis < high) for axis in x], axis=0)

    return {
        "gaussian": lambda x: height * gaussian(x, width),
        "narrow": lambda x: height * gaussian(x, width / 2),
        "two_bumps": lambda x: height * (gaussian(x, 0.05, 0.3) + 0.6 * gaussian(x, 0.07, 0.65)),
        "sine": lambda x: height * (wave(x) if signed else (1 + wave(x)) / 2),
        "box": lambda x: height * inside(x, 0.3, 0.6),
        "step": lambda x: height * inside(x[:1], 0.0, 0.5),
        "constant": lambda x: np.full(x[0].shape, height),
        "zero": lambda x: np.zeros(x[0].shape),
    }
