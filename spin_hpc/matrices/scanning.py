"""Looks at the user's functions before a run, from a state's `values`. All is collective."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from spin_hpc.equations.compiled import Arrays, Pointwise
from spin_hpc.equations.peaks import Peaks
from spin_hpc.equations.timeline import Timeline, timeline
from spin_hpc.equations.tracing import outcomes
from spin_hpc.matrices.equation import Equation
from spin_hpc.matrices.inputs import Inputs
from spin_hpc.runtime.parallel import Comm, on_root, together

PROBED_TIMES = 4


def scan_inputs(inputs: Inputs, known: list[float], comm: Comm) -> Timeline:
    """What steps must not pass over in the signal and the prescribed values."""
    signals = (timeline(one.pointwise, [], [], known) for one in inputs.functions)
    return on_root(comm, lambda: sum(signals, Timeline(inputs.breakpoints)))


def scan_terms(
    equation: Equation, values: np.ndarray, known: list[float], comm: Comm
) -> tuple[Timeline, list[Peaks]]:
    """The same in the terms: in time, and in each one's state."""
    found, all_peaks = Timeline(), []
    for function, term in zip(equation.functions, equation.rows.terms):
        own, peaks = Timeline(), Peaks()
        with together(comm):
            if term.scatter.nnz:
                own, peaks = function.scan([g @ values for g in term.gathers], term.data, known)
        found += comm.allreduce(own)
        all_peaks.append(Peaks(comm.allreduce(peaks.table)))
    return found, all_peaks


def probed(equation: Equation, values: np.ndarray) -> list[tuple[Pointwise, Arrays, Arrays]]:
    """As `System.functions`."""
    found: list[Any] = [(one.pointwise, [], []) for one in equation.inputs.functions]
    for function, term in zip(equation.functions, equation.rows.terms):
        if term.scatter.nnz:
            found.append(function.at_some([gather @ values for gather in term.gathers], term.data))
    return found


def examine(equation: Equation, values: np.ndarray, comm: Comm) -> tuple[Callable[..., Any], bool]:
    """Probe them over the whole run.

    Returns the outcomes of their comparisons at any time, and whether a term reads the time.
    """
    clock, is_timed = equation.inputs.clock, False
    switches: list[Any] = [
        lambda time, one=one: one.plain(clock.absolute(time)) for one in equation.inputs.functions
    ]
    times = [clock.time(step) for step in np.linspace(1, clock.steps, PROBED_TIMES).tolist()]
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
            is_timed = True
            switches.append(partial(function, point[0], data=point[1]))
    return lru_cache(maxsize=4)(partial(outcomes, switches)), is_timed
