"""Time series for ParaView, read back by VTK itself, and animations."""

from pathlib import Path

import numpy as np
import pytest
import vtk
from PIL import Image
from support import cli
from vtk.util.numpy_support import vtk_to_numpy

from spin_hpc import Neumann, Problem, Result, solve


def read_back(path):
    """By time."""
    root = vtk.vtkXMLUtilities.ReadElementFromFile(path).FindNestedElementWithName("Collection")
    found = {}
    for entry in map(root.GetNestedElement, range(root.GetNumberOfNestedElements())):
        reader = vtk.vtkXMLGenericDataObjectReader()
        reader.SetFileName(str(Path(path).parent / entry.GetAttribute("file")))
        reader.Update()
        found[float(entry.GetAttribute("timestep"))] = reader.GetOutput()
    return found


@pytest.mark.parametrize("nx", [(7,), (7, 5), (7, 5, 4), (700, 400)], ids=str)
def test_a_series_has_every_field_at_its_place_and_time(nx, folder):
    case = Problem(
        rhs=lambda s: [1.0, -1.0],
        fields=["a <1>", "b"],
        initial=lambda x: [x[0], x[-1] ** 2],
        boundaries=Neumann(0),
        origin=-2,
        length=3,
        nx=nx,
        t0=5,
        dt=0.5,
        steps=5,
    )
    solve(case).save("run.h5")
    assert cli("export run.h5 --to run.pvd --every 2") == 0
    series = read_back("run.pvd")
    assert list(series) == [5, 6, 7, 7.5]
    for time, image in series.items():
        some = np.arange(0, image.GetNumberOfPoints(), 1 + image.GetNumberOfPoints() // 500)
        x = np.transpose([image.GetPoint(at) for at in some])
        a, b = (vtk_to_numpy(image.GetPointData().GetArray(name))[some] for name in case.fields)
        assert x[0, 0] == pytest.approx(-2 + 1.5 / nx[0]) and a == pytest.approx(x[0] + time - 5)
        assert b == pytest.approx(x[len(nx) - 1] ** 2 - time + 5)
    assert cli("export run.h5 --to run.pvd") == cli("export run.h5 --to new.pvd --step 1") == 2


@pytest.mark.parametrize("line", ["burgers --nx 50", "gray_scott --nx 12", "heat --dim 3 --nx 6"])
def test_an_animation_has_a_frame_for_each_state(line, folder):
    assert cli(f"{line} --steps 4 --models spin --output run.h5") == 0
    assert cli("plot run.h5 --animate --to .") == 0
    with Image.open("animation.gif") as image:
        assert image.n_frames == 5


@pytest.mark.slow
def test_the_manual_s_mesh_goes_from_matrices_to_figures_and_a_series(folder):
    from runpy import run_path

    from support import python_block

    Path("disc.py").write_text(
        python_block("docs/guides/meshes.md").replace("circle(5)", "circle(3)")
    )
    run_path("disc.py")["mesh"].save("disc.vtk")
    flags = "--t-end 1 --steps 4 --models spin --mesh disc.vtk --output disc.h5"
    assert cli(f"run disc.py {flags}") == cli("export disc.h5 --to disc.pvd") == 0
    assert cli("plot disc.h5 --animate --to .") == 0
    assert all(Path(name).exists() for name in ("animation.gif", "outputs.png", "fields.png"))
    with Result("disc.h5") as result:
        values = read_back("disc.pvd")[0.75].GetPointData().GetArray("u")
        assert (vtk_to_numpy(values) == result.state("spin", 3)["u"]).all()
