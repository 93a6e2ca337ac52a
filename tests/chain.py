"""A `System` that is no grid: damped Duffing oscillators, each coupled to all the others."""

import numpy as np

from spin_hpc.clock import Clock
from spin_hpc.runtime.layout import Layout
from spin_hpc.runtime.petsc import PETSc
from spin_hpc.system import Operator, Patch, System

COUNT = 23
SPRINGS = 4 * np.exp(-abs(np.subtract.outer(*[np.arange(COUNT)] * 2)))
LINEAR = np.kron(np.eye(COUNT), [[0, 1], [-1, -0.3]])
LINEAR += np.kron(SPRINGS - np.diag(SPRINGS.sum(axis=1)), [[0, 0], [1, 0]])
START = np.kron(np.exp(-(((np.arange(COUNT) - 8) / 4) ** 2)), [1, 0])


def rates(u):
    """f and its Jacobian, for positions and velocities that alternate."""
    cubic = np.kron(np.diag(u[::2] ** 2), [[0, 0], [1, 0]])
    return (LINEAR - cubic) @ u, LINEAR - 3 * cubic


class ChainOperator(Operator):
    def __init__(self, chain):
        self.chain, self.weights = chain, np.ones(2)
        self.matrix = PETSc.Mat().createAIJ([chain.initial.getSizes()] * 2, nnz=2 * COUNT)

    def evaluate(self, state, previous, time, h, rows, linearise):
        mine, weights = self.chain.mine, np.tile(self.weights, COUNT)[self.chain.mine]
        rate, jacobian = rates(np.concatenate(self.chain.comm.allgather(state.array_r)))
        rows.array[:] = weights * (state.array_r - previous.array_r - h * rate[mine])
        self.block = weights[:, None] * (np.eye(2 * COUNT) - h * jacobian)[mine]

    def assemble(self):
        self.matrix.setValues(self.chain.mine.tolist(), range(2 * COUNT), self.block)
        self.matrix.assemble()


class ChainPatch(Patch):
    def __init__(self, points):
        self.reads, self.own = np.arange(2 * COUNT), np.concatenate([2 * points, 2 * points + 1])

    def restrict(self, modes, offset):
        self.modes, self.offset = modes, offset
        self.mass = modes[self.own]

    def rates(self, coordinates, time):
        return self.linearise(coordinates, time)[0]

    def linearise(self, coordinates, time):
        rate, jacobian = rates(self.offset + self.modes @ coordinates)
        return rate[self.own], jacobian[self.own] @ self.modes


class Chain(System):
    name, fields, clock = "chain", ("position", "velocity"), Clock(0.02, 40)

    def __init__(self, comm):
        first, last = (COUNT * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        self.comm, self.mine = comm, np.arange(2 * first, 2 * last)
        self.layout = Layout(comm, (COUNT,), (slice(first, last),), fields=2)
        self.initial = PETSc.Vec().createWithArray(START[self.mine], bsize=2, comm=comm)

    def operator(self, assembled):
        return ChainOperator(self)

    def patch(self, points):
        return ChainPatch(points)

    def given(self, title):
        return dict.fromkeys((0, 1), {"reference": 0.0, "scale": 1.0}[title])
