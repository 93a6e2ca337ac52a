"""Solving Radau IIA steps of the reduced equation. runtime/radau.c does the same, faster."""

import ctypes
import math
import weakref
from typing import Any

import numpy as np
from scipy.linalg import lapack

from spin_hpc.errors import ProblemError
from spin_hpc.rom.adaptive.path import Path, tableau
from spin_hpc.rom.adaptive.project import ReducedOde
from spin_hpc.rom.dense import norm
from spin_hpc.runtime import compiled

ITERATIONS = 7  # of Newton's method, as in RADAU5
STALE = 1e-3  # a Jacobian serves while an iteration shrinks the update by this, also as there
CALLBACK = ctypes.CFUNCTYPE(ctypes.c_long, ctypes.c_long)


def radau(ode: ReducedOde, stages: int) -> "Radau":
    return (CompiledRadau if compiled.library and ode.mass.size else Radau)(ode, stages)


class Radau:
    """It keeps a Jacobian for as long as Newton's method converges fast.

    After `solve`, `error` is that of the last step's polynomial.
    """

    def __init__(self, ode: ReducedOde, stages: int) -> None:
        self.ode, self.tableau, self.error = weakref.proxy(ode), tableau(stages), 0.0
        systems, rank = len(self.tableau.shifts), ode.mass.shape[1]
        self._factors = np.empty((systems, rank, rank), complex).transpose(0, 2, 1)
        self._pivots = np.empty((systems, rank), np.intc)
        self._length, self._shrink, self._is_stale = 0.0, 1.0, False

    def solve(self, path: Path, length: float, tolerance: float) -> np.ndarray:
        """Fill in steps of one `length`. Returns the stages' defects, for those that succeed.

        The `path` comes with the times at which to read the equation, the first carried error, and
        a guess for the first step. Each further step, of one stage, is guessed from the one before.
        """
        defects = np.empty((len(path.times), self.tableau.stages, len(self.ode.weights)))
        middle, guess, done = (self.tableau.stages + 1) // 2, path.states[0].copy(), 0
        for is_fresh in (False, True)[self._is_stale :]:
            path.states[0] = guess
            if is_fresh:
                rate = (guess[-1] - guess[0]) / length
                self.ode.linearise(guess[middle], rate, path.times[0, middle], length)
                self.ode.project_slopes()
                self._length, self._shrink = 0.0, 1.0
            if abs(length - self._length) > 1e-9 * length:
                self._factor(length)
            self._is_stale = False
            if done := self._steps(path, defects, length, tolerance):
                break
            self._is_stale = True
        return defects[:done]

    def _factor(self, length: float) -> None:
        mass, slopes, self._length = self.ode.small_mass, self.ode.small_slopes, length
        for at, shift in enumerate(self.tableau.shifts if mass.size else ()):
            self._factors[at], self._pivots[at], _ = lapack.zgetrf(shift / length * mass - slopes)

    def _steps(self, path: Path, defects: np.ndarray, length: float, tolerance: float) -> int:
        """Until one fails, or the Jacobian is stale. How many there are."""
        for at, (times, states, carried) in enumerate(zip(path.times, path.states, path.carried)):
            if at:
                before, last = path.states[at - 1]
                states[:], carried[0] = (last, 2 * last - before), path.carried[at - 1, -1]
            try:
                step = times, states, defects[at], length, tolerance
                if self._is_stale or not self._newton(*step):
                    return at
                self.error = self._error(times[0], states, length) if len(times) > 2 else 0.0
            except ProblemError:
                return at
            carried[1:] = carried[0]
            carried[1:] += self._update(carried[1:] @ self.ode.small_slopes.T)
        return len(path.times)

    def _newton(
        self,
        times: np.ndarray,
        states: np.ndarray,
        defects: np.ndarray,
        length: float,
        tolerance: float,
    ) -> bool:
        ode, derivative, last = self.ode, self.tableau.derivative / length, 0.0
        # An earlier step's rate of convergence counts for less and less.
        self._shrink = 0.0 if ode.patch.is_linear else max(self._shrink, 1e-12) ** 0.8
        for _ in range(ITERATIONS):
            defects[:] = ode.defects(states[1:], derivative @ (states - states[0]), times[1:])
            states[1:] += (update := self._update(defects @ ode.test))
            if not math.isfinite(size := norm(update.ravel())):
                return False
            self._shrink = size / last if last else self._shrink
            if size * min(self._shrink / max(1 - self._shrink, 1e-3), 1) <= tolerance:
                self._is_stale = bool(last) and self._shrink > STALE and size > tolerance
                defects += update @ ode.slopes.T - derivative[:, 1:] @ update @ ode.mass.T
                return math.isfinite(defects.sum())
            if last and self._shrink > 0.5:
                return False
            last = size
        return False

    def _error(self, start: float, states: np.ndarray, length: float) -> float:
        """What a solve makes of the polynomial's defect, at the start and between two nodes.

        The first sees a jump before the first stage. It is filtered twice, so that a transient
        which is too fast for the step to follow does not count.
        """
        ode, (values, slopes), changes = self.ode, self.tableau.at_tests, states - states[0]
        times = start + length * self.tableau.tests
        defects = ode.defects(states[0] + values @ changes, slopes @ changes / length, times)
        first, inner = (self._solved(0, row).real for row in defects @ ode.test)
        first = self._solved(0, ode.small_mass @ first).real * self.tableau.shifts[0].real / length
        return math.hypot(norm(first), norm(inner))

    def _update(self, residuals: np.ndarray) -> np.ndarray:
        sides = [self._solved(*one) for one in enumerate(self.tableau.into @ residuals)]
        return (self.tableau.out_of @ sides).real

    def _solved(self, at: int, side: np.ndarray) -> np.ndarray:
        return lapack.zgetrs(self._factors[at], self._pivots[at], side)[0] if side.size else side


