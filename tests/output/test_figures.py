"""Figures show the domain and the transient, on any cells that a mesh may have."""

from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem
from PIL import Image
from support import cli, python_block

from spin_hpc import InputError, MatrixProblem, quadrature, solve
from spin_hpc.readers.mesh import read_mesh, triangles


def test_the_readme_s_plate(folder):
    names = {}
    exec(python_block("README.md").rpartition("solve(")[0], names)
    figures = solve(names["plate"].replace(nx=(20, 10))).plot()
    *snapshots, bar = figures["fields"].axes
    times = [float(axes.get_title().rpartition("=")[2]) for axes in snapshots]
    assert len(times) == 4 and times[0] < 100 and times[1] < 400 and times[3] == 3000
    assert len({axes.collections[0].get_clim() for axes in snapshots}) == 1
    assert {axes.get_aspect() for axes in snapshots} == {1} and bar.get_ylabel() == "u"
    assert figures["error"].texts[0].get_text() == "plate: estimated error"
    unnamed = solve(names["plate"].replace(nx=(6, 5), name="problem")).plot()
    assert unnamed["fields"].texts[0].get_text() == "u"


SQUARE = [(0, 0, 0), (2, 0, 0), (2, 2, 0), (0, 2, 0)]
MIDDLES = [(1, 0, 0), (2, 1, 0), (1, 2, 0), (0, 1, 0), (1, 1, 0)]
CUBE = [(x, y, z) for z in (0, 1) for y in (0, 1) for x in (0, 1)]
CELLS = {  # VTK's number of the kind, one cell's points, and its area or surface
    "polygon": (7, [*SQUARE[:3], (1, 3, 0), SQUARE[3]], 5),
    "pixel": (8, CUBE[:4], 1),
    "voxel": (11, CUBE, 6),
    "quad8": (23, SQUARE + MIDDLES[:4], 4),
    "lagrange triangle": (69, [*SQUARE[:3], (1, 0, 0), (2, 1, 0), (1, 1, 0)], 2),
    "lagrange quadrilateral": (70, SQUARE + MIDDLES, 4),
    "lagrange tetrahedron": (71, [CUBE[at] for at in (0, 1, 2, 4)], 1.5 + 0.75**0.5),
    "lagrange hexahedron": (72, [CUBE[at] for at in (0, 1, 3, 2, 4, 5, 7, 6)], 6),
}


def write_cell(kind, points):
    def array(name, values, more='type="Int64"'):
        text = " ".join(map(str, np.ravel(values)))
        return f'<DataArray Name="{name}" {more} format="ascii">{text}</DataArray>'

    cells = array("connectivity", range(len(points))) + array("offsets", len(points))
    where = array("Points", points, 'type="Float64" NumberOfComponents="3"')
    Path("cell.vtu").write_text(
        '<VTKFile type="UnstructuredGrid" version="0.1"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="1"><Points>{where}</Points>'
        f"<Cells>{cells}{array('types', kind)}</Cells></Piece></UnstructuredGrid></VTKFile>"
    )


@pytest.mark.parametrize("name", CELLS)
def test_every_kind_of_cell_is_covered_and_exported(name, folder):
    kind, points, area = CELLS[name]
    write_cell(kind, points)
    mesh = read_mesh("cell.vtu", len(points))
    a, b, c = mesh.points[triangles(mesh)].transpose(1, 0, 2)
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(area)
    given = {"linear": -np.eye(len(points)), "initial": np.sum(points, axis=1), "mesh": "cell.vtu"}
    found = solve(MatrixProblem(**given, t_end=1, steps=1))
    assert all(axes.collections for axes in found.plot()["fields"].axes)
    found.save("run.h5")
    assert cli("export run.h5 --to state.vtu") == 0
    assert [block.data.shape for block in meshio.read("state.vtu").cells] == [(1, len(points))]


def test_cells_that_would_be_dropped_are_refused(folder):
    write_cell(6, SQUARE)  # a strip of triangles
    with pytest.raises(InputError, match="cells of VTK's type 6"):
        read_mesh("cell.vtu", 4)


def stirred(folder):
    """A rigid rotation on quadratic elements, which decays, beside a pressure on their corners."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(-1, 1, 5)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1())
    (u, p), (x, y), values = quadrature(basis), basis.doflocs, np.zeros(basis.N)
    values[u.unknowns] = np.column_stack([-y[u.unknowns[:, 0]], x[u.unknowns[:, 1]]])
    values[p.unknowns] = x[p.unknowns]
    fields = {"velocity": u.unknowns, "pressure": p.unknowns}
    problem = MatrixProblem(
        linear=-np.eye(basis.N), fields=fields, initial=values, mesh=mesh, t_end=1, steps=4
    )
    solution = solve(problem, progress=False)
    solution.save(folder / "run.h5")
    return solution


def test_a_flow_shows_its_speed_and_its_vorticity(folder):
    figures = stirred(folder).plot()
    bars = {one.axes[-1].get_ylabel(): one for one in figures.values() if len(one.axes) > 1}
    assert {"speed", "vorticity", "pressure"} <= set(bars)
    last = bars["vorticity"].axes[-2].collections[0].get_array()
    assert np.asarray(last) == pytest.approx(2 / np.e, rel=1e-3)
    assert len(bars["speed"].axes[0].collections) > len(bars["vorticity"].axes[0].collections)


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_a_result_exports_vectors_on_its_own_quadratic_mesh(suffix, folder):
    stirred(folder)
    assert cli(f"export run.h5 --step 0 --to state.{suffix}") == 0
    mesh = meshio.read(f"state.{suffix}")
    x, y = mesh.points.T[:2]
    assert [block.type for block in mesh.cells] == ["triangle6"]
    assert mesh.point_data["velocity"] == pytest.approx(np.column_stack([-y, x, 0 * x]), abs=1e-12)
    assert mesh.point_data["pressure"].ravel() == pytest.approx(x, abs=1e-12)


@pytest.mark.slow
def test_a_flow_is_animated_from_a_time_on(folder):
    stirred(folder)
    assert cli("plot run.h5 --to figures --since 0.5") == 2
    assert cli("plot run.h5 --to figures --animate --since 0.5") == 0
    assert [Image.open(path).n_frames for path in Path("figures").glob("*.gif")][0] == 3
