"""The grid's `Operator`, with the linear solver that fits the grid and the stiffness."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from spin_hpc.grid.assembled import AssembledJacobian
from spin_hpc.grid.banded import BandedJacobian
from spin_hpc.grid.multigrid import halvings, set_up_multigrid
from spin_hpc.grid.residual import Residual
from spin_hpc.runtime.petsc import PETSc, Vec
from spin_hpc.system import Barrier, Costs, Operator

WEAK_COUPLING = 0.5  # dt ν / h² summed over the axes, below which Jacobi is the fastest


class GridOperator(Operator):
    def __init__(self, residual: Residual, stiffness: np.ndarray, assembled: bool) -> None:
        self._residual, self._stiffness = residual, stiffness
        is_banded = residual.grid.geometry.dim == 1 and not assembled
        self._jacobian: Any = (BandedJacobian if is_banded else AssembledJacobian)(residual)
        self.matrix, self.weights = self._jacobian.matrix, residual.weights

    def close(self) -> None:
        self.matrix.destroy()
        self._residual.halo.close()
        del self._residual, self._jacobian

    def evaluate(
        self, state: Vec, previous: Vec, time: float, h: float, rows: Vec, linearise: bool
    ) -> None:
        self._residual.halo.exchange(state)
        self._residual.evaluate(previous.array_r, time, h, rows.array, linearise)

    def assemble(self) -> None:
        self._jacobian.update()

    def blame(self, time: float) -> str | None:
        return self._residual.blame(time)

    def doubts(
        self, root: Vec, start: Vec, origin: Vec, time: float, h: float, is_evaluated: bool
    ) -> list[Barrier]:
        if not is_evaluated:
            self._residual.halo.exchange(root)
        return self._residual.doubts(root.array_r, start.array_r, origin.array_r, time, h)

    def configure(self, ksp: Any, h: float) -> dict[str, Any]:
        user = PETSc.Options(ksp.getOptionsPrefix())
        pc, chosen, grid = ksp.getPC(), user.getString("pc_type", ""), self._residual.grid
        if isinstance(self._jacobian, BandedJacobian):
            ksp.setType("preonly")
            pc.setType("python")
            # PETSc calls a context's methods by their names, so the PC gets one of its own.
            pc.setPythonContext(SimpleNamespace(apply=self._jacobian.apply))
            self.costs = Costs(setup=0, query=100 * grid.fields, is_strong=True)
            return {}
        # A differenced operator is not quite linear, which BiCGStab does not survive.
        is_free = user.hasName("snes_mf") or user.hasName("snes_mf_operator")
        is_exact = chosen in ("lu", "cholesky", "redundant") and not is_free
        ksp.setType("preonly" if is_exact else "gmres" if chosen or is_free else "bcgs")
        ksp.setTolerances(max_it=10000 if chosen else 300)
        stiffness, asked = h * self._stiffness, user.getInt("pc_mg_levels", 0)
        if chosen == "mg" or not chosen:
            levels = halvings(grid.geometry.shape, stiffness, asked)
            if levels or asked or chosen:
                set_up_multigrid(pc, grid, levels, solves_coarsest=bool(asked))
                self.costs = Costs(
                    setup=0.5 * (len(grid.geometry.shape) - 1), query=300, is_strong=True
                )
                if is_free:  # only the assembled matrix has coarse versions
                    return {"pc_mg_galerkin": "pmat", "pc_use_amat": "false"}
                return {"pc_mg_galerkin": "both"}
        if not chosen:
            self.costs = Costs(setup=0, query=200, is_strong=stiffness.sum() >= WEAK_COUPLING)
        if stiffness.sum() < WEAK_COUPLING:
            pc.setType("jacobi" if grid.fields == 1 else "pbjacobi")
        else:
            pc.setType("bjacobi")
        # Or GAMG keeps the eigenvalue bounds of a step of another size.
        return {"pc_gamg_reuse_interpolation": "false"} if chosen == "gamg" else {}
