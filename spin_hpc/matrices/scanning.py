"""Looks at the user's functions before a run, from a state's `values`. All is collective."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from spin_hpc.equations.peaks import Peaks
from spin_hpc.equations.timeline import Timeline, timeline
from spin_hpc.equations.tracing import outcomes
from spin_hpc.matrices.equation import Equation
from spin_hpc.runtime.parallel import Comm, on_root, together

PROBED_TIMES = 4


def scan(
    equation: Equation, values: np.ndarray, known: list[float], comm: Comm
) -> tuple[Timeline, list[Peaks]]:
    """What steps must not pass over: in time, and in each term's state."""
    inputs, all_peaks = equation.inputs, []
    signals = (timeline(one.pointwise, [], [], known) for one in inputs.functions)
    found = on_root(comm, lambda: sum(signals, Timeline(inputs.breakpoints)))
    for function, term in zip(equation.functions, equation.rows.terms):
        own, peaks = Timeline(), Peaks()
        with together(comm):
            if term.scatter.nnz:
                own, peaks = function.scan([g @ values for g in term.gathers], term.data, known)
        found += comm.allreduce(own)
        all_peaks.append(Peaks(comm.allreduce(peaks.table)))
    return found, all_peaks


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
