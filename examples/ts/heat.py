"""A block under two cycling heat loads, as an IFunction on a DMDA, with geometric multigrid.

-n 32 and -dim 3 set the grid, and -radiation 0.05 adds a loss that grows like u⁴.
"""

import numpy as np
from common import laplacian, main, new_ts, options, periodic_grid, positions


def spots(grid):
    return [
        np.exp(-sum((x - centre) ** 2 for x in positions(grid)) / (2 * width**2)).ravel()
        for width, centre in ((0.05, 0.3), (0.07, 0.7))
    ]


def build():
    n, dim = options.getInt("n", 32), options.getInt("dim", 3)
    radiation, grid = options.getReal("radiation", 0.0), periodic_grid([n] * dim)
    known = {}

    def parts(ts, u):
        """The conduction and the two spots on the grid of u. Multigrid asks on each of its own."""
        if (size := u.getSize()) not in known:
            known[size] = laplacian(ts.getDM(), [[-0.05]]), *spots(ts.getDM())
        return known[size]

    def function(ts, t, u, rate, out):
        conduction, first, second = parts(ts, u)
        conduction.multAdd(u, rate, out)
        values, rows = u.array_r, out.array
        rows += values + radiation * np.square(np.square(values)) if radiation else values
        rows -= 40 * np.sin(8 * np.pi * t) ** 2 * first
        rows -= 30 * (1 + np.cos(14 * np.pi * t)) * second

    def jacobian(ts, t, u, rate, shift, operator, matrix):
        parts(ts, u)[0].copy(matrix, structure=matrix.Structure.SAME)
        diagonal = u.duplicate()
        diagonal.array[:] = shift + 1 + 4 * radiation * np.square(u.array_r) * u.array_r
        matrix.setDiagonal(diagonal, addv=True)
        diagonal.destroy()
        if operator != matrix:
            operator.assemble()

    levels = int(np.log2(n & -n)) - (n & (n - 1) == 0)
    ts = new_ts(4.0, ksp_type="cg", pc_type="mg", pc_mg_levels=levels)
    ts.setDM(grid)
    ts.setIFunction(function, grid.createGlobalVec())
    ts.setIJacobian(jacobian, grid.createMat())
    u = grid.createGlobalVec()
    u.set(1)
    return ts, u


if __name__ == "__main__":
    main(build)
