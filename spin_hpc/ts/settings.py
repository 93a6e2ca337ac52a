"""What the user has asked of the TS: its options, its tolerances, and what SPIN must refuse."""

import math
from dataclasses import dataclass
from typing import Any

from spin_hpc.errors import InputError, whole_number
from spin_hpc.rom.method import MAX_RANK, Method
from spin_hpc.runs.presets import DEFECT, PRESETS
from spin_hpc.runtime.petsc import PETSc
from spin_hpc.ts import native

PREFIX = "ts_spin_"
HELP = {
    "max_rank": "the most modes in the basis",
    "coupled": "it is accepted, and not needed: how errors grow is measured",
    "monitor": "print the rank, the solves and the estimated error after each step",
}
DEFAULT_ATOL = 1e-4  # PETSc's; left at that, it would override any smaller rtol
TIGHTEST = 1e-8  # stands in for an rtol of zero
MARGIN = 0.5  # of rtol: the method aims at the mean over time, and a TS returns the last state


@dataclass(frozen=True)
class Options:
    max_rank: int = MAX_RANK
    coupled: bool = False
    monitor: bool = False

    @classmethod
    def read(cls, ts: Any) -> "Options":
        given, usual = PETSc.Options((ts.getOptionsPrefix() or "") + PREFIX), cls()
        text = given.getString("max_rank", str(usual.max_rank))
        rank = whole_number(f"-{PREFIX}max_rank", int(text) if text.isdecimal() else text, 4)
        return cls(rank, *(given.getBool(name, False) for name in ("coupled", "monitor")))

    def help(self, ts: Any) -> str:
        start = f"  -{ts.getOptionsPrefix() or ''}{PREFIX}"
        lines = (
            f"{start}{name} <{str(value).upper()}>: {HELP[name]}"
            for name, value in vars(self).items()
        )
        return "\n".join(["SPIN options:", *lines])

    def method(self, rtol: float) -> Method:
        values = PRESETS["robust"] | DEFECT | {"rank": self.max_rank, "tol": MARGIN * rtol}
        return Method(
            "spin", "robust", interval=1, scheme="adaptive", max_rank=self.max_rank, **values
        )


def tolerances(ts: Any) -> tuple[float, float]:
    """The relative and the absolute one. Of a vector, its least entry counts. Collective."""
    rtol, atol = (
        value.min()[1] if isinstance(value, PETSc.Vec) else value for value in ts.getTolerances()
    )
    if atol == DEFAULT_ATOL and not PETSc.Options(ts.getOptionsPrefix()).hasName("ts_atol"):
        atol = 0.0
    if not (0 <= rtol < 1 and 0 <= atol < math.inf and rtol + atol):
        raise InputError(
            f"SPIN needs 0 < -ts_rtol < 1, or -ts_atol alone, not {rtol:g} and {atol:g}"
        )
    return rtol or TIGHTEST, atol


def refuse_unsupported(ts: Any) -> None:
    kinds = PETSc.TS.EquationType
    higher = [getattr(kinds, name) for name in dir(kinds) if name.endswith(("X2", "X3", "XHI"))]
    for is_asked, what in (
        (native.has_sensitivities(ts), "adjoints, forward sensitivities or cost integrals"),
        (ts.getEquationType() in higher, "a system of higher index"),
        (ts.getSNES().getType() in ("vinewtonrsls", "vinewtonssls"), "bounds on the variables"),
        (native.is_second_order(ts), "an I2Function: write the system in first order"),
        (native.has_transient_variable(ts), "a transient variable: write its rate out in du/dt"),
        (native.has_splits_alone(ts), "split right-hand sides without the whole RHSFunction"),
    ):
        if is_asked:
            raise InputError(f"SPIN does not support {what}")
