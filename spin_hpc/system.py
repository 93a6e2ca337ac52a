"""The seam: all that the models know of a problem, M du/dt = f(u, t).

A kind of problem subclasses `System`, `Operator` and `Patch`, and fills in what is abstract. The
other members have defaults. Unknowns are interleaved by point, as [point, field]. An implicit step
of size h from `previous` has the residual R = M (u - previous) - h f(u, t), with its rows scaled
to the units of u. A user's function that fails raises `ProblemError`.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from spin_hpc.clock import Clock
from spin_hpc.equations.bounds import Bounds
from spin_hpc.equations.compiled import Arrays, Pointwise
from spin_hpc.equations.curve import Curve, shown
from spin_hpc.errors import InputError
from spin_hpc.linear import Linear
from spin_hpc.outputs import Outputs
from spin_hpc.quadratic import Quadratic
from spin_hpc.runtime.layout import Layout

Vec = Any  # of PETSc
# A time times the coupling: of a step whose round-off begins to show, and of a run that it swamps.
NOISY_STEP, FAR_RUN = 1e6, 1e13
Barrier = tuple[int, float]  # a field, and a level that it should not have crossed, or NaN


@dataclass(frozen=True)
class Costs:
    """A model of a linear solver's work. Measured times would make runs differ."""

    setup: float = 5.0  # of the preconditioner, in Krylov iterations
    is_strong: bool = False  # one use of the preconditioner is a rough solve


class Operator(Protocol):
    """R on all rows, and ∂R/∂u as the PETSc `matrix`. Each solver has its own. All is collective.

    The solver sets `weights`, by which each field's rows of both are multiplied. The operator may
    scale the rows further, by up to 1, to keep a symmetry.
    """

    matrix: Any
    weights: np.ndarray
    costs: Costs = Costs()  # of the solver that `configure` chose
    has_solver: bool = False  # `solve` takes the place of the matrix and of `configure`
    is_direct: bool = False  # `configure` chose a preconditioner that solves exactly
    is_factored: bool = False  # or one of PETSc's own that does
    is_defect: bool = False  # R is wanted of the state as it is, without values that it should have

    @abstractmethod
    def evaluate(
        self, state: Vec, previous: Vec, time: float, h: float, rows: Vec, linearise: bool
    ) -> None:
        """Write R into `rows`, and with `linearise` keep its Jacobian. It may fail on one rank."""

    def assemble(self) -> None:
        """Put the last Jacobian into `matrix`."""
        self.matrix.assemble()

    def balance(self, sizes: np.ndarray, h: float, slack: float) -> bool:
        """Weigh the rows for groups of these sizes, unless within `slack`. Whether it did."""
        weights = 1 / np.maximum(sizes / sizes.max(), 1e-100 if self.is_direct else 1e-10)
        drift = weights / self.weights
        if is_new := bool(drift.max() > slack * drift.min()):
            self.weights[:] = weights
        return is_new

    def add_mass(self, rate: Vec, rows: Vec) -> None:
        """rows += M rate, with the weights."""
        if (self.weights == 1).all():
            rows.axpy(1, rate)
        else:
            rows.array[:] += (rate.array_r.reshape(-1, len(self.weights)) * self.weights).ravel()

    def unweigh(self, rows: np.ndarray) -> None:
        """Bring rows of R, as `evaluate` writes them, to the units of u. It is local."""
        if (self.weights != 1).any():
            for field, weight in enumerate(self.weights):
                rows[field :: len(self.weights)] /= weight

    def configure(self, ksp: Any, h: float) -> dict[str, Any]:
        """Choose the linear solver for steps of this size. Returns defaults for its options."""
        return {}

    def fall_back(self, kind: str) -> bool:
        """If PETSc's preconditioner of this type cannot work on `matrix`, stand in for it."""
        return False

    def solve(self, rows: Vec, update: Vec) -> str | None:
        """With the Jacobian that was last assembled. Why that failed, if it did."""
        return "the operator has no solver of its own"

    def blame(self, time: float) -> str | None:
        """Where on this rank f was not finite in the last evaluation."""
        return None

    def doubts(
        self, root: Vec, start: Vec, origin: Vec, time: float, h: float, is_evaluated: bool
    ) -> list[Barrier]:
        """This rank's evidence that a root, found from `start`, is not continuous with `origin`."""
        return []

    def close(self) -> None:
        self.matrix.destroy()


