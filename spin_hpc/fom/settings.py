"""The settings of a full model with error control. Importing them does not start PETSc."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Integration:
    """A reference takes no -fom_ts_ options."""

    tol: float
    is_reference: bool = False

    @property
    def rtol(self) -> float:
        return min(max(1e-5 * self.tol, 1e-11), 1e-9) if self.is_reference else self.tol

    def settings(self) -> dict[str, Any]:
        return dict(vars(self))
