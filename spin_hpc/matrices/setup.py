"""Setting a `MatrixProblem` up: its partition, its equation, and the checks before a run."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.clock import Clock
from spin_hpc.equations.bounds import Bounds
from spin_hpc.equations.compilation import Compilation
from spin_hpc.equations.peaks import Peaks
from spin_hpc.equations.timeline import Timeline
from spin_hpc.errors import InputError, ProblemError, SolveError, SpinError, closing_on_failure
from spin_hpc.matrices import scanning, survey
from spin_hpc.matrices.assembly import with_prescribed
from spin_hpc.matrices.constraints import Constraints
from spin_hpc.matrices.equation import Equation, Rows
from spin_hpc.matrices.functions import TermFunction
from spin_hpc.matrices.gauge import fix_constants
from spin_hpc.matrices.initial import InitialState
from spin_hpc.matrices.inputs import Inputs
from spin_hpc.matrices.laying import distribute, set_groups
from spin_hpc.matrices.model import Model
from spin_hpc.matrices.numbers import ONLY, REST, field_numbers
from spin_hpc.matrices.operator import Halo
from spin_hpc.matrices.partition import Numbering, compressed
from spin_hpc.matrices.problem import MatrixProblem
from spin_hpc.matrices.sources import Sources
from spin_hpc.matrices.spread import Spread
from spin_hpc.matrices.vibration import to_first_order
from spin_hpc.matrices.weights import RELAXED, weigh_rows
from spin_hpc.outputs import Outputs
from spin_hpc.readers.mesh import check_mesh, sizes_of
from spin_hpc.runtime.parallel import Comm, on_root, together
from spin_hpc.runtime.petsc import MPI, PETSc
from spin_hpc.system import System


class MatrixSetup(System):
    """Creating and closing it are collective. A restart gives what `save` returned."""

    layout: Numbering
    _switches: Any
    _timed_terms: bool
    _of_terms: tuple[list, Timeline, list[Peaks]] = (
        [],
        Timeline(),
        [],
    )  # their marks, and their scan
    is_unbiased = False

    def __init__(
        self,
        problem: MatrixProblem,
        comm: Comm,
        saved: Any = None,
        read: Any = None,
        times: Any = (),
        is_long: bool = False,
    ) -> None:
        self.problem, self.comm, self.name, model = (
            problem,
            comm,
            problem.name,
            Model(problem, comm),
        )
        with together(comm):
            self.unknowns = field_numbers(problem.fields or {}, model.size, bool(problem.vibration))
        self.fields, pairs = tuple(self.unknowns or [ONLY]), problem.prescribed
        initial = InitialState(problem, model.sources, model.size, self.unknowns, saved is None)
        if problem.vibration:
            pairs, self.oscillates = to_first_order(model, problem), True
        if problem.mesh is not None:
            sizes = sizes_of(self.unknowns, model.size)
            self.mesh = on_root(comm, partial(check_mesh, problem.mesh, sizes))
        self.compilation = Compilation(model.size, comm, problem.t0 + problem.dt / 2, is_long)
        unit = (saved or {}).get("time_unit")
        inputs = Inputs(
            problem, pairs, model.loads.shape[1], model.size, comm, self.compilation, unit
        )
        self.clock, self._feedthrough = inputs.clock, model.feedthrough
        self._load_names = model.load_names
        self._origins, self._times, self._noise = model.sources.origins, times, 0.0
        self.layout, rows, reads, numbers = distribute(model)
        mine = self.layout.naturals
        # On a communicator of its own, all ranks' PETSc objects start alike.
        self._private = MPI.Intracomm(comm).Dup()
        self.initial = PETSc.Vec().createMPI((len(mine), model.size), comm=self._private)
        self.initial.array[:] = initial.at(mine)
        self._halo = Halo(self.initial, numbers, comm)
        with closing_on_failure(self, SpinError):
            is_open = [name == REST or not problem.fields for name in self.fields]
            given = (rows, reads, self._halo), (saved, read)
            self._field_of = set_groups(self.layout, self.unknowns, is_open, *given)
            self._bounds = Bounds(problem.bounds, self.fields).at(self._field_of)
            self.bounds = self._bounds.at(self.layout.labels())
            labels = self._halo.extended(self.layout.labels()).astype(np.intp)
            names = [self.fields[at] for at in self._field_of]
            fix_constants(rows, reads, labels, inputs, names.__getitem__, comm)
            rows = with_prescribed(rows, reads, inputs.held, RELAXED / self.clock.end)
            self._make_equation(model, rows, reads, labels, inputs)
            del model, rows, given, initial  # and the files that they hold
            self._start(saved)
            self.compilation.agree()

    def close(self) -> None:
        self._halo.close()
        self.initial.destroy()
        self._private.Free()

    @property
    def _is_projected_linearly(self) -> bool:
        """Not with multipliers, which that projection loses, or with bounds, which clip."""
        return self.is_linear and self.multipliers is None and not self._bounds

    def _start_again(self) -> None:
        sources, size = Sources(self.comm), self.layout.points // (1 + self.oscillates)
        sources.unknowns = size
        initial = InitialState(self.problem, sources, size, self.unknowns, True)
        self.initial.array[:] = initial.at(self.layout.naturals)
        self._impose(is_checked=True)
        self._settle_start()

    def _make_equation(
        self, model: Model, rows: Rows, reads: np.ndarray, labels: np.ndarray, inputs: Inputs
    ) -> None:
        mine = self.layout.naturals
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
        self.equation = Equation(
            rows, reads, labels, np.arange(len(mine)), inputs, functions, model.weights
        )
        if model.names:
            matrix, columns = compressed(model.outputs.take(mine).T.tocsr())
            self.outputs = Outputs(model.names, columns, matrix)
        if self.outputs and (direct := model.feedthrough) is not None:
            self.outputs = dataclasses.replace(
                self.outputs, direct=lambda time: direct @ inputs.given(time)
            )
        self.is_linear = not functions

    def _start(self, saved: Mapping[str, Any] | None) -> None:
        equation, comm = self.equation, self.comm
        self._impose(is_checked=not saved)
        self._fingerprint = survey.fingerprint(equation, self.outputs, self._feedthrough, comm)
        if saved:
            survey.compare(self._fingerprint, saved["fingerprint"], self.name)
            with together(comm):
                equation.inputs.check_past(saved.get("past", ()))
        self._examine()
        self._scan()
        slopes = self._weigh()
        if self._constraints:
            titles = list(map(self.title, range(self.layout.groups.count)))
            self._constraints.check_index(self.initial.array_r, titles)
            self.multipliers = self._constraints.multipliers
            if not saved and self._settle_start():
                slopes = self._slopes()
        self._note_traits(slopes)
        self.is_quadratic = not self._is_projected_linearly and bool(self.quadratic())

    def _impose(self, is_checked: bool) -> None:
        """Put the prescribed values into the initial state."""
        equation, size = self.equation, self._halo.size
        with together(self.comm):
            padded = np.pad(self.initial.array_r, (0, len(equation.reads) - size))
            self.initial.array[:] = equation.imposed(padded, 0.0)[:size]
        breach = self.bounds.breach(self.initial.array_r)
        if (breach := self.comm.allreduce(breach, op=lambda a, b: a or b)) and is_checked:
            raise InputError(f"the initial state: {breach}")

    def _weigh(self) -> np.ndarray:
        """Find the rows' shares, and the constraints. Returns the terms' slopes."""
        equation, groups, end = self.equation, self.layout.groups, self.clock.end
        has_mass, slopes = np.diff(equation.rows.mass.indptr) > 0, self._slopes()
        self._weighed = weigh_rows(equation, slopes, groups.count, end, self.comm)
        # With other weights, a penalty or a mass of round-off may be an ordinary row.
        are_near = bool(equation.rows.parts) and (self._weighed.is_algebraic & has_mass).any()
        self._has_near_constraints = self.comm.allreduce(bool(are_near), op=max)
        equation.rows.parts *= not self._has_near_constraints
        equation.note_shares()
        fields = {
            name: self._field_of[self.layout.labels()] == at for at, name in enumerate(self.fields)
        }
        self._blocks = survey.blocks(equation, self._weighed, fields, self.comm)
        self._exact = bound = self._blocks.bound
        if (marks := groups.peaks(1.0 * bound) > 0).any():
            self._exact = survey.exactly_bound(equation, self._halo, self._weighed, bound)
        self.bound, self.exactly_bound = marks, groups.peaks(1.0 * self._exact) > 0
        traits = partial(survey.traits, equation, self._halo, slopes, self._weighed, self._blocks)
        self._constraints = Constraints(
            equation, self._halo, groups, self._weighed, self.clock, traits
        )
        self.constraint_rate = bool(self._constraints) * max(self._weighed.stiffness, RELAXED / end)
        return slopes

    def _settle_start(self) -> bool:
        try:
            return self.settle(self.initial.array, 0.0)
        except SolveError as error:
            raise InputError(f"{error}: give a nearer initial state") from None

    def _note_traits(self, slopes: np.ndarray) -> None:
        self.traits = survey.traits(self.equation, self._halo, slopes, self._weighed, self._blocks)
        self.solver_kind = self.traits.is_symmetric, self.traits.is_dominant
        self.coupling, self.typical_coupling = self._weighed.stiffness, self._weighed.typical
        self.salience = survey.salience(self.equation, self.comm)

    def _slopes(self) -> np.ndarray:
        """The terms', in the initial state."""
        equation, time = self.equation, self.clock.time(1)
        values, slopes = self._halo.values(self.initial), np.zeros(equation.rows.pattern.nnz)
        with together(self.comm), np.errstate(all="ignore"):
            if not np.isfinite(equation.rates(values, time, slopes)).all():
                cause = equation.blame(values, time)
                raise ProblemError(cause or "the rate overflows in the initial state")
        return slopes

    def _scan(self, since: float | None = None) -> bool:
        """Whether the terms are known to be as they were at the last scan."""
        known, equation = Clock.of(self.problem).stretches, self.equation
        marks = [one.marks(known) for one in equation.functions]
        is_same = since is not None and all(marks) and marks == self._of_terms[0]
        if marks and not (is_same := self.comm.allreduce(is_same, op=min)):
            values = self._halo.values(self.initial)
            self._of_terms = marks, *scanning.scan_terms(equation, values, known, self.comm)
        found = scanning.scan_inputs(equation.inputs, known, self.comm) + self._of_terms[1]
        self._take_in(
            Clock.of(self.problem, found, self._times).with_jump(since), self._of_terms[2]
        )
        return is_same or not marks

    def _take_in(self, clock: Clock, peaks: list[Peaks]) -> None:
        self.clock = self.equation.inputs.clock = clock
        for function, own in zip(self.equation.functions, peaks):
            function.peaks = own
        self.has_peaks = any(peaks)

    def _examine(self) -> None:
        values = self._halo.values(self.initial)
        self._switches, self._timed_terms = scanning.examine(self.equation, values, self.comm)
