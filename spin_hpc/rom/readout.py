"""A system's outputs as a function of a state's weights, at no cost of size N a step."""

import numpy as np

from spin_hpc.outputs import Outputs
from spin_hpc.rom.basis import Basis
from spin_hpc.rom.scaling import Scaling


class Readout:
    """Creating it and `refresh` are collective, but the latter only if the basis has changed."""

    def __init__(self, basis: Basis, scaling: Scaling, outputs: Outputs) -> None:
        self._basis, self._scaling, self._outputs, self._epoch = basis, scaling, outputs, -1
        level = np.zeros(basis.columns.shape[1])
        scaling.to_state(level, clip=False)
        self._level = basis.comm.allreduce(outputs.share(level))
        self._table = np.zeros((0, len(self._level)))
        self.refresh()

    def refresh(self) -> None:
        basis = self._basis
        known = len(self._table) if basis.epoch == self._epoch else 0
        columns = map(self._scaling.unscaled, basis.columns[known : basis.width])
        new = np.reshape(
            list(map(self._outputs.share, columns)), (basis.width - known, len(self._level))
        )
        new = basis.comm.allreduce(new) if len(new) else new
        self._table, self._epoch = np.vstack([self._table[:known], new]), basis.epoch

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        return self._level + weights @ self._table[: weights.shape[-1]]
