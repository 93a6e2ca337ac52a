"""A model for your own time loop, whose inputs you may decide as it goes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.api.fields import with_fields
from spin_hpc.description import FULL_MODELS, Description, with_horizon, with_values
from spin_hpc.errors import InputError, closing_on_failure, finite_number, whole_number
from spin_hpc.formats.result import by_field
from spin_hpc.runs.presets import choose_method, choose_methods
from spin_hpc.runtime.parallel import warn

COUNTS = ("solves", "linear_solves", "reduced_steps", "full_steps")


class Rom:
    """A model that you step yourself. All ranks of `comm` make every call together.

    Use it in a `with` block, or `close` it.

    Args:
        problem: a `Problem` or a `MatrixProblem`.
        model: "spin", "baseline" or "static"; or, to check a loop, "fom", "explicit" or
            "reference".
        comm: an mpi4py communicator; by default all ranks.
        diagnostics: whether to take the tables of `--diagnostics`.
        **options: as the flags of these names: `tol`, `scheme`, `t_end`, `max_rank`, `basis`,
            `preset`, `rank`, `samples`, `sampling`, `query`, `interval`, `gamma_in`, `gamma_out`,
            `train`, `snapshots`; and `handover=False` for `--no-handover`.

    Examples:
        >>> with Rom(burgers(probes=[0.7]), tol=1e-4) as rom:
        ...     rom.step(100)
        ...     rom.set(nu=0.02 if rom.outputs()["u(0.7)"] > 0.5 else 0.01)
        ...     rom.step(100)
    """

    def __init__(
        self,
        problem: Description,
        model: str = "spin",
        *,
        comm: Any = None,
        diagnostics: bool = False,
        **options: Any,
    ) -> None:
        from spin_hpc.runtime.petsc import MPI  # not before: `main` may yet bring PETSc's options

        self._comm = MPI.COMM_WORLD if comm is None else comm
        if (t_end := options.pop("t_end", None)) is not None:
            problem = with_horizon(problem, t_end=t_end)
        if model in FULL_MODELS:
            self._methods, self._tol = choose_methods(problem, [model], **options), None
        else:
            self._methods = {model: (method := choose_method(problem, model, **options))}
            self._tol = method.tol if method.corrects else None
        self._name, self._diagnose, self._t0 = model, diagnostics, problem.t0
        # What earlier models have done, if a change of the problem has needed a new one.
        self._earlier, self._earlier_error = dict.fromkeys(("index", *COUNTS), 0), 0.0
        self._is_open = False
        self._open(problem)

    def _open(self, problem: Description) -> None:
        from spin_hpc.runs.steering import Steering
        from spin_hpc.runs.systems import system_for

        system: Any = system_for(problem, self._methods, self._comm)
        with closing_on_failure(system):
            steering = Steering(system, self._methods, self._diagnose)
        self.close()
        self._system, self._steering, self._is_open = system, steering, True
        self._run = steering.run

    def __enter__(self) -> Rom:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def close(self) -> None:
        """Free the model. Its counts stay readable."""
        if self._is_open:
            self._is_open = False
            self._run.close()
            self._system.close()

    @property
    def index(self) -> int:
        """The number of steps taken. Under the adaptive scheme a step leads to the next output."""
        return self._earlier["index"] + self._steering.model.index

    @property
    def time(self) -> float:
        """The present time."""
        return self._t0 + self.index * self._system.clock.dt

    @property
    def estimated_error(self) -> float:
        """Of the relative error so far, against the scheme's exact solution. NaN for `fom`."""
        return self._earlier_error + getattr(self._steering.model, "estimate", math.nan)

    @property
    def fom_solves(self) -> int:
        """The queries and the full-order steps."""
        return self._count("solves")

    @property
    def linear_solves(self) -> int:
        """Those of the problem's full size."""
        return self._count("linear_solves")

    @property
    def reduced_steps(self) -> int:
        """All that were tried."""
        return self._count("reduced_steps")

    @property
    def full_steps(self) -> int:
        """Those that a full model took."""
        return self._count("full_steps")

    @property
    def rank(self) -> int:
        """The number of modes now; 0 for a full model."""
        return getattr(self._steering.model, "rank", 0)

    @property
    def x(self) -> tuple[np.ndarray, ...]:
        """The coordinates x, y, z of this rank's points, each shaped like a field of `state`."""
        return self._system.layout.positions()

    def step(self, count: int = 1) -> None:
        """Advance. It warns once if the estimated error passes `tol`, for it cannot start again.

        A failure between two queries is raised at the next one, or by `state`.

        Args:
            count: the steps of dt; under the adaptive scheme, the outputs.
        """
        self._require_usable()
        count = whole_number("count", count, minimum=0)
        while not self._steering.step(count):
            self._start_anew({}, self._values())
        if self._tol and self._comm.bcast(self.estimated_error > self._tol):
            tol, self._tol = self._tol, None
            text = f"the estimated error at t = {self.time:g}, {self.estimated_error:.1e}, is above"
            warn(self._comm, f"{text} tol = {tol:g}: try a smaller tol, or solve()")

    def set(self, values: Mapping[str, float] | None = None, /, **parameters: float) -> None:
        """Give parameters new values from the present time on.

        Args:
            values: a dict of them.
            **parameters: the values by name, in place of the dict.
        """
        self._require_usable()
        given, known = {**(values or {}), **parameters}, self._system.problem.values
        if self._comm.size > 1 and len({*self._comm.allgather(repr(sorted(given.items())))}) > 1:
            raise InputError("the ranks differ in their parameters: all must set the same")
        given = {name: finite_number(name, value) for name, value in given.items()}
        if any(value != known.get(name) for name, value in given.items()):
            self._change(given, None)

    def set_state(self, fields: Any) -> None:
        """Replace the state at the present time.

        Args:
            fields: a dict by name, in which fields may be left out; or the only field's values.
                Each is a number, the whole field, or this rank's block as `state` gives it.
        """
        self._require_usable()
        self._steering.model.check()
        self._change({}, with_fields(self._system, self._values(), fields))

    def state(self) -> dict[str, np.ndarray]:
        """This rank's block of each field, indexed [z, y, x]. It is built now, at a cost of N r.

        Of a `MatrixProblem` each field has those of its unknowns that are among `x[0]`.
        """
        self._require_usable()
        self._steering.model.check()
        system = self._system
        block = system.layout.users_block(system.shown(self._values()))
        return by_field(
            block, system.fields, system.unknowns, self.x[0][0] if system.unknowns else 0
        )

    def outputs(self) -> dict[str, float]:
        """Each output by name, on all ranks. Only a min or a max needs the state built."""
        self._require_usable()
        self._steering.model.check()
        if not self._system.outputs:
            return {}
        return dict(zip(self._system.outputs.names, self._run.read_out(self._name).tolist()))

    def diagnostics(self) -> dict[str, np.ndarray]:
        """The tables of ``--diagnostics``, up to the current step."""
        if not self._run.diagnostics:
            raise InputError("create a reduced Rom with diagnostics=True to take them")
        return self._run.diagnostics[self._name].tables()

    def _values(self) -> np.ndarray:
        return np.array(self._steering.model.state(np.empty(self._system.initial.getLocalSize())))

    def _count(self, name: str) -> int:
        return self._earlier[name] + getattr(self._steering.tally, name)

    def _change(self, parameters: Mapping[str, float], values: np.ndarray | None) -> None:
        if not self._steering.change(parameters, values):
            self._start_anew(parameters, self._values() if values is None else values)

    def _start_anew(self, parameters: Mapping[str, float], values: np.ndarray) -> None:
        """The unknowns or the constraints are others, so nothing of the model can stay."""
        system, layout = self._system, self._system.layout
        box = tuple(slice(0, count) for count in layout.shape)
        whole = self._comm.bcast(layout.gather(system.shown(values), box))
        left = max(system.clock.steps - self._steering.model.index, 1)
        times = {"t0": self.time, "dt": system.clock.dt, "steps": left}
        problem = with_horizon(with_values(system.problem, parameters), **times)
        done = {name: self._count(name) for name in COUNTS} | {"index": self.index}
        error = self.estimated_error
        self._open(with_horizon(problem, initial=whole if layout.fields > 1 else whole[..., 0]))
        self._earlier, self._earlier_error = done, error

    def _require_usable(self) -> None:
        if not self._is_open:
            raise InputError("this Rom is closed")
        self._steering.require_alive()
