"""A pulse on a string, as an RHSFunction and an RHSJacobian. No small basis holds it."""

import numpy as np
from common import PETSc, laplacian, main, new_ts, options, periodic_grid, positions


def build():
    grid = periodic_grid([options.getInt("n", 512)], fields=2)
    linear = laplacian(grid, [[0, 0], [1, 0]])
    rows = np.arange(*linear.getOwnershipRange(), 2, dtype=PETSc.IntType)[:, None]
    linear.setValuesRCV(rows, rows + 1, np.ones(rows.shape))
    linear.assemble()

    def jacobian(ts, t, u, operator, matrix):
        linear.copy(matrix, structure=matrix.Structure.SAME)

    ts = new_ts(2.0, pc_type="redundant")
    ts.setDM(grid)
    ts.setRHSFunction(lambda ts, t, u, out: linear.mult(u, out), grid.createGlobalVec())
    ts.setRHSJacobian(jacobian, grid.createMat())
    u = grid.createGlobalVec()
    u.array[::2] = np.exp(-((positions(grid)[0] - 0.5) ** 2) / 0.005)
    return ts, u


if __name__ == "__main__":
    main(build)
