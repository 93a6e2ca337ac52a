"""A problem's final time, its steps or outputs, and its default scheme: any two give the third."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.errors import InputError, finite_number, one_of, positive_number, whole_number

SCHEMES = ("beuler", "adaptive")
OUTPUTS = 100


def horizon(dt: Any, steps: Any, t_end: Any, scheme: str, breakpoints: Any) -> dict[str, Any]:
    """These arguments of a problem, checked and filled in."""
    has_both = dt is not None and steps is not None
    scheme = one_of("scheme", scheme or ("beuler" if has_both else "adaptive"), SCHEMES)
    if t_end is None and not has_both:
        raise InputError("give the final time t_end, or dt and steps")
    if dt is not None:
        positive_number("dt", dt)
    if steps is not None:
        whole_number("steps", steps)
    if t_end is not None:
        positive_number("t_end", t_end)
        if has_both and not math.isclose(dt * steps, t_end, rel_tol=1e-9):
            raise InputError(
                f"t_end is {t_end:g}, but {steps} steps of {dt:g} end at {dt * steps:g}"
            )
        steps = steps or (math.ceil(t_end / dt * (1 - 1e-9)) if dt else OUTPUTS)
        if not (dt and math.isclose(dt * steps, t_end, rel_tol=1e-15)):
            dt = t_end / steps
    if np.ndim(breakpoints) != 1:
        raise InputError(f"breakpoints must be a list of times, not {breakpoints!r}")
    times = sorted({finite_number("a breakpoint", time) for time in breakpoints})
    return {"dt": dt, "steps": steps, "scheme": scheme, "breakpoints": tuple(times)}


def kept_horizon(problem: Any, changes: Mapping[str, Any]) -> dict[str, None]:
    """What must be derived anew when some of dt, steps and t_end change."""
    changed = {"dt", "steps", "t_end"} & set(changes)
    if not changed or changes.get("t_end", problem.t_end) is None:
        return {}
    if {"dt", "steps"} <= changed:
        return {"t_end": None}
    keeps_dt = "dt" in changed or ("steps" not in changed and problem.scheme == "beuler")
    return {"steps" if keeps_dt else "dt": None}
