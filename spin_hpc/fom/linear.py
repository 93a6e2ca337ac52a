"""The linear solver that fits the grid and the stiffness, unless the user has chosen one."""

from __future__ import annotations

from typing import Any

import numpy as np

from spin_hpc.case import Case
from spin_hpc.fom.assembled import AssembledJacobian
from spin_hpc.fom.banded import BandedJacobian
from spin_hpc.fom.multigrid import halvings, set_up_multigrid
from spin_hpc.petsc import PETSc, Vec, default_options

NEWTON_TOLERANCE = 1e-4  # each iteration of Newton's method gains this factor
QUERY_TOLERANCE = 1e-3
WEAK_COUPLING = 0.5  # dt ν / h² summed over the axes, below which Jacobi is the fastest
STRONG = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_max_it": 2000, "pc_type": "asm"}


class LinearSolver:
    def __init__(
        self, ksp: Any, jacobian: BandedJacobian | AssembledJacobian, case: Case, dt: float
    ) -> None:
        self._ksp, self._matrix = ksp, jacobian.matrix
        self._is_direct = isinstance(jacobian, BandedJacobian)
        self._user = PETSc.Options(ksp.getOptionsPrefix())
        self._rebuild, self._may_keep = True, False
        self._fresh_iterations: int | None = None
        self.options: dict[str, Any] = {}
        pc, chosen = ksp.getPC(), self._user.getString("pc_type", "")
        ksp.setOperators(self._matrix)
        if self._is_direct:
            ksp.setType("preonly")
            pc.setType("python")
            pc.setPythonContext(_Inverse(jacobian))
            return
        stiffness = dt * case.stiffness
        levels = halvings(case.mesh.shape, stiffness)
        ksp.setType("gmres" if chosen else "bcgs")
        ksp.setTolerances(max_it=10000 if chosen else 300)
        if chosen == "mg" or (levels and not chosen):
            set_up_multigrid(pc, case.grid, levels)
            self.options = {"pc_mg_galerkin": "both"}
        elif stiffness.sum() < WEAK_COUPLING:
            pc.setType("jacobi" if case.mesh.fields == 1 else "pbjacobi")
        else:
            pc.setType("bjacobi")
        if chosen == "gamg":  # or it keeps the eigenvalue bounds of a step of another size
            self.options = {"pc_gamg_reuse_interpolation": "false"}
        if chosen in ("lu", "cholesky", "redundant"):
            ksp.setType("preonly")

    def close(self) -> None:
        self._ksp.destroy()

    def note_choices(self) -> None:
        """Call once the user's options are applied."""
        self._may_keep = self._ksp.getType() != "preonly" and not self._is_direct

    def prepare(self, loose: bool, keep: bool) -> None:
        """Begin a nonlinear solve."""
        if not self._user.hasName("ksp_rtol"):
            self._ksp.setTolerances(rtol=QUERY_TOLERANCE if loose else NEWTON_TOLERANCE)
        if not keep:
            self.forget()

    def forget(self) -> None:
        self._rebuild = True

    def before_iteration(self) -> None:
        """Keep the preconditioner until it needs clearly more iterations than when it was new."""
        if not self._may_keep:
            return
        taken = self._ksp.getIterationNumber()
        if self._fresh_iterations is None:
            self._fresh_iterations = taken
        if self._rebuild or taken > 1.3 * self._fresh_iterations + 1:
            self._rebuild, self._fresh_iterations = False, None
        self._ksp.getPC().setReusePreconditioner(self._fresh_iterations is not None)

    def solve(self, rhs: Vec, solution: Vec) -> bool:
        """A loose solve with a new preconditioner. Whether it gave a finite answer."""
        self.prepare(loose=True, keep=False)
        self.before_iteration()
        self._ksp.solve(rhs, solution)
        if self._ksp.getConvergedReason() < 0 and np.isfinite(rhs.norm()) and self.strengthen():
            return self.solve(rhs, solution)
        return self._ksp.getConvergedReason() > 0 and bool(np.isfinite(solution.norm()))

    def strengthen(self) -> bool:
        """After a failure, go over to GMRES with overlapping ILU. Whether anything changed."""
        if (
            self._is_direct
            or self._ksp.getConvergedReason() >= 0
            or self._user.hasName("pc_type")
            or self._ksp.getPC().getType() == STRONG["pc_type"]
        ):
            return False
        with default_options(self._ksp.getOptionsPrefix(), STRONG):
            self._ksp.setFromOptions()
        return True


class _Inverse:
    """PETSc calls a context's methods by their names, so the `PC` gets one of its own."""

    def __init__(self, jacobian: Any) -> None:
        self.apply = jacobian.apply
