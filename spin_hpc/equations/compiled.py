"""One user's function as kernels in C, for as long as they agree with the function itself."""

from __future__ import annotations

import copy
import ctypes
import sysconfig
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spin_hpc.equations import compiler
from spin_hpc.equations.callbacks import describe
from spin_hpc.equations.graph import PARAMETER, PLACE, STATE, TIME
from spin_hpc.equations.slopes import differentiate
from spin_hpc.equations.source import source
from spin_hpc.equations.tracing import Field, Tracer, Untraceable
from spin_hpc.errors import ProblemError

KEPT = 8  # kernels of one function, for the branches that it takes on the time
MOST_NODES = 50_000  # a C compiler needs minutes and gigabytes for more
CHECKED = 256  # points at which a new kernel is compared with a plain call
AGREEMENT = 1e-9  # of the terms' size; only math.h and NumPy's own functions round differently

Arrays = Sequence[np.ndarray]
Sample = Callable[[], tuple[Arrays, Arrays]]  # variables and places, at some points


@dataclass(frozen=True)
class Pointwise:
    """`call(variables, places, time, parameters)` gives the outputs, of symbols or of arrays.

    `slopes` does the same for a Jacobian of the user's own: a dict by variable for each output.
    """

    function: Callable[..., Any]
    call: Callable[..., Sequence[Any]]
    variables: int
    places: int
    parameters: dict[str, float]  # `Compilation.set_parameters` changes them in place
    slopes: Callable[..., Sequence[Mapping[int, Any]]] | None = None
    has_grid: bool = False
    timelines: dict[Any, Any] = field(default_factory=dict)  # those found, for other parameters


