"""The grid's `Operator`, with the linear solver that fits the grid and the stiffness."""

import re
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from spin_hpc.grid.assembled import AssembledJacobian
from spin_hpc.grid.banded import BandedJacobian
from spin_hpc.grid.multigrid import halvings, set_up_multigrid
from spin_hpc.grid.residual import Residual
from spin_hpc.grid.stencil_solver import StencilJacobian
from spin_hpc.runtime import compiled
from spin_hpc.runtime.petsc import FOM, PETSc, Vec
from spin_hpc.system import Barrier, Costs, Operator

WEAK_COUPLING = 0.5  # dt ν / h² summed over the axes, below which Jacobi is the fastest
# The options that need no matrix. With any other, PETSc's own solvers get an assembled one.
PLAIN = re.compile(
    r"ts_|snes_linesearch_|(ksp|snes)_(rtol|atol|stol|divtol|max_it|monitor|converged_reason|view)$"
)


class GridOperator(Operator):
    def __init__(self, residual: Residual, stiffness: np.ndarray, assembled: bool) -> None:
        self._residual, self._stiffness, self._is_controlled = residual, stiffness, False
        kind: Any = AssembledJacobian
        if residual.grid.geometry.dim == 1 and not assembled:
            kind = BandedJacobian
        elif (
            compiled.library
            and not assembled
            and all(map(PLAIN.match, PETSc.Options(FOM).getAll()))
        ):
            kind = partial(StencilJacobian, stiffness=stiffness)
        self._jacobian = kind(residual)
        self.matrix, self.weights = self._jacobian.matrix, residual.weights

    def close(self) -> None:
        self._jacobian.close()
        self._residual.halo.close()
        del self._residual, self._jacobian

    def evaluate(
        self, state: Vec, previous: Vec, time: float, h: float, rows: Vec, linearise: bool
    ) -> None:
        self._is_controlled = previous is state  # as a TS asks, whose roots are near its guesses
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
        path = [one.array_r for one in (root, start, origin)]
        return self._residual.doubts(path, time, h, self._is_controlled)

    def fall_back(self, kind: str) -> bool:
        if is_own := isinstance(self._jacobian, StencilJacobian):
            self._jacobian.fall_back(kind, FOM)
        return is_own

    def configure(self, ksp: Any, h: float) -> dict[str, Any]:
        user = PETSc.Options(ksp.getOptionsPrefix())
        pc, chosen, grid = ksp.getPC(), user.getString("pc_type", ""), self._residual.grid
        if isinstance(self._jacobian, BandedJacobian):
            ksp.setType("preonly")
            pc.setType("python")
            # PETSc calls a context's methods by their names, so the PC gets one of its own.
            pc.setPythonContext(SimpleNamespace(apply=self._jacobian.apply))
            self.is_direct = True
            self.costs = Costs(setup=0, is_strong=True)
            return {}
        # A differenced operator is not quite linear, which BiCGStab does not survive.
        is_free = user.hasName("snes_mf") or user.hasName("snes_mf_operator")
        is_exact = chosen in ("lu", "cholesky", "redundant") and not is_free
        ksp.setType("preonly" if is_exact else "gmres" if chosen or is_free else "bcgs")
        ksp.setTolerances(max_it=10000 if chosen else 300)
        stiffness, asked = h * self._stiffness, user.getInt("pc_mg_levels", 0)
        is_weak = stiffness.sum() < WEAK_COUPLING
        levels = halvings(grid.geometry.shape, stiffness, asked) if chosen in ("mg", "") else []
        is_multigrid = bool(levels or chosen == "mg" or (asked and not chosen))
        if is_multigrid:
            self.costs = Costs(setup=0.5 * (grid.geometry.dim - 1), is_strong=True)
        elif not chosen:
            self.costs = Costs(setup=0, is_strong=not is_weak)
        if isinstance(self._jacobian, StencilJacobian):
            # Fields may be stiff through each other alone, as in a wave, and sweeps then diverge.
            is_users = any(name.startswith("ksp_") for name in user.getAll())
            self._jacobian.choose(ksp, is_weak and grid.fields > 1, may_iterate=not is_users)
            return {}
        if is_multigrid:
            set_up_multigrid(pc, grid, levels, solves_coarsest=bool(asked))
            if is_free:  # only the assembled matrix has coarse versions
                return {"pc_mg_galerkin": "pmat", "pc_use_amat": "false"}
            return {"pc_mg_galerkin": "both"}
        if is_weak:
            pc.setType("jacobi" if grid.fields == 1 else "pbjacobi")
        else:
            pc.setType("bjacobi")
        # Or GAMG keeps the eigenvalue bounds of a step of another size.
        return {"pc_gamg_reuse_interpolation": "false"} if chosen == "gamg" else {}
