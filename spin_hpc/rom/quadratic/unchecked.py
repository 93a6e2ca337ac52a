"""Steps from the tensor alone, up to where the next check is due. Nothing communicates."""

import math
from dataclasses import dataclass, field

import numpy as np

from spin_hpc.rom.quadratic.budget import Budget
from spin_hpc.rom.quadratic.collocation import Stride
from spin_hpc.rom.quadratic.modes import Modes
from spin_hpc.rom.quadratic.pace import Pace
from spin_hpc.rom.quadratic.tensor import Tensor

SETTLED = 0.03  # of a step's allowance, that Newton's method may leave
UNSEEN = 2.0  # times a coordinate's largest value in checked steps, which calls for a check


@dataclass
class Unchecked:
    """The error is `carried` in the basis, beside a relative one `outside` it.

    `errors` has the estimate at each of the `strides`' ends. So many steps were `tried`.
    """

    last: Stride
    carried: np.ndarray
    outside: float
    strides: list[Stride] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    tried: int = 0

    def step(
        self,
        tensor: Tensor,
        modes: Modes,
        pace: Pace,
        budget: Budget,
        *,
        stop: float,
        horizon: float,
        seen: np.ndarray,
    ) -> bool:
        """Whether another may follow. None reaches the `stop`, or leaves what is `seen`."""
        plan = pace.plan(float(self.last.times[-1]), stop)
        if plan.times[-1] >= stop or pace.needs_profiles(plan):
            return False
        allowed, self.tried = budget.steady(plan.length / horizon), self.tried + 1
        least, (guess, finer) = allowed * modes.size_of_scales, plan.guesses(self.last, modes)
        if not (stride := tensor.solved(guess, SETTLED * least)):
            return False
        slack = least * (np.arange(modes.count) >= modes.lifted)
        if (abs(stride.nodes) > UNSEEN * seen + slack).any():
            return False
        if (within := pace.judge(stride, modes.scales, allowed)) is None:
            return True
        (finer := stride.like(finer)).nodes[:] += self.carried
        if not (second := tensor.solved(finer, SETTLED * least)):
            return False
        self.last, self.carried = tensor.completed(stride), second.nodes[-1] - stride.nodes[-1]
        inside = (modes.norms(self.carried[None]) / modes.scales).max()
        self.strides.append(self.last)
        self.errors.append(math.hypot(budget.estimate(math.hypot(inside, self.outside)), within))
        return True
