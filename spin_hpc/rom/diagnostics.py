"""The paper's diagnostics, from the small cores alone. Pure NumPy.

A frame is a matrix of orthonormal columns in the small coordinates. Since the tall basis is
orthonormal, angles between frames are the angles between the tall bases that they stand for.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spin_hpc.rom.isvd import Update

PER_MODE = ("singular_values", "energy_change")
PER_STEP = (*PER_MODE, "reorientation", "subspace_motion")
PER_CORRECTION = ("correction_steps", "capture", "plane_angle", "correction_error", "eta")


def reorientation(before: np.ndarray, after: np.ndarray) -> float:
    """|I - afterᵀ before|_F over the common modes, with the signs that make it least."""
    common = min(before.shape[1], after.shape[1])
    overlap = after[:, :common].T @ before[:, :common]
    overlap *= np.where(overlap.diagonal() < 0, -1, 1)[:, None]
    return float(np.linalg.norm(np.eye(common) - overlap))


def largest_angle(before: np.ndarray, after: np.ndarray) -> float:
    """The largest principal angle in radians. Its sine keeps small angles accurate."""
    narrow, wide = sorted((before, after), key=lambda frame: frame.shape[1])
    if narrow.size == 0:
        return 0.0
    overlap = wide.T @ narrow
    sine = np.linalg.norm(narrow - wide @ overlap, 2)
    return float(np.arctan2(sine, np.linalg.svd(overlap, compute_uv=False)[-1]))


def absorption(after: np.ndarray, snapshot: np.ndarray) -> dict[str, float]:
    """How a frame in the coordinates [Φ, r̂] has taken in the snapshot (w, ρ)."""
    before = np.eye(len(snapshot))[:, :-1]
    return {
        "capture": float(np.linalg.norm(after[-1])),
        "plane_angle": float(np.degrees(largest_angle(before, after))),
        "correction_error": float(np.linalg.norm(snapshot - after @ (snapshot @ after))),
    }


def weakest_competitor(update: Update) -> float:
    """λ_r(γ² Σ² + w wᵀ), the weakest direction that the residual competes with."""
    in_plane = update.core[:-1]
    return float(np.linalg.svd(in_plane, compute_uv=False)[-1] ** 2) if in_plane.size else 0.0


def eta(update: Update) -> float:
    """ρ² / λ_r; NaN where there is no mode to compete with."""
    weakest = weakest_competitor(update)
    return float(update.snapshot[-1] ** 2 / weakest) if weakest > 0 else np.nan


def modes(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if factor.size == 0:
        return np.zeros((len(factor), 0)), np.zeros(0)
    return np.linalg.svd(factor, full_matrices=False)[:2]


class Diagnostics:
    """Follows a model's accepted steps. Entry n of a per-step table describes the step to n.

    It repeats the in-span updates one by one on its own copy of the spectrum, so the model's
    numbers are the same with and without it.
    """

    def __init__(self, singular_values: np.ndarray, rank: int, gamma_in: float) -> None:
        self._frame, self._values = np.eye(len(singular_values)), singular_values
        self._rank, self._gamma = rank, gamma_in
        self._rows: dict[str, list] = {name: [] for name in PER_STEP + PER_CORRECTION}
        self._append(np.zeros(0), 0.0, 0.0)

    def record(self, learned: np.ndarray | None, updates: Sequence[Update]) -> None:
        if learned is None and not updates:
            self._append(np.zeros(0), 0.0, 0.0)
            return
        (before, embed), change = self.absorb(updates), np.zeros(0)
        if learned is not None:
            change = (learned @ self._frame) ** 2 - (1 - self._gamma**2) * self._values**2
            kept = self._frame * (self._gamma * self._values)
            self._frame, self._values = modes(np.column_stack([kept, learned]))
        after = embed @ self._frame
        self._append(change, reorientation(before, after), np.sin(largest_angle(before, after)))

    def absorb(self, updates: Sequence[Update]) -> tuple[np.ndarray, np.ndarray]:
        """Returns the frames before and after the last, which stands for the step's motion."""
        before, embed = self._frame, np.eye(len(self._frame))
        for update in updates:
            before, embed = modes(update.core[:-1, :-1])[0], update.rotation
            before = np.vstack([before, np.zeros(before.shape[1])])
            self._frame, self._values = np.eye(embed.shape[1]), update.singular_values
            row = absorption(embed, update.snapshot) | {"eta": eta(update)}
            row["correction_steps"] = len(self._rows["reorientation"])
            for name, value in row.items():
                self._rows[name].append(value)
        return before, embed

    def tables(self) -> dict[str, np.ndarray]:
        """Modes that do not exist yet are zero. A positive `energy_change` is reinforcement."""
        tables = {name: np.array(rows, dtype=float) for name, rows in self._rows.items()}
        return tables | {"correction_steps": tables["correction_steps"].astype(int)}

    def save(self) -> dict[str, Any]:
        return {"frame": self._frame, "values": self._values, "tables": self.tables()}

    def load(self, saved: dict[str, Any]) -> None:
        self._frame, self._values = saved["frame"], saved["values"]
        self._rows = {name: list(table) for name, table in saved["tables"].items()}

    def _append(self, change: np.ndarray, turned: float, moved: float) -> None:
        padded = [np.pad(row, (0, self._rank - len(row))) for row in (self._values, change)]
        for name, value in zip(PER_STEP, (*padded, turned, moved)):
            self._rows[name].append(value)
