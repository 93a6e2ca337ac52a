"""The scaling of several fields at a fixed rank."""

import numpy as np

from spin_hpc.rom.scaling import Scaling
from spin_hpc.system import System

OUTGROWN = 4.0  # a field's scale is renewed when it is wrong by this factor


class FittedScaling(Scaling):
    """One field is left as it is. Of several, each is measured from its mean in the initial state,
    in units of the largest departure from that mean seen so far, unless the problem says how.
    """

    def __init__(self, system: System, reference: np.ndarray | None) -> None:
        groups = system.layout.groups
        if reference is None:
            reference = np.zeros(groups.count)
            if groups.count > 1:
                sums = np.array([part.sum() for part in groups.parts(system.initial.array_r)])
                means = system.comm.allreduce(sums) / groups.sizes
                # Rounded, so that the order of the sum does not show.
                reference = np.array([float(f"{mean:.8e}") for mean in means])
        super().__init__(system, reference, system.given("scale"))
        levels = abs(self.reference).ravel() if self.reference.any() else 0 * system.initial.array_r
        self.spread, self._level = np.zeros(groups.count), groups.peaks(levels)

    def observe(self, state: np.ndarray) -> None:
        """Note how far each field has come from its reference. Collective."""
        if self.automatic.any():
            spread = self._groups.peaks(abs(self._table(state) - self.reference).ravel())
            np.maximum(self.spread, np.where(np.isfinite(spread), spread, 0), out=self.spread)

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
