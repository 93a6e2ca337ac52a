"""The states of a study's run, which are built only when they are asked for."""

from __future__ import annotations

from typing import Any

import numpy as np

from spin_hpc.api.states import Filed
from spin_hpc.description import Description
from spin_hpc.errors import InputError
from spin_hpc.runtime.layout import coordinates


class Deferred:
    """It holds no steps: the run is predicted again, which gives the same bits on the same model.

    If the study has learnt since, the states are those of its later model, within the tolerance.
    If it cannot predict the run, or is closed, the run is solved on its own. All is collective.
    """

    def __init__(self, study: Any, problem: Description, summary: dict, is_predicted: bool) -> None:
        self._study, self._problem, self._summary = study, problem, summary
        self._system, self._is_predicted = study._series.system, is_predicted
        self.layout = self._system.layout if self._system.comm.size > 1 else None
        self.unknowns = self._system.unknowns
        self._filed: Filed | None = None

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        return coordinates(self._system.layout.axes)

    def block(self, time: float, local: bool) -> np.ndarray:
        if self._filed or not (prediction := self._prediction()):
            return self.filed().block(time, local)
        layout = self._system.layout
        values = self._study._series.state(prediction, time)
        if local:
            return layout.users_block(values)
        return layout.comm.bcast(layout.gather(values, tuple(slice(0, n) for n in layout.shape)))

    def filed(self) -> Filed:
        if not self._filed and (prediction := self._prediction()):
            self._filed = self._study._filed(prediction, self._summary)
        elif not self._filed:
            self._filed = self._study._alone(self._problem)._states
        assert self._filed is not None
        return self._filed.filed()

    def close(self) -> None:
        self._study = None
        if self._filed:
            self._filed.close()

    def _prediction(self) -> Any:
        if not self._study:
            raise InputError("this Solution is closed")
        is_there = self._is_predicted and self._study._is_open
        return self._study._series.prediction(self._problem.values) if is_there else None