class Rates(Protocol):
    """du/dt on all rows, for explicit steps, on arrays of its own kind. `stage` is collective."""

    @abstractmethod
    def zeros(self) -> np.ndarray: ...

    @abstractmethod
    def stage(
        self,
        time: float,
        state: np.ndarray,
        others: Sequence[np.ndarray],
        weights: Sequence[float],
        target: np.ndarray,
    ) -> None:
        """target = du/dt; or with three `others`, the weighted sum of that, the state and these."""

    def own(self, array: np.ndarray) -> np.ndarray:
        """This rank's values in such an array, as [field, z, y, x]."""
        return array

    def impose(self, values: np.ndarray, time: float) -> None:
        """Put what is known of a state, such as its bounds, into this rank's values."""
        return None

    def blame(self, time: float, state: np.ndarray) -> str | None:
        """Where on this rank the last stage's rate was not finite."""
        return None

    def close(self) -> None:
        return None


@dataclass(frozen=True)
class Span:
    """This rank's rows of the trial space: columnsᵀ mix a, turned into a state or a change."""

    columns: np.ndarray
    mix: np.ndarray
    combine: Callable[[np.ndarray, Sequence[np.ndarray]], None]  # rows of weights, their targets
    to_state: Callable[[np.ndarray], None]
    to_change: Callable[[np.ndarray], None]


