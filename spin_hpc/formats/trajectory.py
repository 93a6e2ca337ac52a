"""A stored run as a whole: its state between the outputs, and the few vectors that span it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spin_hpc.description import FULL_MODELS
from spin_hpc.errors import InputError
from spin_hpc.formats.result import Result, combination, vector_weights
from spin_hpc.formats.store import read_tree

MOST_STATES = 400
FAINT, FEW = 1e-7, 300  # each stored vector counts so much besides, if there are no more than this


def time_reader(result: Result, model: str, time: float) -> Callable[[tuple], np.ndarray]:
    """As `state_reader`, at a time since the start, by the polynomial of the step there."""
    group = result._group(model)
    with result._store.reading():
        for window in group.get("windows", {}).values():
            if window["ends"][0] < time <= window["ends"][-1]:
                coordinates = _within(read_tree(window), time)[None]
                weights = vector_weights(group, np.array([int(window.attrs["basis"])]), coordinates)
                return combination(result, model, dict(enumerate(weights[0])))
        times, counts, bases, coordinates = _nodes(group, result.settings["dt"])
        last = min(int(np.searchsorted(times, time)), len(times) - 1)
        last += int(np.argmax(counts[last:] > 0))  # from a step's inner node to its end
        chosen = np.arange(max(last + 1 - counts[last], 0), last + 1)
        gaps = times[chosen, None] - times[chosen] + np.eye(len(chosen))
        shares = np.where(np.eye(len(chosen)), 1, (time - times[chosen]) / gaps).prod(axis=1)
        weights = shares @ vector_weights(group, bases[chosen], coordinates[chosen])
    return combination(result, model, dict(enumerate(weights)))


def _within(window: dict[str, Any], time: float) -> np.ndarray:
    """The coordinates in an exact window. The powers of the step's share are further states."""
    import scipy.linalg

    at = int(np.searchsorted(window["ends"][1:-1], time))
    (start, end), inputs = window["ends"][at : at + 2], window["inputs"][at]
    share, powers, state = (
        (time - start) / (end - start),
        np.arange(len(inputs)),
        window["states"][at + 1],
    )
    if share < 1:
        size = len(state)
        whole = np.diag(np.append(np.zeros(size), powers[1:]), -1)
        whole[:size] = (end - start) * np.hstack([window["matrix"], window["loads"] @ inputs.T])
        whole, (units, _) = scipy.linalg.matrix_balance(share * whole, permute=False, separate=True)
        state = np.append(window["states"][at], powers == 0) / units
        state = (units * (scipy.linalg.expm(whole) @ state))[:size]
    return window["lift"] @ state + window["direct"] @ (share**powers @ inputs)


def learnt(result: Result, most: int) -> tuple[str, np.ndarray]:
    """The best model, and up to `most` rows of weights for its vectors, with its covariance."""
    order = ("spin", "baseline", "static", *FULL_MODELS)
    model = next((name for name in order if name in result.models and result.steps(name)), "")
    if not model:
        raise InputError("it holds no state")
    group = result._group(model)
    with result._store.reading():
        if "coordinates" not in group:
            count = len(group["vectors"])
            return model, np.eye(count)[_thinned(count, most)]
        _, _, bases, coordinates = _nodes(group, 1.0)
        chosen = _thinned(len(bases), MOST_STATES)
        weights = vector_weights(group, bases[chosen], coordinates[chosen])
    if not weights.any():
        return model, weights[:0]
    weights /= abs(weights).max()
    if weights.shape[1] <= FEW:  # what a transient between two outputs needed
        weights = np.vstack([weights, FAINT * np.linalg.norm(weights) * np.eye(weights.shape[1])])
    _, values, rows = np.linalg.svd(weights, full_matrices=False)
    return model, (values[:, None] * rows)[:most]


def _nodes(group: Any, dt: float) -> tuple[np.ndarray, ...]:
    """The steps' times, nodes of their formulas, bases and coordinates; or else the outputs'."""
    steps = group["steps"][()]
    rows = steps * dt, np.full(len(steps), 2), group["basis"][()], group["coordinates"][()]
    if not len(group.get("nodes/time", ())):
        return rows
    tables = (group["nodes"][name][()] for name in ("time", "count", "basis", "coordinates"))
    return tuple(np.concatenate([first[:1], rest]) for first, rest in zip(rows, tables))


def _thinned(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))
