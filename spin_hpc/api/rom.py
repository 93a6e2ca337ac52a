"""A reduced model for your own time loop."""

from __future__ import annotations

from typing import Any

import numpy as np

from spin_hpc.description import Description, with_horizon
from spin_hpc.errors import InputError, SolveError, closing_on_failure, whole_number
from spin_hpc.runs.presets import choose_method, error_in_time


class Rom:
    """A static, baseline or SPIN model of a problem, trained and at step 0.

    `options` are the command line's: preset, rank, samples, sampling, query, interval, gamma_in,
    gamma_out, train, tol, snapshots, scheme, max_rank, basis and t_end. Under the adaptive scheme
    a step leads to the next output time. All ranks of `comm` make every call together.
    Use it in a ``with`` block, or `close` it.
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
        from spin_hpc.rom.model import ReducedModel
        from spin_hpc.runs.systems import check_laid_out, check_size, lay_out
        from spin_hpc.runtime.petsc import MPI

        comm = MPI.COMM_WORLD if comm is None else comm
        if (t_end := options.pop("t_end", None)) is not None:
            problem = with_horizon(problem, t_end=t_end)
        method = choose_method(problem, model, **options)
        check_size(problem, {model: method}, comm)
        self._system: Any = lay_out(problem, comm)
        with closing_on_failure(self._system):
            check_laid_out(self._system, {model: method})
            self._system.simplify(error_in_time({model: method}))
            self._model = ReducedModel(self._system, method)
        self._diagnostics = self._model.new_diagnostics() if diagnostics else None
        self._is_open, self._failure = True, ""

    def __enter__(self) -> Rom:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._model.close()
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
        return self._model.solves

    @property
    def linear_solves(self) -> int:
        return self._model.linear_solves

    @property
    def reduced_steps(self) -> int:
        return self._model.scheme.count

    @property
    def rank(self) -> int:
        return self._model.rank

    @property
    def x(self) -> tuple[np.ndarray, ...]:
        """The coordinates x, y, z of this rank's points, each shaped like a field of `state`."""
        return self._system.layout.positions()

    def step(self, count: int = 1) -> None:
        """Advance. A failure between corrections is raised at the next one, or by `state`."""
        self._require_usable()
        for _ in range(whole_number("count", count, minimum=0)):
            try:
                self._model.step()
            except SolveError as error:
                self._failure = str(error)
                raise
            if self._diagnostics:
                self._diagnostics.record(self._model.last.learned, self._model.last.updates)

    def state(self) -> dict[str, np.ndarray]:
        """This rank's block of each field, indexed [z, y, x]. It is built now, at a cost of N r.

        Of a `MatrixProblem` it is "u" at consecutive unknowns, whose numbers are `x[0]`.
        """
        self._require_usable()
        self._model.check()
        values = self._model.state(np.empty(self._system.initial.getLocalSize()))
        block = self._system.layout.users_block(values)
        return {name: block[..., field] for field, name in enumerate(self._system.fields)}

    def outputs(self) -> dict[str, float]:
        """Each output by name, on all ranks. Only a min or a max needs the state built."""
        self._require_usable()
        self._model.check()
        names = self._system.outputs.names if self._system.outputs else ()
        return dict(zip(names, self._model.outputs().tolist()))

    def diagnostics(self) -> dict[str, np.ndarray]:
        """The tables of ``--diagnostics``, up to the current step."""
        if self._diagnostics is None:
            raise InputError("create the Rom with diagnostics=True to take them")
        return self._diagnostics.tables()

    def _require_usable(self) -> None:
        if not self._is_open:
            raise InputError("this Rom is closed")
        if self._failure:
            raise SolveError(self._failure)
