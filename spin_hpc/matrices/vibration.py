"""M u″ + D u′ + K u = B w + Σ S g as a model of first order, in u and then v = u′. Collective."""

from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np
import scipy.sparse

from spin_hpc.equations.callbacks import call
from spin_hpc.linear import Part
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
    model.loads, parts = forces(model.loads), model.parts
    places = {"mass": ("mass", n, 1), "linear": ("linear", 0, -1), "damping": ("linear", n, -1)}
    model.parts = [replace(p, matrix=forces(p.matrix)) for p in parts if p.kind == "loads"]
    for part in (part for part in parts if part.kind in places):
        kind, left, sign = places[part.kind]
        model.parts.append(Part(kind, part.weight, placed(square, (part.matrix, n, left, sign))))
    for kind, left in (("mass", 0), ("linear", n)) if parts else ():
        model.parts.append(Part(kind, 0, placed(square, (one, 0, left, 1))))
    model.outputs = placed((2 * n, model.outputs.shape[1]), (model.outputs, 0, 0, 1))
    for term in model.terms:
        term.scatter = forces(term.scatter)
        term.gathers = [placed((one.shape[0], 2 * n), (one, 0, 0, 1)) for one in term.gathers]
    model.size = model.sources.unknowns = 2 * n
    return pairs


def _velocity(value: Any, problem: MatrixProblem) -> Any:
    if not callable(value):
        return 0.0
    first, last = problem.t0, problem.final_time
    nudge = NUDGE * (last - first)

    @wraps(value)  # so that it names the same parameters
    def velocity(time: Any, **named: float) -> Any:
        ends = np.minimum(time + nudge, last), np.maximum(time - nudge, first)
        after, before = (np.array(call(value, one, **named)) for one in ends)
        return (after - before) / (ends[0] - ends[1])

    return velocity
