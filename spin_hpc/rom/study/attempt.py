"""Trying cases on the kept model: each rank predicts one, and all check them together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from spin_hpc.rom.adaptive.check import longest_gap
from spin_hpc.rom.adaptive.sizes import FAINT
from spin_hpc.rom.study.judge import Errors, judge
from spin_hpc.rom.study.kept import Kept
from spin_hpc.rom.study.predict import Accuracy, Trial, predict
from spin_hpc.rom.study.surrogate import Start, project_start
from spin_hpc.rom.study.verify import Side
from spin_hpc.runtime.parallel import together
from spin_hpc.system import Variant

T = TypeVar("T")
LOOSE = 3.0  # by so much may the sizes that the steps went by exceed those that they then found


@dataclass(frozen=True)
class Case:
    """Parameters, as the system and the kept basis have them."""

    variant: Variant
    start: Start
    longest: float  # step


@dataclass(frozen=True)
class Prediction:
    case: Case
    trial: Trial
    errors: Errors
    accuracy: Accuracy

    @property
    def side(self) -> Side:
        return Side(self.case.variant, self.trial)


def prepare(kept: Kept, values: Mapping[str, float]) -> Case | None:
    """The system takes these parameters. None if it cannot. Collective."""
    if not (variant := kept.space.system.vary(values)):
        return None
    if kept.surrogate and (variant.has_own_start or not kept.start):
        kept.start = project_start(kept.space)
    start = kept.start or Start(np.zeros(0), np.zeros(0), np.inf)
    return Case(variant, start, longest_gap(kept.space))


def predict_all(
    kept: Kept, cases: Sequence[Case | None], newton: float = Accuracy.newton
) -> list[Prediction | None]:
    """Collective."""
    found = shared_out(kept, cases, partial(_predict, kept, newton))
    return [Prediction(case, *one) if case and one else None for case, one in zip(cases, found)]


def shared_out(
    kept: Kept, cases: Sequence[Case | None], work: Callable[[Case], T | None]
) -> list[T | None]:
    """Each rank does the `work` for its share of the cases, and all get all results. Collective."""
    system, comm, found = kept.space.system, kept.space.system.comm, dict[int, T | None]()
    with together(comm), np.errstate(all="ignore"):
        for at in range(comm.rank, len(cases), comm.size):
            if kept.surrogate and (case := cases[at]):
                system.recall(case.variant)
                found[at] = work(case)
    return [comm.bcast(found.get(at), root=at % comm.size) for at in range(len(cases))]


def _predict(kept: Kept, newton: float, case: Case) -> tuple[Trial, Errors, Accuracy] | None:
    """The steps go by the sizes of the last run with queries; if those prove too large, again."""
    assert kept.learnt
    times, sizes = kept.learnt.profile
    least = (
        sizes[sizes > 0].min(initial=np.inf) if case.variant.clock.times else FAINT * sizes.max()
    )
    accuracy = Accuracy(np.array([times, np.maximum(sizes, least)]), case.longest, newton)
    for _ in range(3):
        if not (trial := predict(kept, case.start, accuracy)):
            return None
        errors = judge(kept, trial, case.start.error)
        used = np.interp(errors.times, *accuracy.profile)
        if not errors.sizes.any() or np.mean(used / errors.sizes.clip(1e-300)) <= LOOSE:
            return trial, errors, accuracy
        accuracy = replace(accuracy, profile=np.array([errors.times, errors.sizes]))
    return None
