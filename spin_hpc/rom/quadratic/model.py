"""A quadratic equation on the basis: steps from its tensor, each few checked on all rows.

While the basis changes, a tensor would cost more than it saves, and each step is on all rows. It is
built once such steps have cost as much as it does, without a change. All is collective.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from spin_hpc.errors import SolveError
from spin_hpc.quadratic import Quadratic
from spin_hpc.rom.adaptive.basis import GrowingBasis
from spin_hpc.rom.method import Method, quadratic_cap
from spin_hpc.rom.quadratic.budget import Budget
from spin_hpc.rom.quadratic.collocation import Stride
from spin_hpc.rom.quadratic.pace import Pace
from spin_hpc.rom.quadratic.step import Checked, Scales, Stepper
from spin_hpc.rom.quadratic.subspace import Subspace
from spin_hpc.rom.quadratic.tensor import Tensor
from spin_hpc.rom.quadratic.unchecked import Unchecked
from spin_hpc.runtime.memory import own_share
from spin_hpc.runtime.timing import Phase
from spin_hpc.system import System

MULTIPLIERS = 0.1, 1.0  # of the tolerance: their error once they need modes, and before
UNUSED, FADED = 0.2, 0.1  # of a step's error: what a new mode must hold, and what an old one
YIELDING = 0.2  # of the tolerance: by so much may a penalty change the state, and be left out
FORGETTING = 0.9  # at most, once the basis has been full
GROWN = 12  # modes, after which the basis is compressed
COPIES = 8  # of the modes that must fit into memory, with the multipliers' and a step's
RENT = 8  # a step on all rows costs as much as so many modes of a tensor
MOST_UNCHECKED, LENIENT = 15, 2.0  # steps in a row; by so much more may a tensor's steps be wrong


@dataclass(frozen=True)
class Pass:
    """Its steps, with the estimated error at each one's end. It `tried` so many."""

    strides: list[Stride]
    errors: list[float]
    tried: int


