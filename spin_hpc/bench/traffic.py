"""Counting the MPI calls and bytes of a reduced step and of a correction."""

import pickle
from collections import Counter, defaultdict
from contextlib import closing
from typing import Any

import numpy as np

from spin_hpc.grid.problem import Problem
from spin_hpc.runs.models import reduced_model
from spin_hpc.runs.presets import choose_method
from spin_hpc.runs.systems import lay_out
from spin_hpc.runtime.parallel import Comm
from spin_hpc.runtime.petsc import MPI, PETSc
from spin_hpc.runtime.timing import Phase

CALLS = (
    "Allreduce allreduce Allgather allgather Alltoall alltoall Bcast bcast Barrier barrier Reduce "
    "reduce Gather gather Scatter scatter scan Send send Recv recv Sendrecv sendrecv Isend Irecv"
)
PETSC_COUNTS = {
    "numReductions": "petsc_reductions",
    "numMessages": "messages",
    "messageLength": "message_bytes",
}
WARM_UP = 8  # corrections, after which the basis has its full rank


class CountingComm(MPI.Intracomm):
    """A communicator that counts our own calls by phase. PETSc's log counts PETSc's."""

    phase = "agreement"
    counts: dict[str, Counter]


def _counted(name: str) -> Any:
    def call(comm: CountingComm, *arguments: Any, **keywords: Any) -> Any:
        result = getattr(MPI.Intracomm, name)(comm, *arguments, **keywords)
        arrays = [entry for entry in arguments if isinstance(entry, np.ndarray)]
        size = arrays[-1].nbytes if arrays and name[0].isupper() else len(pickle.dumps(result))
        comm.counts[comm.phase].update(collectives=1, collective_bytes=size)
        return result

    return call


for _name in CALLS.split():
    setattr(CountingComm, _name, _counted(_name))


class CountedPhase(Phase):
    def __init__(self, name: str, comm: CountingComm) -> None:
        super().__init__(name)
        self._name, self._comm = name, comm

    def __enter__(self) -> None:
        self._comm.phase, self._before = self._name, self.event.getPerfInfo()
        super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        super().__exit__()
        after = self.event.getPerfInfo()
        change = {ours: after[key] - self._before[key] for key, ours in PETSC_COUNTS.items()}
        self._comm.counts[self._name].update(change)
        self._comm.phase = CountingComm.phase


def start_counting() -> None:
    """Collective over all ranks of the program, not only those that `traffic` will use."""
    PETSc.Log.begin()


def traffic(problem: Problem, comm: Comm, **options: Any) -> dict[str, Any]:
    """Rank 0's counts, by phase, for one step with a correction and for the steps after it.

    Under an adaptive rank no two corrections are alike, so theirs are the run's, per solve.
    """
    counting = CountingComm(comm)
    counting.counts = defaultdict(Counter)
    method = choose_method(problem, "spin", **options)
    with (
        closing(lay_out(problem, counting)) as system,
        closing(reduced_model(system, method)) as model,
    ):

        def count(steps: int) -> dict[str, dict]:
            counting.counts = defaultdict(Counter)
            for _ in range(steps):
                model.step()
            return {phase: dict(+counts) for phase, counts in counting.counts.items()}

        model.phases.update({name: CountedPhase(name, counting) for name in model.phases})
        if method.adapts_rank:
            whole, steps = count(problem.steps), {}
            correction = {
                phase: {key: total / model.counts.solves for key, total in counts.items()}
                for phase, counts in whole.items()
            }
        else:
            count(WARM_UP * method.interval)
            correction, steps = count(1), count(method.interval - 1)
        steps["reduced_steps"] = correction.pop("reduced_steps")
        sizes = {"ranks": comm.size, "unknowns": system.initial.getSize()}
    return sizes | {"correction": correction, "steps": steps}
