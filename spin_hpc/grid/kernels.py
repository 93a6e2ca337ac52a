"""The compiled equation on all of a rank's points. equations/grid.c has the loops."""

import ctypes
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.equations.compiled import Compiled, Kernel
from spin_hpc.grid.padded import Padded
from spin_hpc.grid.partition import Partition
from spin_hpc.runtime.compiled import described

POINTER, NUMBER = ctypes.c_void_p, ctypes.c_double


class Hoisted:
    """What depends on the place alone, on this rank's points. All models of a run share it."""

    def __init__(self, grid: Partition) -> None:
        self._grid, self._arrays = grid, dict[int, np.ndarray]()

    def of(self, kernel: Kernel) -> list[np.ndarray]:
        missing = [at for at, mark in enumerate(kernel.hoisted) if mark not in self._arrays]
        new = np.empty((len(missing), *self._grid.block_shape))
        for box in self._grid.blocks() if missing else ():
            for array, values in zip(new, kernel.hoist(self._grid.places(box), missing)):
                array[box] = values
        known = self._arrays | {kernel.hoisted[at]: array for at, array in zip(missing, new)}
        self._arrays = {mark: known[mark] for mark in kernel.hoisted}
        return [known[mark] for mark in kernel.hoisted]


class BlockKernels:
    """A state is an array of `block`, with its ghosts filled. A false result leaves it to NumPy."""

    def __init__(
        self, grid: Partition, block: Padded, compiled: Compiled, hoisted: Hoisted
    ) -> None:
        self._grid, self._block, self._compiled, self._hoisted = grid, block, compiled, hoisted
        self.kernel: Any = None
        # By coefficient: whether its first line may stand for all, and whether it does.
        self.may_be_uniform = self.is_uniform = np.zeros((), dtype=bool)
        self._tables: dict[Any, tuple[int, Any]] = {}

    def residual(
        self,
        time: float,
        state: np.ndarray,
        previous: np.ndarray,
        rows: np.ndarray,
        h: float,
        weights: np.ndarray,
        coefficients: np.ndarray | None,
    ) -> bool:
        """With `coefficients`, it also writes those that are the kernel's `slopes`."""

        def run() -> bool:
            slopes: list[Any] = [None] * 3
            if coefficients is not None:
                scales = -h * weights[self._rows], weights[self._rows] * self._is_diagonal
                slopes = [self._planes(coefficients), *(one.ctypes.data for one in scales)]
            arrays = (
                self._inputs(state),
                self._fields(state),
                previous.ctypes.data,
                rows.ctypes.data,
            )
            return self._residual(time, self._sizes, *arrays, h, weights.ctypes.data, *slopes)

        return (self._is_ready() and run()) or (self._renew(time, state) and run())

    def stage(
        self,
        time: float,
        state: np.ndarray,
        others: Sequence[np.ndarray],
        weights: Sequence[float],
        target: np.ndarray,
    ) -> bool:
        """target = f(state); or with three `others`, the weighted sum of f, state and these."""

        def run() -> bool:
            terms = map(self._fields, others) if others else [None] * 3
            arrays = self._inputs(state), self._fields(state), *terms
            return self._stage(
                time, self._sizes, *arrays, (NUMBER * 5)(*weights), self._fields(target)
            )

        return (self._is_ready() and run()) or (self._renew(time, state) and run())

    def _is_ready(self) -> bool:
        return self.kernel in self._compiled.current

    def _renew(self, time: float, state: np.ndarray) -> bool:
        if not (kernel := self._compiled.kernel(time, partial(self._sample, state))):
            return False
        if kernel is not self.kernel:
            geometry, library = self._grid.geometry, kernel.library
            self.kernel, self._tables, self._arrays = kernel, {}, self._hoisted.of(kernel)
            self._residual, self._stage = library.residual, library.stage
            self._residual.argtypes = [NUMBER, *[POINTER] * 5, NUMBER, *[POINTER] * 4]
            self._stage.argtypes = [NUMBER, *[POINTER] * 8]
            self._sizes = (ctypes.c_long * 4)(
                *self._block.shape[::-1], kernel.constants.ctypes.data
            )
            self._rows, variables = kernel.places
            slots, columns = np.divmod(variables, geometry.fields)
            self.slopes = slots, self._rows, columns
            self.is_uniform = np.zeros((len(geometry.offsets), *[geometry.fields] * 2), dtype=bool)
            self.is_uniform[self.slopes] = kernel.is_uniform
            self.is_uniform &= self.may_be_uniform
            self._is_diagonal = (slots == geometry.centre) & (columns == self._rows)
        return True

    def _variables(self, state: np.ndarray) -> list[np.ndarray]:
        grid = self._grid
        whole = tuple(slice(0, n) for n in grid.block_shape)
        boxes = [grid.shifted(whole, offset) for offset in grid.geometry.offsets]
        return [field[(..., *box)] for box in boxes for field in state]

    def _sample(self, state: np.ndarray) -> tuple[list[np.ndarray], Sequence[np.ndarray]]:
        whole = tuple(slice(0, n) for n in self._grid.block_shape)
        variables = [one.reshape(self._grid.block_shape) for one in self._variables(state)]
        return variables, self._grid.places(whole)

    def _table(self, key: tuple, owner: np.ndarray, arrays: Any) -> int:
        """The address of C's descriptions of some arrays [z, y, x]. They are made once."""
        if key not in self._tables:
            shape = self._block.shape
            table = np.array([described(one.reshape(shape)[None])[:3] for one in arrays()])
            self._tables[key] = table.ctypes.data, (table, owner)
        return self._tables[key][0]

    def _fields(self, state: np.ndarray) -> int:
        return self._table(("fields", id(state)), state, lambda: state[self._block.inside])

    def _inputs(self, state: np.ndarray) -> int:
        def arrays() -> list[np.ndarray]:
            variables = self._variables(state)
            return [variables[at] for at in self.kernel.source.variables] + self._arrays

        return self._table(("inputs", id(state)), state, arrays)

    def _planes(self, coefficients: np.ndarray) -> int:
        def arrays() -> list[np.ndarray]:
            planes = (coefficients[index].reshape(self._block.shape) for index in zip(*self.slopes))
            return [
                np.broadcast_to(plane[:1, :1], plane.shape) if is_uniform else plane
                for plane, is_uniform in zip(planes, self.is_uniform[self.slopes])
            ]

        return self._table(("planes", id(coefficients)), coefficients, arrays)
