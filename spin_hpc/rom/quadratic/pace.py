"""The steps' times: where the next one ends, and whether the last was too long. Pure NumPy."""

import math
from dataclasses import dataclass

import numpy as np

from spin_hpc.errors import ProblemError, SolveError
from spin_hpc.rom.adaptive.path import tableau
from spin_hpc.rom.quadratic.collocation import Stride
from spin_hpc.rom.quadratic.modes import Modes
from spin_hpc.system import System

STAGES = 5
WITHIN = 0.1  # of the tolerance, between a step's nodes: multipliers have the slope's larger error
INPUTS = 1e-3  # of the tolerance, for the inputs' profiles
FASTEST = 7.0  # h times a rate, from which on a step's error is as large as its last term


@dataclass(frozen=True)
class Plan:
    """A step's `times`, those of the `finer` one that carries its error, and the inputs at both."""

    times: np.ndarray
    finer: np.ndarray
    inputs: np.ndarray

    @property
    def length(self) -> float:
        return float(self.times[-1] - self.times[0])

    def guesses(self, last: Stride, modes: Modes) -> tuple[Stride, Stride]:
        """For the step. The finer one has only the amounts of the profiles."""
        amounts, count = modes.profiles.amounts(self.inputs), len(self.times)
        nodes, none = last.ahead(self.times), np.zeros((count - 1, 0))
        nodes[0], nodes[1:, : modes.lifted] = last.nodes[-1], amounts[1:count]
        return Stride(self.times, nodes, none), Stride(self.finer, amounts[count:], none)


class Pace:
    """`length` is that of the next step. Backward Euler's are the clock's, and their own truth."""

    def __init__(self, system: System, modes: Modes, tol: float, is_euler: bool) -> None:
        self._system, self._modes, self._tol, self.is_euler = system, modes, tol, is_euler
        self.length, self.accuracy = 0.0, INPUTS * tol

    def inputs(self, times: np.ndarray) -> np.ndarray:
        try:
            return self._modes.equation.inputs(times)
        except ProblemError as error:  # the other way meets it at its own time
            raise SolveError(str(error)) from None

    def plan(self, start: float, until: float) -> Plan:
        clock = self._system.clock
        if self.is_euler:
            times = np.array([start, clock.time(clock.outputs_by(start) + 1)])
            return Plan(times, times, self.inputs(np.full(4, times[1])))
        if self.length < clock.shortest(start):
            raise SolveError("the steps have become too short")
        stop = min(clock.next_stop(start), until)
        end = (
            stop
            if stop - start <= 1.05 * self.length
            else min(start + self.length, (start + stop) / 2)
        )
        times, finer = (
            np.append(start + (end - start) * tableau(stages).nodes[:-1], end)
            for stages in (STAGES, STAGES + 1)
        )
        read = np.append(times, finer).clip(finer[1], clock.before(end))
        return Plan(times, finer, self.inputs(read))

    def needs_profiles(self, plan: Plan) -> bool:
        modes = self._modes
        return len(modes.profiles.grown(plan.inputs, self.accuracy).shapes) > modes.lifted

    def judge(self, stride: Stride, scales: np.ndarray, allowed: float) -> float | None:
        """The error between its nodes. None if that, or the one at its end, is too large.

        For exp(z t), the last two terms have the ratio z / 18, and the error at the end is that of
        the (4, 5) Padé approximant.
        """
        if self.is_euler:
            return 0.0
        fourth, fifth = (self._modes.norms(stride.last_terms()) / scales).max(axis=1)
        z = min((4 * STAGES - 2) * fifth / fourth, FASTEST) if fourth else FASTEST
        at_end = fifth * z**STAGES / math.perm(2 * STAGES - 1, STAGES)
        within = fifth * z / (2 * STAGES - 1)
        excess = max(
            (at_end / allowed) ** (1 / (2 * STAGES - 1)),
            (within / (WITHIN * self._tol)) ** (1 / (STAGES + 1)),
        )
        wanted = stride.length * min(max(0.88 / (excess or 0.1), 0.2), 3.5)
        self.length = max(wanted, self.length * (excess < 0.5))  # a stop may have cut it short
        return float(within) if excess <= 1 else None
