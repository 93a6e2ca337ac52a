"""The grid's `Rates`. Its arrays have ghost cells, so that a stage copies nothing."""

from collections.abc import Sequence

import numpy as np

from spin_hpc.grid.kernels import BlockKernels, Hoisted
from spin_hpc.grid.partition import Partition
from spin_hpc.grid.rates import Equation
from spin_hpc.grid.residual import Halo
from spin_hpc.runtime.compiled import combine
from spin_hpc.system import Rates


class GridRates(Rates):
    def __init__(self, grid: Partition, equation: Equation, hoisted: Hoisted) -> None:
        self._grid, self._equation, self._halo = grid, equation, Halo(grid)
        self._block, self._bounds = self._halo.block, grid.geometry.bounds
        self._kernels = BlockKernels(grid, self._block, equation.compiled, hoisted)

    def close(self) -> None:
        self._halo.close()

    def zeros(self) -> np.ndarray:
        return self._block.zeros()

    def own(self, array: np.ndarray) -> np.ndarray:
        return array[self._block.inside]

    def impose(self, values: np.ndarray, time: float) -> None:
        self._bounds.clip(values)

    def stage(
        self,
        time: float,
        state: np.ndarray,
        others: Sequence[np.ndarray],
        weights: Sequence[float],
        target: np.ndarray,
    ) -> None:
        for field, low, high in (
            zip(state, self._bounds.low, self._bounds.high) if self._bounds else ()
        ):
            np.clip(field, low, high, out=field)
        self._block.exchange(state)
        self._halo.apply_boundaries(time, state)
        when = self._grid.geometry.clock.absolute(time)
        if self._kernels.stage(when, state, others, weights, target):
            return
        self._halo.values[:], own = state, self.own(target)
        for box, points in self._halo.blocks:
            for field, rate in zip(own, self._equation.rates(points, time)):
                field[(..., *box)] = rate
        if others:
            combine([own, *map(self.own, (state, *others[:2]))], weights[:4], own)
            combine([own, self.own(others[2])], [1, weights[4]], own)

    def blame(self, time: float, state: np.ndarray) -> str | None:
        self._halo.values[:] = state
        causes = (self._equation.blame(points, time) for _, points in self._halo.blocks)
        return next(filter(None, causes), None)
