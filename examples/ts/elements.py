"""Finite elements with a mass matrix and no DM: a plate that reacts, with one edge held at a
temperature that cycles. -n 40 sets the graded mesh, and -order 2 takes quadratic elements.
"""

import numpy as np
import scipy.sparse
import skfem
from common import PETSc, main, new_ts, options
from skfem.models import laplace, mass


def distributed(matrix):
    """Every rank has assembled it all, and keeps its own rows."""
    result = PETSc.Mat().createAIJ(matrix.shape, nnz=(30, 30))
    rows = matrix.tocsr()[slice(*result.getOwnershipRange())]
    result.setValuesCSR(rows.indptr, rows.indices, rows.data)
    result.assemble()
    return result


def build():
    points = np.linspace(0, 1, options.getInt("n", 40) + 1)
    element = skfem.ElementTriP2 if options.getInt("order", 1) == 2 else skfem.ElementTriP1
    basis = skfem.Basis(skfem.MeshTri.init_tensor(points**2, points), element())
    is_held = basis.doflocs[0] == 0
    free, held = (scipy.sparse.diags(1.0 * rows) for rows in (~is_held, is_held))
    masses = distributed(free @ mass.assemble(basis))
    stiffness = distributed(0.05 * free @ laplace.assemble(basis) + held)
    mine = slice(*masses.getOwnershipRange())
    edge = (is_held * np.sin(np.pi * basis.doflocs[1]))[mine]
    work, u = masses.createVecs()

    def function(ts, t, u, rate, out):
        work.array[:] = rate.array_r + u.array_r**3
        stiffness.mult(u, out)
        masses.multAdd(work, out, out)
        out.array[:] -= is_held[mine] + edge * np.sin(9 * t)

    def jacobian(ts, t, u, rate, shift, operator, matrix):
        work.array[:] = shift + 3 * u.array_r**2
        scaled = masses.copy()
        scaled.diagonalScale(R=work)
        matrix.zeroEntries()
        for part in (scaled, stiffness):
            matrix.axpy(1, part, structure=matrix.Structure.SUBSET)
        scaled.destroy()
        if operator != matrix:
            operator.assemble()

    ts = new_ts(3.0, pc_type="asm", ksp_rtol=1e-6)
    ts.setIFunction(function, u.duplicate())
    ts.setIJacobian(jacobian, distributed(abs(mass.assemble(basis)) + abs(laplace.assemble(basis))))
    u.set(1)
    return ts, u


if __name__ == "__main__":
    main(build)