class Trace:
    """The graph at one time. Two with equal `marks` compute the same."""

    def __init__(self, pointwise: Pointwise, time: float) -> None:
        self.parameters = list(pointwise.parameters.values())
        failures = []
        for plain in ((), ("parameter",), ("parameter", "time")):  # some code takes only floats
            tracer = Tracer(spreads=not (pointwise.variables or pointwise.places or plain))
            try:
                self._record(tracer, pointwise, time, plain)
                break
            except (ProblemError, Untraceable) as error:
                failures.append(tracer.refusal or error.__cause__ or error)
            finally:
                tracer.is_open = False
        else:
            raise Untraceable(_placed(failures[-1], pointwise.function))
        self.graph, self.is_pinned, nodes = tracer.graph, tracer.is_pinned, tracer.graph.nodes
        self.guards = {at: value for at, value in tracer.guards.items() if nodes[at].depends & TIME}
        self.is_in_parameters = not plain and not any(
            nodes[at].depends & ~TIME for at in tracer.guards
        )
        given = [at for row in self.given or () for at in row.values()]
        self.marks = [nodes[at].mark for at in (*self.outputs, *given, *self.guards)]
        self.marks += self.guards.values()

    def holds(self, times: np.ndarray) -> np.ndarray:
        """Whether the function takes the same branches at each of these times."""
        found = self.graph.values([*self.guards], {"time": times, "parameter": self.parameters})
        holds = np.ones(len(times), bool)
        for values, outcome in zip(found, self.guards.values()):
            holds &= values == outcome
        return holds

    def _record(self, tracer: Tracer, pointwise: Pointwise, time: float, plain: tuple) -> None:
        def scalar(kind: str, value: float, index: int | None = None) -> Any:
            symbol = tracer.scalar(kind, value, index)
            return symbol.pinned() if kind in plain else symbol

        named = enumerate(pointwise.parameters.items())
        arguments = (
            [tracer.field("variable", at) for at in range(pointwise.variables)],
            [tracer.field("place", at) for at in range(pointwise.places)],
            scalar("time", float(time)),
            {name: scalar("parameter", value, at) for at, (name, value) in named},
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the plain call gives them
            outputs = pointwise.call(*arguments)
            self.outputs = list(map(tracer.node, outputs))
            rows = pointwise.slopes and pointwise.slopes(*arguments)
        self.given = rows and [{at: tracer.node(one) for at, one in row.items()} for row in rows]
        if any(isinstance(one, Field) and one.mask is not None for one in outputs):
            tracer.refuse("it returns only some of the points")
        if len(tracer.graph.nodes) > MOST_NODES or tracer.refusal:
            raise tracer.refusal or Untraceable(f"it has over {MOST_NODES} operations")


def _placed(error: BaseException, function: Callable[..., Any]) -> str:
    """The cause, at the last line of the user's on the way to it."""
    ours = (
        str(Path(__file__).parents[1]),
        sysconfig.get_path("stdlib"),
        str(Path(np.__file__).parents[1]),
    )
    frames = traceback.extract_tb(error.__traceback__)
    own = [one for one in frames if not one.filename.startswith((*ours, "<__array_function__"))]
    own = [one for one in own if "-packages" not in one.filename]
    where = (
        f"{own[-1].name} ({own[-1].filename}, line {own[-1].lineno})" if own else describe(function)
    )
    cause = error if isinstance(error, Untraceable) else f"{type(error).__name__}: {error}"
    return f"{where} cannot be traced: {' '.join(str(cause).split())}"


class Kernel:
    """A trace's C. It gives the outputs, and their slopes against the leaves of one `kind`.

    `slopes` has the output and the leaf of each that is not zero.
    """

    def __init__(self, trace: Trace, has_grid: bool = False, kind: str = "variable") -> None:
        self.trace, graph = trace, trace.graph
        if kind == "parameter" and not trace.is_in_parameters:
            raise Untraceable("it branches on a parameter, or passes one to other code")
        rows = (kind == "variable" and trace.given) or differentiate(graph, trace.outputs, kind)
        self.slopes = [(output, leaf) for output, row in enumerate(rows) for leaf in sorted(row)]
        self.places = tuple(np.reshape(self.slopes, (-1, 2)).astype(int).T)  # as an index
        nodes = [rows[output][leaf] for output, leaf in self.slopes]
        self.is_uniform = np.array(
            [not graph.nodes[at].depends & (STATE | PLACE) for at in nodes], bool
        )
        guards = list(trace.guards)
        self.source = source(graph, trace.outputs, nodes, guards, compiler.vectorised(), has_grid)
        self.library: Any = None
        self._fill(trace.parameters)

    def _fill(self, parameters: list[float]) -> None:
        """`hoisted` has a key for each such node, which is equal where its values are."""
        self.parameters, graph = parameters, self.trace.graph
        values = graph.values(self.source.constants, {"parameter": parameters})
        tables = [table.numbers() for table in self.source.tables]
        head = [*values, *self.trace.guards.values()]
        starts = len(head) + len(tables) + np.cumsum([0, *map(len, tables)])[:-1]
        self.constants = np.concatenate([head, starts, *tables, [0.0]])
        self.hoisted = [
            hash((node.mark, repr(parameters))) if node.depends & PARAMETER else node.mark
            for node in map(graph.nodes.__getitem__, self.source.hoisted)
        ]

    def with_parameters(self, parameters: list[float]) -> Kernel:
        """The same C, for values that take the same branches."""
        if parameters == self.parameters:
            return self
        (kernel := copy.copy(self))._fill(parameters)
        return kernel

    def load(self) -> None:
        self.library = library = compiler.library(self.source.text)
        library.uniforms.argtypes = [ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p]
        library.at_points.argtypes = [ctypes.c_double, ctypes.c_void_p, ctypes.c_int]

    def holds(self, time: float) -> bool:
        scratch = np.empty(len(self.trace.graph.nodes))
        return self.library.uniforms(time, self.constants.ctypes.data, scratch.ctypes.data)

    def hoist(self, places: Arrays, which: Sequence[int] | None = None) -> list[Any]:
        """What depends on the place alone: all of `hoisted`, or the entries `which`."""
        roots = [
            self.source.hoisted[at] for at in (range(len(self.hoisted)) if which is None else which)
        ]
        return self.trace.graph.values(roots, {"place": places, "parameter": self.parameters})


class Job:
    """A kernel on fixed arrays of points. `table` gets the outputs, and then the slopes."""

    def __init__(self, kernel: Kernel, variables: Arrays, hoisted: Arrays, count: int) -> None:
        self.kernel, self._entry = kernel, kernel.library.at_points
        self.table = np.empty((len(kernel.trace.outputs) + len(kernel.slopes), count))
        self._arrays = [kernel.constants, np.ones(len(self.table)), np.zeros(len(self.table))]
        self._arrays += [*(variables[at] for at in kernel.source.variables), *hoisted]
        assert all(one.flags.c_contiguous and one.dtype == float for one in self._arrays)
        addresses = [one.ctypes.data for one in self._arrays]
        addresses += (
            self.table.ctypes.data + self.table.strides[0] * np.arange(len(self.table))
        ).tolist()
        self._job = (ctypes.c_long * (1 + len(addresses)))(count, *addresses)

    @property
    def addresses(self) -> tuple[int | None, int]:
        """Of the kernel's `at_points` and of its job, for a caller in C."""
        return ctypes.cast(self._entry, ctypes.c_void_p).value, ctypes.addressof(self._job)

    def run(self, time: float, linearise: bool) -> bool:
        """False if the kernel does not hold at this time."""
        return self._entry(time, self._job, linearise)


class Compiled:
    """`kernel` is None where NumPy must do the work. After a `failure`, that is always."""

    def __init__(self, pointwise: Pointwise, is_wanted: bool) -> None:
        self.pointwise, self.is_on, self.failure = pointwise, is_wanted, ""
        self.kernels: list[Kernel] = []  # the last one used comes first
        self.current: set[Kernel] = set()  # those known to be of the function as it is now
        self._checked = set[str]()

    def kernel(self, time: float, sample: Sample, is_worth_a_trace: bool = True) -> Kernel | None:
        """For this time. A new one is first compared with a plain call on the sample."""
        if not self.is_on:
            return None
        kernel = next((kernel for kernel in self.kernels if kernel.holds(time)), None)
        if kernel not in self.current:
            if self.kernels and self.kernels[0].trace.is_pinned and not is_worth_a_trace:
                return None
            self.kernels = [one for one in self.kernels if one is not kernel]
            kernel = self._traced(time, sample, kernel)
        if kernel:
            self.kernels = [kernel, *(one for one in self.kernels if one is not kernel)][:KEPT]
            self.current = (self.current | {kernel}).intersection(self.kernels)
        return kernel

    def give_up(self, cause: str) -> None:
        self.is_on, self.failure, self.kernels, self.current = False, cause, [], set()

    def _traced(self, time: float, sample: Sample, old: Kernel | None) -> Kernel | None:
        """The old kernel stays unless the function has changed, as when a captured value has."""
        pointwise = self.pointwise
        try:
            trace = Trace(pointwise, time)
            if old and old.trace.marks == trace.marks:
                return old.with_parameters(trace.parameters)
            kernel = Kernel(trace, pointwise.has_grid)
            kernel.load()
            if not (kernel.trace.is_pinned and kernel.source.text in self._checked):
                self._check(kernel, time, *with_rough_copy(*sample()))
                self._checked.add(kernel.source.text)
            return kernel
        except compiler.CompileError as error:
            self.give_up(str(error))
        except Untraceable as error:
            try:
                self._plain(time, *with_rough_copy(*sample(), rough=0))
            except ProblemError:
                return None  # it fails at this time anyway, and the caller's own call will say so
            self.give_up(str(error))
        return None

    def _plain(self, time: float, variables: Arrays, places: Arrays) -> np.ndarray:
        count = _count(variables, places)
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            outputs = self.pointwise.call(variables, places, time, self.pointwise.parameters)
        return np.array([np.zeros(count) + one for one in outputs]).reshape(len(outputs), count)

    def _check(self, kernel: Kernel, time: float, variables: Arrays, places: Arrays) -> None:
        where = describe(self.pointwise.function)
        try:
            wanted = self._plain(time, variables, places)
        except ProblemError:
            raise Untraceable(f"{where} takes symbols, but not these points") from None
        hoisted = [np.full(wanted.shape[1], one) for one in kernel.hoist(places)]
        job = Job(kernel, variables, hoisted, wanted.shape[1])
        is_run, (found, slopes) = job.run(time, True), np.split(job.table, [len(wanted)])
        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(abs(wanted), posinf=0)
            sizes += np.quantile(sizes, 0.75, axis=1, keepdims=True)
            for (output, leaf), slope in zip(kernel.slopes, slopes):
                sizes[output] += np.nan_to_num(abs(slope * variables[leaf]))
            is_same = (abs(found - wanted) <= AGREEMENT * sizes) | (found == wanted)
        if not (is_run and (is_same | (np.isnan(found) & np.isnan(wanted))).all()):
            raise Untraceable(f"the trace of {where} gives other values than a plain call")


def _count(variables: Arrays, places: Arrays) -> int:
    """Of points. A signal has one."""
    return next((len(one) for one in (*variables, *places)), 1)


def with_rough_copy(variables: Arrays, places: Arrays, rough: int = 1) -> tuple[Arrays, Arrays]:
    """Some of the points, flat; and again with other values, since a smooth state hides terms."""
    random, arrays = np.random.default_rng(0), [*variables, *places]
    if not arrays:
        return [], []
    chosen = np.unravel_index(random.integers(0, arrays[0].size, CHECKED), arrays[0].shape)
    table = np.tile([np.asarray(one)[chosen] for one in arrays], 1 + rough).astype(float)
    for row in table[: len(variables) * rough]:
        size = np.nan_to_num(abs(row).max(), posinf=0) or 1.0
        row[CHECKED:] += size * random.uniform(-0.2, 0.5, CHECKED)
    table.flags.writeable = False
    return list(table[: len(variables)]), list(table[len(variables) :])


class Bound:
    """A function at fixed places, on flat arrays of variables that the caller fills."""

    def __init__(self, compiled: Compiled, variables: Arrays, places: Arrays) -> None:
        self._compiled, self._variables, self._places = compiled, variables, places
        self._count = _count(variables, places)
        self._job: Job | None = None

    def __call__(self, time: float, linearise: bool) -> Job | None:
        """Its table is valid until the next call. None if NumPy must do the work."""
        job, compiled = self._job, self._compiled
        if job and job.kernel in compiled.current and job.run(time, linearise):
            return job
        if not (compiled.is_on and self._count):
            return None
        # A trace costs as much as NumPy does on some thousand points.
        kernel = compiled.kernel(time, lambda: (self._variables, self._places), self._count > 2**14)
        if not kernel:
            return None
        if not (job and job.kernel is kernel):
            hoisted = [np.full(self._count, one) for one in kernel.hoist(self._places)]
            self._job = job = Job(kernel, self._variables, hoisted, self._count)
        return job if job.run(time, linearise) else None
