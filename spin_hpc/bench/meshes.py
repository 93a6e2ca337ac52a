"""Matrices for the benchmark: a signal for stored ones, and a finite-element model of any size."""

import itertools
import math

import numpy as np
import scipy.sparse

from spin_hpc.errors import InputError
from spin_hpc.matrices.problem import MatrixProblem, Term
from spin_hpc.matrices.sources import Sources
from spin_hpc.runtime.parallel import Comm

BLOCK = 200_000  # cells that are assembled at a time


def cycles(count: int, end: float) -> dict:
    """A signal of `count` inputs, with 3, 4, ... periods in the horizon."""
    return {"signal": lambda t: 1 + np.cos(2 * np.pi * np.arange(3, 3 + count) * t / end)}


def driven(stored: MatrixProblem, end: float | None, comm: Comm) -> MatrixProblem:
    """Stored matrices under such a signal, from u = 1 unless they bring a state."""
    if end is None:
        raise InputError("give the final time of stored matrices with --t-end")
    loads = stored.loads and min(Sources(comm).matrix(stored.loads, "loads", "loads").shape)
    return stored.replace(
        t_end=end, initial=stored.initial or 1.0, **cycles(loads, end) if loads else {}
    )


def heated_box(nx: int, dim: int) -> MatrixProblem:
    """Linear elements, graded and shuffled. Two spots are heated, and one face radiates."""
    axis = np.linspace(0, 1, nx) ** 1.3
    x = np.stack(np.meshgrid(*[axis] * dim, indexing="ij"), axis=-1).reshape(-1, dim)
    numbers = np.random.default_rng(0).permutation(len(x)).astype(np.int32)
    points = np.empty_like(x)
    points[numbers] = x
    corners = np.arange(len(x)).reshape((nx,) * dim)[(slice(-1),) * dim].ravel()
    mass = stiffness = scipy.sparse.csr_matrix((len(x), len(x)))
    for strides in itertools.permutations(nx ** np.arange(dim)):
        for first in range(0, len(corners), BLOCK):
            cells = numbers[corners[first : first + BLOCK, None] + np.cumsum([0, *strides])]
            masses, stiffnesses = _elements(points, cells)
            mass, stiffness = mass + masses, stiffness + stiffnesses
    spots = [np.exp(-((points - centre) ** 2).sum(axis=1) / 0.01) for centre in (0.3, 0.7)]
    volumes, face = mass @ np.ones(len(x)), np.flatnonzero(points[:, 0] == 1)
    on_face = scipy.sparse.identity(len(x), format="csr")[face]
    areas = scipy.sparse.diags(volumes[face] / volumes[face].sum())
    return MatrixProblem(
        name="heated_box",
        mass=mass,
        linear=-0.05 * stiffness,
        loads=10 * (mass @ np.transpose(spots)),
        terms=[Term(on_face, lambda u, t: 0.1 * (1 - u**4), on_face.T @ areas)],
        outputs={"mean": volumes},
        initial=1.0,
        t_end=4,
        **cycles(2, 4),
    )


def _elements(points: np.ndarray, cells: np.ndarray) -> list:
    dim, edges = points.shape[1], points[cells[:, 1:]] - points[cells[:, :1]]
    volumes = abs(np.linalg.det(edges))[:, None, None] / math.factorial(dim)
    slopes = np.linalg.inv(edges)
    slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
    masses = volumes * (1 + np.eye(dim + 1)) / ((dim + 1) * (dim + 2))
    where = tuple(index.ravel() for index in np.broadcast_arrays(cells[..., None], cells[:, None]))
    return [
        scipy.sparse.csr_matrix((entries.ravel(), where), shape=(len(points),) * 2)
        for entries in (masses, volumes * slopes.transpose(0, 2, 1) @ slopes)
    ]
