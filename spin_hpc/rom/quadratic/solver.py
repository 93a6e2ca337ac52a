"""Solves with σ M - J, by the full model's matrix and its -fom_ options. All is collective."""

from contextlib import ExitStack

import numpy as np

from spin_hpc.errors import closing_on_failure
from spin_hpc.fom.pencil import solved
from spin_hpc.fom.solver import blaming_options
from spin_hpc.runtime.petsc import FOM, PETSc, default_options
from spin_hpc.system import System

ACCURACY = 1e-4  # of an iterative solve: a direction need not be exact
WEAR, DRIFT = 150, 2.0  # solves, and the factor in the shift, after which the matrix is renewed


class Solver:
    """`solves` counts the right sides."""

    def __init__(self, system: System) -> None:
        self._system, self._owned = system, ExitStack()
        self.solves = self._age = 0
        self._h = 0.0
        with closing_on_failure(self):
            self._operator = system.operator(assembled=True)
            self._state, self._rows = system.initial.duplicate(), system.initial.duplicate()
            self._ksp = PETSc.KSP().create(system.initial.getComm())
            for owned in (self._operator.matrix, self._state, self._rows, self._ksp):
                self._owned.callback(owned.destroy)
        self._factors = np.ones(system.initial.getLocalSize())

    def close(self) -> None:
        self._owned.close()

    def forget(self) -> None:
        self._age = WEAR

    def is_worn(self, shift: float) -> bool:
        return self._age >= WEAR or not 1 / DRIFT < shift * self._h < DRIFT

    def renew(self, shift: float, values: np.ndarray, time: float) -> None:
        """At this rank's values of a state."""
        operator, ksp, is_first = self._operator, self._ksp, not self._h
        self._state.array[:], self._h, self._age = values, 1 / shift, 0
        self._balance()
        operator.evaluate(self._state, self._state, time, self._h, self._rows, True)
        operator.assemble()
        with blaming_options():
            ksp.setOperators(operator.matrix)
            if is_first:
                ksp.setOptionsPrefix(FOM)
                self._options = operator.configure(ksp, self._h)
                self._options |= {"ksp_type": "preonly"} if operator.is_factored else {}
                ksp.setTolerances(rtol=ACCURACY)
            with default_options(FOM, self._options):
                if is_first:
                    ksp.setFromOptions()
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()

    def solve(self, sides: np.ndarray) -> np.ndarray:
        self.solves, self._age = self.solves + len(sides), self._age + len(sides)
        return self._h * solved(self._ksp, sides * self._factors, self._system.comm)

    def _balance(self) -> None:
        """Of several groups, each row is divided by the size of its terms."""
        system, groups = self._system, self._system.layout.groups
        if groups.count > 1:
            sizes = system.levels(groups.norms(self._state.array_r)) / groups.sizes**0.5
            self._operator.unweigh(before := np.ones(len(self._factors)))
            self._operator.balance(np.where(sizes, sizes, sizes.max() or 1), self._h, 10)
            self._operator.unweigh(after := np.ones(len(self._factors)))
            self._factors = self._factors * before / after