class QuadraticProjection:
    """`SolveError` from any method means that this equation, or this run, must go another way.

    `last` is the latest step, and `error` the estimated one at its end, as extended values.
    """

    def __init__(
        self,
        system: System,
        equation: Quadratic,
        method: Method,
        basis: GrowingBasis,
        phases: Mapping[str, Phase],
    ) -> None:
        self.system, self._method, self._phases = system, method, phases
        room = own_share(system.comm) / (COPIES * 8 * system.initial.getLocalSize() + 1)
        room = max(int(system.comm.allreduce(room, op=min)), 2 * GROWN)
        self._tol, self._most = method.tol or 0.0, min(quadratic_cap(system, method), room)
        self.subspace = subspace = Subspace(system, equation, basis)
        self.modes = modes = subspace.modes
        self.pace = Pace(system, modes, self._tol, method.scheme == "beuler")
        self.stepper = Stepper(system, subspace, phases, self.pace.is_euler)
        self._tensor: tuple[int, Tensor | None] = -1, None  # and the version that it is for
        self._seen = np.zeros(0)  # each coordinate's largest value, while the basis has stayed
        self._compressed = self._quiet = 0  # the rank after that; checked steps without a change
        self._forgetting = method.gamma_out
        self._local = self._yielded = 0.0  # the last one's error; and what a penalty would add
        self.last = Stride(np.zeros(2), np.zeros((2, 0)), np.zeros((1, 0)))
        self.begin()

    def close(self) -> None:
        self.stepper.solver.close()

    def begin(self) -> None:
        """A run, on the basis as it is."""
        self.error, self.budget = np.zeros(self.modes.liftings.shape[1]), Budget(self._tol)
        self.pace.length, self._unchecked, self.stepper.first = 0.0, 0, 0.0

    def follow(self) -> bool:
        """The system has taken other parameters. Whether the basis still serves its equation."""
        if not self.modes.equation.is_quadratic():
            return False
        self.stepper.forget()
        return self.subspace.follow()

    def enter(self, values: np.ndarray, time: float) -> None:
        """Go on from this rank's values of a state."""
        modes, pace = self.modes, self.pace
        solve = self.stepper.solver_at(lambda: values, time, pace.length)
        self.subspace.lift(inputs := pace.inputs(np.array([time])), pace.accuracy, solve)
        least = UNUSED * self._local * modes.size_of_scales
        nodes, lost = self.subspace.enter(values, modes.profiles.amounts(inputs), least, solve)
        self.last = Stride(np.full(2, time), np.array([nodes, nodes]), np.zeros((1, 0)))
        self.error, self._unchecked = self.error + lost, 0

    def advance(self, until: float, scales_of: Scales) -> Pass:
        """Up to that time at most. No step may stand."""
        with self._phases["basis_update"]:
            self._tidy()
        before, tensor = (self.last, self.error, self.pace.length), self._present_tensor()
        taken = self._unchecked_steps(tensor, until) if tensor else Pass([], [], 0)
        error = self._checked_step(until, scales_of, len(taken.strides))
        if error is None:
            self._unchecked = 0
            if taken.strides:
                self.last, self.error, self.pace.length = before
            return Pass([], [], taken.tried + 1)
        self._unchecked = min(2 * self._unchecked + 1, MOST_UNCHECKED) * bool(tensor)
        return Pass([*taken.strides, self.last], [*taken.errors, error], taken.tried + 1)

    def save(self) -> dict[str, Any]:
        """All but the basis and the `error`. The tensor is built again."""
        own = {"last": asdict(self.last), "budget": asdict(self.budget), "local": self._local}
        return own | {"length": self.pace.length, "subspace": self.subspace.save()}

    def load(self, small: Mapping[str, Any]) -> None:
        """Once the basis is there."""
        self.subspace.load(small["subspace"])
        self.last, self.budget = Stride(**small["last"]), Budget(**small["budget"])
        self.pace.length, self._local = small["length"], small["local"]
        self._compressed = self.subspace.rank

    def _present_tensor(self) -> Tensor | None:
        return self._tensor[1] if self._tensor[0] == self.subspace.version else None

    def _tidy(self) -> None:
        """Compress the basis, or build its tensor, if that is due."""
        modes, subspace = self.modes, self.subspace
        is_due = self._quiet >= max(modes.count // RENT, 4) and not self._present_tensor()
        is_large = subspace.rank >= min(self._compressed + GROWN, self._most)
        if not (is_due or is_large or modes.has_stale_units()):
            return
        if subspace.rank >= self._most:  # or old modes would leave no room for new ones
            self._forgetting = min(self._forgetting, FORGETTING)
        span = self.last.length / self.system.clock.end
        local = max(self._local, UNUSED * self.budget.steady(span))
        # Where each step needs much that is new, weak modes of earlier ones are of no use.
        slack = max(2 * self.stepper.first / (local or 1), 1) if self._forgetting < 1 else 1
        self.last = subspace.compress(
            self.last,
            (FADED * local * modes.size_of_scales, FADED * MULTIPLIERS[0] * self._tol),
            0.3 if is_due else slack,
            max(self._most - GROWN, self._most // 2),
        )
        self._compressed, self._quiet, self._seen = subspace.rank, 0, subspace.peaks(self.last)
        if is_due:
            self._tensor = (
                subspace.version,
                Tensor.of(self.system.comm, modes, subspace.multipliers),
            )

    def _unchecked_steps(self, tensor: Tensor, until: float) -> Pass:
        modes, pace, clock = self.modes, self.pace, self.system.clock
        first = np.append(np.zeros(modes.lifted), modes.span.coordinates(self.error[None]))
        steps = Unchecked(self.last, first, self._relative(self.error - modes.values(first)))
        stop = min(clock.next_stop(self.last.times[-1]), until)
        with self._phases["reduced_steps"]:
            while len(steps.strides) < self._unchecked and steps.step(
                tensor, modes, pace, self.budget, stop=stop, horizon=clock.end, seen=self._seen
            ):
                pass
        steps, pace.length = self.system.comm.bcast((steps, pace.length))
        self.last, self.error = steps.last, self.error + modes.values(steps.carried - first)
        return Pass(steps.strides, steps.errors, steps.tried)

    def _checked_step(self, until: float, scales_of: Scales, unchecked: int) -> float | None:
        """The estimate at its end, if it stands. After `unchecked` ones, no mode may be missing."""
        modes, pace, budget = self.modes, self.pace, self.budget
        plan = pace.plan(float(self.last.times[-1]), until)
        if unchecked and pace.needs_profiles(plan):
            return None
        solve = self.stepper.solver_at(
            lambda: modes.values(self.last.nodes[-1])[: modes.size], plan.times[-1], plan.length
        )
        if added := self.subspace.lift(plan.inputs, pace.accuracy, solve):
            nodes = np.insert(self.last.nodes, [modes.lifted - added] * added, 0, axis=1)
            self.last = replace(self.last, nodes=nodes)
        span = plan.length / self.system.clock.end
        allowed = budget.steady(span) * (LENIENT if self._present_tensor() else 1)
        aim = 0.0 if unchecked else budget.growing(span)
        checked = self.stepper.take(
            *plan.guesses(self.last, modes), self.error, scales_of, allowed, aim
        )
        within = checked and pace.judge(checked.stride, checked.scales, max(allowed, checked.local))
        within, pace.length = self.system.comm.bcast((within, pace.length))
        if checked and within is not None and self._accept(checked, may_change=not unchecked):
            self.budget = budget.after(
                plan.times[-1] / self.system.clock.end,
                checked.local,
                self._relative(self.error),
                unchecked,
                checked.is_new,
            )
            return math.hypot(self.budget.estimate(self.budget.carried), within, self._yielded)
        self.subspace.drop()
        if not (checked or unchecked):
            if pace.is_euler:
                raise SolveError("Newton's method has failed")
            pace.length, self.stepper.is_stale = plan.length / 2, True
        return None

    def _accept(self, checked: Checked, may_change: bool) -> bool:
        """Unless the multipliers need modes that earlier steps have lacked."""
        modes, subspace, stride = self.modes, self.subspace, checked.stride
        is_new = checked.is_new or subspace.lacks_multipliers(stride, MULTIPLIERS[1] * self._tol)
        if is_new and not may_change:
            return False
        modes.scales, self._local = checked.scales, checked.local
        self._yielded = self._relative(self.stepper.yielding(stride))
        if self._yielded > YIELDING * self._tol:
            raise SolveError("the penalty is too soft to be taken as exact")
        with self._phases["basis_update"]:
            end = modes.values(stride.nodes[-1])
            share = MULTIPLIERS[0] * self._tol if is_new else math.inf
            self.last = last = subspace.keep(
                stride, UNUSED * checked.local * modes.size_of_scales, share
            )
            self.error = checked.error + end - modes.values(last.nodes[-1])
            if is_new or self._method.learns_in_span:
                is_settled = not is_new and self._present_tensor()
                subspace.learn(last, self._method.gamma_in if is_settled else self._forgetting)
        peaks, self._quiet = abs(last.nodes).max(axis=0), 0 if is_new else self._quiet + 1
        self._seen = np.maximum(self._seen, peaks) if self._present_tensor() else peaks
        return True

    def _relative(self, error: np.ndarray) -> float:
        modes = self.modes
        norms = self.system.layout.groups.norms(error[: modes.size])[modes.groups]
        return self.system.comm.bcast(float((norms / modes.scales).max()))
