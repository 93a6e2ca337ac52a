"""The length of the reduced steps: the clock's dt, or as long as their error allows. No MPI."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from spin_hpc.errors import ProblemError
from spin_hpc.rom.adaptive.path import Path
from spin_hpc.rom.adaptive.project import ReducedOde
from spin_hpc.rom.adaptive.radau import Radau, radau
from spin_hpc.rom.adaptive.state import Position
from spin_hpc.rom.dense import norm
from spin_hpc.rom.roots import first_in_doubt
from spin_hpc.system import System

STAGES = 5  # with three, a cycling load takes twice the steps and 1.7 times the evaluations
# Of the interval's allowance: for a step's polynomial, and for Newton's method. The end of a step
# is of nearly twice the polynomial's order, so the steps' errors need no budget of their own.
IN_TIME, NEWTON = 0.3, 0.003
FULL_STEP = 3e-8  # of the tolerance: at such an error, a step of ours is as long as one of BDF5
INSTANT = 1e-5  # of a step
TRIES = 20  # of one step


class Stepper:
    """It goes on from `time`, where it has the `state` and the `carried` error.

    `stride` is the longest step that the implicit full model could have taken at this `accuracy`.
    """

    def __init__(
        self,
        system: System,
        ode: ReducedOde,
        start: Position,
        carried: np.ndarray,
        is_euler: bool,
        longest: float,
        accuracy: float,
    ) -> None:
        self.ode, self._clock, self._start, self._is_euler = ode, system.clock, start, is_euler
        self.time, self.state, self.carried = start.time, start.state, carried
        self.length, self._longest = start.length, longest
        self.tried, self.stride, self.newton = 0, 0.0, NEWTON
        self._settles = bool(system.constraint_rate) and not is_euler
        self._last: Path | None = None
        self._accuracy, self._stages = accuracy, 1 if is_euler else STAGES
        # A pass starts afresh, so that a restart repeats it; but not where evaluations cost much.
        self._radau: Any = ode.solver if system.is_opaque else None

    def reading(self, time: float) -> float:
        """When a step that ends at this time reads the equation."""
        return time if self._is_euler else self._clock.before(time)

    def step(
        self, until: float, wanted: float, most: int, allowance: float
    ) -> tuple[Path, np.ndarray] | None:
        """The next steps, with the defects at their stages. None if there is none to be had.

        They end by `until`. Those of backward Euler come together, up to the time `wanted`.
        """
        clock, found = self._clock, None
        with suppress(ProblemError):
            self._radau = self._radau or self._new_solver()
            if self._is_euler:
                count = round((min(wanted, until) - self.time) / clock.dt)
                found = self._euler(max(min(count, most), 1), allowance)
            else:
                found = self._adaptive(until, allowance)
        return self._moved(found)

    def repeat(
        self, times: np.ndarray, guess: np.ndarray, allowance: float
    ) -> tuple[Path, np.ndarray] | None:
        """One step with these nodes, as it was taken from a nearby state to the `guess`."""
        clock, length, defects = self._clock, times[-1] - times[0], np.zeros(0)
        with suppress(ProblemError):
            self._radau = self._radau or self._new_solver()
            path = self._blank(times[None].copy(), guess + (self.state - guess[0]))
            path.times[0, [0, -1]] = clock.after(times[0]), self.reading(times[-1])
            defects = self._radau.solve(
                path, length, max(self.newton * allowance, self._noise(length))
            )
            path.times[0] = times
        return self._moved((path, defects) if len(defects) else None)

    def _moved(self, found: tuple[Path, np.ndarray] | None) -> tuple[Path, np.ndarray] | None:
        if found:
            self._last = path = found[0]
            self.time, self.state = path.end, path.states[-1, -1]
            self.carried = path.carried[-1, -1]
        return found

    def _new_solver(self) -> Radau:
        """The test space is for a third of a query's step: with more it favours stiff rows."""
        clock, start = self._clock, self._start
        h = max(start.reach / 3, clock.dt * self._is_euler)
        time = clock.after(self.time) or min(clock.dt, start.reach)
        self.ode.aim(self.state, start.rate, time, h)
        if self._settles and self.state.size:
            instant = INSTANT * min(h, self.length)
            self.state = self.ode.settled(self.state, clock.after(self.time), instant)
        self.ode.solver = solver = radau(self.ode, self._stages)
        return solver

    def _blank(self, times: np.ndarray, guess: np.ndarray) -> Path:
        path = Path(times, *np.empty((2, *times.shape, len(self.state))))
        path.states[0], path.states[0, 0], path.carried[0, 0] = guess, self.state, self.carried
        return path

    def _euler(self, count: int, allowance: float) -> tuple[Path, np.ndarray] | None:
        """Up to the first whose root may not be the one that is continuous with its start."""
        clock, last, first = self._clock, self._last, round(self.time / self._clock.dt)
        ends = np.array([self.time, *map(clock.time, range(first + 1, first + count + 1))])
        change = last.states[-1, 1] - last.states[-1, 0] if last else clock.dt * self._start.rate
        path = self._blank(np.column_stack([ends[:-1], ends[1:]]), self.state + change)
        defects = self._radau.solve(
            path, clock.dt, max(self.newton * allowance, self._noise(clock.dt))
        )
        self.tried, self.stride = self.tried + max(len(defects), 1), clock.dt
        states = path.states[: len(defects)]
        count = first_in_doubt(self.ode.patch, states, change, ends[1:], clock.dt)
        return (path.until(ends[count]), defects[:count]) if count else None

    def _adaptive(self, until: float, allowance: float) -> tuple[Path, np.ndarray] | None:
        clock, solver, last, start = self._clock, self._radau, self._last, self._start
        nodes, wanted = solver.tableau.nodes, self.length
        # A step much longer than its interval could not tell where that ends.
        longest = min(self._longest, max(2 * start.reach, self.time - start.began))
        for _ in range(TRIES):
            self.tried += 1
            length, left = max(min(wanted, longest), clock.shortest(self.time)), until - self.time
            is_last = left <= min(1.01 * length, self._longest)
            end = until if is_last else self.time + min(length, left / 2)
            length = end - self.time
            times = self.time + length * nodes
            times[0], times[-1] = clock.after(self.time), clock.before(end)
            if last and length < 2 * (last.end - last.times[-1, 0]):
                guess = last.ahead(times)
            else:
                rate = last.at(last.end)[1] if last else start.rate
                guess = self.state + np.outer(length * nodes, rate)
            path, noise, defects = self._blank(times[None], guess), self._noise(length), np.zeros(0)
            with suppress(ProblemError):
                defects = solver.solve(path, length, max(self.newton * allowance, noise))
            error = float(solver.error) if len(defects) else math.inf
            ratio = error and error / (IN_TIME * allowance + noise or 1e-300)
            if ratio <= 1 and self.ode.patch.leaps(path.states[0], times[-1]):
                ratio = math.inf
            factor = 0.9 * max(ratio, 1e-9) ** (-1 / len(nodes)) if ratio < math.inf else 0.3
            if ratio <= 1:
                share = FULL_STEP * self._accuracy / max(error, 1e-9 * self._accuracy, 1e-300)
                self.stride = max(self.stride, length * share ** (1 / len(nodes)))
                self.length = max(length * min(factor, 5), min(wanted, length * factor))
                times[0], times[-1] = self.time, end
                return path, defects
            wanted = length * min(max(factor, 0.1), 0.7)
            if wanted < clock.shortest(self.time):
                break
        return None

    def _noise(self, length: float) -> float:
        return 1e-15 * norm(self.state) + length * self.ode.noise(self.state)
