"""A run on the kept model as a `ReducedModel`, so that the driver can write and compare it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.rom.adaptive.basis import GrowingBasis
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.adaptive.state import Segment
from spin_hpc.rom.model import Counts, ReducedModel, Step
from spin_hpc.rom.study.judge import Errors
from spin_hpc.rom.study.kept import Kept
from spin_hpc.rom.study.predict import Trial


def sampled_replay(kept: Kept, trial: Trial, errors: Errors, counts: Counts) -> "Replay":
    ends = np.interp(trial.times, errors.times, errors.relative)
    segment = Segment(
        trial.times, ends, trial.path.times, trial.path.states @ kept.space.basis.mix.T
    )
    return Replay(kept.space, segment, errors.mean, counts)


class Replay(ReducedModel):
    """The system must have that run's parameters. `after_pass` is as for an `AdaptiveModel`."""

    basis: GrowingBasis

    def __init__(self, space: Space, segment: Segment, estimate: float, counts: Counts) -> None:
        self._segment, self._estimate, self._counts = segment, estimate, counts
        self.basis, self.scaling, self.phases = space.basis, space.scaling, space.phases
        self.basis.lineage, self.basis.changed = np.zeros((0, 0)), True  # to a new file all is new
        self.after_pass: list[Callable[[Segment], None]] = []
        method = replace(space.method, rank=max(self.basis.width, 4))
        super().__init__(space.system, method, Step(segment.at(np.zeros(1))[0], 0.0), {})

    def resume(self, values: np.ndarray | None, in_inputs: bool) -> None:
        raise InputError("a run of a study cannot be changed")

    def close(self) -> None:
        """The basis is the study's."""

    @property
    def rank(self) -> int:
        return self.basis.modes.shape[1]

    @property
    def counts(self) -> Counts:
        return self._counts

    @property
    def estimate(self) -> float:
        return self._estimate

    @property
    def singular_values(self) -> np.ndarray:
        return np.ones(1)

    def _take_steps(self) -> list[Step]:
        segment, clock = self._segment, self.system.clock
        for observer in self.after_pass:
            observer(segment)
        times = clock.outputs_within(0.0, clock.end)
        estimates = np.interp(times, segment.ends, segment.errors).tolist()
        return list(map(Step, segment.at(times), estimates))

    def _save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        raise InputError("a run of a study has no checkpoint: save the study")