class Patch(Protocol):
    """f at some points, by field and then by point, as a function of reduced coordinates a.

    `reads` are the natural numbers of the unknowns that these rows depend on, and `reads[own]`
    those of the rows themselves. Nothing here communicates, unless the system `is_opaque`.
    """

    reads: np.ndarray
    own: np.ndarray
    mass: np.ndarray  # the rows of M modes, once restricted
    is_linear: bool = False  # as for the system
    stiffness: float = 0.0  # the largest slope of a rate against its own field, once known
    groups: np.ndarray | None = None  # of the rows, unless those are their fields
    is_constraint: Any = False  # of each row
    bounds: Bounds | None = None  # and their bounds, if so

    @abstractmethod
    def restrict(self, modes: np.ndarray, offset: np.ndarray) -> None:
        """From now on u[reads] = offset + modes a."""

    def renew(self) -> None:
        """The system has taken other parameters. Nothing of earlier calls counts any more."""
        return None

    @abstractmethod
    def rates(self, coordinates: np.ndarray, time: float) -> np.ndarray: ...

    @abstractmethod
    def linearise(self, coordinates: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """f and ∂f/∂a."""

    def defects(self, states: np.ndarray, rates: np.ndarray, times: np.ndarray) -> np.ndarray:
        """f - M du/dt, as a row for each row of these coordinates."""
        found = np.array([self.rates(*one) for one in zip(states, times.tolist())])
        return found - rates @ self.mass.T

    def scales(self, units: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Of the rows' defects, if the groups have these units, and their unknowns their `own`."""
        return own

    def compiled(self) -> Any:
        """`rates` as the `Patch` of runtime/radau.c, if it can be, until the next `linearise`."""
        return None

    def bind(self, span: Span) -> None:
        """Before `restrict`, for a patch that needs whole states."""
        return None

    def begin_step(self, rate: np.ndarray, h: float) -> None:
        """Before `linearise`, for an equation that is not linear in du/dt."""
        return None

    def inherit(self, earlier: Any) -> None:
        """Take over what the model's last patch has found out about the equation."""
        return None

    def blame(self, coordinates: np.ndarray, time: float) -> str | None:
        """Where f is not finite."""
        return None

    def responses(self) -> tuple[np.ndarray, ...] | None:
        """At the last linearisation: f, and J times a uniform change of each field, times u, and
        times u², by field and then by point. The second is [field changed, field, point].
        """
        return None

    def leaps(self, states: np.ndarray, time: float) -> bool:
        """Whether an adaptive step with these nodes has crossed a narrow peak of f, or a pole."""
        return False

    def is_in_doubt(self, path: tuple[np.ndarray, ...], time: float, h: float, usual: bool) -> bool:
        """As `Operator.doubts`, for (root, start, origin). A `usual` root was near its guess."""
        return False


@dataclass(frozen=True)
class Variant:
    """A system's problem with other parameters, and what it has `found` out about them."""

    problem: Any
    clock: Clock
    found: Any
    has_own_start: bool = False  # whether its initial state may differ from other variants'
    in_inputs: bool = False  # whether only w differs from the system's variant before it


class States(Protocol):
    """A user's snapshots."""

    count: int

    def fill(self, number: int, values: np.ndarray) -> None: ...


class System(Protocol):
    """A problem laid out on the ranks. Creating it and all its methods are collective."""

    name: str
    fields: tuple[str, ...]
    comm: Any
    layout: Layout
    clock: Clock
    initial: Vec
    bounds: Bounds = Bounds({}, ())
    coupling: float = 0.0  # the sum of a rate's slopes against its neighbours; it sets round-off
    typical_coupling: float = 0.0  # the same for a typical row, where the stiffest is far off
    is_linear: bool = False  # known to have a Jacobian that never changes
    bound: np.ndarray = np.zeros(1, bool)  # marks the groups that constraints tie to the others
    exactly_bound: np.ndarray = bound  # those of them with no penalty, or a very stiff one
    is_quadratic: bool = False  # whether it gives a `quadratic` one
    # A model of the seconds an unknown, on two ranks: of an implicit step, and an explicit stage.
    solve_seconds: float = 3e-7
    stage_seconds: float = math.inf
    # Only all rows can be evaluated, by all ranks, and the equation may change after any step.
    is_opaque: bool = False
    oscillates: bool = False  # it is known to have modes that are hardly damped
    is_unbiased: bool = True  # unlike entries of a matrix, whose round-off is the same at any time
    # If it has constraints that `settle` must meet: a defect in one counts as acting at this rate.
    constraint_rate: float = 0.0
    has_peaks: bool = False  # f has narrow ones over the state
    solver_kind: Any = None  # what decides on the linear solver, beside the coupling
    advice: str = ""  # for a solve that fails
    outputs: Outputs | None = None
    # Per point here, in all about 1: where f has news that the basis does not show, as at a load.
    salience: np.ndarray | None = None
    multipliers: np.ndarray | None = None  # marks the unknowns here that have index 2
    curves: Mapping[int, Curve] = {}  # by field, what users see as a function of its unknown
    unknowns: Mapping[str, np.ndarray] = {}  # of each field, if those lie in one vector
    mesh: Any = None  # for figures and export: a file's name, or a mesh of meshio

    @abstractmethod
    def operator(self, assembled: bool) -> Operator:
        """With `assembled`, its matrix must have entries, for a solver of the user's choice."""

    @abstractmethod
    def patch(self, points: np.ndarray) -> Patch:
        """For the points with these natural numbers."""

    def rates(self) -> Rates:
        raise InputError(f"{self.name} has no explicit model")

    def linear(self) -> Linear | None:
        """The equation's matrices, if it `is_linear` and they can be projected."""
        return None

    def quadratic(self) -> Quadratic | None:
        """The same if it is quadratic."""
        return None

    def refresh(self) -> None:
        """Before more steps: the user's code may have changed the equation. It is local."""
        return None

    def functions(self) -> list[tuple[Pointwise, Arrays, Arrays]]:
        """The user's that get the time, each with its variables and places at some points."""
        return []

    def steady_marks(self) -> Hashable:
        """What the user's other functions give now. It is local."""
        return None

    def admitted(self, shown: np.ndarray, old: np.ndarray) -> np.ndarray:
        """The values for a state that a user puts in the place of the `old` ones."""
        table, before = (one.reshape(-1, self.layout.fields) for one in (shown, self.shown(old)))
        for field, curve in self.curves.items():
            is_new = table[:, field] != before[:, field]
            table[:, field] = np.where(
                is_new, curve.inverse(table[:, field]), old[field :: table.shape[1]]
            )
        slack = 1e-9 * self.comm.allreduce(abs(shown).max(initial=0), op=max)
        if breach := self.comm.allreduce(self.bounds.breach(shown, slack), op=lambda a, b: a or b):
            raise InputError(f"the new state: {breach}")
        return shown

    def vary(self, values: Mapping[str, float], since: float | None = None) -> Variant | None:
        """Take these values of all parameters, with their clock and their initial state.

        A run that goes on gives the time `since` when they hold: that becomes a breakpoint.
        None if they need a new system. Operators follow by themselves, and patches on `renew`.
        """
        return None

    def recall(self, variant: Variant) -> None:
        """Go back to an earlier variant, but for its initial state. It is local."""
        return None

    def remeasure(self) -> None:
        """After `vary`, and before a whole run: the stiffness and the rows' weights."""
        return None

    def simplify(self, tol: float) -> None:
        """Before models start that need only this relative error in time; 0 if they need all."""
        return None

    def shown(self, values: np.ndarray) -> np.ndarray:
        """This rank's values of a state as users see them. It is local."""
        return shown(values.reshape(-1, self.layout.fields), self.curves).ravel()

    def first_step(self, length: float) -> float:
        """In place of this one. A very long one would land on the steady state, with round-off."""
        is_far = self.coupling * self.clock.end > FAR_RUN
        return min(length, NOISY_STEP / self.coupling) if is_far else length

    def levels(self, norms: np.ndarray) -> np.ndarray:
        """What round-off is relative to, in groups of these norms. A constraint brings others'."""
        return norms

    def sharpness(self, values: np.ndarray, origin: np.ndarray) -> float:
        """As that of `Peaks`, for a state that has come from this origin."""
        return 1.0

    def leaps(self, before: np.ndarray, after: np.ndarray) -> bool:
        """Whether any unknown has crossed a narrow peak of f between these states."""
        return False

    def place(self, point: int) -> str:
        """Where the point with this natural number is, for a message."""
        return f"unknown {point}"

    def title(self, group: int) -> str:
        """For a message."""
        return self.fields[group]

    def row_scales(self, units: np.ndarray) -> np.ndarray | None:
        """As `Patch.scales`, for this rank's rows; None if they are those of their unknowns."""
        return None

    def settle(self, values: np.ndarray, time: float) -> bool:
        """After a breakpoint, let this rank's values jump as constraints make them. Whether so."""
        return False

    def is_autonomous(self) -> bool:
        """Whether f is known not to read the time."""
        return False

    def has_switched(self, before: float, after: float) -> bool:
        """Whether f is known to jump between two times. This one does not communicate."""
        return self.clock.stops_within(before, after)

    def given(self, title: str) -> Mapping[int, Any]:
        """The user's "reference" or "scale" by field: a number, or this rank's values."""
        return {}

    def snapshots(self, source: Any) -> AbstractContextManager[States]:
        raise InputError(f"{self.name} cannot read snapshots")

    def save(self, reached: float) -> dict[str, Any]:
        """What a restart needs in place of the initial state. No model is beyond this time."""
        return {}

    def vectors(self) -> list[np.ndarray]:
        """And this rank's part of the tall data that it needs."""
        return []

    def settings(self) -> dict[str, Any]:
        """For the JSON summary."""
        return {"dt": self.clock.dt, "fields": list(self.fields)}

    def close(self) -> None:
        self.initial.destroy()
