"""Choosing the length of each interval so that the whole run meets a tolerance. Pure Python."""

from dataclasses import dataclass

FULL_STEP = 1  # over one step a query costs what a full-order step does, and that has no error
SHORTEST, LONGEST = 2, 100
RESERVE, AHEAD = 0.25, 3.0  # bounds on a step's share, in units of an even share
REJECT = 2.0  # an interval that takes this many times its share is done again
SAFETY, ORDER = 0.85, 3
SHRINK, GROW, LEAP = 0.3, 1.5, 2.5
TINY = 1e-3  # of its share; an interval that took less may leap
MOST_SOLVES = 1.1  # per time step
LONGEST_WAIT = 32


@dataclass
class Controller:
    """`spent` is the sum of the accepted intervals' estimates; `wait` counts full-order steps.

    An interval's share of the budget is in proportion to its length. What earlier intervals
    have left over is spread over the steps that remain.
    """

    tol: float
    steps: int
    length: float = SHORTEST  # with its fraction, so that slow growth adds up
    spent: float = 0.0
    wait: int = 0
    patience: int = 1
    was_rejected: bool = False

    def propose(self, index: int, solves: int) -> int:
        """The length of the interval that starts at step `index`."""
        left = self.steps - index
        if left <= 0:  # a caller may go on past the horizon, at the same error per step
            return FULL_STEP if self.wait else round(self.length)
        # Even if this attempt fails and the full model does all the rest, stay within the bound.
        if self.wait or solves + 1 + left > MOST_SOLVES * self.steps:
            return FULL_STEP
        pieces = -(-left // round(self.length))
        return max(-(-left // pieces), min(left, SHORTEST))

    def share(self, index: int, length: int) -> float:
        """The estimate that an interval may add."""
        even = self.tol / self.steps
        if index >= self.steps:
            return length * even
        left = (self.tol - self.spent) / (self.steps - index)
        return length * min(max(left, RESERVE * even), AHEAD * even)

    def judge(self, index: int, length: int, estimate: float) -> bool:
        """Whether to keep an interval. A failed one has an infinite estimate."""
        ratio = estimate / self.share(index, length)
        factor = min(max(SAFETY * max(ratio, 1e-9) ** (-1 / ORDER), SHRINK), GROW)
        factor = LEAP if ratio < TINY else factor
        reserved = RESERVE * self.tol * (self.steps - index - length) / self.steps
        is_affordable = self.spent + estimate + reserved <= self.tol
        is_kept = ratio <= 1 or (ratio <= REJECT and is_affordable)
        if is_kept:
            self.spent += estimate
            self.patience = max(1, self.patience // 2)
            exact = self.length if round(self.length) == length else length
            wanted = exact * (min(factor, 1) if self.was_rejected else factor)
        else:
            wanted = min(length * factor, length - 1)
            if length <= SHORTEST:
                self.wait, self.patience = self.patience, min(2 * self.patience, LONGEST_WAIT)
        self.length, self.was_rejected = min(max(wanted, SHORTEST), LONGEST), not is_kept
        return is_kept

    def note_full_step(self) -> None:
        self.wait = max(0, self.wait - 1)
