"""What every kind of problem states: its times, parameters, bounds and the method's defaults."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeVar

import numpy as np

from spin_hpc.errors import (
    InputError,
    finite_number,
    forgetting_factor,
    one_of,
    positive_number,
    whole_number,
)

SCHEMES = ("beuler", "adaptive")
FULL_MODELS = ("reference", "fom", "explicit")  # errors are against the first that runs
OUTPUTS = 100
Kind = TypeVar("Kind", bound="Description")


@dataclass(frozen=True)
class Parameter:
    """A parameter with more than its value.

    Args:
        value: its default.
        help: the text of its command-line flag.
        minimum: smaller values are refused.
    """

    value: float
    help: str = ""
    _: KW_ONLY
    minimum: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Description:
    """The base of `Problem` and `MatrixProblem`. Any two of dt, steps and t_end give the third."""

    initial: Any
    dt: Any = None
    steps: Any = None
    t_end: float | None = None
    t0: float = 0.0
    scheme: str = ""
    breakpoints: Sequence[float] = ()
    name: str = "problem"
    parameters: Mapping[str, float | Parameter] = field(default_factory=dict)
    profiles: Mapping[str, Any] = field(default_factory=dict)
    bounds: Mapping[str, Any] = field(default_factory=dict)
    interval: int = 10
    gamma_in: float = 1.0
    gamma_out: float = 0.25
    paper_baseline_gamma_out: float | None = None

    def __post_init__(self) -> None:
        times = horizon(self)
        for name, value in times.items():
            object.__setattr__(self, name, value)
        whole_number("interval", self.interval)
        forgetting_factor("gamma_in", self.gamma_in)
        forgetting_factor("gamma_out", self.gamma_out)
        _ = self.values  # it checks them

    @property
    def shape(self) -> tuple[int, ...]:
        """A grid's points along x, y, z."""
        return ()

    @property
    def is_linear(self) -> bool:
        """Whether that shows without running it."""
        return False

    @property
    def final_time(self) -> float:
        return self.t0 + self.dt * self.steps if self.t_end is None else self.t_end

    @property
    def values(self) -> dict[str, float]:
        """The parameters as plain numbers."""
        values = {}
        for name, given in self.parameters.items():
            entry = given if isinstance(given, Parameter) else Parameter(given)
            values[name] = finite_number(name, entry.value)
            if entry.minimum is not None and entry.value < entry.minimum:
                raise InputError(f"{name} must be at least {entry.minimum:g}, not {entry.value!r}")
        return values

    @property
    def initial_source(self) -> Any:
        """`initial`, or the profile that it names."""
        is_named = isinstance(self.initial, str) and self.initial in self.profiles
        return self.profiles[self.initial] if is_named else self.initial

    def identity(self) -> dict[str, Any]:
        """What of the equation can be told without running it, as JSON values."""
        return {"name": self.name} | ({"t0": self.t0} if self.t0 else {})

    def files(self) -> list[str]:
        """The names of those that it reads."""
        return [self.initial] if isinstance(self.initial, str) else []

    def settings(self) -> dict[str, Any]:
        """For the JSON summary."""
        initial = self.initial if isinstance(self.initial, str) else "default"
        settings = {"dt": self.dt, "initial": initial, "parameters": self.values}
        return settings | ({"t0": self.t0} if self.t0 else {})

    def replace(self: Kind, **changes: Any) -> Kind:
        """A copy with other arguments or parameter values: ``replace(t_end=2, nu=1e-3)``."""
        values = {name: changes.pop(name) for name in set(changes) - self._arguments()}
        return with_values(with_horizon(self, **changes), values)

    def _arguments(self) -> set[str]:
        return {entry.name for entry in dataclasses.fields(self)}


def with_horizon(problem: Kind, **changes: Any) -> Kind:
    """With another dt, steps or t_end, whatever the parameters are called."""
    return dataclasses.replace(problem, **_derived_anew(problem, changes) | changes)


def with_values(problem: Kind, values: Mapping[str, float]) -> Kind:
    parameters = dict(problem.parameters)
    for name, value in values.items():
        if name not in parameters:
            raise InputError(f"{problem.name} has no argument or parameter called {name!r}")
        old = parameters[name]
        parameters[name] = (
            dataclasses.replace(old, value=value) if isinstance(old, Parameter) else value
        )
    return dataclasses.replace(problem, parameters=parameters)


def horizon(problem: Description) -> dict[str, Any]:
    """The arguments that say when, checked and filled in."""
    dt, steps, t_end, breakpoints = problem.dt, problem.steps, problem.t_end, problem.breakpoints
    t0, has_both = finite_number("t0", problem.t0), dt is not None and steps is not None
    scheme = one_of("scheme", problem.scheme or ("beuler" if has_both else "adaptive"), SCHEMES)
    if t_end is None and not has_both:
        raise InputError("give the final time t_end, or dt and steps")
    if dt is not None:
        positive_number("dt", dt)
    if steps is not None:
        whole_number("steps", steps)
    if t_end is not None:
        span = (finite_number if t0 else positive_number)("t_end", t_end) - t0
        if span <= 0:
            raise InputError(f"t_end is the final time, and {t_end:g} is not after t0, {t0:g}")
        if has_both and not math.isclose(dt * steps, span, rel_tol=1e-9):
            raise InputError(
                f"t_end is {t_end:g}, but {steps} steps of {dt:g} end at {t0 + dt * steps:g}"
            )
        steps = steps or (math.ceil(span / dt * (1 - 1e-9)) if dt else OUTPUTS)
        if not (dt and math.isclose(dt * steps, span, rel_tol=1e-15)):
            dt = span / steps
    if np.ndim(breakpoints) != 1:
        raise InputError(f"breakpoints must be a list of times, not {breakpoints!r}")
    times = sorted({finite_number("a breakpoint", time) for time in breakpoints})
    return {"dt": dt, "steps": steps, "t0": t0, "scheme": scheme, "breakpoints": tuple(times)}


def _derived_anew(problem: Description, changes: Mapping[str, Any]) -> dict[str, Any]:
    """What must be derived anew when some of dt, steps and t_end change."""
    changed = {"dt", "steps", "t_end", "t0"} & set(changes)
    if not changed or changes.get("t_end", problem.t_end) is None:
        return {}
    if {"dt", "steps"} <= changed:
        return {"t_end": None}
    keeps_dt = "dt" in changed or ("steps" not in changed and problem.scheme == "beuler")
    return {"steps" if keeps_dt else "dt": None}
