"""Orthonormal tall vectors, and the covariance that ranks them. All is collective."""

from collections.abc import Callable

import numpy as np

from spin_hpc.rom.basis import inverse_root
from spin_hpc.rom.dense import padded
from spin_hpc.runtime.parallel import Comm

DEPENDENT = 1e-4  # of a vector: a smaller part outside the span is no direction


class Span:
    """`dual` maps a block of vectors to those whose products with others are the inner products.

    The first `kept` vectors last, and the others serve one step. `factor` is L, of the covariance
    L Lᵀ of the kept ones' coordinates.
    """

    def __init__(self, comm: Comm, size: int, dual: Callable[[np.ndarray], np.ndarray]) -> None:
        self._comm, self.dual, self._store = comm, dual, np.zeros((0, size))
        self.count = self.kept = 0
        self.factor = np.zeros((0, 0))

    @property
    def vectors(self) -> np.ndarray:
        return self._store[: self.count]

    def products(self, duals: np.ndarray) -> np.ndarray:
        """[dual, vector]"""
        return self._comm.allreduce(duals @ self.vectors.T)

    def coordinates(self, block: np.ndarray) -> np.ndarray:
        return self.products(self.dual(block))

    def norms(self, block: np.ndarray) -> np.ndarray:
        squares = self._comm.allreduce(np.einsum("ij,ij->i", block, self.dual(block)))
        return np.sqrt(squares.clip(0))

    def extend(self, block: np.ndarray) -> int:
        """By what is new in the block. Returns the number of vectors that this took."""
        before, least = self.count, DEPENDENT
        peaks = self._comm.allreduce(abs(block).max(axis=1, initial=0), op=np.maximum)
        block = block[peaks > 0] / peaks[peaks > 0, None]
        sizes = self.norms(block)
        block = block[sizes > 0] / sizes[sizes > 0, None]
        while len(block):
            block = block - self.coordinates(block) @ self.vectors
            values, turn = self._comm.bcast(np.linalg.eigh(self._gram(block)))
            is_new = values > least**2 * max(values[-1], 1)
            block, least = (turn[:, is_new] / np.sqrt(values[is_new])).T @ block, 0.1
            if (values[is_new] > 1e-4).all():  # else the subtraction has cost digits
                break
        self.put(before, block)
        return self.count - before

    def put(self, first: int, block: np.ndarray) -> None:
        """In place of all from the `first` on."""
        if (count := first + len(block)) > len(self._store):
            self._store = padded(self._store, max(count, 5 * count // 4) - len(self._store))
        self._store[first:count], self.count = block, count

    def keep(self) -> None:
        self.factor, self.kept = padded(self.factor, self.count - len(self.factor)), self.count

    def learn(self, rows: np.ndarray, forgetting: float) -> None:
        self.factor = np.hstack([forgetting * self.factor, rows.T])
        if self.factor.shape[1] > 2 * self.kept + 64:
            self.factor = np.transpose(np.linalg.qr(self.factor.T, mode="r"))

    def leading(self, latest: np.ndarray, least: float, most: int) -> np.ndarray:
        """[vector, mode]: the `latest` coordinates, and what has more weight than `least`."""
        table = np.hstack([self.factor, latest.T])
        if not table.size:
            return table[:, :0]
        left, values, _ = np.linalg.svd(table, full_matrices=False)
        return self._comm.bcast(left[:, : min(int((values > least).sum()), most)])

    def rotate(self, rotation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """To those combinations, made orthonormal anew. Returns the maps of vectors and of rows."""
        block = rotation.T @ self.vectors
        values, turn = np.linalg.eigh(self._gram(block))
        is_kept = values > 1e-15 * values.max(initial=0)
        roots, turn = self._comm.bcast((np.sqrt(values[is_kept]), turn[:, is_kept]))
        self.put(0, (turn / roots).T @ block)
        onto = rotation @ (turn * roots)
        self.factor, self.kept = onto.T @ self.factor, self.count
        return rotation @ (turn / roots), onto

    def renew(self) -> np.ndarray:
        """Make the vectors orthonormal in a new inner product. Returns their map."""
        mix = self._comm.bcast(inverse_root(self._gram(self.vectors)))
        self.put(0, mix.T @ self.vectors)
        self.factor = np.linalg.solve(mix, self.factor) if mix.size else self.factor
        return mix

    def _gram(self, block: np.ndarray) -> np.ndarray:
        return self._comm.allreduce(self.dual(block) @ block.T)


def used(rows: np.ndarray, least: float) -> np.ndarray:
    """[coordinate, shape]: orthonormal shapes that hold these rows but for `least`."""
    if not rows.size:
        return np.zeros((rows.shape[1], 0))
    _, values, right = np.linalg.svd(rows, full_matrices=False)
    return right[values > least].T
