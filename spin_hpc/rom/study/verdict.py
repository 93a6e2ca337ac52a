"""One case on the kept model: the verdict on it, and the few queries that mend it. Collective."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from spin_hpc.rom.model import Counts
from spin_hpc.rom.study.attempt import Case, Prediction, predict_all, prepare
from spin_hpc.rom.study.judge import Errors
from spin_hpc.rom.study.kept import Backup, Kept, weighted
from spin_hpc.rom.study.predict import Accuracy
from spin_hpc.rom.study.sensitivity import NEWTON, NUDGE, Sensitivity, sensitivities
from spin_hpc.rom.study.trust import FEWEST
from spin_hpc.rom.study.verify import check, directions, steps_to_check

NEAR = 30.0  # tolerances, up to which a few queries mend a prediction; else the run is taken anew
AIM = 0.4  # of the tolerance, once a case needs queries anyway, so that its neighbours need none
PROGRESS = 0.7  # by which a round of such queries must have cut the estimate, for another
PATIENCE = 3  # rounds without that, for slopes
CAUTION = 5.0  # after dropping modes has done harm, they must be so much less used to go


@dataclass(frozen=True)
class Verdict:
    """The first of the `errors` are the state's, and the others those of the `slopes`."""

    prediction: Prediction
    slopes: dict[str, Sensitivity]
    errors: list[Errors]
    final: np.ndarray | None = None  # this rank's last state, once all rows have been checked

    @property
    def estimate(self) -> float:
        return self.errors[0].mean

    @property
    def worst(self) -> float:
        return max(one.mean for one in self.errors)

    def used(self) -> np.ndarray:
        """Its states and slopes, as rows for the in-span update."""
        trial, errors = self.prediction.trial, self.prediction.errors
        ends, spans = trial.times[1:], np.diff(trial.times) / trial.times[-1]
        parts = [(trial.path.states[:1, 0], errors.sizes[:1], np.ones(1))]
        parts.append((trial.path.states[:, -1], errors.size_at(ends), spans))
        parts += [(one.changes, one.errors.size_at(ends), spans) for one in self.slopes.values()]
        return np.vstack([weighted(*part) for part in parts])


class CaseSolver:
    """For these `values`, with the slopes in the parameters whose `typical` sizes are given.

    It counts the case's `work`. Once it `is_checked` on all rows, further tries get few checks.
    """

    def __init__(
        self, kept: Kept, values: Mapping[str, float], typical: Mapping[str, float]
    ) -> None:
        self.kept, self.values, self._typical, self._tol = kept, values, typical, kept.space.tol
        self._work, self._queries_before, self.is_checked = Counts(), kept.queries, False

    @property
    def work(self) -> Counts:
        solves = self.kept.queries - self._queries_before
        return self._work.plus(solves=solves, linear_solves=solves)

    def add_work(self, **counts: int) -> None:
        self._work = self._work.plus(**counts)

    def is_right(self, verdict: Verdict | None) -> bool:
        return bool(verdict and verdict.estimate <= self._tol)

    def attempt(self, case: Case | None = None) -> Verdict | None:
        """On the model as it is. None if that is far from enough."""
        cases = [case or prepare(self.kept, self.values)]
        newton = NEWTON if self._typical else Accuracy.newton
        return self.judged(predict_all(self.kept, cases, newton)[0])

    def judged(self, found: Prediction | None) -> Verdict | None:
        """Only a run that seems good gets its slopes, and its checks on all rows."""
        if not found:
            return None
        self.add_work(reduced_steps=found.trial.tried)
        if found.errors.mean > self._tol:
            return Verdict(found, {}, [found.errors])
        is_smooth = not self.kept.space.system.has_peaks
        slopes = sensitivities(self.kept, found, self._typical if is_smooth else {})
        return self._checked(
            Verdict(found, slopes, [found.errors, *(s.errors for s in slopes.values())])
        )

    def mended(self, verdict: Verdict | None) -> Verdict | None:
        """After rounds of queries, for as long as it needs them and they help."""
        patience = PATIENCE
        while verdict and patience and (new := self._queries(verdict)):
            old, before = self.kept.backup(), verdict
            may_drop = bool(before.slopes) and patience == PATIENCE  # slopes take many directions
            self.kept.absorb(new, before.used() if may_drop else None)
            verdict = self.attempt()
            if may_drop and not (verdict and verdict.slopes and verdict.worst < before.worst):
                self._take_back(old)
                self.kept.absorb(new, None)
                verdict = self.attempt()
            if self.is_right(before) and not self.is_right(verdict):
                self.kept.restore(old)
                return before
            has_new_slopes = verdict and len(verdict.slopes) > len(before.slopes)
            if not (has_new_slopes or (verdict and verdict.worst < PROGRESS * before.worst)):
                patience -= 1 if before.slopes else PATIENCE  # for a state there is the loop
        return verdict

    def trimmed(self, verdict: Verdict) -> Verdict:
        """On a basis without the modes that no run has used, if it is about as good there."""
        self.kept.note(verdict.used())
        for _ in range(2):
            old = self.kept.backup()
            if not self.kept.trim():
                break
            lean, most = self.attempt(), min(max(AIM * self._tol, 1.3 * verdict.worst), self._tol)
            if lean and lean.worst <= most and len(lean.slopes) >= len(verdict.slopes):
                return lean
            self._take_back(old)
        return verdict

    def _take_back(self, old: Backup) -> None:
        assert old.learnt
        self.kept.restore(
            replace(old, learnt=replace(old.learnt, unused=old.learnt.unused / CAUTION))
        )

    def _checked(self, verdict: Verdict) -> Verdict:
        found, kept = verdict.prediction, self.kept
        sides = [found.side, *(one.side for one in verdict.slopes.values())]
        sides = sides if verdict.worst <= self._tol else sides[:1]
        most = math.ceil(found.case.variant.clock.end / found.case.longest)
        count = 2 * FEWEST if self.is_checked else kept.trust.checks(self.values, most)
        steps = steps_to_check(found.side, count, kept.trust.turn)
        checked = check(kept, sides, steps, found.errors.times, bool(self.work.solves))
        errors = [one.plus(unseen) for one, unseen in zip(verdict.errors, checked.unseen)]
        errors += verdict.errors[len(errors) :]
        if not self.is_checked:
            self.is_checked = errors[0].mean - found.errors.mean <= 0.1 * self._tol
            kept.trust = kept.trust.after(self.values, self.is_checked)
        errors[0] = replace(errors[0], norms=errors[0].norms * checked.sharpness)
        return replace(verdict, errors=errors, final=checked.final)

    def _queries(self, verdict: Verdict) -> list[np.ndarray]:
        """The directions for each defect that is too large, if that is a matter of a few."""
        found, kept, aim = verdict.prediction, self.kept, AIM * self._tol
        has_start = found.case.start.error <= aim * found.errors.sizes.mean()
        is_needed = verdict.worst > (aim if self.work.solves else self._tol)
        has_room = kept.rank < kept.most  # else the loop does better, for it renews its modes
        if not (is_needed and has_start and has_room and verdict.estimate <= NEAR * self._tol):
            return []
        new, lacking = directions(kept, [found.side], verdict.errors[0], aim), []
        for one, errors in zip(verdict.slopes.values(), verdict.errors[1:]):
            changes = directions(kept, [found.side, one.side], errors, aim)
            new += [change / NUDGE for change in changes]
            if changes and found.case.variant.has_own_start:
                lacking.append(kept.space.scaling.unscaled(one.lacking / NUDGE))
        return [*lacking, *new][: kept.most // 2]
