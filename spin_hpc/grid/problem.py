"""The description of a PDE: all that a user writes. Nothing here needs MPI or PETSc."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from spin_hpc.errors import (
    InputError,
    finite_number,
    forgetting_factor,
    positive_number,
    whole_number,
)
from spin_hpc.horizon import horizon, kept_horizon
from spin_hpc.pointwise.bounds import Bounds
from spin_hpc.runtime.layout import AXES


@dataclass(frozen=True)
class Dirichlet:
    """The field's value on a side: a number, or a function ``(x, t)``."""

    value: float | Callable[..., Any] = 0.0


@dataclass(frozen=True)
class Neumann:
    """The field's outward normal derivative on a side: a number, or a function ``(x, t)``."""

    value: float | Callable[..., Any] = 0.0


@dataclass(frozen=True)
class Parameter:
    """A coefficient with the help text and the lower bound of its command-line flag."""

    value: float
    help: str = ""
    _: KW_ONLY
    minimum: float | None = None


Condition = Dirichlet | Neumann | None  # None is periodic


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The equation dq/dt = rhs on a box, with its grid, horizon and initial state.

    ``docs/equations.md`` describes every argument.
    """

    rhs: Callable[..., Any]
    initial: Any
    nx: Any
    dt: Any = None
    steps: Any = None
    t_end: float | None = None
    scheme: str = ""
    breakpoints: Sequence[float] = ()
    name: str = "problem"
    fields: Sequence[str] = ("u",)
    dim: int | None = None
    length: float | Sequence[float] = 1.0
    boundaries: Any = "periodic"
    stencil_width: int = 1
    corners: bool = False
    parameters: Mapping[str, float | Parameter] = field(default_factory=dict)
    profiles: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    jacobian: Callable[..., Any] | None = None
    reference: Mapping[str, Any] = field(default_factory=dict)
    scale: Mapping[str, Any] = field(default_factory=dict)
    bounds: Mapping[str, Any] = field(default_factory=dict)
    interval: int = 10
    gamma_in: float = 1.0
    gamma_out: float = 0.25
    paper_baseline_gamma_out: float | None = None

    def __post_init__(self) -> None:
        names = (self.fields,) if isinstance(self.fields, str) else tuple(self.fields)
        if not names or len(set(names)) < len(names) or not all(isinstance(n, str) for n in names):
            raise InputError(f"fields must be distinct names, not {self.fields!r}")
        object.__setattr__(self, "fields", names)
        if not callable(self.rhs) or not (self.jacobian is None or callable(self.jacobian)):
            raise InputError("rhs and jacobian must be functions")
        if whole_number("stencil_width", self.stencil_width) > 2:
            raise InputError(f"stencil_width must be 1 or 2, not {self.stencil_width}")
        for name, value in horizon(
            self.dt, self.steps, self.t_end, self.scheme, self.breakpoints
        ).items():
            object.__setattr__(self, name, value)
        whole_number("interval", self.interval)
        forgetting_factor("gamma_in", self.gamma_in)
        forgetting_factor("gamma_out", self.gamma_out)
        for title in ("reference", "scale", "bounds"):
            per_field = getattr(self, title)
            if not isinstance(per_field, Mapping) or set(per_field) - set(names):
                raise InputError(f"{title} must be a dict with keys among {', '.join(names)}")
        _ = self.lengths, self.values, self.conditions  # each checks what it reads
        Bounds(self.bounds, names)

    @property
    def shape(self) -> tuple[int, ...]:
        """Points along x, y, z."""
        nx, dim = self.nx, self.dim
        if dim is not None and whole_number("dim", dim) > 3:
            raise InputError(f"dim must be 1, 2 or 3, not {dim}")
        if isinstance(nx, Mapping):
            dim = dim or min(nx)
            if dim not in nx:
                raise InputError(f"{self.name} has no default grid for dim {dim}: give nx")
            nx = nx[dim]
        counts = tuple(nx) if np.iterable(nx) else (nx,) * (dim or 1)
        if not 1 <= len(counts) <= 3 or len(counts) != (dim or len(counts)):
            raise InputError(f"nx has {len(counts)} entries, but dim is {dim or '1, 2 or 3'}")
        return tuple(whole_number("nx", n, 2 * self.stencil_width + 1) for n in counts)

    @property
    def lengths(self) -> tuple[float, ...]:
        """Size of the box along x, y, z."""
        dim = len(self.shape)
        lengths = np.full(dim, self.length) if np.ndim(self.length) == 0 else np.array(self.length)
        if len(lengths) != dim:
            raise InputError(f"length has {len(lengths)} entries, but the grid has {dim} axes")
        return tuple(positive_number("length", value) for value in lengths.tolist())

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
    def conditions(self) -> list[list[tuple[Condition, Condition]]]:
        """Per field and axis, the conditions at the low and at the high end."""
        axes = AXES[: len(self.shape)]
        if isinstance(self.boundaries, Mapping):
            sides = [axis + end for axis in axes for end in ("", "-", "+")]
            for side in self.boundaries:
                if side not in sides:
                    raise InputError(f"boundaries: {side!r} is none of {', '.join(sides)}")
        return [[self._ends(name, axis) for axis in axes] for name in self.fields]

    def _ends(self, name: str, axis: str) -> tuple[Condition, Condition]:
        low, high = (self._condition(name, axis + end) for end in "-+")
        if (low is None) != (high is None):
            raise InputError(f"boundaries: {name} is periodic at only one end of the {axis} axis")
        return low, high

    def _condition(self, name: str, side: str) -> Condition:
        entry = self.boundaries
        if isinstance(entry, Mapping):
            entry = entry.get(side, entry.get(side[0], "periodic"))
        if isinstance(entry, Mapping):
            if set(entry) != set(self.fields):
                raise InputError(f"boundaries: side {side} must name {', '.join(self.fields)}")
            entry = entry[name]
        if isinstance(entry, Dirichlet | Neumann):
            if not callable(entry.value):
                finite_number(f"the value of {name} on side {side}", entry.value)
            return entry
        if entry != "periodic":
            raise InputError(f"boundaries: {entry!r} is not Dirichlet(), Neumann() or 'periodic'")
        return None

    def settings(self) -> dict[str, Any]:
        """For the JSON summary."""
        bounds = {"bounds": Bounds(self.bounds, self.fields).settings()} if self.bounds else {}
        return bounds | {
            "dt": self.dt,
            "initial": self.initial if isinstance(self.initial, str) else "default",
            "fields": list(self.fields),
            "parameters": self.values,
        }

    def replace(self, **changes: Any) -> Problem:
        """A copy with other arguments or parameter values: ``replace(nx=4096, nu=1e-3)``."""
        # Release 1.0.0 had none of these arguments, so a parameter may have the name of one.
        arguments = {entry.name for entry in dataclasses.fields(self)}
        arguments -= {"t_end", "scheme", "breakpoints", "bounds"} & set(self.parameters)
        values = {name: changes.pop(name) for name in set(changes) - arguments}
        changes = kept_horizon(self, changes) | changes
        if "nx" in changes and not np.iterable(changes["nx"]):
            changes.setdefault("dim", len(self.shape))
        elif "nx" in changes and not isinstance(changes["nx"], Mapping):
            changes.setdefault("dim", None)
        return with_parameters(dataclasses.replace(self, **changes), values)


def with_horizon(problem: Problem, **changes: Any) -> Problem:
    """With another dt, steps or t_end, whatever the parameters are called."""
    return dataclasses.replace(problem, **kept_horizon(problem, changes) | changes)


def with_parameters(problem: Problem, values: Mapping[str, float]) -> Problem:
    parameters = dict(problem.parameters)
    for name, value in values.items():
        if name not in parameters:
            raise InputError(f"{problem.name} has no argument or parameter called {name!r}")
        old = parameters[name]
        parameters[name] = (
            dataclasses.replace(old, value=value) if isinstance(old, Parameter) else value
        )
    return dataclasses.replace(problem, parameters=parameters)
