"""A system as M du/dt = A u + B w with named inputs, or the reason why it is none. Collective.

A grid has no matrices, so they are read off its equation, whose linearity is tried and not assumed.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from spin_hpc.equations.affine import nonlinear_function, time_factors
from spin_hpc.equations.callbacks import describe
from spin_hpc.errors import InputError
from spin_hpc.fom.step import StepEquations
from spin_hpc.grid.box import BoxSystem
from spin_hpc.linear import Linear, Part
from spin_hpc.matrices.solvers import Traits, choose_kept_solver
from spin_hpc.matrices.system import MatrixSystem
from spin_hpc.runtime.layout import uniform_hash
from spin_hpc.runtime.parallel import raise_first
from spin_hpc.runtime.petsc import PETSc
from spin_hpc.system import System

CONSTANT = "constant"  # the input that is always 1
AGREEMENT = 1e-11  # of the terms of a rate
TIMES = np.array([0.0731, 0.2377, 0.4129, 0.6113, 0.8087, 0.9719])  # as shares of the run


@dataclass(frozen=True)
class Ports:
    linear: Linear
    inputs: list[str]
    direct: np.ndarray  # D


def ports_of(system: System, inputs: Sequence[str] | None) -> Ports:
    """`inputs` names those of a grid's parameters that are; by default all that can be."""
    name, outputs = system.name, system.outputs
    if not outputs:
        raise InputError(f"{name} has no outputs to keep: give it outputs or probes")
    if outputs.extremes:
        raise InputError(f"the output {outputs.names[-1]} is not linear, so it cannot be reduced")
    if system.curves:
        raise InputError(f"{name} is not linear: its capacity depends on the state")
    if system.multipliers is not None:
        raise InputError(f"{name} has constraints of index 2, and reduce takes only index 1")
    times = _times(system)
    found = nonlinear_function(system.functions(), system.clock.absolutes(times))
    if found := system.comm.allreduce(found, op=max):
        raise InputError(f"{name} cannot be reduced to a linear model: {found}")
    if isinstance(system, MatrixSystem):
        if inputs is not None:
            raise InputError("inputs names parameters of a grid: for matrices they are the loads")
        ports = Ports(*system.ports(CONSTANT))
    else:
        assert isinstance(system, BoxSystem)
        with closing(GridProbe(system, times)) as probe:
            ports = probe.ports(inputs)
    if not ports.inputs:
        raise InputError(
            f"{name} has no inputs: give it loads, or a parameter that scales a source"
        )
    return ports


def _times(system: System) -> np.ndarray:
    """Some in the run, and one between any two of its first stops."""
    clock = system.clock
    ends = np.array([0, *clock.stops_between(0.0, clock.end)[:24], clock.end])
    return np.union1d(TIMES * clock.end, (ends[1:] + ends[:-1]) / 2)


class GridLinear(Linear):
    def __init__(self, system: BoxSystem, slopes: Any, loads: np.ndarray) -> None:
        comm, size = system.comm, slopes.shape[0]
        own = scipy.sparse.eye(*slopes.shape, comm.scan(size) - size, format="csr")
        matrices = {"mass": own, "linear": slopes, "loads": scipy.sparse.csr_matrix(loads.T)}
        self.parts = [Part(kind, 0, matrix) for kind, matrix in matrices.items()]
        self.held, fields = np.zeros(size, bool), len(system.fields)
        self.couplings = np.full((fields, fields), np.inf if fields > 1 else 1.0)  # units unknown
        sums, diagonal = (
            abs(slopes) @ np.ones(slopes.shape[1]),
            abs(slopes.multiply(own)).sum(axis=1).A1,
        )
        is_dominant = comm.allreduce(bool((sums <= 6 * diagonal).all()), op=min)
        shape, rate = system.geometry.shape, 4 * system.coupling
        sizes = comm.allreduce(slopes.nnz), fields * np.prod(shape, dtype=float) / max(shape)
        self._traits = Traits(*sizes, rate, rate, False, is_dominant, fields > 1)

    def inputs(self, times: np.ndarray) -> np.ndarray:
        raise InputError("a grid's inputs are known only by their shapes")

    def configure(self, ksp: Any, shift: complex, is_symmetric: bool) -> dict[str, Any]:
        return choose_kept_solver(ksp, self._traits, shift, is_symmetric)


