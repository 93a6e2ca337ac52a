"""The description of a model by its matrices. Nothing here needs MPI or PETSc."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from spin_hpc.description import Description
from spin_hpc.equations.bounds import Bounds
from spin_hpc.errors import InputError, one_of
from spin_hpc.matrices.numbers import ONLY, RATE
from spin_hpc.matrices.sums import summands
from spin_hpc.readers.mesh_objects import library_of
from spin_hpc.readers.stamps import SECONDS


class Negated(str):
    """The name of a stored matrix whose negative is meant, as A = -K."""


@dataclass(frozen=True, eq=False)
class Term:
    """The nonlinear term S g(G u, t) of a `MatrixProblem`.

    Args:
        gather: G, from the unknowns to values at quadrature points or faces; None is the identity.
            A tuple of gathers gives the function a tuple of values, such as u and ∂u/∂x.
        function: g, as `function(values, t, **data)`. It must be pointwise, and also gets the
            parameters that it names.
        scatter: S, from those points back to the rows.
        data: by name, numbers and arrays with an entry for each row of G.
    """

    gather: Any
    function: Callable[..., Any]
    scatter: Any
    data: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("a Term takes (gather, function, scatter): its second is no function")
        if not (self.data is None or isinstance(self.data, Mapping)):
            raise InputError("a Term's data must be a dict of arrays by name")
        if not self.gathers:
            raise InputError("a Term needs at least one gather")

    @property
    def has_many(self) -> bool:
        """Whether the function takes a tuple. A list of rows of numbers is one matrix."""
        if isinstance(self.gather, list):
            return not any(isinstance(entry, list | int | float) for entry in self.gather)
        return isinstance(self.gather, tuple)

    @property
    def gathers(self) -> tuple[Any, ...]:
        return tuple(self.gather) if self.has_many else (self.gather,)


@dataclass(frozen=True, eq=False)
class Vibration:
    """What `MatrixProblem.second_order` takes beyond a model of first order."""

    stiffness: Any
    damping: Any = None
    velocity: Any = 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class MatrixProblem(Description):
    """M du/dt = A u + B w(t) + Σ S g(G u, t), with the outputs y = C u + D w.

    Only `initial`, the times, and one of `linear` and `terms` are required. A matrix is a SciPy or
    NumPy array that is the same on every rank, a distributed PETSc `Mat` or `Vec`, or a file.

    Args:
        mass: M. A number or a vector is a diagonal; the default is 1. Like `linear` and `loads`, it
            may be a sum `[M0, (M1, weight), ...]`, whose weights are functions of the parameters.
        linear: A.
        loads: B, or a dict of its columns by name.
        signal: w: numbers, a function of t, or a table's file. The default is 1.
        terms: the nonlinear `Term`s.
        outputs: C, whose rows are then called y1, y2, ...; or a dict of rows by name.
        feedthrough: D.
        initial: a number, a vector, a file, an earlier result or a function of the parameters; or a
            dict of these by field.
        prescribed: Dirichlet values: `(unknowns, value)`, or a list of such pairs. The unknowns are
            numbers or a mask, and the value is numbers or a function of t. Their own rows are
            ignored.
        fields: groups of unknowns by name, each as numbers, a slice or a mask; for a vector field,
            as [node, component]. Without it the one field is "u".
        mesh: for figures and `export`: a mesh of scikit-fem or meshio, or a file that meshio reads.
            A field is drawn on it if it has a node for each point, in order, or for each corner of
            quadratic cells.
        symmetric: whether triangular M and A are halves of symmetric matrices. By default they are
            completed if both look so; where that is in doubt, you are asked.
        time_unit: the model's, such as "s" or "h", if a table's time has another.
        t_end: as for `Problem`.
        dt: as for `Problem`.
        steps: as for `Problem`.
        t0: as for `Problem`.
        scheme: as for `Problem`.
        parameters: as for `Problem`.
        bounds: as for `Problem`.
        breakpoints: as for `Problem`.
        name: as for `Problem`.
        profiles: as for `Problem`.
        interval: as for `Problem`.
        gamma_in: as for `Problem`.
        gamma_out: as for `Problem`.
        paper_baseline_gamma_out: as for `Problem`.
        vibration: `second_order` sets it.

    Examples:
        >>> plate = MatrixProblem(mass=M, linear=-K, loads=f, signal=np.sin, initial=0, t_end=10)
    """

    mass: Any = None
    linear: Any = None
    loads: Any = None
    signal: Any = None
    terms: Sequence[Term] = ()
    outputs: Any = None
    prescribed: Any = ()
    symmetric: bool | None = None
    mesh: Any = None
    feedthrough: Any = None
    time_unit: str | None = None
    fields: Mapping[str, Any] | None = None
    vibration: Vibration | None = None

    @classmethod
    def second_order(
        cls,
        *,
        mass: Any,
        stiffness: Any,
        damping: Any = None,
        initial: Any = 0.0,
        velocity: Any = 0.0,
        **arguments: Any,
    ) -> MatrixProblem:
        """M u″ + D u′ + K u = B w(t) + Σ S g(G u, t). The state has the fields u and u_t.

        An output or a gather with twice as many columns as unknowns reads both.

        Args:
            mass: M.
            stiffness: K.
            damping: D.
            initial: u at the start.
            velocity: u′ at the start.
            **arguments: the others of the class, except `linear`.
        """
        if stiffness is None or "linear" in arguments:
            raise InputError("second_order takes the stiffness K, in place of linear")
        vibration = Vibration(stiffness, damping, velocity)
        return cls(mass=mass, initial=initial, vibration=vibration, **arguments)

    def __post_init__(self) -> None:
        super().__post_init__()
        terms = [self.terms] if isinstance(self.terms, Term) else self.terms or ()
        if not isinstance(terms, Sequence) or not all(isinstance(one, Term) for one in terms):
            raise InputError("terms must be a list of Term(gather, function, scatter)")
        object.__setattr__(self, "terms", tuple(terms))
        if self.linear is None and not terms and not self.vibration:
            raise InputError("a MatrixProblem needs linear, or terms, or both")
        if self.signal is not None and self.loads is None:
            raise InputError("there is a signal, or --inputs, but no loads (B) for it to act on")
        if self.feedthrough is not None and (self.loads is None or self.outputs is None):
            raise InputError("a feedthrough (D) needs both loads (B) and outputs (C)")
        if not (isinstance(self.mesh, str | os.PathLike | None) or library_of(self.mesh)):
            raise InputError(
                "mesh must be a file's name, or a mesh of scikit-fem or meshio, "
                f"not a {type(self.mesh).__name__}"
            )
        if self.time_unit is not None:
            one_of("time_unit", self.time_unit, SECONDS)
        pairs = [self.prescribed] if isinstance(self.prescribed, tuple) else self.prescribed or []
        pairs = [pair for pair in pairs if not (isinstance(pair, tuple) and not pair)]
        if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
            raise InputError("prescribed must be a pair (unknowns, value), or a list of pairs")
        object.__setattr__(self, "prescribed", pairs)
        given = {} if self.fields is None else self.fields
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise InputError("fields must be a dict, with the numbers of each field's unknowns")
        if not isinstance(self.bounds, Mapping) or set(self.bounds) - set(self._names):
            raise InputError(
                f'bounds must be a dict by field, as {{"{self._names[0]}": (low, high)}}'
            )
        Bounds(self.bounds, self._names)

    @property
    def is_linear(self) -> bool:
        return not self.terms

    @property
    def _names(self) -> list[str]:
        """Of the fields, as far as they are known without the number of unknowns."""
        names = list(self.fields or [ONLY])
        return names + [RATE.format(name) for name in names if self.vibration]

    def replace(self, **changes: Any) -> MatrixProblem:
        """A copy with some changes.

        Args:
            **changes: arguments of the class, or values of parameters, as in `replace(t_end=2,
                mass=M)`.
        """
        if self.vibration:
            names = (vars(self.vibration).keys() - self.parameters.keys()) & changes.keys()
            own = {name: changes.pop(name) for name in names}
            changes.setdefault("vibration", dataclasses.replace(self.vibration, **own))
        return super().replace(**changes)

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"kind": "matrices"}

    def files(self) -> list[str]:
        sources = [self.initial, self.mass, self.linear, self.loads, self.signal, self.outputs]
        sources += [entry for term in self.terms for entry in (*term.gathers, term.scatter)]
        sources += [
            self.feedthrough,
            self.mesh,
            *(vars(self.vibration).values() if self.vibration else ()),
        ]
        sources += [matrix for entry in sources for matrix, _ in summands(entry)]
        return [os.fspath(entry) for entry in sources if isinstance(entry, str | os.PathLike)]

    def settings(self) -> dict[str, Any]:
        settings = super().settings() | {"kind": "matrices", "fields": self._names}
        if isinstance(self.signal, str):
            settings["inputs"] = self.signal
        if self.time_unit is not None:
            settings["time_unit"] = self.time_unit
        if isinstance(self.mesh, str | os.PathLike):
            settings["mesh"] = os.path.abspath(self.mesh)
        if self.bounds:
            settings["bounds"] = Bounds(self.bounds, self._names).settings()
        return settings

    def _arguments(self) -> set[str]:
        # Earlier releases had none of these, so a parameter may have the name of one.
        later = {"feedthrough", "time_unit", "fields", "vibration"}
        return super()._arguments() - (later & set(self.parameters))
