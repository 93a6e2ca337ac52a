"""Wall time by phase. Each phase is also a PETSc event, so it shows in ``-log_view``."""

from time import perf_counter
from typing import Any

from spin_hpc.runtime.petsc import PETSc

PHASES = {
    "training": "SpinTraining",
    "query": "SpinQuery",
    "basis_update": "SpinBasisUpdate",
    "sampling": "SpinSampling",
    "reduced_steps": "SpinReducedStep",
    "fom_steps": "SpinFomStep",
}


class Phase:
    """A reusable ``with`` block that adds up its time."""

    def __init__(self, name: str) -> None:
        self.event = PETSc.Log.Event(PHASES[name])
        self.seconds = 0.0
        self._start = 0.0

    def __enter__(self) -> None:
        self._start = perf_counter()
        self.event.begin()

    def __exit__(self, *exception: Any) -> None:
        self.event.end()
        self.seconds += perf_counter() - self._start


def phases() -> dict[str, Phase]:
    return {name: Phase(name) for name in PHASES}
