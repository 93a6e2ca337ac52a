"""The scaling of several fields at a fixed rank."""

import numpy as np

from spin_hpc.rom.scaling import Scaling
from spin_hpc.runtime.petsc import MPI
from spin_hpc.system import System

OUTGROWN = 4.0  # a field's scale is renewed when it is wrong by this factor


class FittedScaling(Scaling):
    """One field is left as it is. Of several, each is measured from its mean in the initial state,
    in units of the largest departure from that mean seen so far, unless the problem says how.
    """

    def __init__(self, system: System, reference: np.ndarray | None) -> None:
        fields = system.layout.fields
        if reference is None:
            reference = np.zeros(fields)
            if fields > 1:
                sums = system.comm.allreduce(system.initial.array_r.reshape(-1, fields).sum(axis=0))
                # Rounded, so that the order of the sum does not show.
                reference = np.array([float(f"{mean:.8e}") for mean in sums / system.layout.points])
        super().__init__(system, reference, system.given("scale"))
        self.spread, self._level = np.zeros(fields), np.zeros(fields)
        self._level[:] = abs(self.reference).reshape(-1, fields).max(axis=0)
        system.comm.Allreduce(MPI.IN_PLACE, self._level, op=MPI.MAX)

    def observe(self, state: np.ndarray) -> None:
        """Note how far each field has come from its reference. Collective."""
        if self.automatic.any():
            pairs = zip(self._table(state).T, self.reference.T)
            spread = np.array([abs(column - reference).max() for column, reference in pairs])
            spread[~np.isfinite(spread)] = 0
            self._system.comm.Allreduce(MPI.IN_PLACE, spread, op=MPI.MAX)
            np.maximum(self.spread, spread, out=self.spread)

    def renew(self, slack: float = OUTGROWN) -> np.ndarray | None:
        """Fit the scales to what was observed. The factors for scaled values, if any changed."""
        # A field that has not moved yet has only its level to go by.
        units = np.where(self.spread > 1e-7 * self._level, self.spread, self._level)
        units = np.where(self.automatic & (units > 0), units, self.units)
        ratios = self.units / units
        if np.maximum(ratios, 1 / ratios).max() <= slack:
            return None
        self.set_units(units)
        return ratios
