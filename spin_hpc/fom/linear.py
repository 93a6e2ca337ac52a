"""The linear solver that fits the grid and the stiffness, unless the user has chosen one."""

from __future__ import annotations

from typing import Any

import numpy as np

from spin_hpc.case import Case
from spin_hpc.fom.assembled import AssembledJacobian
from spin_hpc.fom.banded import BandedJacobian
from spin_hpc.fom.multigrid import halvings, set_up_multigrid
from spin_hpc.petsc import PETSc, Vec, default_options, reason_name

NEWTON_TOLERANCE = 1e-4  # each iteration of Newton's method gains this factor
QUERY_TOLERANCE = 1e-3
WEAK_COUPLING = 0.5  # dt ν / h² summed over the axes, below which Jacobi is the fastest
STRONG = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_max_it": 2000, "pc_type": "asm"}


class LinearSolver:
    def __init__(self, ksp: Any, jacobian: BandedJacobian | AssembledJacobian) -> None:
        self._ksp, self._jacobian = ksp, jacobian
        self._is_direct = isinstance(jacobian, BandedJacobian)
        self._user = PETSc.Options(ksp.getOptionsPrefix())
        self._rebuild, self._may_keep = True, False
        self._fresh_iterations: int | None = None
        ksp.setOperators(jacobian.matrix)

    def choose(self, case: Case, dt: float) -> dict[str, Any]:
        """Set the defaults for steps of this size. Some are returned, to be set as options."""
        ksp, pc, chosen = self._ksp, self._ksp.getPC(), self._user.getString("pc_type", "")
        if self._is_direct:
            ksp.setType("preonly")
            pc.setType("python")
            pc.setPythonContext(_Inverse(self._jacobian))
            return {}
        # A differenced operator is not quite linear, which BiCGStab does not survive.
        is_free = self._user.hasName("snes_mf") or self._user.hasName("snes_mf_operator")
        is_exact = chosen in ("lu", "cholesky", "redundant") and not is_free
        ksp.setType("preonly" if is_exact else "gmres" if chosen or is_free else "bcgs")
        ksp.setTolerances(max_it=10000 if chosen else 300)
        stiffness, asked = dt * case.stiffness, self._user.getInt("pc_mg_levels", 0)
        if chosen == "mg" or not chosen:
            levels = halvings(case.mesh.shape, stiffness, asked)
            if levels or asked or chosen:
                set_up_multigrid(pc, case.grid, levels, solves_coarsest=bool(asked))
                if is_free:  # only the assembled matrix has coarse versions
                    return {"pc_mg_galerkin": "pmat", "pc_use_amat": "false"}
                return {"pc_mg_galerkin": "both"}
        if stiffness.sum() < WEAK_COUPLING:
            pc.setType("jacobi" if case.mesh.fields == 1 else "pbjacobi")
        else:
            pc.setType("bjacobi")
        # Or GAMG keeps the eigenvalue bounds of a step of another size.
        return {"pc_gamg_reuse_interpolation": "false"} if chosen == "gamg" else {}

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

    def solve(self, rhs: Vec, solution: Vec, loose: bool) -> str | None:
        """A solve with a new preconditioner, at any scale. Why it failed, if it did."""
        size = rhs.norm(PETSc.NormType.INFINITY)
        if 0 < size < 1e-20 or 1e20 < size < np.inf:  # beyond PETSc's norms and its tolerances
            rhs.array[:] /= size
        else:
            size = 1.0
        self._ksp.setOperators(self._jacobian.matrix)
        while True:
            self.prepare(loose, keep=False)
            self.before_iteration()
            if self._ksp.getInitialGuessNonzero():
                solution.zeroEntries()
            self._ksp.solve(rhs, solution)
            reason = self._ksp.getConvergedReason()
            if reason > 0 or not np.isfinite(rhs.norm()) or not self.strengthen():
                break
        if reason < 0 or not np.isfinite(solution.norm(PETSc.NormType.N1)):
            name = reason_name(PETSc.KSP.ConvergedReason, reason) if reason < 0 else "singular"
            return f"the linear solve failed ({name})"
        if size != 1:
            solution.scale(size)
        return None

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
