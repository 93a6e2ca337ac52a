"""How much error an interval and a step may add, given how errors behave. Pure Python.

All errors are relative to the state. docs/accuracy.md has the reasons.
"""

import math
from dataclasses import dataclass, field

OUT_OF_SPAN, MOST_SHARE = 0.5, 0.5  # of the tolerance, for the intervals; of that, for one
# The same for the steps, which use about a third of it: with one field, and with several. Full
# steps' errors are not carried along but added up, which overstates them. In a wave they are
# mostly noise at the edge of stability, so a larger share would only inflate the estimate.
IN_TIME, IN_FULL = (0.3, 0.15), (4.0, 0.5)
USUAL = 0.04  # of the horizon; a shorter interval's error has as long to fade
WAVE = 0.05  # times the share, where coupled fields may turn a rough error into a far larger one
SMOOTH = 0.3  # the weight of the newest query in the means
FADE, FASTEST = 0.5, 100.0  # of a decay rate is believed, up to so many e-folds in the horizon
FORGET = 0.9  # of that, at each full step
RECENT, CREDIBLE = 3, 60.0  # coupled fields: queries that must agree, on at most so many e-folds
LEAST_COUPLING, LEAST_RETENTION = 0.3, 0.02
# Growth saturates, and the later the smaller the error: of each e-fold, so much counts per digit.
PER_DIGIT, MOST_FOLDS = 0.08, 9.0
LEADING = 0.22  # the same for the leading modes, per digit beyond the third
PATTERN = 0.35  # the least for coupled fields, whose seed may be far smaller than their level
DORMANT = 6.0, 1.0  # for full steps' errors, which shift an invading front; as `IN_FULL`
FINEST = 2e-11  # the least error that round-off in the basis lets such a step aim at
AMPLIFIED = 1.5  # times all the errors made, that a capped basis may carry
TARGET = 0.65  # of the tolerance, for the mean of the estimates
PEAK, LATE = 2.5, 2.0  # the most for one state's error, in tolerances; for a late one's discount


@dataclass
class Budget:
    """An error e outside the basis is taken to obey de/dt = coupling × defect - fade × e, and to
    count `growth` times by the end of the run. The queries measure all three.
    """

    tol: float
    is_coupled: bool  # there are several fields
    is_damped: bool  # by backward Euler
    was_capped: bool = False
    is_dormant: bool = False  # then no reduced error is small enough, and the full model steps
    fade: float = 0.0
    coupling: float = 1.0
    growth: float = 1.0
    foreseen: float = 1.0  # the largest that the equation's own instability has given
    decay: float = 0.0  # the mean of asinh(rate × horizon)
    recent: list[float] = field(default_factory=list)  # rates
    queries: int = 0
    steps: int = 0
    made: float = 0.0  # the sum of the steps' errors
    injected: float = 0.0  # and of the intervals'
    outside: float = 0.0  # errors that are not carried along in the basis
    dropped: float = 0.0  # those of them that once were
    current: float = 0.0  # the estimate now
    area: float = 0.0  # and its integral over time
    left: float = 1.0  # of the horizon
    room: float = 0.0  # the error that the remaining states can afford, once known

    def measure(self, decay: float, coupling: float, left: float, horizon: float) -> None:
        """Take in a query, whose direction decays at this rate, with this much time left.

        It describes the defect that has just been removed, so several are averaged.
        """
        self.queries += 1
        weight = max(1 / self.queries, SMOOTH)
        self.decay += weight * (math.asinh(min(decay * horizon, FASTEST)) - self.decay)
        self.coupling += weight * (max(coupling, LEAST_COUPLING) - self.coupling)
        self.recent = [decay, *self.recent[: RECENT - 1]]
        rate = math.sinh(self.decay) / horizon
        is_steady = len(self.recent) == RECENT and all(one * rate > 0 for one in self.recent)
        if self.is_coupled and not (is_steady and min(self.recent) * horizon > -CREDIBLE):
            rate = 0.0  # fields that trade an error back and forth, as in a wave, show both signs
        self.fade, folds = FADE * max(rate, 0), max(-rate, 0) * max(left, 0)
        self.growth = math.exp(min(-PER_DIGIT * math.log10(self.tol), 1) * min(folds, MOST_FOLDS))

    def forget(self) -> None:
        """At a full step, whose error is smoother than a query's direction."""
        self.fade *= 0.0 if self.is_coupled else 1.0 if self.is_damped else FORGET

    def note_growth(self, folds: float) -> None:
        """The state may grow by so many e-folds. A tiny error ahead of a front gets them all."""
        digits = -math.log10(self.tol)
        weight = LEADING * (digits - 3)
        if self.is_coupled:  # then the queries seldom agree, and this is all that there is
            weight = max(weight, PER_DIGIT * digits, PATTERN)
        growth = math.exp(min(weight, 1) * min(folds, MOST_FOLDS))
        self.growth, self.foreseen = max(self.growth, growth), max(self.foreseen, growth)

    def note_dormant(self, departure: float, noise: float) -> None:
        """The full steps must follow that departure from the level, however small it is."""
        self.growth, self.fade = DORMANT[bool(self.is_coupled)] / max(departure, FINEST), 0.0
        self.outside = max(self.outside, noise, FINEST / departure if departure else 0.0)

    def for_interval(self, length: float, horizon: float) -> float:
        """The error that may stand after so long in one basis."""
        faded = -math.expm1(-self.fade * max(length, USUAL * horizon))
        share = max(length / horizon, faded, 1 / (self.queries + 10))
        if self.is_coupled and not (self.fade or self.is_damped):
            share *= WAVE
        return OUT_OF_SPAN * min(share, MOST_SHARE) * self._available()

    def for_step(self, length: float, horizon: float, is_full: bool) -> float:
        """Errors that have faded or cancelled so far are expected to go on doing so."""
        retention = min(max(self.current / self.made, LEAST_RETENTION), 1) if self.made else 1
        share = max(length / horizon / retention, 0.3 / (min(self.steps, 2000) + 100))
        part = (IN_FULL if is_full else IN_TIME)[bool(self.is_coupled)]
        allowed = min(part * share, 0.3 * min(part, 1)) * self._available()
        return max(allowed, FINEST) if self.is_dormant else allowed

    def most_carried(self) -> float:
        """Cut to the cap's modes, coupled fields can show a growth that they do not have."""
        if not (self.is_coupled and self.was_capped):
            return 1.0
        return max(AMPLIFIED * self.foreseen * (self.made + self.injected) - self.dropped, 0)

    def note_step(self, length: float, error: float, left: float, horizon: float) -> None:
        self.steps, self.made = self.steps + 1, self.made + error
        self.outside /= 1 + self.fade * length
        self.area += self.current * length
        if left > 0:
            self.left = left / horizon
            self.room = min((TARGET * self.tol - self.area / horizon) / self.left, PEAK * self.tol)
        else:  # a caller may go on, or a restart have a later end
            self.left, self.room = 1.0, self.tol

    def _available(self) -> float:
        """The tolerance is for the mean: a late error counts less, and early savings count."""
        free = min(max(2 * ((self.room or self.tol) - self.current), 0.1 * self.tol), self.tol)
        return free / self.growth / max(self.left, 1 / LATE)
