"""The KSP of a solver: its tolerances, when its preconditioner is renewed, and a fallback."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from spin_hpc.runtime.petsc import PETSc, Vec, default_options, keep_preconditioner, reason_name
from spin_hpc.system import Operator

NEWTON_TOLERANCE = 1e-4  # each iteration of Newton's method gains this factor
QUERY_TOLERANCE = 1e-3
ROUGH_TOLERANCE = 2e-2  # where only the direction counts
NEARLY = 1.3  # a cycle whose length is off by more has left the smooth part unsolved
DRIFT = 1.5  # of the step, after which a preconditioner that costs nothing is renewed
REUSE = "ksp_reuse_preconditioner"
STRONG: dict[str, Any] = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_max_it": 2000,
    "pc_type": "asm",
}


class LinearSolver:
    def __init__(self, snes: Any, operator: Operator) -> None:
        self._snes, self._ksp, self._operator = snes, snes.getKSP(), operator
        self._user = PETSc.Options(self._ksp.getOptionsPrefix())
        self._rebuild, self._may_keep, self._is_direct = True, False, False
        self._is_strengthened = False
        self._fresh: int | None = None  # the iterations with a new preconditioner
        self._excess, self._h = 0.0, 0.0  # the iterations beyond those since; its step
        self._ksp.setOperators(operator.matrix)

    def close(self) -> None:
        self._ksp.destroy()

    def note_choices(self) -> None:
        """Call once the user's options are applied."""
        self._is_direct = (
            self._operator.is_direct or self._user.getString("pc_type", "") == "python"
        )
        is_users = self._user.hasName("snes_lag_preconditioner") or self._user.hasName(REUSE)
        self._may_keep = self._ksp.getType() != "preonly" and not (self._is_direct or is_users)
        self._may_cycle = not any(name.startswith("ksp_") for name in self._user.getAll())
        if self._may_keep and hasattr(self._ksp, "setPreSolve"):
            self._ksp.setPreSolve(_renew_finest_smoother)

    def prepare(self, tolerance: float, keep: bool) -> None:
        """Begin a nonlinear solve."""
        if not self._user.hasName("ksp_rtol"):
            self._ksp.setTolerances(rtol=tolerance)
        if not keep:
            self.forget()

    def forget(self) -> None:
        self._rebuild = True

    def before_iteration(self, h: float) -> None:
        """Keep the preconditioner until its extra iterations have cost as much as a new one."""
        if not self._may_keep:
            return
        taken, setup = self._ksp.getIterationNumber(), self._operator.costs.setup
        self._fresh = taken if self._fresh is None else self._fresh
        self._excess += max(taken - self._fresh, 0)
        has_drifted = max(h, self._h) > (DRIFT + setup / 4) * min(h, self._h)
        has_failed = self._ksp.getConvergedReason() < 0
        if self._rebuild or self._excess >= setup or has_drifted or has_failed:
            self._rebuild, self._fresh, self._excess, self._h = False, None, 0.0, h
        self._ksp.getPC().setReusePreconditioner(self._fresh is not None)
        keep_preconditioner(self._snes, self._fresh is not None)

    def solve(self, rhs: Vec, solution: Vec, tolerance: float) -> str | None:
        """A solve at any scale, with a preconditioner for this matrix. Why it failed, if it did."""
        with _ordinary(rhs, solution):
            if self._operator.has_solver:
                return self._operator.solve(rhs, solution)
            while True:
                self._use_matrix(tolerance)
                if self._ksp.getInitialGuessNonzero():
                    solution.zeroEntries()
                self._ksp.solve(rhs, solution)
                reason = self._ksp.getConvergedReason()
                if reason > 0 or not np.isfinite(rhs.norm()) or not self.strengthen():
                    break
        if reason < 0 or not np.isfinite(solution.norm(PETSc.NormType.N1)):
            name = reason_name(PETSc.KSP.ConvergedReason, reason) if reason < 0 else "singular"
            return f"the linear solve failed ({name})"
        return None

    def cycle(self, rhs: Vec, solution: Vec, work: Vec) -> bool:
        """One use of the preconditioner, at its best length. Whether that is nearly a solve."""
        if self._is_direct or not (self._may_cycle and self._operator.costs.is_strong):
            return False
        self._use_matrix(ROUGH_TOLERANCE)
        self._ksp.setUp()
        self._ksp.getPC().apply(rhs, solution)
        self._operator.matrix.mult(solution, work)
        wanted, found = solution.dot(rhs), solution.dot(work)
        if not (1e-250 < found < 1e250 and found / NEARLY < wanted < found * NEARLY):
            return False
        solution.scale(wanted / found)
        return True

    def _use_matrix(self, tolerance: float) -> None:
        """PETSc sets the preconditioner up again only if the matrix has changed."""
        self._ksp.setOperators(self._operator.matrix)
        self.prepare(tolerance, keep=False)
        if self._may_keep:
            self._ksp.getPC().setReusePreconditioner(False)

    def strengthen(self) -> bool:
        """After a failure, go over to GMRES with overlapping ILU. Whether anything changed."""
        if (
            self._is_direct
            or self._ksp.getConvergedReason() >= 0
            or self._user.hasName("pc_type")
            or self._is_strengthened
        ):
            return False
        self._is_strengthened, options = True, STRONG.copy()
        if self._operator.fall_back(options["pc_type"]):
            del options["pc_type"]
        with default_options(self._ksp.getOptionsPrefix(), options):
            self._ksp.setFromOptions()
        self._may_cycle = False
        return True


def _renew_finest_smoother(ksp: Any, rhs: Vec, solution: Vec) -> None:
    """Newer PETSc keeps it with the multigrid. An old diagonal on the new matrix diverges."""
    pc = ksp.getPC()
    if pc.getType() in ("mg", "gamg") and pc.getMGLevels() > 1:
        pc.getMGSmoother(pc.getMGLevels() - 1).getPC().setReusePreconditioner(False)


@contextmanager
def _ordinary(rhs: Vec, solution: Vec) -> Iterator[None]:
    """Scale a right-hand side that is beyond PETSc's norms and its tolerances."""
    size = rhs.norm(PETSc.NormType.INFINITY)
    is_beyond = 0 < size < 1e-20 or 1e20 < size < np.inf
    if is_beyond:
        rhs.array[:] /= size
    yield
    if is_beyond:
        solution.scale(size)
