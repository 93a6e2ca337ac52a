"""A reduced model for your own time loop."""

from __future__ import annotations

from typing import Any

import numpy as np

from spin_hpc.description import Description, with_horizon
from spin_hpc.errors import InputError, SolveError, closing_on_failure, whole_number
from spin_hpc.formats.result import by_field
from spin_hpc.runs.presets import choose_method
from spin_hpc.runtime.parallel import warn


class Rom:
    """A static, baseline or SPIN model of a problem, trained and at step 0.

    `options` are the command line's: preset, rank, samples, sampling, query, interval, gamma_in,
    gamma_out, train, tol, snapshots, scheme, max_rank, basis, handover and t_end. Under the
    adaptive scheme a step leads to the next output time. All ranks of `comm` make every call
    together. Use it in a ``with`` block, or `close` it.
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
        # These start PETSc. An import of Rom must not: `main` may yet bring its options.
        from spin_hpc.runs.driver import Run
        from spin_hpc.runs.systems import system_for
        from spin_hpc.runtime.petsc import MPI

        comm = MPI.COMM_WORLD if comm is None else comm
        if (t_end := options.pop("t_end", None)) is not None:
            problem = with_horizon(problem, t_end=t_end)
        methods = {model: choose_method(problem, model, **options)}
        self._name, self._tol = model, methods[model].tol if methods[model].corrects else None
        self._system: Any = system_for(problem, methods, comm)
        with closing_on_failure(self._system):
            self._run = Run(self._system, methods, diagnostics, keeps_outputs=False)
            self._is_open = True
            self._require_usable()
        self._model = self._run.models[model]

    def __enter__(self) -> Rom:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._run.close()
            self._system.close()

    @property
    def index(self) -> int:
        """The number of steps taken."""
        return self._model.index

    @property
    def time(self) -> float:
        return self._system.clock.t0 + self.index * self._system.clock.dt

    @property
    def estimated_error(self) -> float:
        """Of the relative error so far: against the full model, or the time-exact solution."""
        return self._model.estimate

    @property
    def fom_solves(self) -> int:
        return self._model.counts.solves

    @property
    def linear_solves(self) -> int:
        return self._model.counts.linear_solves

    @property
    def reduced_steps(self) -> int:
        return self._model.counts.reduced_steps

    @property
    def full_steps(self) -> int:
        """Those that a full model took in its place."""
        return self._model.counts.full_steps

    @property
    def rank(self) -> int:
        return self._model.rank

    @property
    def x(self) -> tuple[np.ndarray, ...]:
        """The coordinates x, y, z of this rank's points, each shaped like a field of `state`."""
        return self._system.layout.positions()

    def step(self, count: int = 1) -> None:
        """Advance. A failure between corrections is raised at the next one, or by `state`.

        It warns once if the estimated error passes `tol`, for it cannot go back as `solve` does.
        """
        self._require_usable()
        self._run.advance(self.index + whole_number("count", count, minimum=0))
        self._require_usable()
        if self._tol and self._system.comm.bcast(self.estimated_error > self._tol):
            tol, self._tol = self._tol, None
            text = f"the estimated error at t = {self.time:g}, {self.estimated_error:.1e}, is above"
            warn(self._system.comm, f"{text} tol = {tol:g}: try a smaller tol, or solve()")

    def state(self) -> dict[str, np.ndarray]:
        """This rank's block of each field, indexed [z, y, x]. It is built now, at a cost of N r.

        Of a `MatrixProblem` each field has those of its unknowns that are among `x[0]`.
        """
        self._require_usable()
        self._model.check()
        system = self._system
        values = system.shown(self._model.state(np.empty(system.initial.getLocalSize())))
        first = self.x[0][0] if system.unknowns else 0
        return by_field(system.layout.users_block(values), system.fields, system.unknowns, first)

    def outputs(self) -> dict[str, float]:
        """Each output by name, on all ranks. Only a min or a max needs the state built."""
        self._require_usable()
        self._model.check()
        names = self._system.outputs.names if self._system.outputs else ()
        return dict(zip(names, self._model.outputs().tolist()))

    def diagnostics(self) -> dict[str, np.ndarray]:
        """The tables of ``--diagnostics``, up to the current step."""
        if not self._run.diagnostics:
            raise InputError("create the Rom with diagnostics=True to take them")
        return self._run.diagnostics[self._name].tables()

    def _require_usable(self) -> None:
        if not self._is_open:
            raise InputError("this Rom is closed")
        if failure := self._run.tallies[self._name].failure:
            raise SolveError(failure)
