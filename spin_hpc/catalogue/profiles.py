"""Named initial profiles on the unit box, in any number of dimensions."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

Coordinates = Sequence[np.ndarray]
Profile = Callable[[Coordinates], np.ndarray]


def gaussian(x: Coordinates, width: float, centre: float = 0.5) -> np.ndarray:
    """exp(-|x - centre|² / (2 width²)), with the same centre on every axis."""
    return np.exp(-sum((axis - centre) ** 2 for axis in x) / (2 * width**2))


def wave(x: Coordinates, is_signed: bool) -> np.ndarray:
    product = np.prod([np.sin(2 * np.pi * axis) for axis in x], axis=0)
    return product if is_signed else (1 + product) / 2


def two_bumps(x: Coordinates) -> np.ndarray:
    return gaussian(x, 0.05, 0.3) + 0.6 * gaussian(x, 0.07, 0.65)


def inside(x: Coordinates, low: float, high: float, axes: int = 3) -> np.ndarray:
    return np.all([(low <= axis) & (axis < high) for axis in x[:axes]], axis=0)


def level(x: Coordinates, value: float) -> np.ndarray:
    return np.full(x[0].shape, value)


def scaled(height: float, shape: Profile, x: Coordinates) -> np.ndarray:
    return height * shape(x)


def named_profiles(height: float, width: float, signed: bool) -> dict[str, Profile]:
    """Profiles of this height. Only `signed` ones go below zero. Unlike lambdas, they pickle."""
    shapes: dict[str, Profile] = {
        "gaussian": partial(gaussian, width=width),
        "narrow": partial(gaussian, width=width / 2),
        "two_bumps": two_bumps,
        "sine": partial(wave, is_signed=signed),
        "box": partial(inside, low=0.3, high=0.6),
        "step": partial(inside, low=0.0, high=0.5, axes=1),
        "constant": partial(level, value=1.0),
        "zero": partial(level, value=0.0),
    }
    return {name: partial(scaled, height, shape) for name, shape in shapes.items()}
