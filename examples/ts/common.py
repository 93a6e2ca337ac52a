"""What the TS programs share. None of them knows of SPIN."""

import sys
import time

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

options = PETSc.Options()


def positions(grid):
    """x, y, z of this rank's points on the unit box, each indexed [z, y, x]."""
    axes = [np.arange(*span) / size for span, size in zip(grid.getRanges(), grid.getSizes())]
    return np.meshgrid(*axes[::-1], indexing="ij")[::-1]


def laplacian(grid, coupling):
    """A matrix on a periodic DMDA. Field i gets coupling[i][j] times the Laplacian of field j."""
    fields, dim = grid.getDof(), grid.getDim()
    shape = [stop - start for start, stop in grid.getGhostRanges()][::-1]
    numbers = fields * np.arange(np.prod(shape), dtype=PETSc.IntType).reshape(shape)
    inner = (slice(1, -1),) * dim
    rows, matrix = numbers[inner].reshape(-1, 1), grid.createMat()
    for axis, size in enumerate(grid.getSizes()[::-1]):
        columns = np.stack([np.roll(numbers, by, axis)[inner].ravel() for by in (-1, 0, 1)], axis=1)
        values = np.tile([1.0, -2.0, 1.0], (len(rows), 1)) * size**2
        for (i, j), factor in np.ndenumerate(coupling):
            matrix.setValuesLocalRCV(rows + i, columns + j, factor * values, addv=True)
    matrix.assemble()
    return matrix


def periodic_grid(sizes, fields=1):
    shape = {"sizes": sizes, "dof": fields, "boundary_type": ["periodic"] * len(sizes)}
    return PETSc.DMDA().create(stencil_type="star", stencil_width=1, **shape)


def new_ts(end, **defaults):
    """BDF of order 4 to this time, unless the options say otherwise."""
    ts = PETSc.TS().create()
    ts.setType("bdf")
    ts.setMaxTime(end)
    ts.setTimeStep(1e-4 * end)
    ts.setMaxSteps(10**6)
    ts.setMaxSNESFailures(-1)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    for name, value in defaults.items():
        if not options.hasName(name):
            options[name] = value
    return ts


def solve(ts, u):
    """The seconds and the linear solves."""
    ts.setFromOptions()
    solves = []
    ts.getSNES().getKSP().setMonitor(lambda ksp, iteration, norm: solves.append(iteration == 0))
    start = time.perf_counter()
    ts.solve(u)
    return time.perf_counter() - start, sum(solves)


def main(build):
    ts, u = build()
    seconds, solves = solve(ts, u)
    PETSc.Sys.Print(
        f"rms {u.norm() / u.getSize() ** 0.5:.9f} at t = {ts.getSolveTime():g}, "
        f"after {ts.getStepNumber()} steps, {solves} linear solves and {seconds:.2f} s"
    )
