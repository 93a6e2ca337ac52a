"""The settings of a full model with error control. Importing them does not start PETSc."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Integration:
    """A reference takes no -fom_ts_ options."""

    tol: float
    is_reference: bool = False
    prefix: str = ""  # of its TS, in place of the usual one

    @property
    def rtol(self) -> float:
        return min(max(1e-5 * self.tol, 1e-11), 1e-9) if self.is_reference else self.tol

    def settings(self) -> dict[str, Any]:
        return {"tol": self.tol, "is_reference": self.is_reference}


@dataclass(frozen=True)
class Taken:
    """A full model's step in a hand-over."""

    time: float
    error: float  # its local error, as a share of what was allowed
    nodes: int  # the last states, whose polynomial is the solution within this step
    stages: int = 0  # of an explicit step
