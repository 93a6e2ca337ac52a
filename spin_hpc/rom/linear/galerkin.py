"""An orthonormal basis Φ, with Φᵀ M Φ, Φᵀ A Φ and Φᵀ B for each summand. All is collective.

This projection is stable if M and -(A + Aᵀ) are positive. To keep that for more models, a
direction is split into its groups (Freund, SPRIM, ICCAD 2004) and its held values, and a
vibration's velocities get the modes of its displacements.
"""

import numpy as np

from spin_hpc.fom.pencil import Pencil, summed
from spin_hpc.rom.adaptive.basis import GrowingBasis
from spin_hpc.rom.dense import padded
from spin_hpc.runtime.layout import Layout

NEW = 1e-9  # of a direction; a smaller part outside the basis is its solver's round-off
UNLIKE = 1e3  # groups whose values differ by more each get their own columns


class Galerkin:
    """`squares` is [part, r, r], and `loads` [part, r, input]. `grams` is [group, r, r].

    They are for the first `rank` columns, and `project` takes in the others.
    """

    def __init__(self, pencil: Pencil, basis: GrowingBasis, layout: Layout) -> None:
        self.pencil, self.basis, self._comm, self._groups = (
            pencil,
            basis,
            layout.comm,
            layout.groups,
        )
        self._labels, held = layout.labels(), pencil.linear.held
        self._classes = [~held, held] if self._comm.allreduce(bool(held.any()), op=max) else []
        # Whether directions are split by groups. Until that is known, each one tells for itself.
        self._splits: bool | None = pencil.linear.is_mixed or None
        self.reset()

    def reset(self) -> None:
        self.rank, pencil = 0, self.pencil
        self.squares = np.zeros((len(pencil.squares), 0, 0))
        self.loads = np.zeros((len(pencil.loads), 0, pencil.linear.input_count))
        self.grams = np.zeros((self._groups.count, 0, 0))

    @property
    def columns(self) -> np.ndarray:
        return self.basis.columns[: self.basis.width]

    def small(self, kind: str, weights: np.ndarray) -> np.ndarray:
        """The projection of M, A or B."""
        parts, table = (
            (self.pencil.loads, self.loads)
            if kind == "loads"
            else (self.pencil.squares, self.squares)
        )
        return summed(parts, kind, weights, table)

    def norms(self, coordinates: np.ndarray) -> np.ndarray:
        """[row, group]"""
        unit = abs(coordinates).max(initial=0) or 1.0
        rows = coordinates / unit
        if len(self.grams) == 1:
            return unit * np.sqrt(np.square(rows).sum(axis=1, keepdims=True))
        return unit * np.sqrt((rows @ self.grams * rows).sum(axis=2).clip(0)).T

    def levels(self, coordinates: np.ndarray) -> np.ndarray:
        """By group, what round-off is relative to in these states.

        That is their largest term; or for a few weak unknowns within a field, their neighbours.
        """
        largest, linear = abs(coordinates).max(axis=0, initial=0), self.pencil.linear
        if len(self.grams) == 1:
            return largest.max(initial=0, keepdims=True)
        own = (largest * np.sqrt(abs(self.grams.diagonal(0, 1, 2)))).max(axis=1, initial=0)
        roots = np.sqrt(self._groups.sizes)
        return own if linear.is_mixed else roots * (linear.couplings @ (own / roots))

    def coordinates(self, block: np.ndarray) -> np.ndarray:
        return self._comm.allreduce(block @ self.columns.T)

    @property
    def most_pieces(self) -> int:
        """The columns that one direction may give."""
        return (4 if self.pencil.linear.velocities is not None else self._groups.count) + bool(
            self._classes
        )

    def note_scales(self, scales: np.ndarray) -> None:
        """Those of the groups in a solution tell better than a direction whether they are alike."""
        if not self._splits:
            self._splits = _are_unlike(scales[None] / np.sqrt(self._groups.sizes))

    def extend(self, block: np.ndarray, most: int, least: float = NEW) -> None:
        """Append what is new in these directions, up to `most` columns in all."""
        block, pencil, basis = self._normalised(block), self.pencil, self.basis
        if pencil.linear.velocities is None:
            new = self._orthonormal(self._pieces(block), self.columns, least)
            return basis.extend_by(new[: max(most - basis.width, 0)])
        for shapes in (
            pencil.swapped(block, True),
            pencil.swapped(pencil.swapped(block, False), True),
        ):
            new = self._orthonormal(self._normalised(shapes), self.columns, least)
            new = new[: max(most - basis.width, 0) // 2]
            basis.extend_by(np.vstack([new, pencil.swapped(new, False)]))
        for held in self._classes[1:]:
            new = self._orthonormal(block * held, self.columns, least)
            basis.extend_by(new[: max(most - basis.width, 0)])

    def beside(self, block: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Orthonormal rows for what these have outside the orthonormal `others`."""
        return self._orthonormal(self._normalised(block), others, NEW)

    def project(self, tests: list[np.ndarray]) -> list[np.ndarray]:
        """Also returns each of these blocks' products with the new images, as [part, test, new]."""
        pencil, old, columns = self.pencil, self.rank, self.columns
        new, count = columns[old:], len(pencil.squares)
        skew = np.flatnonzero(~pencil.is_wholly_symmetric)
        images = [pencil.images(new, at) for at in range(count)]
        images += [pencil.images(new, at, transposed=True) for at in skew]
        images += [
            new * (self._labels == at) for at in range(len(self.grams)) if len(self.grams) > 1
        ]
        local = [np.array([columns @ one.T for one in images])]
        local.append(np.array([(part.matrix.T @ new.T).T for part in pencil.loads]))
        local += [np.array([test @ one.T for one in images[:count]]) for test in tests]
        products, loads, *tested = self._comm.allreduce(
            local, op=lambda a, b: list(map(np.add, a, b))
        )
        lower = products[:count].copy()
        lower[skew] = products[count : count + len(skew)]
        self.squares = _bordered(self.squares, products[:count], lower)
        if len(self.grams) > 1:
            self.grams = _bordered(self.grams, *[products[count + len(skew) :]] * 2)
        self.loads, self.rank = np.concatenate([self.loads, loads], axis=1), len(columns)
        return tested

    def _normalised(self, block: np.ndarray) -> np.ndarray:
        peaks = self._comm.allreduce(abs(block).max(axis=1, initial=0), op=np.maximum)
        block = block[peaks > 0] / peaks[peaks > 0, None]
        return block / np.sqrt(self._comm.allreduce(np.einsum("ij,ij->i", block, block)))[:, None]

    def _pieces(self, block: np.ndarray) -> np.ndarray:
        """The parts of each direction that become columns of their own."""
        groups = self._groups
        if groups.count > 1 and len(block):
            sizes = np.array([groups.norms(one) for one in block]) / np.sqrt(groups.sizes)
            if self._splits or (self._splits is None and _are_unlike(sizes)):
                owners, labels = np.nonzero(sizes)
                block = self._normalised(block[owners] * (self._labels == labels[:, None]))
        if self._classes:
            block = (block[:, None] * self._classes).reshape(-1, block.shape[1])
        return block

    def _orthonormal(self, block: np.ndarray, others: np.ndarray, least: float) -> np.ndarray:
        """For the rows that have more than `least` outside the `others`, and the earlier rows.

        Gram-Schmidt is taken twice, through the Gram matrix. That leaves a zero exactly zero.
        """
        for floor in (least, 0.5):
            block = block - self._comm.allreduce(block @ others.T) @ others
            turn = _gram_schmidt(self._comm.allreduce(block @ block.T), floor)
            block = self._comm.bcast(turn) @ block
        return block


def _are_unlike(sizes: np.ndarray) -> bool:
    return bool((sizes.max(axis=1) > UNLIKE * sizes.min(axis=1)).any())


def _gram_schmidt(gram: np.ndarray, least: float) -> np.ndarray:
    """The rows that combine vectors with this Gram matrix into orthonormal ones."""
    turn, count = np.zeros(gram.shape), 0
    for at, column in enumerate(gram):
        along = turn[:count] @ column
        if (square := column[at] - along @ along) > max(least**2, 1e-12 * column[at]):
            turn[count] = -along @ turn[:count]
            turn[count, at] = 1
            turn[count] /= square**0.5
            count += 1
    return turn[:count]


def _bordered(old: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each matrix with further `columns`, and with further `rows`, which come transposed."""
    count = columns.shape[2]
    new = np.array([padded(one, count, count) for one in old])
    new[:, old.shape[1] :] = rows.transpose(0, 2, 1)
    new[:, :, old.shape[1] :] = columns
    return new
