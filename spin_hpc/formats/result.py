"""Reading a result file, with NumPy and h5py alone. See docs/reference/formats.md."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from spin_hpc.equations.bounds import Bounds
from spin_hpc.equations.curve import Curve, shown
from spin_hpc.errors import InputError, closing_on_failure
from spin_hpc.formats.store import Store
from spin_hpc.runtime.layout import coordinates


class Result:
    """A result file. It needs only NumPy and h5py. Use it in a `with` block, or `close` it.

    Args:
        path: a file from `--output` or `Solution.save`.

    Attributes:
        settings: the problem's and the method's settings, as in the JSON summary.
        summary: the JSON summary at the last step stored.
        versions: of spin_hpc and the libraries that wrote it.
        fields: the names of the fields.
        axes: the coordinates of the points along x, y, z; for matrices, the unknowns' numbers.
        models: the names of the models.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._store = Store(path, "result")
        self._file = file = self._store.file
        with closing_on_failure(self), self._store.reading():
            self._format = int(file.attrs["format_version"])
            self.summary: dict[str, Any] = json.loads(file.attrs["summary"])
            self.settings: dict[str, Any] = self.summary["settings"]
            self.versions: dict[str, str] = json.loads(file.attrs["versions"])
            self.fields: tuple[str, ...] = tuple(self.settings["fields"])
            self.models: tuple[str, ...] = tuple(self.settings["models"])
            grid = zip(*(file["grid"].attrs[key] for key in ("points", "lengths", "shifts")))
            self.axes = coordinates(grid)
            stored = enumerate(self.fields if "unknowns" in file else ())
            self._unknowns = {name: _numbers(file[f"unknowns/{at}"]) for at, name in stored}
            curves = file.get("curves", {}).items()
            self._curves = {int(field): Curve.of(numbers[()]) for field, numbers in curves}
            self._width = 1 if self._unknowns else len(self.fields)  # values a point

    def __enter__(self) -> Result:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def close(self) -> None:
        """Close the file."""
        self._store.close()

    def steps(self, model: str) -> list[int]:
        """The steps at which `state` has a state.

        Args:
            model: one of `models`.
        """
        with self._store.reading():
            return self._group(model)["steps"][()].tolist()

    def state(self, model: str, step: int | None = None) -> dict[str, np.ndarray]:
        """The fields by name, indexed [z, y, x]. A vector field of matrices is [node, component].

        Args:
            model: one of `models`.
            step: one of `steps`; by default the last.
        """
        values = state_reader(self, model, step)(tuple(slice(None) for _ in self.axes))
        return by_field(values, self.fields, self._unknowns)

    def history(self, model: str) -> dict[str, np.ndarray]:
        """A reduced model's `steps`, and at each its `error`, `estimate` and `interval`.

        `error` is NaN without the full model. `interval` is zero at a step without a correction.
        From format 2 on there are also the `rank` and the linear `solves` so far.

        Args:
            model: one of `models`.
        """
        group = self._group(model)
        with self._store.reading():
            names = ("steps", "error", "estimate", "interval", "rank", "solves")
            return {name: group[name][()] for name in names if name in group}

    def outputs(self, model: str) -> dict[str, np.ndarray]:
        """Each output by name, at the steps from 0 on; empty if the problem has none.

        Args:
            model: one of `models`.
        """
        group = self._group(model)
        with self._store.reading():
            table = group["outputs"][()].T if "outputs" in group else ()
        return dict(zip(self.settings.get("outputs", ()), table))

    def diagnostics(self, model: str) -> dict[str, np.ndarray]:
        """The tables of `--diagnostics`; empty if the run did not take them.

        Args:
            model: one of `models`.
        """
        group = self._group(model)
        with self._store.reading():
            return {name: table[()] for name, table in group.get("diagnostics", {}).items()}

    def _group(self, model: str) -> Any:
        if model not in self.models:
            raise InputError(
                f"{self._store.path} has no model {model!r}, only {', '.join(self.models)}"
            )
        with self._store.reading():
            return self._file["models"][model]


def by_field(
    values: np.ndarray, fields: Sequence[str], unknowns: Mapping[str, np.ndarray], first: int = 0
) -> dict[str, np.ndarray]:
    """From [z, y, x, field]; or from consecutive unknowns of one vector, which begin at `first`."""
    if not unknowns:
        return {name: values[..., field] for field, name in enumerate(fields)}
    return {name: _among(values[:, 0], numbers - first) for name, numbers in unknowns.items()}


