"""The lasting part of the basis: what enters it, what leaves it, and its copy for the outputs.

All is collective.
"""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy.linalg

from spin_hpc.errors import SolveError
from spin_hpc.quadratic import Quadratic
from spin_hpc.rom.adaptive.basis import GrowingBasis
from spin_hpc.rom.dense import lagrange, norm, padded, row_norms
from spin_hpc.rom.method import MOST_LIFTINGS
from spin_hpc.rom.quadratic.collocation import Stride
from spin_hpc.rom.quadratic.constraints import Solve
from spin_hpc.rom.quadratic.modes import Modes
from spin_hpc.rom.quadratic.multipliers import Multipliers
from spin_hpc.rom.quadratic.profiles import Profiles
from spin_hpc.rom.quadratic.span import used
from spin_hpc.system import System

LIFTING, MODE, MULTIPLIER = range(3)
IDLE = 1e-6  # of its terms: the work of the multipliers' forces on a mode
STATE = 1e-13  # of a state: a smaller part outside the basis is round-off
LATEST = 30.0  # times the weight of the last step's nodes in a compression


class Subspace:
    """The `basis` has the same vectors without their ghosts, of these `kinds`, in order of age.

    The `version` changes with any of them, and with the equation.
    """

    def __init__(self, system: System, equation: Quadratic, basis: GrowingBasis) -> None:
        self._comm, self._equation, self.basis = system.comm, equation, basis
        self.multipliers = Multipliers(system, equation)
        groups = np.flatnonzero(system.layout.groups.peaks(1.0 * ~equation.multipliers) > 0)
        self.modes = Modes(system, equation, groups)
        self._spans = self.modes.span, self.multipliers.span
        self.kinds, self.version = np.zeros(0, np.int64), 0
        self._marks = self.modes.marks()
        self._weigh(np.ones(len(groups)))

    @property
    def rank(self) -> int:
        return max(span.count for span in self._spans)

    def published(self, stride: Stride) -> np.ndarray:
        """[node, column of the basis]. The multipliers at a step's start are extrapolated."""
        weights, times = np.zeros((len(stride.nodes), len(self.kinds))), stride.times
        first = lagrange(times[1:], times[:1]) @ stride.multipliers
        own = np.split(stride.nodes, [self.modes.lifted], axis=1)
        for kind, table in enumerate([*own, np.vstack([first, stride.multipliers])]):
            weights[:, np.flatnonzero(self.kinds == kind)[: table.shape[1]]] = table
        return weights

    def lift(self, inputs: np.ndarray, accuracy: float, solve: Solve) -> int:
        """Give these inputs their profiles, and each its lifting. Returns how many are new."""
        modes = self.modes
        profiles = modes.profiles.grown(inputs, accuracy)
        if len(profiles.shapes) > MOST_LIFTINGS:
            raise SolveError("the inputs have too many shapes")
        if added := len(new := profiles.shapes[modes.lifted :]):
            modes.constraints.meet(block := np.zeros((added, modes.liftings.shape[1])), solve, new)
            modes.liftings = np.vstack([modes.liftings, block])
            self._publish(LIFTING, block[:, : modes.size])
            modes.project()
        modes.profiles = profiles
        return added

    def enter(
        self, values: np.ndarray, amounts: np.ndarray, least: float, solve: Solve
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take in a state with these `amounts` of the profiles, but for a part below `least`.

        Returns its coordinates, and that part.
        """
        modes, span = self.modes, self.modes.span
        rest = self._equation.extended(values[None].copy()) - amounts @ modes.liftings
        self.multipliers.split_off(rest)
        modes.constraints.meet(rest, solve)
        for _ in range(2):  # the first may change a little, to meet the constraints
            outside = rest - span.coordinates(rest) @ span.vectors
            sizes = self._comm.bcast(span.norms(np.vstack([outside, rest])))
            if sizes[0] > max(least, STATE * sizes[1]):
                modes.extend(outside, solve)
                self._keep_modes()
        own = span.coordinates(rest)
        return np.append(amounts, own), (rest - own @ span.vectors)[0]

    def adopt(self, factor: np.ndarray, solve: Solve) -> None:
        """Modes that others have put into the basis, with this factor of their covariance."""
        basis, modes = self.basis, self.modes
        block = self._equation.extended(basis.mix.T @ basis.columns[: basis.width])
        basis.clear()
        others = self.multipliers.split_off(block)
        modes.constraints.meet(block, solve)
        for vector, other in zip(block, others):
            modes.extend(vector[None], solve)
            self.multipliers.span.extend(other[None])
        self._keep_modes()
        self._keep_multipliers()
        for span, own in zip(self._spans, (block, others)):
            span.learn(factor.T @ span.coordinates(own), 1.0)

    def drop(self) -> None:
        """What a step has added."""
        self.modes.cut(self.modes.span.kept)
        self.multipliers.span.count = self.multipliers.span.kept

    def lacks_multipliers(self, stride: Stride, share: float) -> bool:
        """Whether more than this share of the step's lies beside the kept ones."""
        table = stride.multipliers
        is_so = norm(table[:, self.multipliers.span.kept :].ravel()) > share * norm(table.ravel())
        return self._comm.bcast(is_so)

    def keep(self, stride: Stride, least: float, share: float) -> Stride:
        """What a step has added and uses: by `least`, or by that `share` of its multipliers."""
        lifted, tables = self.modes.lifted, []
        sizes = least, share * row_norms(stride.multipliers).max()
        for span, table, size in zip(self._spans, self._own(stride), sizes):
            old, new = np.split(table, [span.kept], axis=1)
            shapes = self._comm.bcast(used(new, size))
            span.put(span.kept, shapes.T @ span.vectors[span.kept : table.shape[1]])
            tables.append(np.hstack([old, new @ shapes]))
        self._keep_modes()
        self._keep_multipliers()
        nodes = np.hstack([stride.nodes[:, :lifted], tables[0]])
        return replace(stride, nodes=nodes, multipliers=tables[1])

    def learn(self, stride: Stride, forgetting: float) -> None:
        """The in-span update."""
        for span, table in zip(self._spans, self._own(stride)):
            span.learn(table[-len(stride.multipliers) :], forgetting)

    def peaks(self, last: Stride) -> np.ndarray:
        """What each coordinate may have reached lately."""
        own = np.append(np.zeros(self.modes.lifted), row_norms(self.modes.span.factor))
        return np.maximum(abs(last.nodes).max(axis=0), own)

    def compress(self, last: Stride, least: tuple[float, float], slack: float, most: int) -> Stride:
        """To the last step, and with `slack` to the earlier ones. The units are renewed.

        `least` is the weight that a mode must have, and the share that a multipliers' one.
        """
        modes, own = self.modes, self._own(last)
        sizes = least[0], least[1] * row_norms(own[1]).max()
        rotations = [
            span.leading(LATEST * slack * table, slack * size, most)
            for span, table, size in zip(self._spans, own, sizes)
        ]
        self._weigh(modes.fitting_units())
        mixes, maps = zip(*(span.rotate(one) for span, one in zip(self._spans, rotations)))
        mix = scipy.linalg.block_diag(np.eye(modes.lifted), *mixes)
        self.basis.rotate(mix[np.argsort(np.argsort(self.kinds, kind="stable"))], refresh=False)
        self.basis.frame = self.basis.modes = np.eye(self.basis.width)
        self.kinds = np.repeat(range(3), [modes.lifted, *(span.count for span in self._spans)])
        modes.project()
        self.version += 1
        nodes = np.hstack([last.nodes[:, : modes.lifted], own[0] @ maps[0]])
        return replace(last, nodes=nodes, multipliers=own[1] @ maps[1])

    def follow(self) -> bool:
        """The equation may have changed. Whether all vectors still meet its constraints."""
        modes, (before, self._marks) = self.modes, (self._marks, self.modes.marks())
        if before == self._marks:
            return True
        self._weigh(modes.units)
        modes.project()
        self.version += 1
        block, span = np.vstack([modes.liftings, modes.span.vectors]), self.multipliers.span
        inputs = padded(modes.profiles.shapes, modes.span.count)
        if modes.constraints.are_broken(block, inputs, 100):
            return False
        mix, own = np.eye(self.basis.width), np.flatnonzero(self.kinds == MULTIPLIER)
        mix[np.ix_(own, own)] = span.renew()
        self.basis.rotate(mix, refresh=False)
        return True

    def save(self) -> dict[str, Any]:
        modes, factors = (
            self.modes,
            dict(zip(("modes", "multipliers"), (s.factor for s in self._spans))),
        )
        small = {"kinds": self.kinds, "units": modes.units, "scales": modes.scales}
        return small | factors | {"profiles": asdict(modes.profiles)}

    def load(self, small: Mapping[str, Any]) -> None:
        """From the basis's columns."""
        modes, self.kinds = self.modes, small["kinds"]
        columns = self._equation.extended(self.basis.columns[: len(self.kinds)])
        modes.liftings, modes.scales = columns[self.kinds == LIFTING], small["scales"]
        modes.profiles = Profiles(**small["profiles"])
        others = columns[self.kinds == MULTIPLIER][:, self.multipliers.places]
        blocks = (columns[self.kinds == MODE], small["modes"]), (others, small["multipliers"])
        for span, (block, factor) in zip(self._spans, blocks):
            span.put(0, block)
            span.kept, span.factor = span.count, factor
        self._weigh(small["units"])
        modes.project()
        self.version += 1

    def _own(self, stride: Stride) -> tuple[np.ndarray, np.ndarray]:
        """Its coordinates in each span. Those of later multipliers are zero."""
        missing = max(self.multipliers.span.kept - stride.multipliers.shape[1], 0)
        return stride.nodes[:, self.modes.lifted :], padded(stride.multipliers, 0, missing)

    def _weigh(self, units: np.ndarray) -> None:
        self.weights = self.modes.weigh(units)  # of the defects' squares
        self.multipliers.weigh(self.weights)

    def _keep_modes(self) -> None:
        span = self.modes.span
        if (first := span.kept) == span.count:
            return self.modes.cut(first)
        self._publish(MODE, span.vectors[first:, : self.modes.size])
        span.keep()
        return self.modes.project(first)

    def _keep_multipliers(self) -> None:
        """They drop out of the projection only if their forces do no work on a mode."""
        modes, span = self.modes, self.multipliers.span
        if not len(new := span.vectors[span.kept :]):
            return
        forces = self.multipliers.forces @ new.T
        tests = modes.span.vectors[-1:, : modes.size] * modes.weights
        work, terms = self._comm.allreduce(np.array([tests @ forces, abs(tests) @ abs(forces)]))
        if (abs(work) > IDLE * terms).any():
            raise SolveError("the multipliers' forces are not normal to the constraints")
        self._publish(MULTIPLIER, self.multipliers.whole(new))
        span.keep()

    def _publish(self, kind: int, block: np.ndarray) -> None:
        self.basis.extend_by(block)
        self.kinds, self.version = np.append(self.kinds, [kind] * len(block)), self.version + 1
