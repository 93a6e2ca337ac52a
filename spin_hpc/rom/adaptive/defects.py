"""The defect δ = f - M du/dt on all rows, and the solve of (M - τ J) d = τ δ for a direction."""

import math
from typing import Any

import numpy as np

from spin_hpc.fom.rough import RoughSolver
from spin_hpc.fom.solver import Solver
from spin_hpc.rom.adaptive.basis import GrowingBasis
from spin_hpc.rom.adaptive.state import Point
from spin_hpc.rom.scaling import Scaling
from spin_hpc.runtime.parallel import field_norms
from spin_hpc.runtime.timing import Phase
from spin_hpc.system import System

SPOTS = 8  # points that are sampled after a defect went unseen


class Defects:
    """It owns the full-order solver and three vectors. All is collective.

    Where the problem `is_large`, a Jacobian serves several solves, and those are inexact.
    """

    def __init__(
        self, system: System, scaling: Scaling, phases: dict[str, Phase], is_large: bool
    ) -> None:
        self._system, self._scaling, self._phases = system, scaling, phases
        self.solver = Solver(system, system.clock.end / 50)
        self.rough = RoughSolver(self.solver, is_large)
        self._vectors = [system.initial.duplicate() for _ in range(3)]
        self._before, self._state, self._defect = self._vectors
        self.point: Point | None = None  # the one that `solve` is ready for
        self.norm = self.step = 0.0

    def close(self) -> None:
        self.rough.close()
        self.solver.close()
        for vector in self._vectors:
            vector.destroy()

    @property
    def state(self) -> np.ndarray:
        """This rank's values at the last point, until `solve`."""
        return self._state.array_r

    def evaluate(self, basis: GrowingBasis, point: Point, h: float, may_solve: bool) -> float:
        """The scaled norm of δ, or NaN. With `may_solve` the Jacobian too, for τ near h."""
        h = self.rough.step_for(h) if may_solve else h
        with self._phases["basis_update"]:
            rows = np.array([point.state - h * point.rate, point.state]) @ basis.mix.T
            basis.combine_all(rows, [self._before.array, self._state.array])
        return self._evaluate(point, h, may_solve)

    def evaluate_states(self, pair: Any, point: Point, h: float, may_solve: bool) -> float:
        """The same, if the caller has made Φ (a - h da/dt) and Φ a."""
        self._before.array[:], self._state.array[:] = pair
        return self._evaluate(point, h, may_solve)

    @property
    def rows(self) -> np.ndarray:
        """This rank's scaled values of -δ."""
        return self._defect.array_r / self.step

    def side(self) -> np.ndarray:
        """The right side that `solve` would take."""
        return self.solver.rows.array_r.copy()

    def _evaluate(self, point: Point, h: float, may_solve: bool) -> float:
        with self._phases["basis_update"]:
            self._scaling.to_state(self._before.array, clip=False)
            self._scaling.to_state(self._state.array)
        with self._phases["query"]:
            self.rough.residual(self._before, self._state, point.time, h, self._defect, may_solve)
            self._scaling.to_scaled_rows(self._defect.array)
            self.norm = float(field_norms(self._system.comm, self._defect.array_r, 1)[0]) / h
        self.point, self.step = point if may_solve else None, h
        return self.norm

    def solve(self, less: np.ndarray | None = None) -> np.ndarray | None:
        """This rank's values of d, in the fields' own units. None if there is none to be had.

        It is for the last defect, or for its difference from one that had the `side` `less`.
        """
        self.point = None
        if less is not None:
            self.solver.rows.array[:] -= less
        with self._phases["query"]:
            if not (0 < self.norm < math.inf and self.rough.solve(self._before, self._state)):
                self.rough.forget()
                return None
            self._before.scale(-1)
        return self._before.array

    def worst_points(self) -> list[int]:
        layout = self._system.layout
        sizes = abs(self._defect.array_r).reshape(-1, layout.fields).max(axis=1)
        local = np.argpartition(-sizes, min(SPOTS, len(sizes)) - 1)[:SPOTS]
        found = self._system.comm.allreduce(list(zip(-sizes[local], layout.natural(local))))
        return [point for size, point in sorted(found)[:SPOTS] if size < 0]
