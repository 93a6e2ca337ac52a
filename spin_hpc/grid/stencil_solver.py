"""The Jacobian of a grid in 2-D and 3-D as PETSc's `Mat`, `PC` and `KSP`, and never assembled."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from spin_hpc.grid.assembled import AssembledJacobian
from spin_hpc.grid.levels import Coarsening, Level
from spin_hpc.grid.multigrid import gathered, halvings
from spin_hpc.grid.residual import Residual
from spin_hpc.runtime.compiled import combine, described
from spin_hpc.runtime.petsc import PETSc, Vec

MILD = 0.5  # h ν / Δx²; up to here a sweep shrinks a smooth error by 4 in 2-D, and by 3 in 3-D
COARSEST_SWEEPS = 3
MARGIN = 2  # on the estimated error: the first cycles shrink it faster than the later ones
SLOW = 0.4  # a cycle that shrinks the error by less is worth BiCGStab's passes over the vectors


class StencilJacobian:
    """It works on the residual's own coefficients. All is collective.

    The preconditioner is a V-cycle with symmetric Gauss-Seidel sweeps, of as many levels as the
    step needs. Coarse matrices stay until PETSc sets it up again; the finest is always current.
    """

    def __init__(self, residual: Residual, stiffness: np.ndarray) -> None:
        self._residual, self._stiffness, grid = residual, stiffness, residual.grid
        residual.allow_uniform()
        sizes = (grid.local_points * grid.fields, grid.points * grid.fields)
        context = SimpleNamespace(mult=self._multiply)
        self.matrix = PETSc.Mat().createPython((sizes, sizes), context, comm=grid.dm.getComm())
        self.matrix.setUp()
        self._present, self._steps, self._depth = np.zeros(0, dtype=bool), list[Coarsening](), 0
        self._is_jacobi = self._is_inverted = self._is_coarsened = False
        self._krylov = PETSc.KSP().create(grid.dm.getComm())
        self._fallback: tuple[AssembledJacobian, Any] | None = None

    def close(self) -> None:
        self._drop_levels(0)
        if self._fallback:
            self._fallback[0].close()
            self._fallback[1].destroy()
        self._krylov.destroy()
        self.matrix.destroy()

    def choose(self, ksp: Any, is_jacobi: bool, may_iterate: bool) -> None:
        """If it `may_iterate`, the `KSP` repeats the cycle while that converges fast."""
        self._is_jacobi, pc = is_jacobi, ksp.getPC()
        pc.setType("python")
        pc.setPythonContext(SimpleNamespace(setUp=self._set_up, apply=self._apply, view=self._view))
        if may_iterate and not is_jacobi:
            self._krylov.setType(ksp.getType())
            self._krylov.setOptionsPrefix(ksp.getOptionsPrefix())
            self._krylov.setPC(pc)
            self._krylov.setInitialGuessNonzero(True)
            ksp.setType("python")
            ksp.setPythonContext(SimpleNamespace(solve=self._solve))

    def fall_back(self, kind: str, prefix: str) -> None:
        """To this preconditioner of PETSc's, on an assembled matrix."""
        self._fallback = jacobian, pc = AssembledJacobian(self._residual), PETSc.PC()
        pc.create(self.matrix.getComm()).setType(kind)
        pc.setOptionsPrefix(prefix)
        pc.setOperators(jacobian.matrix)
        self._set_up(None)

    def update(self) -> None:
        residual, block = self._residual, self._residual.halo.block
        present = residual.grid.comm.allreduce(residual.present, op=np.logical_or)
        if not np.array_equal(present, self._present):
            self._drop_levels(0)
            offsets = [(*offset, 0)[:3][::-1] for offset in residual.grid.geometry.offsets]
            entries: Any = {
                (f, *offsets[slot], g): int(np.ravel_multi_index((slot, f, g), present.shape))
                for slot, f, g in np.argwhere(present).tolist()
            }
            self._fine = Level(block, residual.coefficients.reshape(-1, *block.shape), entries)
            self._present, self._is_coarsened = present.copy(), False
        self._fine.note_uniform(residual.is_uniform.ravel())
        self._is_inverted = False
        self.matrix.assemble()

    def _set_up(self, pc: Any) -> None:
        self._is_coarsened = False
        if self._fallback:
            self._residual.fill_uniform()
            self._fallback[0].update()
            self._fallback[1].setUp()

    def _prepare(self) -> None:
        if not self._is_inverted:
            self._fine.invert()
        if not (self._is_coarsened or self._is_jacobi):
            self._coarsen()
        self._is_inverted = self._is_coarsened = True

    def _coarsen(self) -> None:
        residual, level = self._residual, self._fine
        geometry, cuts = residual.grid.geometry, residual.grid.cuts
        wanted = halvings(geometry.shape, residual.h * self._stiffness, mild=MILD)
        if wanted:
            residual.fill_uniform()
        for depth, halved in enumerate(wanted):
            cuts = gathered([(cut + 1) // 2 if halve else cut for cut, halve in zip(cuts, halved)])
            axes = np.flatnonzero(halved).tolist()
            if depth == len(self._steps) or self._steps[depth].halved != axes:
                self._drop_levels(depth)
                self._steps.append(Coarsening(level, axes, cuts, geometry.bounded))
            self._steps[depth].form_matrix()
            level = self._steps[depth].coarse
        self._depth = len(wanted)

    def _drop_levels(self, kept: int) -> None:
        while len(self._steps) > kept:
            self._steps.pop().close()

    def _planar(self, values: np.ndarray) -> np.ndarray:
        """A view as [field, z, y, x]."""
        return values.reshape(*self._fine.block.shape, -1).transpose(3, 0, 1, 2)

    def _right(self, rhs: Vec) -> Any:
        """C wants each field's values side by side."""
        if len(given := self._planar(rhs.array_r)) == 1:
            return described(given)
        self._fine.b[:] = given
        return self._fine.right

    def _multiply(self, matrix: Any, vector: Vec, out: Vec) -> None:
        fine, target = self._fine, self._planar(out.array)
        fine.x[fine.block.inside] = self._planar(vector.array_r)
        fine.multiply(described(target if len(target) == 1 else fine.rest))
        if len(target) > 1:
            target[:] = fine.rest

    def _apply(self, pc: Any, rhs: Vec, solution: Vec) -> None:
        if self._fallback:
            return self._fallback[1].apply(rhs, solution)
        self._prepare()
        if self._is_jacobi:
            self._fine.jacobi(self._right(rhs), self._fine.own)
        else:
            self._cycle(self._fine, self._right(rhs))
        self._planar(solution.array)[:] = self._fine.x[self._fine.block.inside]

    def _solve(self, ksp: Any, rhs: Vec, solution: Vec) -> None:
        """After a change that has shrunk by ρ, the error is about ρ / (1 - ρ) times that change."""
        self._prepare()
        fine, comm, b = self._fine, self._residual.grid.comm, self._right(rhs)
        x, (rtol, *_, most) = fine.x[fine.block.inside], ksp.getTolerances()
        old = self._planar(solution.array) if len(x) == 1 else np.empty_like(x)
        self._cycle(fine, b)
        size = last = np.sqrt(comm.allreduce(combine([x], [1]).sum()))
        count, shrink, is_done = 1, 0.0, not size
        while not is_done and shrink < SLOW:
            old[:] = x
            self._cycle(fine, b, is_from_zero=False)
            change = np.sqrt(comm.allreduce(combine([x, old], [1, -1]).sum()))
            shrink, last, count = change / last, change, count + 1
            is_done = shrink < SLOW and MARGIN * change * shrink <= (1 - shrink) * rtol * size
        self._planar(solution.array)[:] = x if shrink < 1 else 0
        reason = PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        if not is_done:
            self._krylov.setTolerances(rtol=rtol, max_it=most)
            self._krylov.solve(rhs, solution)
            count += 2 * self._krylov.getIterationNumber()
            reason = self._krylov.getConvergedReason()
        ksp.setIterationNumber(count)
        ksp.setConvergedReason(reason)

    def _cycle(self, level: Level, b: Any, depth: int = 0, is_from_zero: bool = True) -> None:
        level.relax(b, level.own) if is_from_zero else level.improve(b)
        if depth < self._depth:
            level.residual(b)
            (step := self._steps[depth]).restrict()
            self._cycle(step.coarse, step.coarse.right, depth + 1)
            step.prolong()
        for _ in range(1 if depth < self._depth else (COARSEST_SWEEPS - 1) * bool(depth)):
            level.improve(b)

    def _view(self, pc: Any, viewer: Any) -> None:
        kind = f"multigrid of {self._depth + 1} level(s), with symmetric Gauss-Seidel"
        if self._fallback:
            self._fallback[1].view(viewer)
        else:
            viewer.printfASCII(
                f"  on the stencil's slopes: {'Jacobi' if self._is_jacobi else kind}\n"
            )
