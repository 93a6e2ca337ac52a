"""The full-order solves that bring new directions. All is collective.

`ask` pauses the scheme and leaves a snapshot in the space. Once that is absorbed, `settle` resumes
the scheme in the new basis.
"""

from dataclasses import dataclass

import numpy as np

from spin_hpc.errors import SolveError
from spin_hpc.fom.solver import failing_as
from spin_hpc.rom.dense import norm
from spin_hpc.rom.fixed.anchor import Anchor, diverged
from spin_hpc.rom.fixed.euler import BackwardEuler
from spin_hpc.rom.fixed.space import Space
from spin_hpc.rom.isvd import Update
from spin_hpc.rom.model import Step


@dataclass(frozen=True)
class Lookahead:
    """One step of `reach` dt from the state: one Newton iteration, or with `converge` all."""

    reach: float
    converge: bool = False

    def ask(self, space: Space, scheme: BackwardEuler) -> Anchor:
        anchor = scheme.pause()
        self._solve(space, anchor.ahead(self.reach), anchor.index)
        return anchor

    def settle(self, space: Space, scheme: BackwardEuler, update: Update) -> None:
        scheme.resume(scheme.anchor.moved(update), space.sample())

    def _solve(self, space: Space, guess: np.ndarray, start: int) -> None:
        clock = space.system.clock
        try:
            space.query(clock.time(start + self.reach), self.reach * clock.dt, guess, self.converge)
        except SolveError as error:
            raise diverged(space.method, start + 1, f"its query failed: {error}") from error


@dataclass(frozen=True)
class Repeat(Lookahead):
    """The paper's query: the next reduced step is solved again, in full. The prediction stands."""

    reach: float = 1
    converge: bool = True

    def ask(self, space: Space, scheme: BackwardEuler) -> Anchor:
        next(scheme.steps(scheme.index + 1), None)
        anchor = scheme.pause(goes_back=True)
        self._solve(space, anchor.state, anchor.index - 1)
        return anchor

    def settle(self, space: Space, scheme: BackwardEuler, update: Update) -> None:
        scheme.taken[-1].weights = np.append(scheme.anchor.state, 0.0)
        super().settle(space, scheme, update)


class FullStep:
    """A step of the full model, which is also the run's next state."""

    def ask(self, space: Space, scheme: BackwardEuler) -> Anchor:
        anchor, clock = scheme.pause(), space.system.clock
        time = clock.time(anchor.index + 1)
        with failing_as(f"a full-order step failed at step {anchor.index + 1}"):
            space.query(time, clock.dt, anchor.ahead(1), converge=True)
        anchor.spent += space.take_trimmed()
        return anchor

    def settle(self, space: Space, scheme: BackwardEuler, update: Update) -> None:
        scheme.resume(scheme.anchor.moved(update, update.snapshot), None)
        scheme.exact = space.frame @ update.snapshot
        scheme.trusted = max(scheme.trusted, norm(scheme.state))
        scheme.taken.append(Step(scheme.exact, scheme.spent))
