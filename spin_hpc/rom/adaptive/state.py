"""What a pass of the loop takes and gives. A checkpoint holds a `State`, and the basis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spin_hpc.rom.adaptive.control import Credit
from spin_hpc.rom.adaptive.estimate import Estimate
from spin_hpc.rom.adaptive.sizes import Sizes
from spin_hpc.rom.dense import lagrange
from spin_hpc.rom.model import Counts
from spin_hpc.rom.sampling import Samples

READINGS = 8  # of a step


@dataclass(frozen=True)
class Position:
    """Where the steps have got to. An interval lasts from one query to the next."""

    time: float
    state: np.ndarray  # its coordinates a
    rate: np.ndarray  # da/dt
    length: float  # of the next step
    began: float  # the start of this interval
    reach: float  # how far its query looked ahead


@dataclass(frozen=True)
class Point:
    """A state with its rate of change, at which the defect can be taken on all rows."""

    time: float
    state: np.ndarray
    rate: np.ndarray
    sampled: float = 0.0  # the norm of that defect, as the samples have it


@dataclass(frozen=True)
class State:
    position: Position
    estimate: Estimate
    sizes: Sizes
    credit: Credit
    counts: Counts
    factor: np.ndarray  # L, of the covariance L Lᵀ of the states in the basis
    spots: np.ndarray  # points at which a defect went unseen; they are sampled from then on
    held: np.ndarray  # the times of the whole states that the basis holds, as in a hand-over
    query: Point | None = None  # where the next one is due
    samples: Samples | None = None  # of this interval, once they are chosen


@dataclass(frozen=True)
class Segment:
    """The solution over some steps. Within each it is the polynomial through that step's nodes."""

    ends: np.ndarray  # the start, and then each step's end
    errors: np.ndarray  # the estimate at those times
    times: np.ndarray  # [step, node]
    weights: np.ndarray  # [step, node, column of the basis]
    learned: np.ndarray | None = None  # [step, node, mode], as the in-span update took them

    def at(self, times: np.ndarray, nodes: np.ndarray | None = None) -> np.ndarray:
        """[time, …]: the values of the `weights`, or of other nodes, such as those `learned`."""
        steps, nodes = (
            np.searchsorted(self.ends[1:-1], times),
            self.weights if nodes is None else nodes,
        )
        return np.einsum("tn,tnc->tc", lagrange(self.times[steps], times), nodes[steps])

    def readings(self) -> np.ndarray:
        """Times up to the end, between which no output turns twice. A step may hold a cycle."""
        shares = np.arange(1, READINGS + 1) / READINGS if self.times.shape[1] > 2 else np.ones(1)
        return (self.ends[1:, None] - np.diff(self.ends)[:, None] * (1 - shares)).ravel()