class CompiledRadau(Radau):
    """Its steps are taken in C, which calls a compiled patch itself, and others through Python."""

    def __init__(self, ode: ReducedOde, stages: int) -> None:
        super().__init__(ode, stages)
        (rows, rank), most = ode.mass.shape, max(stages, 2)
        self._asked = [
            np.empty(shape) for shape in ((most, rank), (most, rank), most, (most, rows))
        ]
        self._slopes: Any = None
        self._test: Any = None
        self._raised: list[BaseException] = []
        asked, raised, evaluate = self._asked, self._raised, ode.defects

        def defects(count: int) -> int:
            try:
                asked[3][:count] = evaluate(*(array[:count] for array in asked[:3]))
            except ProblemError:
                return 0
            except BaseException as error:
                raised.append(error)
                return 0
            return 1

        self._callback = CALLBACK(defects)

    def _steps(self, path: Path, defects: np.ndarray, length: float, tolerance: float) -> int:
        if self._slopes is not self.ode.slopes:
            self._describe()
        numbers = np.array([length, tolerance, self._shrink, 0.0, 0.0, STALE])
        arrays = (
            array.ctypes.data for array in (path.times, path.states, path.carried, defects, numbers)
        )
        done = compiled.library.radau_steps(self._described, len(defects), *arrays)
        if self._raised:
            raise self._raised.pop()
        self._shrink, self._is_stale, self.error = numbers[2], bool(numbers[3]), numbers[4]
        return done

    def _describe(self) -> None:
        """The arrays that C reads stay the same for one test space, and only the slopes change."""
        ode, table, patch = self.ode, self.tableau, self.ode.patch.compiled()
        self._slopes = ode.slopes
        if self._test is not ode.test:
            tall = ode.mass.T, ode.slopes.T, ode.test, ode.small_mass.T, ode.small_slopes.T
            small = table.derivative, table.into, table.out_of, table.shifts, table.tests
            arrays = [np.array(one, order="C") for one in (*tall, *small, *table.at_tests)]
            self._test, self._copies = ode.test, (arrays[1], arrays[4])
            self._described = compiled.structure(
                *(
                    *ode.mass.shape,
                    table.stages,
                    len(table.shifts),
                    ode.patch.is_linear,
                    ITERATIONS,
                ),
                *(*arrays, self._factors, self._pivots, *self._asked),
                *(ctypes.cast(self._callback, ctypes.c_void_p).value, 0),
            )
        self._copies[0][:], self._copies[1][:] = ode.slopes.T, ode.small_slopes.T
        self._described.patch, self._described[-1] = patch, ctypes.addressof(patch) if patch else 0
