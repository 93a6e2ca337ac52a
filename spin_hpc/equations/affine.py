"""Whether users' functions are linear in the state, and how they use the time. No MPI."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from spin_hpc.equations.callbacks import describe
from spin_hpc.equations.compiled import Arrays, Pointwise, Trace
from spin_hpc.equations.graph import PARAMETER, TIME
from spin_hpc.equations.tracing import Untraceable
from spin_hpc.errors import ProblemError

Functions = Sequence[tuple[Pointwise, Arrays, Arrays]]  # each with its variables and its places
SIZES = (1e-3, 1.0, 30.0, 1e3, 1e6)  # of the states that are tried, over that of the given one


def nonlinear_function(functions: Functions, times: np.ndarray) -> str:
    """Words for the first whose values are not on a straight line between two states, if any."""
    random = np.random.default_rng(0)
    for pointwise, variables, places in (one for one in functions if len(one[1])):
        units = [abs(one).max() or 1.0 for one in variables]
        for time, size in ((time, size) for time in times.tolist() for size in SIZES):
            ends = [size * unit * random.uniform(-1, 1, (2, *variables[0].shape)) for unit in units]
            tried = [
                [share * one[0] + (1 - share) * one[1] for one in ends] for share in (0, 1, 0.3)
            ]
            try:
                first, second, inner = (values_of(pointwise, one, places, time) for one in tried)
                terms = (abs(first) + abs(second)).reshape(len(first), -1).max(axis=1)
                gaps = abs(0.7 * first + 0.3 * second - inner).reshape(len(first), -1).max(axis=1)
                is_straight = (gaps <= 1e-12 * terms).all()
            except ProblemError:
                is_straight = False
            if not is_straight:
                return f"{describe(pointwise.function)} is not linear in the state"
    return ""


def values_of(pointwise: Pointwise, variables: Arrays, places: Arrays, time: float) -> np.ndarray:
    """[output, …]"""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = pointwise.call(variables, places, time, pointwise.parameters)
    return np.array([one + np.zeros(variables[0].shape) for one in found])


def time_factors(functions: Functions, times: np.ndarray) -> Iterator[np.ndarray]:
    """At these times, each largest expression that has the time but neither place nor state."""
    for pointwise, _, _ in functions:
        try:
            trace = Trace(pointwise, float(times[0]))
        except Untraceable:
            continue
        nodes = trace.graph.nodes
        wider = (
            nodes[at]
            for at in trace.graph.reached(trace.outputs)
            if nodes[at].depends & ~(TIME | PARAMETER)
        )
        used = {*trace.outputs, *(at for node in wider for at in node.arguments)}
        chosen = sorted(at for at in used if nodes[at].depends & ~PARAMETER == TIME)
        leaves = {"time": times, "parameter": trace.parameters}
        yield from (one + 0 * times for one in trace.graph.values(chosen, leaves))
