"""The Brusselator, two fields on a DMDA, as an RHSFunction. PETSc colours its Jacobian."""

import numpy as np
from common import laplacian, main, new_ts, options, periodic_grid, positions


def build():
    grid = periodic_grid([options.getInt("n", 512)], fields=2)
    diffusion = laplacian(grid, np.eye(2) / 50)

    def function(ts, t, u, out):
        diffusion.mult(u, out)
        (a, b), (rate_a, rate_b) = (values.reshape(-1, 2).T for values in (u.array_r, out.array))
        rate_a += 1 + a * a * b - 4 * a
        rate_b += 3 * a - a * a * b

    ts = new_ts(40.0, pc_type="redundant", snes_fd_color_use_mat=1)
    ts.setDM(grid)
    ts.setRHSFunction(function, grid.createGlobalVec())
    u = grid.createGlobalVec()
    u.array[::2], u.array[1::2] = 1 + 0.8 * np.sin(2 * np.pi * positions(grid)[0]), 3
    return ts, u


if __name__ == "__main__":
    main(build)
