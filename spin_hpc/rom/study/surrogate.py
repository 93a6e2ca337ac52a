"""All that a run without queries reads of the basis. Making it is collective."""

from dataclasses import dataclass

import numpy as np

from spin_hpc.rom.adaptive.project import ReducedOde
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.dense import padded
from spin_hpc.rom.readout import Readout
from spin_hpc.rom.sampling import Samples
from spin_hpc.runtime.parallel import field_norms


@dataclass(frozen=True)
class Surrogate:
    """Every rank has it, and no such run changes it."""

    ode: ReducedOde
    grams: np.ndarray  # [group, r + 1, r + 1]: a group's scaled norm is that of (a, 1) in these
    readout: Readout | None
    mix: np.ndarray


@dataclass(frozen=True)
class Start:
    """The initial state's coordinates; this rank's part of what the basis lacks of it; its norm."""

    state: np.ndarray
    lacking: np.ndarray
    error: float


def surrogate(space: Space, samples: Samples) -> Surrogate:
    outputs = space.system.outputs
    readout = Readout(space.basis, space.scaling, outputs) if outputs else None
    return Surrogate(
        space.project(samples, samples.points[:0]), _grams(space), readout, space.basis.mix
    )


def project_start(space: Space) -> Start:
    basis, comm = space.basis, space.system.comm
    space.scaling.to_reduced(space.origin, space.work)
    state = comm.bcast(comm.allreduce(basis.columns[: basis.width] @ space.work) @ basis.mix)
    basis.combine(basis.mix @ state, held := np.empty(len(space.work)))
    lacking = space.work - held
    return Start(state, lacking, float(field_norms(comm, lacking, 1)[0]))


def _grams(space: Space) -> np.ndarray:
    basis, layout, mix = space.basis, space.system.layout, space.basis.mix
    if space.scaling.is_identity:
        return padded(np.eye(mix.shape[1]), 1, 1)[None]
    space.scaling.to_state(level := np.zeros(len(space.work)), clip=False)
    space.scaling.to_scaled(level)
    labels = layout.labels()
    grams = np.zeros((layout.groups.count, *[mix.shape[1] + 1] * 2))
    for rows in basis.blocks:
        block = np.vstack([mix.T @ basis.columns[: basis.width, rows], level[rows]])
        for group in np.unique(labels[rows]):
            part = block[:, labels[rows] == group]
            grams[group] += part @ part.T
    return layout.comm.bcast(layout.comm.allreduce(grams))
