"""The KSP of a solver: its tolerances, when its preconditioner is renewed, and a fallback."""

from typing import Any

import numpy as np

from spin_hpc.runtime.petsc import PETSc, Vec, default_options, reason_name

NEWTON_TOLERANCE = 1e-4  # each iteration of Newton's method gains this factor
QUERY_TOLERANCE = 1e-3
STRONG = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_max_it": 2000, "pc_type": "asm"}


class LinearSolver:
    def __init__(self, ksp: Any, matrix: Any) -> None:
        self._ksp, self._matrix = ksp, matrix
        self._user = PETSc.Options(ksp.getOptionsPrefix())
        self._rebuild, self._may_keep, self._is_direct = True, False, False
        self._fresh_iterations: int | None = None
        ksp.setOperators(matrix)

    def close(self) -> None:
        self._ksp.destroy()

    def note_choices(self) -> None:
        """Call once the user's options are applied."""
        self._is_direct = self._ksp.getPC().getType() == "python"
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
        self._ksp.setOperators(self._matrix)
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
