"""The seam: all that the models know of a problem, M du/dt = f(u, t).

A kind of problem subclasses `System`, `Operator` and `Patch`, and fills in what is abstract. The
other members have defaults. Unknowns are interleaved by point, as [point, field]. An implicit step
of size h from `previous` has the residual R = M (u - previous) - h f(u, t), with its rows scaled
to the units of u. A user's function that fails raises `ProblemError`.
"""

import bisect
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from spin_hpc.description import Description
from spin_hpc.equations.bounds import Bounds
from spin_hpc.equations.symbols import Scalar
from spin_hpc.errors import InputError
from spin_hpc.runtime.layout import Layout

Vec = Any  # of PETSc
Barrier = tuple[int, float]  # a field, and a level that it should not have crossed, or NaN


@dataclass(frozen=True)
class Clock:
    """The times at which a run has states. They count from `t0`; only `absolute` is the user's."""

    dt: float
    steps: int
    breakpoints: tuple[float, ...] = ()  # in order; the equation jumps at them
    t0: float = 0.0
    stated: tuple[float, ...] = ()  # the breakpoints and then the final time, as the user has them

    @classmethod
    def of(cls, problem: Description, more: Sequence[float] = ()) -> "Clock":
        """With `more` breakpoints, in the user's time."""
        jumps, t0 = sorted({*problem.breakpoints, *more}), problem.t0
        counted = tuple(time - t0 for time in jumps)
        return cls(problem.dt, problem.steps, counted, t0, (*jumps, problem.final_time))

    def absolute(self, time: Any) -> Any:
        """Round-off carries it neither across a breakpoint, nor past the end."""
        if not self.t0:
            return time
        if isinstance(time, Scalar):
            return Scalar(time.tracer, time.node, self.absolute(time.value))
        jumps, plain, shifted = self.breakpoints, float(time), time + self.t0
        at = bisect.bisect_left(jumps, plain)
        if at < len(jumps) and jumps[at] == plain:
            return self.stated[at]
        low = math.nextafter(self.stated[at - 1], math.inf) if at else -math.inf
        high = math.nextafter(self.stated[at], -math.inf) if at < len(jumps) else math.inf
        return min(max(shifted, low), high, self.stated[-1] if plain <= self.end else high)

    @cached_property
    def end(self) -> float:
        return self.time(self.steps)

    def stop_after(self, time: float) -> float:
        """The final time; beyond it, where a caller may go on, the next state's."""
        return self.end if time < self.end else self.time(math.floor(time / self.dt + 1e-9) + 1)

    def next_stop(self, time: float) -> float:
        """The next time that no step may pass."""
        ahead = bisect.bisect_right(self.breakpoints, time)
        return min([self.stop_after(time), *self.breakpoints[ahead : ahead + 1]])

    def before(self, time: float) -> float:
        """Where a step that ends at this time reads the equation: short of a breakpoint."""
        return math.nextafter(time, -math.inf) if time in self.breakpoints else time

    def after(self, time: float) -> float:
        return math.nextafter(time, math.inf) if time in self.breakpoints else time

    def time(self, step: float) -> float:
        """At the last step, round-off does not carry the time past the end of a user's table."""
        time = step * self.dt
        if step != self.steps or step == 1:
            return time
        meant = float(f"{time:.12g}")
        return min(time, meant) if abs(meant - time) < 1e-15 * time else math.nextafter(time, 0)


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
    is_defect: bool = False  # R is wanted of the state as it is, without values that it should have

    @abstractmethod
    def evaluate(
        self, state: Vec, previous: Vec, time: float, h: float, rows: Vec, linearise: bool
    ) -> None:
        """Write R into `rows`, and with `linearise` keep its Jacobian. It may fail on one rank."""

    def assemble(self) -> None:
        """Put the last Jacobian into `matrix`."""
        self.matrix.assemble()

    def add_mass(self, rate: Vec, rows: Vec) -> None:
        """rows += M rate, without the weights."""
        rows.axpy(1, rate)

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

    @abstractmethod
    def restrict(self, modes: np.ndarray, offset: np.ndarray) -> None:
        """From now on u[reads] = offset + modes a."""

    @abstractmethod
    def rates(self, coordinates: np.ndarray, time: float) -> np.ndarray: ...

    @abstractmethod
    def linearise(self, coordinates: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """f and ∂f/∂a."""

    def defects(self, states: np.ndarray, rates: np.ndarray, times: np.ndarray) -> np.ndarray:
        """f - M du/dt, as a row for each row of these coordinates."""
        found = np.array([self.rates(*one) for one in zip(states, times.tolist())])
        return found - rates @ self.mass.T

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

    def crosses_pole(self, end: np.ndarray, start: np.ndarray, time: float) -> bool:
        """Whether f has one between these coordinates, which an adaptive step has joined."""
        return False

    def is_in_doubt(self, path: tuple[np.ndarray, ...], time: float, h: float, usual: bool) -> bool:
        """As `Operator.doubts`, for (root, start, origin). A `usual` root was near its guess."""
        return False


@dataclass(frozen=True)
class Outputs:
    """y = C u + `direct`(t). This rank's share is `matrix` times its local unknowns `reads`.

    The last `names` are those of the `extremes`: (sign, field) for a field's least or largest.
    """

    names: tuple[str, ...]
    reads: np.ndarray | slice
    matrix: Any
    extremes: tuple[tuple[int, int], ...] = ()
    limits: Any = (-np.inf, np.inf)  # that the others are cut off at
    direct: Callable[[float], Any] = lambda time: 0.0

    def share(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.matrix @ values[self.reads])

    def finished(self, shares: np.ndarray, time: float) -> np.ndarray:
        """From the sum of all ranks' shares."""
        return (shares + self.direct(time)).clip(*self.limits)

    def peaks(self, values: np.ndarray, layout: Layout) -> np.ndarray:
        """The `extremes` of a state. Collective."""
        table, (signs, _) = values.reshape(-1, layout.fields), np.transpose(self.extremes)
        found = [
            table[:, at].max() if sign > 0 else -table[:, at].min() for sign, at in self.extremes
        ]
        return signs * layout.comm.allreduce(np.array(found), op=np.maximum)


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
    is_linear: bool = False  # known to have a Jacobian that never changes
    # A model of the seconds an unknown, on two ranks: of an implicit step, and an explicit stage.
    solve_seconds: float = 3e-7
    stage_seconds: float = math.inf
    # Only all rows can be evaluated, by all ranks, and the equation may change after any step.
    is_opaque: bool = False
    advice: str = ""  # for a solve that fails
    outputs: Outputs | None = None
    # Per point here, in all about 1: where f has news that the basis does not show, as at a load.
    salience: np.ndarray | None = None

    @abstractmethod
    def operator(self, assembled: bool) -> Operator:
        """With `assembled`, its matrix must have entries, for a solver of the user's choice."""

    @abstractmethod
    def patch(self, points: np.ndarray) -> Patch:
        """For the points with these natural numbers."""

    def rates(self) -> Rates:
        raise InputError(f"{self.name} has no explicit model")

    def refresh(self) -> None:
        """Before more steps: the user's code may have changed the equation. It is local."""
        return None

    def simplify(self, tol: float) -> None:
        """Before models start that need only this relative error in time; 0 if they need all."""
        return None

    def is_autonomous(self) -> bool:
        """Whether f is known not to read the time."""
        return False

    def has_switched(self, before: float, after: float) -> bool:
        """Whether f is known to jump between two times. This one does not communicate."""
        return any(before <= time <= after for time in self.clock.breakpoints)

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
