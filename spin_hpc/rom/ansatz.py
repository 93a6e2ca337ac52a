"""The affine, scaled trial state q = q_ref + D⁻¹ Φ a."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.callbacks import as_values, call
from spin_hpc.case import Case
from spin_hpc.errors import InputError, finite_number
from spin_hpc.parallel import together
from spin_hpc.petsc import MPI

OUTGROWN = 4.0  # a field's scale is renewed when it is wrong by this factor


class Ansatz:
    """`reference` is q_ref and `scale` is 1 / D, each per field or per point and field.

    One field is left as it is. Of several, each is measured from its mean in the initial state,
    in units of the largest departure from that mean seen so far, unless the problem says how.
    """

    def __init__(self, case: Case, reference: np.ndarray | None = None) -> None:
        self._case, problem = case, case.problem
        fields = case.mesh.fields
        self.is_identity = fields == 1 and not problem.reference and not problem.scale
        if reference is None:
            reference = np.zeros(fields)
            if fields > 1:
                sums = case.comm.allreduce(self._table(case.initial.array_r).sum(axis=0))
                # Rounded, so that the order of the sum does not show.
                reference = np.array([float(f"{mean:.8e}") for mean in sums / case.mesh.points])
        self.default_reference = reference
        self.reference = self._with_given("reference", problem.reference, reference)
        self.scale = self._with_given("scale", problem.scale, np.ones(fields))
        with together(case.comm):
            if not (self.scale > 0).all():
                raise InputError("scale must be positive for every field and point")
        self._automatic = np.array([fields > 1 and n not in problem.scale for n in problem.fields])
        self.spread, self.units = np.zeros(fields), np.ones(fields)
        self._level = np.zeros(fields)
        self._level[:] = abs(self.reference).reshape(-1, fields).max(axis=0)
        case.comm.Allreduce(MPI.IN_PLACE, self._level, op=MPI.MAX)

    def to_reduced(self, state: np.ndarray, out: np.ndarray) -> None:
        """out = D (state - q_ref)"""
        if self.is_identity:
            out[:] = state
        else:
            table = np.subtract(self._table(state), self.reference, out=self._table(out))
            table /= self.scale

    def to_state(self, values: np.ndarray) -> None:
        """values ← q_ref + D⁻¹ values, cut off at the bounds"""
        if not self.is_identity:
            table = self._table(values)
            table *= self.scale
            table += self.reference
        self._case.mesh.bounds.clip(values)

    def unscaled(self, values: np.ndarray) -> np.ndarray:
        """D⁻¹ values"""
        return values if self.is_identity else (self._table(values) * self.scale).ravel()

    def rescale(self, columns: np.ndarray, ratios: np.ndarray) -> None:
        for column in columns:
            self._table(column)[:] *= ratios

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """q_ref and 1 / D at these local points."""
        shape = (self._case.grid.local_points, self._case.mesh.fields)
        return tuple(
            np.broadcast_to(table, shape)[points] for table in (self.reference, self.scale)
        )

    def observe(self, state: np.ndarray) -> None:
        """Note how far each field has come from its reference. Collective."""
        if self._automatic.any():
            departure = self._table(state) - self.reference
            spread = np.array([abs(column).max() for column in departure.T])
            spread[~np.isfinite(spread)] = 0
            self._case.comm.Allreduce(MPI.IN_PLACE, spread, op=MPI.MAX)
            np.maximum(self.spread, spread, out=self.spread)

    def renew(self, slack: float = OUTGROWN) -> np.ndarray | None:
        """Fit the scales to what was observed. The factors for scaled values, if any changed."""
        # A field that has not moved yet has only its level to go by.
        units = np.where(self.spread > 1e-7 * self._level, self.spread, self._level)
        units = np.where(self._automatic & (units > 0), units, self.units)
        ratios = self.units / units
        if np.maximum(ratios, 1 / ratios).max() <= slack:
            return None
        self.set_units(units)
        return ratios

    def set_units(self, units: np.ndarray) -> None:
        self.units = units
        self.scale[..., self._automatic] = units[self._automatic]

    def _table(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self._case.mesh.fields)

    def _with_given(self, title: str, given: Mapping[str, Any], default: np.ndarray) -> np.ndarray:
        case, table = self._case, default.copy()
        if any(callable(entry) for entry in given.values()):
            table = np.tile(table, (case.grid.local_points, 1))
        with together(case.comm):
            for name, entry in given.items():
                if callable(entry):
                    x = case.grid.positions()
                    entry = as_values(entry, call(entry, x), x[0].shape, finite=True).ravel()
                else:
                    entry = finite_number(f"the {title} of {name}", entry)
                table[..., case.problem.fields.index(name)] = entry
        return table
