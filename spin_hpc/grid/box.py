"""A `Problem` as a `System`: laid out on the ranks, and checked before any model starts."""

import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.clock import Clock
from spin_hpc.description import with_values
from spin_hpc.equations.bounds import Bounds
from spin_hpc.equations.callbacks import (
    as_fields,
    as_values,
    call,
    describe,
    examining,
    with_parameters,
)
from spin_hpc.equations.compilation import Compilation
from spin_hpc.equations.compiled import Arrays, Pointwise
from spin_hpc.equations.peaks import Peaks
from spin_hpc.equations.probes import NotPointwise
from spin_hpc.errors import (
    InputError,
    ProblemError,
    SpinError,
    closing_on_failure,
    finite_number,
)
from spin_hpc.formats.paths import split_source
from spin_hpc.grid.capacity import capacity_marks, enthalpy_curve
from spin_hpc.grid.checks import examine_walls, ghost_trap, jacobian_gaps, probed, scan
from spin_hpc.grid.data import read_data, with_ghosts
from spin_hpc.grid.explicit import GridRates
from spin_hpc.grid.geometry import Geometry
from spin_hpc.grid.kernels import Hoisted
from spin_hpc.grid.operator import GridOperator
from spin_hpc.grid.partition import Partition
from spin_hpc.grid.patch import GridPatch
from spin_hpc.grid.probes import outputs_of
from spin_hpc.grid.problem import Problem
from spin_hpc.grid.rates import Equation, Points, probed_points
from spin_hpc.grid.residual import Halo, Residual
from spin_hpc.grid.states import StateFile, shared_states
from spin_hpc.grid.switches import Switches
from spin_hpc.grid.walls import compiled_walls
from spin_hpc.runtime.parallel import Comm, field_ranges, on_root, together, warn
from spin_hpc.runtime.petsc import MPI
from spin_hpc.system import System, Variant

PROBED_TIMES = 6


