"""The affine, scaled trial state q = q_ref + D⁻¹ Φ a."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.errors import InputError
from spin_hpc.runtime.parallel import together
from spin_hpc.system import System


class Scaling:
    """`reference` is q_ref and `scale` is 1 / D, each per field or per point and field.

    The problem's own references count before the `default` ones. Of several groups, those without
    one of the `scales` are `automatic`: their scale is their entry of `units`.
    """

    def __init__(self, system: System, default: np.ndarray, scales: Mapping[int, Any]) -> None:
        self._system, self._groups = system, system.layout.groups
        references, count = system.given("reference"), self._groups.count
        self.is_identity = count == 1 and not references and not scales
        self.default_reference, self.units = default, np.ones(count)
        level = self._groups.table(default) if default.any() else np.zeros(system.layout.fields)
        self.reference = self._with_given(references, level)
        self.scale = self._with_given(scales, self._groups.table(self.units))
        with together(system.comm):
            if not (self.scale > 0).all():
                raise InputError("scale must be positive for every field and point")
        self.automatic = np.array([count > 1 and n not in scales for n in range(count)])
        self.is_given = bool(scales)  # and `least` is each field's least given scale, or 1
        self.least = system.comm.allreduce(self._table(self.scale).min(axis=0), op=np.minimum)
        self._rows = system.row_scales(self.units)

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

    def to_scaled_rows(self, rows: np.ndarray) -> None:
        """The same for a defect."""
        if self._rows is None:
            self.to_scaled(rows)
        else:
            rows /= self._rows

    def unscaled(self, values: np.ndarray) -> np.ndarray:
        """D⁻¹ values"""
        return values if self.is_identity else (self._table(values) * self.scale).ravel()

    def rescale(self, columns: np.ndarray, ratios: np.ndarray) -> None:
        for column in columns:
            self._apply(np.multiply, column, self._groups.table(ratios), column)

    def at(self, points: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """q_ref and 1 / D, as two columns, for these fields at these local points."""
        tables = (self.reference, self.scale)
        return np.transpose([t[points, fields] if t.ndim > 1 else t[fields] for t in tables])

    def units_for(self, sizes: np.ndarray) -> np.ndarray:
        """Those that make fields of these sizes alike, or the present ones if a size is zero."""
        is_free = self.automatic
        if not (is_free.any() and sizes.all()):
            return self.units
        return np.where(is_free, sizes / (1 if is_free.all() else sizes[~is_free].min()), 1.0)

    def set_units(self, units: np.ndarray) -> None:
        self.units, self._rows = units, self._system.row_scales(units)
        if self._groups.labels is None:
            self.scale[..., self.automatic] = units[self.automatic]
        else:
            self.scale = self._groups.table(units)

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
