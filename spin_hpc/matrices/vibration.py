"""M u″ + D u′ + K u = B w + Σ S g as a model of first order, in u and then v = u′. Collective."""

from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.equations.callbacks import call, with_parameters
from spin_hpc.matrices.model import Model
from spin_hpc.matrices.numbers import unknowns_of
from spin_hpc.matrices.problem import MatrixProblem
from spin_hpc.matrices.spread import Spread, even_starts
from spin_hpc.runtime.parallel import together

NUDGE = 5e-7  # of the run; a support's velocity is a difference over twice this


def to_first_order(model: Model, problem: MatrixProblem) -> list[tuple[Any, Any]]:
    """The `model` comes with K as its linear part. Returns the prescribed pairs of u and v."""
    n, pairs = model.size, []
    with together(model.comm):
        for where, value in problem.prescribed:
            numbers = unknowns_of(where, n, "prescribed unknowns")
            pairs += [(numbers, value), (n + numbers, _velocity(value, problem))]

    def placed(shape: tuple[int, int], *parts: tuple[Spread, int, int, int]) -> Spread:
        """Each part has its first row and column, and a sign."""
        rows = np.arange(*even_starts(shape[0], model.comm.size)[model.comm.rank :][:2])
        total = scipy.sparse.csr_matrix((len(rows), shape[1]))
        for matrix, top, left, sign in parts:
            inside = np.flatnonzero((rows >= top) & (rows < top + matrix.shape[0]))
            block = matrix.take(rows[inside] - top).tocoo()
            entries = sign * block.data, (inside[block.row], block.col + left)
            total = total + scipy.sparse.csr_matrix(entries, total.shape)
        return Spread(model.comm, total)

    def forces(matrix: Spread) -> Spread:
        return placed((2 * n, matrix.shape[1]), (matrix, n, 0, 1))

    square, one = (2 * n, 2 * n), model.diagonal(1.0)
    model.mass = placed(square, (one, 0, 0, 1), (model.mass, n, n, 1))
    model.linear = placed(
        square, (one, 0, n, 1), (model.linear, n, 0, -1), (model.damping, n, n, -1)
    )
    model.loads = forces(model.loads)
    model.outputs = placed((2 * n, model.outputs.shape[1]), (model.outputs, 0, 0, 1))
    for term in model.terms:
        term.scatter = forces(term.scatter)
        term.gathers = [placed((one.shape[0], 2 * n), (one, 0, 0, 1)) for one in term.gathers]
    model.size = model.sources.unknowns = 2 * n
    return pairs


def _velocity(value: Any, problem: MatrixProblem) -> Any:
    if not callable(value):
        return 0.0
    first, last, named = problem.t0, problem.final_time, with_parameters(value, problem.values)
    nudge = NUDGE * (last - first)

    def velocity(time: Any) -> Any:
        ends = np.minimum(time + nudge, last), np.maximum(time - nudge, first)
        after, before = (np.array(call(value, one, **named)) for one in ends)
        return (after - before) / (ends[0] - ends[1])

    return velocity
