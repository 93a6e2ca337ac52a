"""A block of metal from DOLFINx, handed over as distributed PETSc matrices.

    ∂u/∂t = 0.1 Δu - u³,    u = 0 at first
    u = sin²(π t) on the face x = 0;    0.1 ∂u/∂n = -u on the others

The cubic term is interpolated from the nodes. No rank ever holds a whole matrix. It takes seconds:

    mpiexec -n 2 python examples/dolfinx_block.py --tol 1e-4 --csv outputs.csv
"""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI

from spin_hpc import MatrixProblem, Term, main

comm = MPI.COMM_WORLD
block = mesh.create_unit_cube(comm, 14, 12, 10)
space = getattr(fem, "functionspace", fem.FunctionSpace)(block, ("Lagrange", 1))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)


def assembled(form):
    matrix = assemble_matrix(fem.form(form))
    matrix.assemble()
    return matrix


mass = assembled(u * v * ufl.dx)
linear = assembled(-0.1 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx - u * v * ufl.ds)

heated = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
heated = np.concatenate(comm.allgather(space.dofmap.index_map.local_to_global(heated)))

problem = MatrixProblem(
    name="dolfinx_block",
    mass=mass,
    linear=linear,
    terms=[Term(None, lambda u, t: -(u**3), mass)],
    prescribed=(heated, lambda t: np.sin(np.pi * t) ** 2),
    outputs={"heat": mass.getRowSum()},
    initial=0.0,
    t_end=5,
)

if __name__ == "__main__":
    sys.exit(main(problem))
