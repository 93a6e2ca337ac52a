"""Queries that solve nothing, for a state that the caller gives. All is collective."""

from dataclasses import dataclass

import numpy as np

from spin_hpc.rom.bdf import Bdf
from spin_hpc.rom.defects import memory
from spin_hpc.rom.growing import GrowingSpace
from spin_hpc.rom.isvd import Memory, Update
from spin_hpc.rom.stepper import Stepper


@dataclass
class Given:
    """The state is now these `values`.

    They are the newest of a `stepper` that has gone on without the basis. Or else the caller has
    changed the state, and the whole history moves with it.
    """

    values: np.ndarray
    stepper: Stepper | None = None

    def ask(self, space: GrowingSpace, scheme: Bdf) -> Memory:
        space.differ(scheme.now.stepper.states[0], self.values)
        return memory(space, scheme, scheme.now.stepper.states[0])

    def settle(self, space: GrowingSpace, scheme: Bdf, update: Update) -> None:
        now, own = scheme.now, scheme.now.stepper
        scheme.close_interval(own.states[0])
        scheme.move(update, 0 * space.direction)
        now.last, state = None, own.states[0] + space.direction
        if self.stepper:
            states, errors = (
                np.vstack([new, old[: own.highest]])
                for new, old in ((state, own.states), (0 * state, own.errors))
            )
            times = [self.stepper.times[0], *own.times[: own.highest]]
            now.stepper = Stepper(
                times, states, errors, self.stepper.length, own.highest, self.stepper.order
            )
            now.began, now.stride = times[0], times[0] - self.stepper.times[1]
        else:
            own.states = own.states + space.direction
        if not now.is_over:
            scheme.resample()
