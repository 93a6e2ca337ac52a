"""A `MatrixProblem` as a `System`: partitioned, and checked before any model starts."""

import dataclasses
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from spin_hpc.equations.bounds import Bounds
from spin_hpc.equations.compilation import Compilation
from spin_hpc.equations.tracing import outcomes
from spin_hpc.errors import InputError, ProblemError, SpinError, closing_on_failure
from spin_hpc.matrices import constraints, survey
from spin_hpc.matrices.assembly import local_rows, localised
from spin_hpc.matrices.equation import Equation, Rows
from spin_hpc.matrices.explicit import MatrixRates
from spin_hpc.matrices.functions import TermFunction
from spin_hpc.matrices.inputs import Inputs
from spin_hpc.matrices.model import Model
from spin_hpc.matrices.operator import Halo, MatrixOperator
from spin_hpc.matrices.partition import Numbering, compressed, graph_of, partition
from spin_hpc.matrices.patch import MatrixPatch
from spin_hpc.matrices.problem import FIELDS, MatrixProblem
from spin_hpc.matrices.smoothing import Response, arnoldi
from spin_hpc.matrices.sources import Sources
from spin_hpc.matrices.spread import Spread, even_starts
from spin_hpc.readers.mesh import check_mesh
from spin_hpc.runtime.parallel import Comm, field_ranges, on_root, together
from spin_hpc.runtime.petsc import MPI, PETSc
from spin_hpc.system import Outputs, System

PROBED_TIMES = 4
MOST_SNAPSHOTS = 1000
NOISE = 0.15  # of the tolerance, for what is left out of measured inputs; models aim at 0.65