class GridProbe:
    """It evaluates the equation at these `times` of the clock."""

    def __init__(self, system: BoxSystem, times: np.ndarray) -> None:
        self._system, self._times, self._comm = system, times.tolist(), system.comm
        self._equations = StepEquations(system, system.operator(assembled=True))
        self._state, self._rows = system.initial.duplicate(), system.initial.duplicate()
        sizes = system.layout.groups.norms(system.initial.array_r) / system.layout.points**0.5
        self._rough = (
            uniform_hash(system.layout.unknowns())
            * np.where(sizes, sizes, 1)[system.layout.labels()]
        )

    def close(self) -> None:
        for close in (self._equations.operator.close, self._state.destroy, self._rows.destroy):
            close()

    def ports(self, wanted: Sequence[str] | None) -> Ports:
        system, values = self._system, self._system.problem.values
        slopes = self._slopes()
        for name in (name for name in wanted or () if name not in values):
            raise InputError(
                f"inputs: there is no parameter {name!r}, only {', '.join(values) or 'none'}"
            )
        loads: dict[str, np.ndarray] = {}
        for name in values if wanted is None else wanted:
            if (load := self._load_of(name, loads)) is not None:
                loads[name] = load
            elif wanted is not None:
                raise InputError(f"{name} is no input: it does not just scale a steady source")
        system.vary(values)
        loads |= self._other_loads(
            sum((values[name] * one for name, one in loads.items()), 0 * self._rough)
        )
        assert system.outputs
        table = np.reshape([*loads.values()], (len(loads), len(self._rough)))
        return Ports(
            GridLinear(system, slopes, table),
            [*loads],
            np.zeros((len(system.outputs.names), len(loads))),
        )

    def _rates(
        self, values: Any, time: float, h: float = 1.0, linearise: bool = False
    ) -> np.ndarray:
        equations, self._state.array[:] = self._equations, values
        equations.previous, equations.time, equations.dt = self._state, time, h
        equations.evaluate(self._state, self._rows, linearise)
        raise_first(self._comm, equations.error)
        return self._rows.array_r / -h

    def _agree(self, one: np.ndarray, other: np.ndarray, terms: Any) -> bool:
        is_near = abs(one - other) <= AGREEMENT * (abs(one) + abs(other) + terms)
        return self._comm.allreduce(bool(is_near.all()), op=min)

    def _slopes(self) -> Any:
        """A, once it is known to be the same at all times. It comes from 1 - h A for a huge h."""
        h, matrix = 2.0**64 * self._system.clock.end, self._equations.operator.matrix
        self._rates(self._rough, self._times[0], h, linearise=True)
        self._equations.operator.assemble()
        starts, columns, entries = matrix.getValuesCSR()
        shape = len(self._rough), self._state.getSize()
        own = scipy.sparse.eye(*shape, self._state.getOwnershipRange()[0], format="csr")
        slopes = (own - scipy.sparse.csr_matrix((entries, columns, starts), shape)) / h
        matrix.mult(self._state, self._rows)
        wanted = (self._rough - self._rows.array_r) / h
        self._terms = abs(slopes) @ np.full(shape[1], self._state.norm(PETSc.NormType.INFINITY))
        for time in self._times:
            level = self._rates(0.0, time)
            if not self._agree(
                self._rates(self._rough, time) - level, wanted, self._terms + abs(level)
            ):
                raise InputError(
                    f"{self._system.name} cannot be reduced to a linear model: a coefficient of "
                    "the state changes with the time, in the equation or at a boundary"
                )
        return slopes

    def _load_of(self, name: str, others: dict[str, np.ndarray]) -> np.ndarray | None:
        """The rates for a unit of a parameter, if that is all that it does beside the others."""
        system, nominal, times = self._system, self._system.problem.values, self._times
        step = abs(nominal[name]) or 1.0

        def rates(changes: dict[str, float], state: Any, time: float) -> np.ndarray:
            system.vary(nominal | {key: nominal[key] + change for key, change in changes.items()})
            return self._rates(state, time)

        level = rates({}, 0.0, times[0])
        load = (rates({name: step}, 0.0, times[0]) - level) / step
        changes = {key: 0.7 * (abs(nominal[key]) or 1.0) for key in others} | {name: 2.3 * step}
        wanted = sum(changes[key] * one for key, one in (others | {name: load}).items())
        is_input = self._comm.allreduce(bool(load.any()), op=max)
        for time in times if is_input else ():
            level = rates({}, self._rough, time)
            is_input &= self._agree(
                rates(changes, self._rough, time) - level, wanted, self._terms + abs(level)
            )  # type: ignore[arg-type]
        system.vary(nominal)
        return load if is_input else None

    def _other_loads(self, known: np.ndarray) -> dict[str, np.ndarray]:
        """What else drives it: a constant, and a shape for each factor that has only the time."""
        system, clock = self._system, self._system.clock
        times = np.union1d(self._times, np.linspace(0, clock.end, 1025)[1:-1])
        table = np.column_stack(
            [np.ones(len(times)), *time_factors(system.functions(), clock.absolutes(times))]
        )
        table = table[:, _independent(table)]
        rows = scipy.linalg.qr((table / abs(table).max(axis=0)).T, mode="r", pivoting=True)[1][
            : table.shape[1]
        ]
        sources = np.array([self._rates(0.0, time) for time in times[rows].tolist()])
        shapes, terms = (
            np.linalg.solve(table[rows], sources - known),
            1e3 * (abs(sources).max(axis=0) + abs(known)),
        )
        for time in self._times:
            if not self._agree(
                table[np.searchsorted(times, time)] @ shapes + known, self._rates(0.0, time), terms
            ):
                raise InputError(
                    f"a source of {describe(system.problem.rhs)}, or of a boundary, is no sum "
                    "of fixed shapes times functions of the time: make each strength a parameter"
                )
        is_there = abs(shapes) * abs(table).max(axis=0)[:, None] > AGREEMENT * terms
        is_there = self._comm.allreduce(is_there.any(axis=1), op=np.maximum)
        found = {f"w{number}": one for number, one in enumerate(shapes[1:][is_there[1:]], 1)}
        return found | ({CONSTANT: shapes[0]} if is_there[0] else {})


def _independent(table: np.ndarray) -> list[int]:
    """The columns that are no combination of earlier ones."""
    chosen: list[int] = []
    for at, column in enumerate(table.T):
        rest = (
            column - table[:, chosen] @ np.linalg.lstsq(table[:, chosen], column, None)[0]
            if chosen
            else column
        )
        chosen += [at] * bool(np.linalg.norm(rest) > 1e-8 * np.linalg.norm(column))
    return chosen