class BoxSystem(System):
    """Creating and closing it are collective.

    `stiffness` is, per axis, the largest coupling |∂f/∂neighbour| in the initial state.
    A restart gives what `save` returned, and may `read` the `vectors`. `initial` may then be zero.
    """

    def __init__(
        self,
        problem: Problem,
        comm: Comm,
        saved: Mapping[str, Any] | None = None,
        read: Callable[..., None] | None = None,
        times: Sequence[float] = (),
        is_long: bool = False,
    ) -> None:
        self._times = times
        self.problem, self.comm = problem, comm
        self.geometry = Geometry(problem)
        self.compilation = Compilation(
            self.geometry.points * self.geometry.fields, comm, problem.t0 + problem.dt / 2, is_long
        )
        self.equation = Equation(problem, self.geometry, self.compilation)
        self.geometry.compiled = compiled_walls(problem, self.geometry, self.compilation)
        self.name, self.fields = problem.name, tuple(problem.fields)
        self.clock, self.bounds = self.geometry.clock, self.geometry.bounds
        self.layout = self.grid = Partition(self.geometry, comm)
        self._hoisted = Hoisted(self.grid)
        self.initial = self.grid.dm.createGlobalVec()
        if problem.jacobian:
            self.advice = f": --check-jacobian tests {describe(problem.jacobian)}"
        with closing_on_failure(self, SpinError):
            self._fill_data(read)
            if problem.probes:
                self.outputs = outputs_of(problem.probes, self.fields, self.grid, self.bounds)
            if saved is None:
                self._fill_initial()
                self._levels = self._ranges()
                self._make_curves()
                self._to_enthalpy()
                stiffness = self._start()
            else:
                stiffness, self._levels = saved["stiffness"], saved.get("levels", np.zeros(0))
                self._make_curves()
                self._restart()
            self.compilation.agree()
            self.stiffness, self.coupling = stiffness, stiffness.sum()
            self.stage_seconds = 1.6e-9 if self.compilation.is_compiled else 1.5e-8
            self.solve_seconds = 6e-8 if self.geometry.dim == self.geometry.fields == 1 else 1.7e-7
            look_ups = 1e-8 * len(self.curves) * len(self.geometry.offsets)
            self.stage_seconds += look_ups
            self.solve_seconds += 4 * look_ups

    def close(self) -> None:
        self.initial.destroy()
        self.grid.close()

    def operator(self, assembled: bool) -> GridOperator:
        return GridOperator(
            Residual(self.grid, self.equation, self._hoisted), self.stiffness, assembled
        )

    def rates(self) -> GridRates:
        return GridRates(self.grid, self.equation, self._hoisted)

    def patch(self, points: np.ndarray) -> GridPatch:
        return GridPatch(self.geometry, self.equation, points, self.grid.places_of(points))

    def given(self, title: str) -> dict[int, Any]:
        found = {}
        with together(self.comm):
            for name, entry in getattr(self.problem, title).items():
                if callable(entry):
                    x = self.grid.positions()
                    entry = as_values(entry, call(entry, x), x[0].shape, finite=True).ravel()
                else:
                    entry = finite_number(f"the {title} of {name}", entry)
                found[self.fields.index(name)] = entry
        return found

    def leaps(self, before: np.ndarray, after: np.ndarray) -> bool:
        pairs = zip(*map(self.layout.groups.parts, (before, after)))
        return self.comm.allreduce(
            self.equation.peaks.are_leapt(list(map(np.array, pairs))), op=max
        )

    def sharpness(self, values: np.ndarray, origin: np.ndarray) -> float:
        pairs = zip(*map(self.layout.groups.parts, (origin, values)))
        return self.equation.peaks.sharpness(list(map(np.array, pairs)), self.comm)

    def place(self, point: int) -> str:
        index = enumerate(self.geometry.index(np.array(point)))
        return f"x = ({', '.join(f'{self.geometry.position(*one):.6g}' for one in index)})"

    def is_autonomous(self) -> bool:
        return not self.comm.allreduce(self._switches.reads_time, op=MPI.LOR)

    def has_switched(self, before: float, after: float) -> bool:
        switches = self._switches
        is_compared = switches.reads_time and switches.compares_time
        is_compared = is_compared and switches.at(before) != switches.at(after)
        return is_compared or super().has_switched(before, after)

    def save(self, reached: float) -> dict[str, Any]:
        return {"stiffness": self.stiffness} | ({"levels": self._levels} if self.curves else {})

    def vectors(self) -> list[np.ndarray]:
        return [np.repeat(one[self._own], len(self.fields)) for one in self.grid.data]

    def settings(self) -> dict[str, Any]:
        return self.problem.settings() | {"compiled": self.compilation.is_compiled}

    def refresh(self) -> None:
        self.compilation.refresh()

    def functions(self) -> list[tuple[Pointwise, Arrays, Arrays]]:
        return [one[:3] for one in probed(self.geometry, self.equation, self._probed)]

    def steady_marks(self) -> Hashable:
        return capacity_marks(self.problem, self.curves)

    def vary(self, values: Mapping[str, float], since: float | None = None) -> Variant | None:
        problem = with_values(self.problem, values)
        moves = since is None and bool(with_parameters(problem.initial_source, values, 1))
        shapes = self.curves and capacity_marks(problem, self.curves) != self._capacities
        if shapes or (moves and self.curves):  # the enthalpy would be another unknown
            return None
        self.recall(Variant(problem, self.clock, self.equation.peaks))
        if moves:
            self._fill_initial()
            self._levels = self._ranges()
        self._scan(self._probed, since)
        return Variant(problem, self.clock, self.equation.peaks, moves)

    def recall(self, variant: Variant) -> None:
        if variant.problem is not self.problem:
            self.problem = variant.problem
            self.compilation.set_parameters(self.problem.values)
            self._take_in(variant.clock, variant.found)

    def remeasure(self) -> None:
        self.stiffness[:] = self._stiffness(self.problem.dt)
        self.coupling = self.stiffness.sum()

    def snapshots(self, source: Any, many: bool = True) -> StateFile:
        """A file or array of states for this grid, which rank 0 reads. Collective."""
        title = "the array of snapshots" if many else "the initial state"
        return shared_states(source, self.geometry, self.fields, self.grid, many, title)

    def jacobian_mismatch(self) -> tuple[float, tuple]:
        """The user's Jacobian against the derived one: the worst relative gap, and its key."""
        if (jacobian := self.problem.jacobian) is None:
            raise InputError(f"{self.problem.name} supplies no Jacobian to check")
        with self._initial_halo() as halo:
            tables = jacobian_gaps(halo, self.equation, jacobian, self.problem.dt)
        gaps, sizes = self.comm.allreduce(tables, op=np.maximum)
        with np.errstate(all="ignore"):
            least = np.maximum(1e-4 * sizes.max(axis=1, keepdims=True), 1e-300)
            relative = gaps / np.maximum(sizes, least)
        row, index = np.unravel_index(relative.argmax(), relative.shape)
        return float(relative.max()), self.equation.label(int(row), int(index))

    def _fill_data(self, read: Callable[..., None] | None) -> None:
        grid, names = self.grid, sorted(self.problem.data)
        for number, name in enumerate(names):
            if read:
                read(grid, "data", number, stored := np.empty(self.initial.getLocalSize()))
            values = (
                grid.block(stored)[..., 0]
                if read
                else read_data(name, self.problem.data[name], grid)
            )
            grid.data.append(with_ghosts(values, grid))

    def _fill_initial(self) -> None:
        grid, values = self.grid, self.initial.array
        source, profiles = self.problem.initial_source, self.problem.profiles
        if callable(source):
            named = with_parameters(source, self.problem.values, 1)
            with together(self.comm), np.errstate(all="ignore"):
                for box in grid.blocks():
                    x = grid.positions(box)
                    fields = as_fields(
                        source, call(source, x, **named), self.fields, x[0].shape, True
                    )
                    for field, entries in enumerate(fields):
                        grid.block(values)[(*box, field)] = entries
            return
        if isinstance(source, str) and not on_root(self.comm, lambda: _exists(source)):
            known = f" nor one of the profiles {', '.join(profiles)}" if profiles else ""
            raise InputError(f"the initial state {source!r} is not a file{known}")
        with self.snapshots(source, many=False) as states:
            states.fill(0, values)

    def _ranges(self) -> np.ndarray:
        """Of the initial state's fields, as [end, field]."""
        ranges = np.array(
            field_ranges(
                self.comm, self.grid.block(self.initial.array_r).reshape(-1, len(self.fields))
            )
        )
        if breach := self.bounds.breach(ranges):
            raise InputError(f"the initial state: {breach}")
        return ranges

    def _make_curves(self) -> None:
        """For the fields whose capacity is a function. Their bounds become the enthalpy's."""
        problem, bounds, self.curves = self.problem, dict(self.problem.bounds), self.geometry.curves
        for name, function in problem.capacities.items():
            if callable(function):
                at = self.fields.index(name)
                make = partial(
                    enthalpy_curve, function, problem.values, *self._levels[:, at].tolist()
                )
                self.curves[at], self.equation.divisors[name], ends = on_root(self.comm, make)
                limits = np.clip(ends, self.bounds.low[at], self.bounds.high[at])
                bounds[name] = [
                    self.curves[at].inverse(one) if np.isfinite(one) else None for one in limits
                ]
            elif isinstance(function, str):
                least = self.grid.data[sorted(problem.data).index(function)][self._own].min()
                if not self.comm.allreduce(least, op=min) > 0:
                    raise InputError(f"the capacity {function} must be positive everywhere")
        self.bounds = self.geometry.bounds = Bounds(bounds, self.fields)
        self._capacities = capacity_marks(problem, self.curves)

    def _to_enthalpy(self) -> None:
        table = self.initial.array.reshape(-1, len(self.fields))
        for field, curve in self.curves.items():
            table[:, field] = curve.inverse(table[:, field])

    @property
    def _own(self) -> tuple[slice, ...]:
        """This rank's points in an array with ghosts."""
        return tuple(slice(self.geometry.width, -self.geometry.width) for _ in self.grid.shape)

    @contextmanager
    def _initial_halo(self) -> Iterator[Halo]:
        """The initial state with the first step's ghost cells, for work that is `together`."""
        with closing(Halo(self.grid)) as halo:
            halo.exchange(self.initial)
            with together(self.comm), np.errstate(all="ignore"):
                halo.apply_boundaries(self.problem.dt)
                yield halo

    def _start(self) -> np.ndarray:
        """Refuse what is wrong with the user's functions, and return the stiffness."""
        equation, time = self.equation, self.problem.dt
        sample = self._examine()
        equation.is_examined = not equation.compiled.is_on
        stiffness = self._stiffness(time)
        with together(self.comm), np.errstate(all="ignore"), examining(equation.rhs):
            try:
                equation.rates(sample, time)
            except ProblemError:  # at points of the very blocks that it has just taken
                raise NotPointwise from None
        self._share_verdict()
        trap = None
        with self._initial_halo() as halo, suppress(ProblemError):
            trap = ghost_trap(halo, equation, time)
        if trap := self.comm.allreduce(trap, op=lambda one, other: one or other):
            warn(self.comm, trap)
        return stiffness

    def _restart(self) -> None:
        """Examine the functions as the first run did, if its initial state is still to be had.

        The equation examines itself once more, at the first state that it differentiates.
        """
        self.geometry.bounds.clip(self.initial.array)
        with suppress(SpinError):
            self._fill_initial()
            self._to_enthalpy()
        self._examine()
        self._share_verdict()

    def _share_verdict(self) -> None:
        equation = self.equation
        equation.follows_duals = self.comm.allreduce(equation.follows_duals, op=MPI.LAND)

    def _examine(self) -> Points:
        """Probe f and the walls over the whole run, at points that no rank count changes."""
        problem, sample = self.problem, self._sample()
        steps = {round(step) for step in np.linspace(1, problem.steps, PROBED_TIMES).tolist()}
        with together(self.comm), np.errstate(all="ignore"):
            arrays = sample.values, sample.positions()
            for time in map(self.clock.time, sorted(steps)):
                # A trace that agrees with a plain call is pointwise, and has the right slopes.
                if not self.equation.compiled.kernel(self.clock.absolute(time), lambda: arrays):
                    self.equation.examine(sample, time)
                examine_walls(self.geometry, sample, time)
        self._probed = sample
        self._scan(sample)
        return sample

    def _scan(self, sample: Points, since: float | None = None) -> None:
        known = Clock.of(self.problem).stretches
        found, peaks = on_root(self.comm, lambda: scan(self.geometry, self.equation, sample, known))
        self._take_in(Clock.of(self.problem, found, self._times).with_jump(since), peaks)

    def _take_in(self, clock: Clock, peaks: Peaks) -> None:
        self.clock = self.geometry.clock = clock
        self.equation.peaks, self.has_peaks = peaks, bool(peaks)
        self._switches = Switches(self.geometry, self.equation, self._probed)

    def _sample(self) -> Points:
        """The initial state's stencils at some points of the whole grid, on every rank."""
        geometry = self.geometry
        chosen = probed_points(geometry.points, geometry.dim)
        mine, local = self.grid.owned(chosen.ravel())
        table = np.zeros((len(geometry.offsets) * geometry.fields, *chosen.shape))
        with self._initial_halo() as halo:
            if mine.any():
                table[:, mine.reshape(chosen.shape)] = halo.stencils(local)
        self.comm.Allreduce(MPI.IN_PLACE, table)
        table.flags.writeable = False
        places = self.grid.places_of(chosen)
        return Points(list(table), lambda: tuple(one.copy() for one in places))

    def _stiffness(self, time: float) -> np.ndarray:
        geometry = self.geometry
        stiffness, distances = np.zeros(geometry.dim), np.abs(geometry.offsets) > 0
        with self._initial_halo() as halo:
            for _, points in halo.blocks:
                rates, partials = self.equation.linearise(points, time)
                if not all(np.isfinite(rate).all() for rate in rates):
                    raise ProblemError(self.equation.blame(points, time))
                for row, slopes in enumerate(partials):
                    for slot, moves in enumerate(distances):
                        slope = np.abs(slopes.get(slot * geometry.fields + row, 0.0))
                        stiffness[moves] = np.fmax(stiffness[moves], slope.max())
        self.comm.Allreduce(MPI.IN_PLACE, stiffness, op=MPI.MAX)
        return stiffness


def _exists(source: str) -> bool:
    return os.path.exists(split_source(source)[0])