class MatrixSystem(System):
    """Creating and closing it are collective. A restart gives what `save` returned."""

    layout: Numbering

    def __init__(
        self, problem: MatrixProblem, comm: Comm, saved: Mapping[str, Any] | None = None
    ) -> None:
        self.problem, self.comm, self.name, self.fields = problem, comm, problem.name, FIELDS
        self.bounds, model = Bounds(problem.bounds, FIELDS), Model(problem, comm)
        if problem.mesh is not None:
            on_root(comm, partial(check_mesh, problem.mesh, model.size))
        self.compilation, unit = Compilation(model.size, comm), (saved or {}).get("time_unit")
        inputs = Inputs(problem, model.loads.shape[1], model.size, comm, self.compilation, unit)
        self.clock, self._feedthrough = inputs.clock, model.feedthrough
        initial = self._initial(model, is_needed=saved is None)
        self._origins = model.sources.origins
        numbers = self._distribute(model, inputs)
        mine = self.layout.naturals
        # On a communicator of its own, all ranks' PETSc objects start alike.
        self._private = MPI.Intracomm(comm).Dup()
        self.initial = PETSc.Vec().createMPI((len(mine), model.size), comm=self._private)
        self.initial.array[:] = initial.take(mine)
        self._halo = Halo(self.initial, numbers, comm)
        del model  # and the files that it holds
        with closing_on_failure(self, SpinError):
            self._start(saved)
            self.compilation.agree()

    def close(self) -> None:
        self._halo.close()
        self.initial.destroy()
        self._private.Free()

    def operator(self, assembled: bool) -> MatrixOperator:
        return MatrixOperator(self.equation, self._halo, self.traits)

    def rates(self) -> MatrixRates:
        return MatrixRates(self.equation, self._halo, self.initial)

    def patch(self, points: np.ndarray) -> MatrixPatch:
        whole, (mine, local) = self.equation, self.layout.owned(points)
        own = whole.rows.take(local).renumbered(whole.reads.__getitem__, self.layout.points)
        parts, places = zip(*self.comm.allgather((own, np.flatnonzero(mine))))
        rows, sent = Rows.joined(parts), np.concatenate(places)
        reads = compressed(rows.pattern)[1].astype(np.int64)
        rows = rows.renumbered(reads.searchsorted, len(reads))
        columns = np.searchsorted(reads, points[sent])
        equation = Equation(rows, reads, columns, whole.inputs, whole.functions)
        return MatrixPatch(equation, np.argsort(sent), self.bounds, not self.traits.is_dominant)

    def refresh(self) -> None:
        self.compilation.refresh()

    def simplify(self, tol: float) -> None:
        self.equation.inputs.smooth(NOISE * tol, self._response, self.comm)

    def _response(self, load: int) -> Response:
        """Of the equation, linearised at its initial state and with a diagonal mass."""
        equation, rows, work = self.equation, self.equation.rows, self.initial.duplicate()
        slopes = np.zeros(rows.pattern.nnz)
        state = self._halo.values(self.initial)
        with together(self.comm), np.errstate(all="ignore"):
            equation.rates(state, self.clock.dt, slopes)
        jacobian = equation.matrix(slopes + equation.aligned(rows.linear))

        def product(values: np.ndarray) -> np.ndarray:
            work.array[:] = values
            return jacobian @ self._halo.values(work) / rows.shares

        push = rows.loads[:, load].toarray().ravel() / rows.shares
        response = arnoldi(product, push, self.comm, self.clock.end)
        work.destroy()
        return response

    def is_autonomous(self) -> bool:
        return self.equation.inputs.is_steady and not self._timed_terms

    def has_switched(self, before: float, after: float) -> bool:
        return self._switches(before) != self._switches(after) or super().has_switched(
            before, after
        )

    def save(self, reached: float) -> dict[str, Any]:
        inputs = self.equation.inputs
        past = {"past": inputs.past(reached), "time_unit": inputs.time_unit}
        return {"fingerprint": self._fingerprint} | past

    def settings(self) -> dict[str, Any]:
        names: dict[str, Any] = {"outputs": list(self.outputs.names)} if self.outputs else {}
        account = self.equation.inputs.account
        sources = self._origins | ({"signal": account} if account else {})
        names |= {"compiled": self.compilation.is_compiled}
        return self.problem.settings() | names | ({"sources": sources} if sources else {})

    @contextmanager
    def snapshots(self, source: Any) -> Iterator[Any]:
        """A matrix with a state in each column, or in each row."""
        sources, size = Sources(self.comm), self.layout.points
        sources.unknowns = size
        states = sources.matrix(source, "snapshots", "snapshots")
        if size not in states.shape or states.shape[states.shape[0] == size] > MOST_SNAPSHOTS:
            raise InputError(
                f"the snapshots have the shape {states.shape}, not up to {MOST_SNAPSHOTS} "
                f"states of {size} unknowns"
            )
        states = states if states.shape[0] == size else states.transposed()
        table = states.take(self.layout.naturals).toarray()
        yield SimpleNamespace(
            count=table.shape[1], fill=lambda number, values: np.copyto(values, table[:, number])
        )

    def _initial(self, model: Model, is_needed: bool) -> Spread:
        source, profiles = self.problem.initial, self.problem.profiles
        if isinstance(source, str) and source in profiles:
            source = profiles[source]
        elif isinstance(source, str) and not on_root(self.comm, lambda: os.path.exists(source)):
            try:
                source = float(source)
            except ValueError:
                source = source if is_needed or ":" in source else 0.0
        return model.sources.vector(source, "initial", model.size, "initial")

    def _distribute(self, model: Model, inputs: Inputs) -> np.ndarray:
        """Make the layout, the equation and the outputs. Returns PETSc's numbers of the columns."""
        comm, graph = self.comm, graph_of(model)
        mine, starts = partition(model, graph), even_starts(model.size, comm.size)
        owned = model.sources.owned
        self.layout = Numbering(comm, mine, owned if model.size in owned[-1:] else starts)
        rows, reads = localised(local_rows(model, graph, mine, inputs, self.clock.end), mine)
        functions = [
            TermFunction(
                term,
                {name: one for name, one in loaded.data.items() if not isinstance(one, Spread)},
                inputs.when,
                self.compilation,
                self.problem.values,
            )
            for term, loaded in zip(self.problem.terms, model.terms)
        ]
        self.equation = Equation(rows, reads, np.arange(len(mine)), inputs, functions)
        if model.names:
            matrix, columns = compressed(model.outputs.take(mine).T.tocsr())
            self.outputs = Outputs(model.names, columns, matrix)
        if self.outputs and (direct := model.feedthrough) is not None:
            self.outputs = dataclasses.replace(
                self.outputs, direct=lambda time: direct @ inputs.given(time)
            )
        self.is_linear = not functions
        numbers = comm.scan(len(mine)) - len(mine) + np.arange(len(mine), dtype=PETSc.IntType)
        ghosts = Spread.of(comm, starts, mine, numbers).take(reads[len(mine) :])
        return np.append(numbers, ghosts).astype(PETSc.IntType)

    def _start(self, saved: Mapping[str, Any] | None) -> None:
        equation, halo, comm = self.equation, self._halo, self.comm
        with together(comm):
            self.initial.array[:] = equation.imposed(
                np.pad(self.initial.array_r, (0, len(equation.reads) - halo.size)), 0.0
            )[: halo.size]
        ranges = field_ranges(comm, self.initial.array_r[:, None])
        if not saved and (breach := self.bounds.breach(np.array(ranges))):
            raise InputError(f"the initial state: {breach}")
        self._fingerprint = survey.fingerprint(equation, self.outputs, self._feedthrough, comm)
        if saved:
            survey.compare(self._fingerprint, saved["fingerprint"], self.name)
            with together(comm):
                equation.inputs.check_past(saved.get("past", ()))
        self._examine()
        constraints.check_mass(equation, halo)
        constraints.settle(equation, halo, self.initial, self.clock.end)
        values, slopes = halo.values(self.initial), np.zeros(equation.rows.pattern.nnz)
        with together(comm), np.errstate(all="ignore"):
            if not np.isfinite(equation.rates(values, self.clock.dt, slopes)).all():
                cause = equation.blame(values, self.clock.dt)
                raise ProblemError(cause or "the rate overflows in the initial state")
        self.traits = survey.traits(equation, halo, slopes)
        constraints.tighten(equation, self.traits.stiffness, self.clock.end)
        self.coupling, self.salience = self.traits.stiffness, survey.salience(equation, comm)

    def _examine(self) -> None:
        """Probe the user's functions over the whole run."""
        equation, comm, clock = self.equation, self.comm, self.clock
        values = self._halo.values(self.initial)
        switches: list[Any] = [
            lambda time, one=one: one.plain(clock.absolute(time))
            for one in equation.inputs.functions
        ]
        times = [clock.time(step) for step in np.linspace(1, clock.steps, PROBED_TIMES).tolist()]
        self._timed_terms = False
        for function, term in zip(equation.functions, equation.rows.terms):
            point = None
            with together(comm), np.errstate(all="ignore"):
                if term.scatter.nnz:
                    gathered = [gather @ values for gather in term.gathers]
                    for time in times:
                        function.examine(gathered, time, term.data)
                    if function.reads_time(gathered, times[0], term.data):
                        data = {name: entry[:1] for name, entry in term.data.items()}
                        point = [array[:1] for array in gathered], data
            function.follows_duals = comm.allreduce(function.follows_duals, op=min)
            if point := comm.allreduce(point, op=lambda one, other: one or other):
                self._timed_terms = True
                switches.append(partial(function, point[0], data=point[1]))
        self._switches = lru_cache(maxsize=4)(partial(outcomes, switches))
