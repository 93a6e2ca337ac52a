"""The settings of a reduced model. Presets and the three variants are values of them."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields
from typing import Any

from spin_hpc.errors import InputError, forgetting_factor, one_of, positive_number, whole_number
from spin_hpc.problem import Problem

REDUCED_MODELS = ("static", "baseline", "spin")
MODELS = ("fom", *REDUCED_MODELS)
SAMPLINGS = ("leverage", "qdeim")
QUERIES = ("lookahead", "step")
PRESETS: dict[str, dict[str, Any]] = {
    "robust": {"rank": 8, "samples": 256, "sampling": "leverage", "query": "lookahead"},
    "paper": {"rank": 4, "samples": 4, "sampling": "qdeim", "query": "step"},
}


@dataclass(frozen=True)
class Method:
    """In the paper's symbols, rank is r, samples m, interval z_s and train N_s."""

    model: str
    preset: str
    rank: int
    samples: int
    sampling: str
    query: str
    interval: int
    gamma_in: float
    gamma_out: float
    train: int = 4
    tol: float | None = None
    snapshots: Any = None

    def __post_init__(self) -> None:
        one_of("model", self.model, REDUCED_MODELS)
        one_of("sampling", self.sampling, SAMPLINGS)
        one_of("query", self.query, QUERIES)
        for name in ("rank", "samples", "interval", "train"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name)))
        forgetting_factor("gamma_in", self.gamma_in)
        forgetting_factor("gamma_out", self.gamma_out)
        if self.samples < self.rank:
            raise InputError(
                f"samples ({self.samples}) must be at least the rank ({self.rank}): "
                "fewer samples than modes leave the reduced step undetermined"
            )
        if self.tol is not None and positive_number("tol", self.tol) >= 1:
            raise InputError(f"tol is a relative error and must be below 1, not {self.tol!r}")

    @property
    def corrects(self) -> bool:
        return self.model != "static"

    @property
    def learns_in_span(self) -> bool:
        return self.model == "spin"

    def settings(self) -> dict[str, Any]:
        """The settings as JSON values, which `choose_method` takes back."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        if self.snapshots is not None:
            is_path = isinstance(self.snapshots, str | os.PathLike)
            values["snapshots"] = os.fspath(self.snapshots) if is_path else "array"
        return values


OPTIONS = tuple(entry.name for entry in fields(Method) if entry.name != "model")


def choose_method(problem: Problem, model: str, **options: Any) -> Method:
    """The preset's and the problem's defaults, under the options that are not None."""
    for name in set(options) - set(OPTIONS):
        raise InputError(f"there is no option {name!r}, only {', '.join(OPTIONS)}")
    given = {name: value for name, value in options.items() if value is not None}
    preset = one_of("preset", given.setdefault("preset", "robust"), PRESETS)
    defaults = PRESETS[preset] | {
        name: getattr(problem, name) for name in ("interval", "gamma_in", "gamma_out")
    }
    if (preset, model) == ("paper", "baseline"):
        defaults["gamma_out"] = problem.paper_baseline_gamma_out or problem.gamma_out
    if "rank" in given:  # keep the preset's samples per mode
        scaled = whole_number("rank", given["rank"]) * defaults["samples"] // defaults["rank"]
        defaults["samples"] = scaled if preset == "paper" else max(scaled, defaults["samples"])
    return Method(model=model, **(defaults | given))