def _among(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The nodes that have a value here. A component that lies in another rank's block is masked."""
    is_here = (places >= 0) & (places < len(values))
    nodes = is_here.reshape(len(places), -1).any(axis=1)
    found, is_here = values.take(places[nodes], mode="clip"), is_here[nodes]
    return (
        found if is_here.all() else np.ma.masked_array(np.where(is_here, found, np.nan), ~is_here)
    )


def _numbers(dataset: Any) -> np.ndarray:
    components = dataset.attrs.get("components")
    return dataset[()].reshape(-1, components) if components else dataset[()]


def stored_mesh(result: Result) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]] | None:
    """Its points, and each block's kind and cells; if the result holds one."""
    with result._store.reading():
        if (group := result._file.get("mesh")) is None:
            return None
        blocks = [group[f"cells/{at}"] for at in range(len(group.get("cells", ())))]
        return group["points"][()], [(block.attrs["kind"], block[()]) for block in blocks]


def times_of(settings: Mapping[str, Any], steps: Any) -> Any:
    """The user's times at these outputs."""
    if "times" in settings:
        return np.array(settings["times"])[np.asarray(steps, int)]
    return settings.get("t0", 0.0) + steps * settings["dt"]


def state_reader(result: Result, model: str, step: int | None) -> Callable[[tuple], np.ndarray]:
    """A function that gives any box of one state, as [z, y, x, field]."""
    group, steps, store = result._group(model), result.steps(model), result._store
    if not steps or (step is not None and step not in steps):
        stored = f"{len(steps)} steps from {steps[0]} to {steps[-1]}" if steps else "none"
        raise InputError(f"{store.path} has no state of {model} at step {step}; it has {stored}")
    row = len(steps) - 1 if step is None else steps.index(step)
    with store.reading():
        if "coordinates" not in group:
            return combination(result, model, {row: 1.0})
        bases, coordinates = (group[name][row : row + 1] for name in ("basis", "coordinates"))
        weights = vector_weights(group, bases, coordinates)[0]
    return combination(result, model, dict(enumerate(weights)))


def combination(
    result: Result, model: str, weights: dict[int, float], is_state: bool = True
) -> Callable[[tuple], np.ndarray]:
    """The same for a sum of stored vectors. A state has the reference and the bounds too."""
    group, store = result._group(model), result._store
    bounds = Bounds(result.settings.get("bounds", {}) if is_state else {}, result.fields)
    curves, labels = result._curves if is_state and "coordinates" in group else {}, None
    if bounds and result._unknowns:
        labels = np.zeros(len(result.axes[0]), int)
        for label, numbers in enumerate(result._unknowns.values()):
            labels[numbers] = label

    def read(box: tuple) -> np.ndarray:
        with store.reading():
            shape = [len(axis[part]) for axis, part in zip(result.axes[::-1], box)]
            total, vectors = np.zeros((*shape, result._width)), group["vectors"]
            if is_state and "reference" in group:
                total += group["reference"][box if group["reference"].ndim > 1 else ()]
            for number, weight in weights.items():
                if weight:
                    total += weight * vectors[(number, *box)]
            total = shown(total, curves)
            (bounds if labels is None else bounds.at(labels[box])).clip(total)
            return total

    return read


def vector_weights(group: Any, bases: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """States as rows of weights for the stored vectors, by unwinding the changes of basis."""
    counts, first = group["counts"][: bases.max() + 1], bases.max() + 1
    ends, width = np.cumsum(counts[:, 1]), counts.sum(axis=1).max()
    weights, local = np.zeros((len(bases), ends[-1])), np.zeros((len(bases), width))
    for number in reversed(range(len(counts))):
        (kept, new), end = counts[number], ends[number]
        local[bases == number, : kept + new] = coordinates[bases == number, : kept + new]
        weights[:, end - new : end] = local[:, kept : kept + new]
        if number <= bases.min() and not local[:, :kept].any():  # as during a hand-over
            break
        if number < first:
            rotations = group["rotations"][
                (first := max(number - 63, 0)) : number + 1, :width, :width
            ]
        local = local[:, :kept] @ rotations[number - first, :, :kept].T
    return weights
