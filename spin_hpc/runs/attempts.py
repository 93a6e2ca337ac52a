"""Taking a run again, more strictly, when its estimate ends above the tolerance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from spin_hpc.rom.method import FINEST, Method

MOST, AIM = 4, 0.3  # runs in all; of the tolerance, for the next one's estimate
STRICTEST = 1e-12
# An estimate this many times the tolerance is no matter of degree: errors have seeded a growth.
HOPELESS = 100.0


@dataclass(frozen=True)
class Attempt:
    method: Method
    tol: float | None  # the user's
    spent: dict[str, float]  # the work of the earlier ones
    number: int = 1

    @property
    def is_last(self) -> bool:
        return not self.method.tol or self.method.tol <= STRICTEST or self.number == MOST

    def is_hopeless(self, estimate: float) -> bool:
        return not self.is_last and estimate > HOPELESS * (self.tol or 1)

    def after(self, estimate: float, spent: dict[str, float]) -> Attempt | None:
        """The next one, unless this estimate will do or there is none."""
        if self.is_last or not (self.tol and self.method.tol) or estimate <= self.tol:
            return None
        strict = self.method.tol * AIM * self.tol / estimate
        if self.is_hopeless(estimate):
            strict = min(strict, FINEST / 2)  # which leaves all the steps to the full model
        method = replace(self.method, tol=max(strict, STRICTEST))
        return Attempt(method, self.tol, spent, self.number + 1)


@dataclass(frozen=True)
class Hopeless:
    """The driver's `Stop` for an attempt that is not worth finishing."""

    attempt: Attempt
    model: Any

    def reason(self, comm: Any) -> str:
        return comm.bcast("hopeless" * self.attempt.is_hopeless(self.model.estimate))

    def is_urgent(self) -> bool:
        return False
