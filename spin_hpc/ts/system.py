"""A user's TS as a `System`."""

from typing import Any

import numpy as np

from spin_hpc.clock import Clock
from spin_hpc.equations.bounds import Bounds
from spin_hpc.runtime.layout import Layout
from spin_hpc.runtime.petsc import PETSc
from spin_hpc.system import System
from spin_hpc.ts.equation import Equation
from spin_hpc.ts.operator import TsOperator
from spin_hpc.ts.patch import TsPatch
from spin_hpc.ts.survey import survey

OUTPUTS = 100  # no state is built at them; they say what a short time is


def clock_until(end: float) -> Clock:
    return Clock(end / OUTPUTS, OUTPUTS, onset=1.0)


class TsSystem(System):
    """The blocks of the solution vector are its points. `comm` is the caller's."""

    name, is_opaque = "the TS", True

    def __init__(self, equation: Equation, horizon: float, comm: Any, dt: float) -> None:
        solution = equation.ts.getSolution()
        self.equation, self.comm, self.clock = equation, comm, clock_until(horizon)
        fields = solution.getBlockSize()
        counts = comm.allgather(max(equation.size // fields, 1))
        first, count = sum(counts[: comm.rank]), counts[comm.rank]
        self.layout = Layout(comm, (sum(counts),), (slice(first, first + count),), fields)
        self.fields, values = tuple(map(str, range(fields))), self.values_of(solution)
        self.bounds = Bounds({}, self.fields)
        self.survey = survey(equation, self.layout, values, horizon, dt)
        self.coupling = self.survey.stiffness
        self.initial = PETSc.Vec().createWithArray(values, (len(values), None), fields, comm)

    def values_of(self, solution: Any) -> np.ndarray:
        values = np.zeros(self.layout.local_points * self.layout.fields)
        values[: self.equation.size] = solution.array_r
        return values

    def operator(self, assembled: bool) -> TsOperator:
        return TsOperator(self.equation, self.survey, self.layout.fields, self.comm)

    def patch(self, points: np.ndarray) -> TsPatch:
        return TsPatch(self.equation, self.survey, self.layout, points)
