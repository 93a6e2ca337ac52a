"""What `Study.run` returns."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spin_hpc.api.solution import Solution, import_xarray, unique
from spin_hpc.errors import InputError
from spin_hpc.formats import paths

FIGURES = ("estimated_error", "linear_solves", "seconds")


@dataclass(frozen=True, eq=False, repr=False)
class Cases:
    """The outputs of many runs. To NumPy it is its `outputs`; `cases[name]` is one's [case, time].

    Every rank has all of it, and nothing here communicates.

    Attributes:
        outputs: [case, time, output]; NaN where a case has failed.
        times: the output times.
        names: those of the outputs.
        parameters: each one's value in each case, by name.
        estimated_error: of each case.
        linear_solves: of each case.
        seconds: of each case.
        messages: why each case has failed, or "".
    """

    outputs: np.ndarray
    times: np.ndarray
    names: tuple[str, ...]
    parameters: dict[str, np.ndarray]
    estimated_error: np.ndarray
    linear_solves: np.ndarray
    seconds: np.ndarray  # NaN until the case has run
    messages: list[str]

    @property
    def failed(self) -> np.ndarray:
        """Of each case: whether it has raised an error, or ended above the tolerance."""
        return np.array(list(map(bool, self.messages)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.outputs.shape

    def __len__(self) -> int:
        return len(self.outputs)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.outputs, dtype) if copy else np.asarray(self.outputs, dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        if not isinstance(key, str):
            return self.outputs[key]
        if key not in self.names:
            raise KeyError(f"there is no output {key!r}, only {', '.join(self.names)}")
        return self.outputs[..., self.names.index(key)]

    def __repr__(self) -> str:
        failed = f", {self.failed.sum()} failed" * bool(self.failed.any())
        work = f"{self.linear_solves.sum()} solves, {np.nansum(self.seconds):.2f} s"
        return f"<{len(self)} cases of {', '.join(self.names)}{failed}: {work}>"

    def to_xarray(self) -> Any:
        """A Dataset of the outputs over (case, t), with the parameters as coordinates of `case`."""
        xarray, taken = import_xarray(), set(self.names)
        case, clock = unique("case", taken), unique("t", taken)
        figures = [(name, getattr(self, name)) for name in (*FIGURES, "failed", "messages")]
        pairs = [*self.parameters.items(), *figures]
        coordinates = {unique(name, taken): (case, values) for name, values in pairs}
        tables = {name: ((case, clock), self[name]) for name in self.names}
        return xarray.Dataset(tables, {case: np.arange(len(self)), clock: self.times} | coordinates)

    def plot(self, folder: str | os.PathLike[str] | None = None) -> dict[str, Any]:
        """Matplotlib figures: the outputs' "quantiles", and the "cost" of each run.

        Args:
            folder: where their PNGs go, if anywhere. Under mpiexec, give it on one rank only.
        """
        from spin_hpc.plots.study import study_figures

        if self.failed.all():
            raise InputError(f"all the cases have failed, the first as {self.messages[0]}")
        outputs = {name: self[name][~self.failed] for name in self.names}
        figures = study_figures(self.times, outputs, self.seconds, self.linear_solves)
        if folder is not None:
            paths.check_folder("the folder", os.fspath(folder))
            figures.save(os.fspath(folder))
        return figures


def blank(
    table: Mapping[str, np.ndarray],
    known: Mapping[str, float],
    times: np.ndarray,
    names: Sequence[str],
) -> Cases:
    """Before any has run. Parameters that the table lacks have their `known` values."""
    count = len(next(iter(table.values())))
    parameters = {name: table.get(name, np.full(count, value)) for name, value in known.items()}
    figures = np.full(count, np.nan), np.zeros(count, int), np.full(count, np.nan), [""] * count
    outputs = np.full((count, len(times), len(names)), np.nan)
    return Cases(outputs, times, tuple(names), parameters, *figures)


def values_of(cases: Cases, at: int) -> dict[str, float]:
    return {name: float(column[at]) for name, column in cases.parameters.items()}


def fill(cases: Cases, at: int, solution: Solution, tol: float) -> None:
    cases.outputs[at] = np.transpose([solution.outputs[name] for name in cases.names])
    for name in FIGURES:
        getattr(cases, name)[at] = getattr(solution, name)
    if solution.estimated_error > tol:
        cases.messages[at] = f"the estimated error, {solution.estimated_error:.1e}, is above tol"


def take_over(cases: Cases, saved: Mapping[str, Any] | None) -> list[int]:
    """Fill in those that a study's file has. Returns the numbers of the others."""
    if not saved:
        return list(range(len(cases)))
    known, waiting = {tuple(row): at for at, row in enumerate(_rows(saved, cases))}, []
    for at, row in enumerate(zip(*cases.parameters.values())):
        if row not in known:
            waiting.append(at)
        for name in ("outputs", "messages", *FIGURES) if row in known else ():
            getattr(cases, name)[at] = saved[name][known[row]]
    return waiting


def finished(cases: Cases, earlier: Mapping[str, Any] | None) -> dict[str, Any]:
    """Those that have run, for a study's file; and before them, the others that it had."""
    done = np.flatnonzero(np.isfinite(cases.seconds))
    saved = {name: getattr(cases, name)[done] for name in ("outputs", *FIGURES)}
    saved["parameters"] = np.transpose([*cases.parameters.values()])[done]
    messages = [cases.messages[at] for at in done]
    if earlier:
        earlier = {**earlier, "parameters": _rows(earlier, cases)}
        known = set(map(tuple, saved["parameters"]))
        kept = [at for at, row in enumerate(earlier["parameters"]) if tuple(row) not in known]
        saved = {name: np.concatenate([earlier[name][kept], one]) for name, one in saved.items()}
        messages = [earlier["messages"][at] for at in kept] + messages
    return saved | {"order": list(cases.parameters), "messages": messages}


def _rows(saved: Mapping[str, Any], cases: Cases) -> np.ndarray:
    """The saved cases' parameters, in the order that these have."""
    return saved["parameters"][:, list(map(saved["order"].index, cases.parameters))]
