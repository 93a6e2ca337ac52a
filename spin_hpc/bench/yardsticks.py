"""What the speeds are measured against: PETSc's plain LU, and the machine's memory bandwidth."""

from contextlib import closing
from typing import Any

import numpy as np

from spin_hpc.bench.measure import median_seconds
from spin_hpc.fom.model import FullModel
from spin_hpc.grid.problem import Problem
from spin_hpc.rom import kernels
from spin_hpc.rom.adaptive.basis import GrowingBasis
from spin_hpc.runs.systems import lay_out
from spin_hpc.runtime import compiled
from spin_hpc.runtime.parallel import Comm
from spin_hpc.runtime.petsc import default_options

RANK, WIDE, PASSES = 8, 32, 15
STREAM_VALUES = 2**24  # per rank, far beyond any cache


def against_lu(problem: Problem, repeats: int, comm: Comm) -> dict[str, float]:
    """Seconds per FOM step on one rank. Only the matrix and its solver differ."""
    with closing(lay_out(problem, comm)) as system, closing(FullModel(system)) as tuned:
        with default_options("fom_", {"pc_type": "lu"}):
            plain = FullModel(system)
        with closing(plain):
            times = [
                [median_seconds(model.step, 1, comm) for model in (tuned, plain)]
                for _ in range(2 + 3 * repeats)
            ]
    ours, theirs = np.median(times[2:], axis=0).tolist()  # the first steps set things up
    return {"tuned_step_seconds": ours, "aij_lu_step_seconds": theirs, "ratio": ours / theirs}


def tall_kernels(problem: Problem, comm: Comm) -> dict[str, Any]:
    """GB/s over all ranks, counting each value read or written once."""
    stream = np.ones((2, STREAM_VALUES))
    seconds = median_seconds(lambda: np.add(stream[0], stream[1], out=stream[0]), PASSES, comm)
    bandwidth = 24 * STREAM_VALUES * comm.size / seconds / 1e9
    with (
        closing(lay_out(problem, comm)) as system,
        closing(GrowingBasis(comm, system.initial, WIDE + 8, WIDE + 8)) as basis,
    ):
        wide, columns, blocks = basis.columns, basis.columns[: RANK + 1], basis.blocks
        random = np.random.default_rng(comm.rank)
        for column in wide:
            column[:] = random.random(len(column))
        targets = [*columns[:RANK], *np.ones((2, columns.shape[1]))]
        small = np.full((RANK + 2, RANK + 1), 0.11)
        pair = np.full((2, len(wide)), 0.02)

        def compress() -> None:
            basis.width, basis.frame, basis.modes = (
                len(wide),
                np.eye(len(wide)),
                np.eye(len(wide), WIDE),
            )
            basis.compress()

        passes = {  # the work, and the columns that it moves
            "build": (lambda: kernels.multiply(wide, pair, targets[-2:], blocks), len(wide) + 2),
            "append": (lambda: basis.dot_column(len(wide) - 1), len(wide)),
            "compress": (compress, len(wide) + WIDE),
            "rotate": (lambda: kernels.multiply(columns, small, targets, blocks), 2 * RANK + 3),
            "project": (lambda: basis.dot_column(RANK), RANK + 1),
            "deflate": (lambda: kernels.deflate(columns, small[0, 1:], blocks), RANK + 2),
        }
        found = {}
        for name, (work, moved) in passes.items():
            rate = 8 * moved * system.initial.getSize() / median_seconds(work, PASSES, comm) / 1e9
            found[name] = {"gb_per_s": rate, "of_bandwidth": rate / bandwidth}
    is_compiled = compiled.library is not None
    return {"bandwidth_gb_per_s": bandwidth, "compiled": is_compiled, "kernels": found}
