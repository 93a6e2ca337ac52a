"""An L-shaped plate under a pulsing heat load, by finite elements from scikit-fem.

    ∂T/∂t = ∇·(k(T) ∇T) + q(x) w(t),    k = 0.05 (1 + T / 2),    T = 1 at first
    -k ∂T/∂n = 0.1 (T⁴ - 1) on all edges but the left one, which is held at T = 1

The mesh is graded towards the inner corner. It takes a few seconds:

    mpiexec -n 2 python examples/radiating_plate.py --tol 1e-4 --plot figures

The variables CELLS (along each edge of 1) and DEGREE (1 or 2) choose the discretisation.
"""

import os
import sys

import numpy as np
import skfem
from skfem.models import laplace, mass

from spin_hpc import MatrixProblem, Term, main, quadrature


def l_shape(cells):
    half = np.linspace(0, 1, cells + 1) ** 1.5
    axis = np.concatenate([-half[:0:-1], half])
    square = skfem.MeshTri.init_tensor(axis, axis)
    return square.remove_elements(square.elements_satisfying(lambda x: (x[0] > 0) & (x[1] > 0)))


def conduction(values, t):
    """The flux of the part of k that depends on T."""
    temperature, slope = values
    return -0.025 * temperature * slope


def radiation(temperature, t, emissivity):
    return -emissivity * (temperature**4 - 1)


def plate(cells, degree):
    element = skfem.ElementTriP1() if degree == 1 else skfem.ElementTriP2()
    mesh = l_shape(cells)
    left = mesh.facets_satisfying(lambda x: x[0] == -1, boundaries_only=True)
    inside = skfem.Basis(mesh, element)
    edges = skfem.FacetBasis(mesh, element, facets=np.setdiff1d(mesh.boundary_facets(), left))

    T, rim = quadrature(inside), quadrature(edges)
    terms = [Term((T.value, T.grad[axis]), conduction, T.test_grad[axis]) for axis in (0, 1)]
    terms.append(Term(rim.value, radiation, rim.test))

    x, y = T.x
    heater = 30 * np.exp(-((x - 0.2) ** 2 + (y + 0.3) ** 2) / 0.02)
    masses = mass.assemble(inside)
    problem = MatrixProblem(
        name="radiating_plate",
        mass=masses,
        linear=-0.05 * laplace.assemble(inside),
        loads=T.test @ heater,
        signal=lambda t: np.sin(np.pi * t) ** 4,
        terms=terms,
        prescribed=(inside.get_dofs(left).all(), 1.0),
        outputs={
            "corner": inside.probes(np.array([[-1e-9], [-1e-9]])),
            "mean": masses @ np.ones(inside.N) / 3,
        },
        parameters={"emissivity": 0.1},
        initial=1.0,
        t_end=20,
        steps=400,
    )
    return problem, inside


def write_mesh(basis, path):
    """For --mesh: a point for each unknown."""
    import meshio

    kind = "triangle" if len(basis.element_dofs) == 3 else "triangle6"
    points = np.pad(basis.doflocs.T, ((0, 0), (0, 1)))
    meshio.write_points_cells(path, points, {kind: basis.element_dofs.T})


problem, basis = plate(int(os.environ.get("CELLS", 24)), int(os.environ.get("DEGREE", 1)))

if __name__ == "__main__":
    sys.exit(main(problem))
