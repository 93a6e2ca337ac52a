"""The vortex street behind a cylinder: the benchmark 2D-2 of Schäfer and Turek (1996).

    ∂u/∂t + (u·∇)u + ∇p = ν Δu,    ∇·u = 0,    Re = U D / ν

A channel of 2.2 by 0.41 holds a cylinder of diameter D = 0.1, just below its axis. A parabolic
inflow of mean U starts within half a second, the walls hold the fluid, and the outlet is open.

    python examples/cylinder.py --models spin --tol 1e-3 --plot wake

The variable CELLS, around the cylinder, chooses the mesh of Taylor-Hood elements.
"""

import os
import sys

import numpy as np
import scipy.spatial
import skfem

from spin_hpc import MatrixProblem, Term, main, quadrature

L, H, D, CENTRE, NU = 2.2, 0.41, 0.1, 0.2, 1e-3


def channel(cells):
    """Rings around the cylinder, within columns of points that widen downstream."""
    turn = 2 * np.pi / cells
    size = 0.135 * turn  # of the cells between the rings and the far wake
    rings, radius = [], D / 2
    while radius * turn < size:
        angles = turn * (np.arange(cells) + len(rings) % 2 / 2)
        rings.append(CENTRE + radius * np.array([np.cos(angles), np.sin(angles)]))
        radius *= 1 + turn * min(0.4 + 0.15 * len(rings), 0.85)
    xs = [0.0]
    while xs[-1] < L:
        xs.append(xs[-1] + 0.87 * size * (1 + 0.7 * max(xs[-1] - 0.6, 0)))
    columns = []
    for at, (x, gap) in enumerate(zip(np.array(xs) * L / xs[-1], np.gradient(xs))):
        count = round(0.87 * H / gap)
        y = np.unique(np.clip((np.arange(count + 2) - at % 2 / 2) / count, 0, 1)) * H
        columns.append([x + 0 * y, y])
    outer = np.hstack(columns)
    points = np.hstack([*rings, outer[:, np.hypot(*(outer - CENTRE)) > radius - 0.2 * size]])
    triangles = scipy.spatial.Delaunay(points.T).simplices
    triangles = triangles[(triangles >= cells).any(axis=1)]
    mesh = skfem.MeshTri2.from_mesh(skfem.MeshTri(points.copy(), triangles.T.copy()))
    distance = np.hypot(*(mesh.doflocs - CENTRE))
    on_rim = distance < 0.5001 * D  # the edges' middles bend outwards
    mesh.doflocs[:, on_rim] = CENTRE + (mesh.doflocs - CENTRE)[:, on_rim] * D / 2 / distance[on_rim]
    return mesh


def wake(cells):
    mesh = channel(cells)
    element = skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1()
    u, p = quadrature(skfem.Basis(mesh, element, intorder=4))

    axes = (0, 1)
    mass = sum(u.test[i] @ u.value[i] for i in axes)
    viscous = -sum(u.test_grad[i][j] @ u.grad[i][j] for i in axes for j in axes)
    divergence = sum(p.test @ u.grad[i][i] for i in axes)
    stokes = NU * viscous + divergence.T + divergence
    convection = [
        Term((*u.value, *u.grad[i]), lambda g, t: -(g[0] * g[2] + g[1] * g[3]), u.test[i])
        for i in axes
    ]

    x, y = mesh.doflocs
    rim = np.hypot(x - CENTRE, y - CENTRE) < 0.5001 * D
    inlet, walls = x < 1e-9, (y < 1e-9) | (y > H - 1e-9)

    def inflow(t, Re, Re0):
        mean = (Re + (Re0 - Re) * np.exp(-((4 * t) ** 2))) * NU / D
        return mean * 6 * y[inlet] * (H - y[inlet]) / H**2

    # The force on the cylinder is the reaction of its nodes. At U = 1, these are the coefficients.
    drag, lift = (2 / D * np.ones(rim.sum()) @ stokes[u.unknowns[rim, i]] for i in axes)
    front, back = (np.hypot(mesh.p[0] - at, mesh.p[1] - CENTRE).argmin() for at in (0.15, 0.25))
    difference = np.zeros(mass.shape[0])
    difference[p.unknowns[[front, back]]] = 1, -1

    return MatrixProblem(
        name="cylinder",
        mesh=mesh,
        mass=mass,
        linear=stokes,
        terms=convection,
        fields={"velocity": u.unknowns, "pressure": p.unknowns},
        prescribed=[(u.unknowns[inlet | walls | rim], 0.0), (u.unknowns[inlet, 0], inflow)],
        outputs={"drag": drag, "lift": lift, "pressure difference": difference},
        parameters={"Re": 100, "Re0": 0},  # Re0 is that at the start
        initial=0.0,
        t_end=15,
        dt=0.005,
    )


problem = wake(int(os.environ.get("CELLS", 40)))

if __name__ == "__main__":
    sys.exit(main(problem))
