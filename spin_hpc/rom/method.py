"""The settings of a reduced model. Presets and the three variants are values of them."""

import os
from dataclasses import dataclass, fields, replace
from typing import Any

from spin_hpc.description import FULL_MODELS
from spin_hpc.errors import InputError, forgetting_factor, one_of, positive_number, whole_number

REDUCED_MODELS = ("static", "baseline", "spin")
MODELS = (*FULL_MODELS, *REDUCED_MODELS)
SAMPLINGS = ("leverage", "qdeim")
QUERIES = ("lookahead", "step", "defect")
MAX_RANK = 32
WARM_RANK = 48  # in its place, for a run that needs room beside an earlier one's modes
LINEAR_RANK = 400  # the default for linear matrices, whose modes cost no samples and no steps
QUADRATIC_RANK = 128  # the same for a quadratic equation's, whose steps cost the cube
MOST_LIFTINGS = 32  # columns beside those modes, for the inputs in its constraints
WHOLE = 1500  # unknowns, up to which that default lets all of them be modes: it takes seconds
FINEST = 1e-9  # a smaller tolerance is beyond the round-off in a basis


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
    scheme: str = "beuler"
    max_rank: int | None = None  # if so, `rank` is the same, and a cap
    basis: Any = None  # an earlier result, to start from
    handover: bool = True  # whether the full model may take over where it is cheaper

    def __post_init__(self) -> None:
        one_of("model", self.model, REDUCED_MODELS)
        one_of("sampling", self.sampling, SAMPLINGS)
        one_of("query", self.query, QUERIES)
        for name in ("rank", "samples", "interval", "train"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name)))
        forgetting_factor("gamma_in", self.gamma_in)
        forgetting_factor("gamma_out", self.gamma_out)
        if self.adapts_rank and self.rank < 4:
            raise InputError(f"the defect query needs a rank of at least 4, not {self.rank}")
        if self.samples < self.rank and not self.adapts_rank:
            raise InputError(
                f"samples ({self.samples}) must be at least the rank ({self.rank}): "
                "fewer samples than modes leave the reduced step undetermined"
            )
        if self.basis is not None:
            if not isinstance(self.basis, str | os.PathLike):
                raise InputError("basis must be an earlier Solution, or a result file")
            if not self.adapts_rank or self.snapshots is not None:
                raise InputError("basis needs tol, and no rank, other query or snapshots")
        if not isinstance(self.handover, bool):
            raise InputError(f"handover is True or False, not {self.handover!r}")
        if self.tol is not None and positive_number("tol", self.tol) >= 1:
            raise InputError(f"tol is a relative error and must be below 1, not {self.tol!r}")

    @property
    def corrects(self) -> bool:
        return self.model != "static"

    @property
    def learns_in_span(self) -> bool:
        return self.model == "spin"

    @property
    def is_controlled(self) -> bool:
        return self.corrects and self.tol is not None

    @property
    def adapts_rank(self) -> bool:
        return self.corrects and self.query == "defect"

    @property
    def spare(self) -> int:
        """Columns beyond the rank."""
        return 8 if self.adapts_rank else 1

    def reach(self, length: int) -> float:
        """A query's size in steps. Half an interval ahead, it holds the slope at the middle."""
        return max(1, length / 2) if self.corrects and self.query == "lookahead" else 1

    def settings(self) -> dict[str, Any]:
        """The settings as JSON values, which `choose_method` takes back."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        if self.snapshots is not None:
            is_path = isinstance(self.snapshots, str | os.PathLike)
            values["snapshots"] = os.fspath(self.snapshots) if is_path else "array"
        return values | {"basis": self.basis and os.fspath(self.basis)}


def default_cap(basis: Any, is_linear: bool = False) -> int:
    return LINEAR_RANK if is_linear else MAX_RANK if basis is None else WARM_RANK


def quadratic_cap(system: Any, method: Method) -> int:
    is_default = method.rank == default_cap(method.basis, system.is_linear)
    return min(QUADRATIC_RANK if is_default else method.rank, system.initial.getSize() + 1)


def has_linear_cap(system: Any, method: Method) -> bool:
    return system.is_linear and method.adapts_rank and method.rank == LINEAR_RANK


def sampled(system: Any, method: Method) -> Method:
    """For a linear problem that goes the general way, whose steps cannot afford so many modes."""
    most = default_cap(method.basis)
    is_high = has_linear_cap(system, method)
    return replace(method, rank=most, max_rank=method.max_rank and most) if is_high else method


def most_columns(system: Any, method: Method) -> int:
    """The most modes of a basis."""
    size = system.initial.getSize()
    return size if size <= WHOLE and has_linear_cap(system, method) else min(method.rank, size)


def capacity(system: Any, method: Method, is_sampled: bool = False) -> int:
    """The most columns of a basis: the modes, and those for queries."""
    if method.adapts_rank and system.is_quadratic and not is_sampled:  # multipliers have their own
        own = 2 * (quadratic_cap(system, method) + method.spare) + MOST_LIFTINGS
        return max(own, sampled(system, method).rank + method.spare)
    return most_columns(system, method) + method.spare


OPTIONS = tuple(entry.name for entry in fields(Method) if entry.name != "model")
