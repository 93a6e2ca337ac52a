"""The affine, scaled trial state q = q_ref + D⁻¹ Φ a."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.runtime.parallel import field_norms, together
from spin_hpc.runtime.petsc import MPI
from spin_hpc.system import System

OUTGROWN = 4.0  # a field's scale is renewed when it is wrong by this factor
FAINTEST = 1e-9  # of the largest field; a smaller one that starts at zero may be round-off


class Ansatz:
    """`reference` is q_ref and `scale` is 1 / D, each per field or per point and field.

    One field is left as it is. Of several, each is measured from its mean in the initial state,
    in units of the largest departure from that mean seen so far, unless the problem says how.
    If one tolerance `is_joint` to them, they are measured from zero, as the error is.
    """

    def __init__(self, system: System, reference: np.ndarray | None, is_joint: bool) -> None:
        self._is_joint = is_joint
        self._system, fields = system, system.layout.fields
        references, scales = system.given("reference"), system.given("scale")
        self.is_identity = fields == 1 and not references and not scales
        if reference is None:
            reference = np.zeros(fields)
            if fields > 1 and not is_joint:
                sums = system.comm.allreduce(self._table(system.initial.array_r).sum(axis=0))
                # Rounded, so that the order of the sum does not show.
                reference = np.array([float(f"{mean:.8e}") for mean in sums / system.layout.points])
        self.default_reference = reference
        self.reference = self._with_given(references, reference)
        self.scale = self._with_given(scales, np.ones(fields))
        with together(system.comm):
            if not (self.scale > 0).all():
                raise InputError("scale must be positive for every field and point")
        self.automatic = np.array([fields > 1 and n not in scales for n in range(fields)])
        self.spread, self.expected, self.units = np.zeros(fields), np.zeros(fields), np.ones(fields)
        self._starts_empty = (
            is_joint and field_norms(system.comm, system.initial.array_r, fields) == 0
        )
        self._level = np.zeros(fields)
        self._level[:] = abs(self.reference).reshape(-1, fields).max(axis=0)
        system.comm.Allreduce(MPI.IN_PLACE, self._level, op=MPI.MAX)

    def to_reduced(self, state: np.ndarray, out: np.ndarray) -> None:
        """out = D (state - q_ref)"""
        if self.is_identity:
            out[:] = state
        else:
            self._apply(np.subtract, state, self.reference, out)
            self._apply(np.divide, out, self.scale, out)

    def to_state(self, values: np.ndarray, clip: bool = True) -> None:
        """values ← q_ref + D⁻¹ values, cut off at the bounds"""
        self.to_change(values)
        if not self.is_identity and self.reference.any():
            self._apply(np.add, values, self.reference, values)
        if clip:
            self._system.bounds.clip(values)

    def to_change(self, values: np.ndarray) -> None:
        """values ← D⁻¹ values"""
        if not self.is_identity:
            self._apply(np.multiply, values, self.scale, values)

    def to_scaled(self, values: np.ndarray) -> None:
        """values ← D values"""
        if not self.is_identity:
            self._apply(np.divide, values, self.scale, values)

    def unscaled(self, values: np.ndarray) -> np.ndarray:
        """D⁻¹ values"""
        return values if self.is_identity else (self._table(values) * self.scale).ravel()

    def rescale(self, columns: np.ndarray, ratios: np.ndarray) -> None:
        for column in columns:
            self._apply(np.multiply, column, ratios, column)

    def at(self, points: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """q_ref and 1 / D, as two columns, for these fields at these local points."""
        tables = (self.reference, self.scale)
        return np.transpose([t[points, fields] if t.ndim > 1 else t[fields] for t in tables])

    def observe(self, state: np.ndarray) -> None:
        """Note how far each field has come from its reference. Collective."""
        if self.automatic.any():
            np.maximum(self.spread, self._departure(state), out=self.spread)

    def expect(self, guess: np.ndarray, update: np.ndarray) -> None:
        """The same for guess - update, which may be far off: it counts until the next one."""
        if self.automatic.any():
            self.expected = self._departure(guess - update)

    def _departure(self, state: np.ndarray) -> np.ndarray:
        pairs = zip(self._table(state).T, self.reference.T)
        spread = np.array([abs(column - reference).max() for column, reference in pairs])
        spread[~np.isfinite(spread)] = 0
        self._system.comm.Allreduce(MPI.IN_PLACE, spread, op=MPI.MAX)
        return spread

    def renew(self, slack: float = OUTGROWN) -> np.ndarray | None:
        """Fit the scales to what was observed. The factors for scaled values, if any changed."""
        if self.misfit() <= slack:
            return None
        ratios = self.units / self._fitting()
        self.set_units(self._fitting())
        return ratios

    def misfit(self) -> float:
        ratios = self.units / self._fitting()
        return float(np.maximum(ratios, 1 / ratios).max())

    def _fitting(self) -> np.ndarray:
        # A field that has not moved yet has only its level to go by.
        units = np.where(self.spread > 1e-7 * self._level, self.spread, self._level)
        if self._is_joint:
            units = np.where(self.expected > OUTGROWN * units, self.expected, units)
            least = np.where(units > 0, FAINTEST * self._starts_empty, 1.0)
            units = np.maximum(units, least * units.max())
        return np.where(self.automatic & (units > 0), units, self.units)

    def set_units(self, units: np.ndarray) -> None:
        self.units = units
        self.scale[..., self.automatic] = units[self.automatic]

    def _table(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self._system.layout.fields)

    def _apply(self, ufunc: Any, values: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
        """Field by field: NumPy broadcasts several times slower along a short last axis."""
        for column, entry, target in zip(self._table(values).T, table.T, self._table(out).T):
            ufunc(column, entry, out=target)

    def _with_given(self, given: Mapping[int, Any], default: np.ndarray) -> np.ndarray:
        table = default.copy()
        if any(np.ndim(entry) for entry in given.values()):
            table = np.tile(table, (self._system.layout.local_points, 1))
        for field, entry in given.items():
            table[..., field] = entry
        return table
