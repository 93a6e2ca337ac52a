"""One step whose defect is taken on all rows. All is collective.

A query solves for the defect's leading shapes. By as much as its directions would change the step,
the step is wrong. If that is too much they stay, and the next query follows. The last one's
directions serve a second, finer step from the state plus its error, which carries that error along.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spin_hpc.errors import SolveError
from spin_hpc.rom.dense import lengthened, padded
from spin_hpc.rom.quadratic.collocation import Newton, Stride
from spin_hpc.rom.quadratic.constraints import Solve
from spin_hpc.rom.quadratic.solver import Solver
from spin_hpc.rom.quadratic.subspace import Subspace
from spin_hpc.runtime.timing import Phase
from spin_hpc.system import System

MOST_ITERATIONS = 80
SHIFT = 4.0  # over the length of a step of several stages: that of its queries
WEAK = 0.15  # of a defect's first shape: a smaller one waits for the next query
SETTLED = 0.3  # of the error that a query is likely to find, which Newton's method may leave
GAIN = 0.4  # of a step's first error, at most, once it needs modes: they should serve later ones
SLOW = 0.05  # a Newton update over the last, from which on the next step takes a new Jacobian
Scales = Callable[[np.ndarray, float], np.ndarray]  # by group, for this rank's values at a time


@dataclass(frozen=True)
class Checked:
    """`local` is this step's error over the `scales`, and `error` all so far as extended values.

    The `stride` uses the first so many of the modes, and `is_new` if not all are kept ones.
    """

    stride: Stride
    local: float
    error: np.ndarray
    scales: np.ndarray
    is_new: bool


class Stepper:
    """`first` is the error that the last step had before any new modes."""

    def __init__(
        self, system: System, subspace: Subspace, phases: Mapping[str, Phase], is_euler: bool
    ) -> None:
        self._system, self._subspace, self._phases = system, subspace, phases
        self._modes, self._multipliers = subspace.modes, subspace.multipliers
        self.solver, self._shift = Solver(system), 1.0 if is_euler else SHIFT
        self.first, self.is_stale = 0.0, True  # whether the projected Jacobian is

    def forget(self) -> None:
        self.solver.forget()
        self.is_stale = True

    def take(
        self,
        guess: Stride,
        finer: Stride,
        error: np.ndarray,
        scales_of: Scales,
        allowed: float,
        aim: float,
    ) -> Checked | None:
        """The basis stays if the error is `allowed`, and else grows until that is within the `aim`.

        None if Newton's method fails, or if the basis would have to grow and the aim is 0.
        """
        modes, stride, last, found, is_new = self._modes, guess, np.inf, 3 * self.first, False
        newton, scales = self._newton(stride), self._scales(stride, scales_of)
        for _ in range(MOST_ITERATIONS):
            residuals = modes.tested(defects := self._defects(stride))
            update, size = self._update(newton, residuals, scales)
            self.is_stale |= size > SLOW * last
            if not size < last and (stride.tableau.stages > 1 or not size < np.inf):
                return None
            if size > last / 2 and stride.tableau.stages == 1:  # which cannot be shortened
                newton, last = self._newton(stride), np.inf
                continue
            if size > SETTLED * max(allowed, found):
                stride, last = _moved(stride, update), size
                continue
            newton, residuals = self._query(stride, defects, residuals)
            scales = self._scales(
                _moved(stride, self._update(newton, residuals, scales)[0]), scales_of
            )
            update, found = self._update(newton, residuals, scales)
            self.first = self.first if is_new else found
            if found <= allowed:
                stride = replace(stride, multipliers=self._multipliers.balancing(defects))
                end = self._carried(_moved(stride, update).like(finer), error)
                error = modes.values(end - lengthened(stride.nodes[-1], len(end)))
                return Checked(stride, found, error, scales, is_new)
            if not aim:
                return None
            allowed = allowed if is_new else min(GAIN * found, aim)
            stride, last, is_new = _moved(stride, update), np.inf, True
        return None

    def yielding(self, stride: Stride) -> np.ndarray:
        """The extended values by which a penalty would give way to this step's last multipliers."""
        multipliers, own = self._multipliers, stride.multipliers[-1]
        side = multipliers.forces @ (own @ multipliers.span.vectors[: len(own)])
        side *= self._subspace.weights == 0
        if not self._system.comm.allreduce(bool(side.any()), op=max):
            return np.zeros(self._modes.liftings.shape[1])
        return self._solver_for(stride)(side[None])[0]

    def solver_at(self, state: Callable[[], np.ndarray], time: float, length: float) -> Solve:
        """For a step of this length. The `state` gives this rank's values near that time."""
        return partial(self._solved, state, time, length)

    def _solved(
        self, state: Callable[[], np.ndarray], time: float, length: float, sides: np.ndarray
    ) -> np.ndarray:
        with self._phases["query"]:
            if self.solver.is_worn(shift := self._shift / length):
                self.solver.renew(shift, state(), self._system.clock.before(time))
            found = self._modes.equation.extended(self.solver.solve(sides))
        self._split_off = self._multipliers.split_off(found)
        return found

    def _solver_for(self, stride: Stride) -> Solve:
        modes, middle = self._modes, stride.nodes[len(stride.nodes) // 2]
        return self.solver_at(
            lambda: modes.values(middle)[: modes.size], stride.times[-1], stride.length
        )

    def _newton(self, stride: Stride) -> Newton:
        with self._phases["basis_update"]:
            if self.is_stale:
                self._modes.linearise(stride.nodes[len(stride.nodes) // 2])
            self.is_stale = False
        return Newton(stride, self._modes.mass, self._modes.jacobian)

    def _defects(self, stride: Stride) -> np.ndarray:
        with self._phases["reduced_steps"]:
            return self._modes.defects(stride)

    def _scales(self, stride: Stride, scales_of: Scales) -> np.ndarray:
        values = self._modes.values(stride.nodes[-1])[: self._modes.size]
        return scales_of(values, stride.times[-1]).clip(1e-300)

    def _update(
        self, newton: Newton, residuals: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """With its relative size. All ranks take rank 0's."""
        update = newton.update(residuals, self._modes.lifted)
        size = float((self._modes.norms(update) / scales).max())
        return self._system.comm.bcast((update, size))

    def _query(
        self, stride: Stride, defects: np.ndarray, residuals: np.ndarray
    ) -> tuple[Newton, np.ndarray]:
        """Returns Newton's method and its residuals, with the new directions."""
        modes, comm, weights = self._modes, self._system.comm, self._subspace.weights
        rests = self._multipliers.balanced(defects) * (weights != 0)[:, None]
        rests = rests @ np.linalg.inv(stride.tableau.derivative[:, 1:]).T  # their integrals
        rests /= comm.allreduce(abs(rests).max(initial=0), op=max) or 1
        if not np.isfinite(gram := comm.allreduce(rests.T * weights @ rests)).all():
            raise SolveError("the defect is not finite")
        squares, turn = comm.bcast(np.linalg.eigh(gram))
        if (shapes := turn[:, squares > WEAK**2 * squares[-1]]).size:
            directions = (solve := self._solver_for(stride))((rests @ shapes).T)
            with self._phases["basis_update"]:
                self._multipliers.span.extend(self._split_off)
                modes.extend(directions, solve)
        residuals = np.hstack([residuals, modes.tested(defects, residuals.shape[1])])
        return Newton(stride, modes.mass, modes.jacobian), residuals

    def _carried(self, stride: Stride, error: np.ndarray) -> np.ndarray:
        """The end of that step, if it starts with this error."""
        modes = self._modes
        with self._phases["basis_update"]:
            modes.extend(error[None], self._solver_for(stride))
        start = modes.span.coordinates(error[None])[0]
        drift = np.tile(modes.jacobian @ start, (stride.tableau.stages, 1))
        stride = _moved(
            stride, Newton(stride, modes.mass, modes.jacobian).update(drift, modes.lifted)
        )
        stride.nodes[:, modes.lifted :] += start
        defects = self._defects(stride)
        newton, residuals = self._query(stride, defects, modes.tested(defects))
        stride = _moved(stride, newton.update(residuals, modes.lifted))
        update = newton.update(modes.tested(self._defects(stride)), modes.lifted)
        return self._system.comm.bcast(stride.nodes[-1] + update[-1])


def _moved(stride: Stride, update: np.ndarray) -> Stride:
    """The update may have further coordinates."""
    nodes = padded(stride.nodes, 0, update.shape[1] - stride.nodes.shape[1])
    return replace(stride, nodes=nodes + update)
