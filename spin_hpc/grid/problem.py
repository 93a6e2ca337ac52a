"""The description of a PDE: all that a user writes. Nothing here needs MPI or PETSc."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spin_hpc.description import Description
from spin_hpc.equations.bounds import Bounds
from spin_hpc.errors import InputError, finite_number, one_of, positive_number, whole_number
from spin_hpc.grid.probes import named, read_probes
from spin_hpc.runtime.layout import AXES

POWERS = {"cartesian": 0, "cylindrical": 1, "spherical": 2}  # of the radius, in a face's area


@dataclass(frozen=True)
class Dirichlet:
    """The boundary condition u = value.

    Args:
        value: a number, or a function `(x, t)`, which may also name parameters.
    """

    value: float | Callable[..., Any] = 0.0


@dataclass(frozen=True)
class Neumann:
    """The boundary condition ∂u/∂n = value, with the outward normal n.

    Args:
        value: a number, a function `(x, t)`, or a function `(x, t, u)` of the field's value on the
            boundary, as for radiation. Functions may also name parameters.
    """

    value: float | Callable[..., Any] = 0.0


@dataclass(frozen=True)
class Robin:
    """The boundary condition a u + b ∂u/∂n = value, with the outward normal n.

    Args:
        a: a number, or a function `(x, t)`, which may also name parameters.
        b: the same.
        value: the same, or a function `(x, t, u)` of the field's value on the boundary.
    """

    a: float | Callable[..., Any]
    b: float | Callable[..., Any]
    value: float | Callable[..., Any] = 0.0


Condition = Dirichlet | Neumann | Robin | None  # None is periodic


def as_robin(wall: Dirichlet | Neumann | Robin) -> Robin:
    if isinstance(wall, Robin):
        return wall
    return (
        Robin(1.0, 0.0, wall.value) if isinstance(wall, Dirichlet) else Robin(0.0, 1.0, wall.value)
    )


@dataclass(frozen=True, kw_only=True)
class Problem(Description):
    """The equation c(u) du/dt = rhs on a uniform grid, with its initial state and its times.

    Args:
        rhs: `rhs(s, **parameters)` takes a `Stencil`, and returns the rate of each field: alone, in
            a list, or in a dict by name.
        nx: the points per axis: a number, a tuple for x, y, z, or defaults by dimension, as in `{1:
            1000, 2: 128}`.
        initial: a function of `x` that returns what `rhs` does, an array, a file, or a name in
            `profiles`.
        t_end: the final time. Alone, it means 100 outputs and the adaptive scheme.
        dt: the backward-Euler step, or the time between the adaptive scheme's outputs. Any two of
            `t_end`, `dt` and `steps` give the third; a `dt` that does not divide the run is
            shortened.
        steps: the number of those steps or outputs.
        t0: the initial time.
        scheme: "adaptive" or "beuler". The default is "beuler" if both `dt` and `steps` are given.
        parameters: numbers or `Parameter`s by name. A function gets those that it names.
        fields: the names of the unknown fields.
        boundaries: "periodic", `Dirichlet`, `Neumann` or `Robin`, for all sides; or a dict by axis
            ("x") or side ("x-", "x+"). Sides left out are periodic. In place of a condition, a dict
            by field gives each field its own.
        dim: the number of axes, 1 to 3; by default that of `nx`.
        length: the box's size: a number, or a tuple.
        origin: its lower corner, likewise.
        coordinates: "cartesian", "cylindrical" (r, or r and z) or "spherical" (r).
        data: fixed fields by name, each a number, a function of `x`, an array indexed [z, y, x] or
            a file.
        probes: the outputs: points, "mean", "min" or "max", in a list or in a dict by name.
        capacity: c: a number, a name in `data`, a function of the field, or a dict of these by
            field.
        bounds: (low, high) by field, for a range that it cannot leave. Either may be None.
        breakpoints: times at which the equation jumps, where a run cannot find them itself.
        stencil_width: how many points `rhs` reads each way, 1 or 2.
        corners: whether it also reads diagonal neighbours.
        jacobian: `jacobian(s, **parameters)`, in place of automatic differentiation. It returns a
            dict, in which the key ("a", "b", 1, 0) holds ∂rhs_a/∂b at the offset (1, 0), and ("a",
            "b") that at the point itself. Entries left out are zero.
        name: for tables, figures and checkpoints.
        profiles: named initial states, for `--initial`.
        reference: by field, a number or a function of `x` that the basis is centred on. Several
            fields have their initial means by default, and a single one has 0.
        scale: likewise, the size by which a field is divided. By default that of several fields is
            measured as the run goes. It does not change what `tol` means.
        interval: at a fixed rank, the steps between two corrections.
        gamma_in: at a fixed rank, the forgetting factor of the in-span update.
        gamma_out: at a fixed rank, that of a correction.
        paper_baseline_gamma_out: the baseline's `gamma_out` under the preset "paper".

    Examples:
        >>> rod = Problem(rhs=lambda s: s.laplacian("u"), initial=lambda x: 1, nx=100, t_end=1,
        ...               boundaries=Dirichlet(0))
    """

    rhs: Callable[..., Any]
    nx: Any
    fields: Sequence[str] = ("u",)
    dim: int | None = None
    length: float | Sequence[float] = 1.0
    origin: float | Sequence[float] = 0.0
    data: Mapping[str, Any] = field(default_factory=dict)
    probes: Any = ()
    boundaries: Any = "periodic"
    stencil_width: int = 1
    corners: bool = False
    jacobian: Callable[..., Any] | None = None
    reference: Mapping[str, Any] = field(default_factory=dict)
    scale: Mapping[str, Any] = field(default_factory=dict)
    capacity: Any = None
    coordinates: str = "cartesian"

    def __post_init__(self) -> None:
        names = (self.fields,) if isinstance(self.fields, str) else tuple(self.fields)
        if not names or len(set(names)) < len(names) or not all(isinstance(n, str) for n in names):
            raise InputError(f"fields must be distinct names, not {self.fields!r}")
        object.__setattr__(self, "fields", names)
        if not callable(self.rhs) or not (self.jacobian is None or callable(self.jacobian)):
            raise InputError("rhs and jacobian must be functions")
        if whole_number("stencil_width", self.stencil_width) > 2:
            raise InputError(f"stencil_width must be 1 or 2, not {self.stencil_width}")
        super().__post_init__()
        for title in ("reference", "scale", "bounds"):
            per_field = getattr(self, title)
            if not isinstance(per_field, Mapping) or set(per_field) - set(names):
                raise InputError(f"{title} must be a dict with keys among {', '.join(names)}")
        if not isinstance(self.data, Mapping) or not all(isinstance(n, str) for n in self.data):
            raise InputError("data must be a dict of numbers, arrays, functions or files by name")
        for name in set(self.data) & set(names):
            raise InputError(f"{name} is both a field and data: rename one")
        self._check_coordinates()
        _ = self.conditions, self.capacities  # they check what they read
        object.__setattr__(self, "probes", read_probes(self.probes, self.corner, self.lengths))
        Bounds(self.bounds, names)

    def _check_coordinates(self) -> None:
        if power := POWERS[one_of("coordinates", self.coordinates, POWERS)]:
            if len(self.shape) > 3 - power:
                axes = "r, or r and z" if power == 1 else "r alone"
                raise InputError(f"{self.coordinates} coordinates have the axes {axes}")
            if self.corner[0] < 0:
                raise InputError(
                    f"the first axis is a radius, and cannot start at {self.corner[0]:g}"
                )

    @property
    def capacities(self) -> dict[str, Any]:
        """By field, where it has one: a number, the name of data, or a function of the field."""
        given = self.capacity
        if given is None:
            return {}
        given = dict(given) if isinstance(given, Mapping) else dict.fromkeys(self.fields, given)
        if set(given) - set(self.fields):
            raise InputError(f"capacity must be a dict with keys among {', '.join(self.fields)}")
        if self.jacobian:
            raise InputError("with a capacity the Jacobian is derived: leave jacobian out")
        for name, entry in given.items():
            if isinstance(entry, str):
                one_of(f"the capacity of {name}", entry, self.data)
            elif not callable(entry):
                positive_number(f"the capacity of {name}", entry)
        return given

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
        return tuple(positive_number("length", value) for value in self._per_axis("length"))

    @property
    def corner(self) -> tuple[float, ...]:
        """The box's lower corner along x, y, z."""
        return tuple(finite_number("origin", value) for value in self._per_axis("origin"))

    def _per_axis(self, name: str) -> list:
        dim, given = len(self.shape), getattr(self, name)
        values = np.full(dim, given) if np.ndim(given) == 0 else np.array(given)
        if len(values) != dim:
            raise InputError(f"{name} has {len(values)} entries, but the grid has {dim} axes")
        return values.tolist()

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
        if axis == "x" and POWERS[self.coordinates] and None in (low, high):
            raise InputError(
                f"boundaries: the radius cannot be periodic, so {name} needs a condition on x"
            )
        if (low is None) != (high is None):
            raise InputError(f"boundaries: {name} is periodic at only one end of the {axis} axis")
        return low, high

    def _condition(self, name: str, side: str) -> Condition:
        if side == "x-" and POWERS[self.coordinates] and not self.corner[0]:
            return Neumann()  # the axis, or the centre
        entry = self.boundaries
        if isinstance(entry, Mapping):
            entry = entry.get(side, entry.get(side[0], "periodic"))
        if isinstance(entry, Mapping):
            if set(entry) != set(self.fields):
                raise InputError(f"boundaries: side {side} must name {', '.join(self.fields)}")
            entry = entry[name]
        if isinstance(entry, Dirichlet | Neumann | Robin):
            for title, part in vars(entry).items():
                if not callable(part):
                    finite_number(f"the {title} of {name} on side {side}", part)
            if isinstance(entry, Robin) and entry.a == entry.b == 0:
                raise InputError(f"boundaries: Robin's a and b are both zero on side {side}")
            return entry
        if entry != "periodic":
            kinds = "Dirichlet(), Neumann(), Robin() or 'periodic'"
            raise InputError(f"boundaries: {entry!r} is not {kinds}")
        return None

    def identity(self) -> dict[str, Any]:
        kinds = [
            [[type(end).__name__ if end else "periodic" for end in ends] for ends in axes]
            for axes in self.conditions
        ]
        box = {"fields": list(self.fields), "length": list(self.lengths), "boundaries": kinds}
        later: dict[str, Any] = {
            "origin": list(self.corner) * any(self.corner),
            "data": sorted(self.data),
        }
        later |= {"capacity": sorted(self.capacities), "coordinates": self._curved}
        return super().identity() | box | {name: one for name, one in later.items() if one}

    @property
    def _curved(self) -> str:
        return self.coordinates if POWERS[self.coordinates] else ""

    def files(self) -> list[str]:
        paths = (one for one in self.data.values() if isinstance(one, str | os.PathLike))
        return [*super().files(), *map(str, paths)]

    def settings(self) -> dict[str, Any]:
        bounds = {"bounds": Bounds(self.bounds, self.fields).settings()} if self.bounds else {}
        outputs = {"outputs": [*named(self.probes, self.fields)]} if self.probes else {}
        curved = {"coordinates": self._curved} if self._curved else {}
        return bounds | super().settings() | {"fields": list(self.fields)} | outputs | curved

    def replace(self, **changes: Any) -> Problem:
        """A copy with some changes.

        Args:
            **changes: arguments of the class, or values of parameters, as in `replace(nx=4096,
                nu=1e-3)`.
        """
        if "nx" in changes and not np.iterable(changes["nx"]):
            changes.setdefault("dim", len(self.shape))
        elif "nx" in changes and not isinstance(changes["nx"], Mapping):
            changes.setdefault("dim", None)
        return super().replace(**changes)

    def _arguments(self) -> set[str]:
        # Release 1.0.0 had none of these arguments, so a parameter may have the name of one.
        later = {"t_end", "scheme", "breakpoints", "bounds", "t0", "origin", "data", "probes"}
        later |= {"capacity", "coordinates"}
        return super()._arguments() - (later & set(self.parameters))
