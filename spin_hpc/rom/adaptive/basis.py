"""The tall matrix of an adaptive rank: one pass takes in a column, and a rare one compresses."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from spin_hpc.rom.basis import Basis, inverse_root
from spin_hpc.rom.dense import norm, padded, without
from spin_hpc.rom.sampling import Sampler
from spin_hpc.runtime.parallel import Comm
from spin_hpc.runtime.petsc import Vec, rotated_gram

OBLIQUE = 30.0  # the most that unit columns may have to cancel, to give an orthonormal one
RUN = 2**14  # points whose scores stay in the cache
EVEN = 0.25  # of the leverage scores' sum is spread evenly, so that quiet parts are sampled too


class GrowingBasis(Basis):
    """W `frame` is orthonormal, and the modes are Φ = W `frame` `modes`. All is collective.

    A truncation only changes `modes`. During a hand-over the last columns are `held`: they are
    whole states, as they came, and no part of Φ.
    """

    def __init__(self, comm: Comm, like: Vec, capacity: int, reserved: int) -> None:
        super().__init__(comm, like, capacity, reserved)
        self.frame = self.modes = np.zeros((0, 0))
        self._fields = like.getBlockSize()
        self._scores, self._scored = np.zeros(self.columns.shape[1] // self._fields), (0, 0)

    @property
    def mix(self) -> np.ndarray:
        """Φ = W mix"""
        return padded(self.frame @ self.modes, self.held)

    @property
    def held(self) -> int:
        return self.width - len(self.frame)

    def scores(self) -> np.ndarray:
        """The squared norms of the points' rows. Not collective.

        They are summed column by column, so that a restart finds the same.
        """
        known = self._scored[1] if self._scored[0] == self.epoch else 0
        for at in range(0, len(self._scores), RUN):
            part = self._scores[at : at + RUN]
            if not known:
                part.fill(0)
            rows = slice(at * self._fields, (at + RUN) * self._fields)
            for column in self.columns[known : self.width, rows]:
                for field in range(self._fields):
                    part += np.square(column[field :: self._fields])
        self._scored = self.epoch, self.width
        return self._scores

    def make_room(self, count: int, most: int) -> None:
        """For so many further columns, within `most` in all: if need be, W ← Φ."""
        self.reserve(most)
        if self.width + count > min(most, len(self.columns)):
            self.compress()

    def compress(self) -> None:
        """W ← Φ, with the frame that makes it orthonormal again."""
        mix = self.mix
        rank, gram = mix.shape[1], rotated_gram(self.bv, mix)
        self._note_rotation(mix)
        self.frame, self.modes = self.comm.bcast(inverse_root(gram)), np.eye(rank)

    def take(self) -> np.ndarray:
        """Split the first free column y as Φ w + ρ r̂, and return (w, ρ). `turn` must follow."""
        whole, modes = self._append(), self.modes
        modes = padded(modes, len(whole) - len(modes))
        rest = without(whole, modes)
        self.modes = np.column_stack([modes, rest / (norm(rest) or 1)])
        return np.append(whole @ modes, norm(rest))

    def turn(self, rotation: np.ndarray) -> None:
        """Φ ← [Φ, r̂] rotation"""
        self.frame, self.modes = self.comm.bcast((self.frame, self.modes @ rotation))

    def extend_by(self, block: np.ndarray) -> None:
        """Further modes, which are orthonormal to each other and to columns that are all modes."""
        if not len(block):
            return
        if (width := self.width + len(block)) > len(self.columns):
            self.reserve(max(width, 3 * len(self.columns) // 2, 64))
        self.columns[self.width : width], self.width, self.changed = block, width, True
        self.frame = self.modes = np.eye(width)

    def clear(self) -> None:
        self._note_rotation(np.zeros((self.width, 0)))
        self.frame = self.modes = np.zeros((0, 0))

    def hold(self, recent: int) -> np.ndarray:
        """A further held column, for the caller to fill. Of the others, the `recent` ones stay."""
        if self.width == len(self.columns):
            self.forget(self.held - recent)
        self.width, self.changed = self.width + 1, True
        return self.columns[self.width - 1]

    def forget(self, count: int) -> None:
        """Drop so many of the oldest held columns."""
        if count > 0:
            first = len(self.frame)
            for at in range(first, self.width - count):
                self.columns[at] = self.columns[at + count]
            self._note_rotation(np.delete(np.eye(self.width), range(first, first + count), axis=1))

    def release(self) -> Iterator[None]:
        """Put each held column in turn into the first free one, for the caller to `take`."""
        first, last = len(self.frame), self.width
        self.width, self.lineage, self.epoch = first, self.lineage[:, :first], self.epoch + 1
        for at in range(first, last):
            self.columns[self.width] = self.columns[at]
            yield

    def rescale(self, multiply: Callable[[np.ndarray], None]) -> np.ndarray:
        """Let that change the columns' units. Returns the matrix that takes coordinates along."""
        held, rank = self.held, self.modes.shape[1]
        self.rotate(scipy.linalg.block_diag(self.frame @ self.modes, np.eye(held)), refresh=False)
        multiply(self.columns[: self.width])
        self.frame, self.width, matrix = np.zeros((0, 0)), rank, np.zeros((rank, rank))
        for at, _ in enumerate(self.release()):
            found = self._append()
            matrix[: len(found), at] = found
        for at in range(held):
            self.columns[self.width + at] = self.columns[rank + at]
        self.frame, matrix = self.comm.bcast((self.frame, matrix[: self.width]))
        self.modes, self.width = np.eye(self.width), self.width + held
        return matrix

    def _append(self) -> np.ndarray:
        """The first free column's coordinates in the frame, which grows unless it holds it already.

        A column that is well off the others' span is kept as it is, which saves a pass.
        """
        rank, frame, (sums, unit) = self.width, self.frame, self._products()
        size, along = math.sqrt(sums[rank]), sums[:rank] @ frame
        rho = math.sqrt(max(sums[rank] - along @ along, 0))
        rest = np.append(-frame @ along, size)
        if norm(rest) < OBLIQUE * rho:
            frame = np.column_stack([padded(frame), rest / rho])
            along, rho, self.width, self.changed = unit * along, unit * rho, rank + 1, True
        else:
            along, rho, frame = self.extend(frame, (sums, unit))
            if not rho:
                self.width = rank
                return along
            size = rho / unit
            frame[rank] *= size
        self.columns[rank] *= 1 / size
        self.frame = frame
        return np.append(along, rho)


class RowSampler(Sampler):
    """The norms of W's rows stand in for the leverage scores, which would take a pass."""

    def _candidates(
        self, basis: Basis, mix: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        scores, even = self._scores(basis, mix)
        threshold = (1 + EVEN) * max(basis.width, 1) / (4 * count)
        while True:
            runs = (slice(at, at + RUN) for at in range(0, len(scores), RUN))
            local = np.concatenate(
                [
                    one.start + np.flatnonzero(scores[one] + even >= threshold * self._draws[one])
                    for one in runs
                ]
            )
            if self.layout.comm.allreduce(len(local)) >= count:
                return local, scores[local] + even
            threshold /= 10

    def _at(self, basis: Basis, mix: np.ndarray, local: np.ndarray) -> np.ndarray:
        scores, even = self._scores(basis, mix)
        return scores[local] + even

    def _scores(self, basis: Basis, mix: np.ndarray) -> tuple[np.ndarray, float]:
        assert isinstance(basis, GrowingBasis)
        scores = np.zeros(self.layout.local_points) if basis.held else basis.scores()
        return scores, EVEN * max(basis.width, 1) / self.layout.points
