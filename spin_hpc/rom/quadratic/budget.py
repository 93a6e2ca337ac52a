"""How much error a step may add, and how much there is so far. All is relative. Pure Python."""

from dataclasses import dataclass

# A query finds only a part of a step's error, and the rest grows by chance more or less than that.
SAFETY = 2.5
STEADY = 0.5  # of the tolerance, for what stays of the errors of a run whose basis does not change
GROWING, FIRST = 0.8, 100  # the same for a step with new modes, over their count plus so many
LEAST_RETENTION = 0.05  # errors that have faded so far may yet come to stay
ASTRAY = 0.03  # of each error, which the carried one is taken to lose
MOST = 0.05  # of the tolerance, for one step


@dataclass(frozen=True)
class Budget:
    """Of the errors that checked steps have `made`, so much is `carried` along by now.

    An unchecked step is taken to make the next check's error, and to keep the same share of it.
    """

    tol: float
    made: float = 0.0
    carried: float = 0.0
    uncarried: float = 0.0
    changes: int = 0  # steps that needed new modes
    done: float = 0.0  # the share of the run that has passed
    mean: float = 0.0  # its part in the estimate's mean over the run

    @property
    def retention(self) -> float:
        return min(max(self.carried / self.made, LEAST_RETENTION), 1) if self.made else 1.0

    def estimate(self, carried: float) -> float:
        return SAFETY * (carried + self.uncarried)

    def steady(self, span: float) -> float:
        """For a step of this share of the run."""
        return self._share(STEADY * span)

    def growing(self, span: float) -> float:
        """For one that needs new modes. Its cost goes with the digits, whatever its length."""
        return self._share(max(STEADY * span, GROWING / (self.changes + FIRST)))

    def after(
        self, done: float, local: float, carried: float, unchecked: int, is_new: bool
    ) -> "Budget":
        """A checked step with this `local` error, which followed so many others."""
        return Budget(
            self.tol,
            self.made + local,
            carried,
            self.uncarried + local * (unchecked * self.retention + ASTRAY),
            self.changes + is_new,
            done,
            self.mean + (done - self.done) * self.estimate(carried),
        )

    def _share(self, share: float) -> float:
        """Less is allowed as the mean, were the error to stay as it is, nears the tolerance."""
        room = 3 * (
            (1 - self.mean / self.tol) / max(1 - self.done, 0.01)
            - self.estimate(self.carried) / self.tol
        )
        room = min(max(room, 0.1, self.done), 1)  # late in a run, strictness changes little
        return room * self.tol * min(share / self.retention, MOST)
