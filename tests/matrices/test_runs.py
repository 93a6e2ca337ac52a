"""Files, figures and sweeps of a problem given by matrices, and the examples."""

import csv
import importlib.util
import json
import runpy
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
import scipy.io
from rod import LOADS, MASS, OUTPUTS, STIFFNESS, X, by_scipy, mean_error, trajectory
from support import ROOT, cli, cli_json, launch

from spin_hpc import Result
from spin_hpc.cli.stopping import Stopper

pytestmark = pytest.mark.usefixtures("either_way")
RUN = "matrices rod.mat --t-end 2 --inputs w.csv --initial 1 --models fom,spin"
PLATE = runpy.run_path(str(ROOT / "examples" / "radiating_plate.py"))


@pytest.fixture
def stored(folder, comm):
    if comm.rank == 0:
        scipy.io.savemat("rod.mat", {"E": MASS, "A": -0.1 * STIFFNESS, "B": LOADS, "C": OUTPUTS})
        np.savetxt("w.csv", [[0, 0, 1], [1, 3, 0], [2, 1, 1]], delimiter=",")
        order = np.argsort(X)
        points, lines = np.outer(X, [1, 0, 0]), np.transpose([order[:-1], order[1:]])
        meshio.write_points_cells("rod.vtu", points, {"line": lines})
    comm.Barrier()


@pytest.mark.parallel(1, slow=[2])
def test_outputs_are_the_same_in_every_file_and_after_a_restart(stored, monkeypatch):
    whole = cli_json(f"{RUN} --output whole.h5")["models"]
    calls = iter(range(999))
    with monkeypatch.context() as patch:
        patch.setattr(Stopper, "reason", lambda *_: "a test" * (next(calls) == 30))
        assert cli(f"{RUN} --output out.h5 --checkpoint run.ck") == 3
    reports = cli_json("matrices rod.mat --restart run.ck --csv y.csv")["models"]
    assert reports["spin"]["final_outputs"] == pytest.approx(whole["spin"]["final_outputs"], 1e-8)
    with open("y.csv") as file, Result("out.h5") as result:
        rows = list(csv.DictReader(file))
        assert [float(row["t"]) for row in rows] == pytest.approx(np.linspace(0, 2, 101))
        for model in ("fom", "spin"):
            outputs = np.array(list(result.outputs(model).values()))
            assert outputs[:, -1].tolist() == reports[model]["final_outputs"]
            assert outputs[1].tolist() == [float(row[f"{model}_y2"]) for row in rows]
            for step in result.steps(model)[::20]:
                assert outputs[:, step] == pytest.approx(OUTPUTS @ result.state(model, step)["u"])


def test_a_restart_notices_other_matrices_and_inputs(stored, capsys):
    assert cli(f"{RUN} --steps 2 --checkpoint run.ck") == 0
    assert cli("matrices rod.mat --restart run.ck --inputs 1") == 2
    scipy.io.savemat("rod.mat", {"E": MASS, "A": -0.2 * STIFFNESS, "B": LOADS, "C": OUTPUTS})
    assert cli("matrices rod.mat --restart run.ck") == 2
    first, second = capsys.readouterr().err.splitlines()[-2:]
    assert "--inputs 1 contradicts" in first and "changed its linear" in second


def test_plot_and_export_on_a_mesh_and_without(stored, capsys):
    assert cli(f"{RUN} --output out.h5 --csv y.csv") == 0
    assert cli("export out.h5 --to state.vtu") == 2
    assert "--mesh" in capsys.readouterr().err
    for line in ("--to state.vtu --mesh rod.vtu", "--to state.csv", "--outputs --to again.csv"):
        assert cli(f"export out.h5 {line}") == 0
    assert Path("again.csv").read_text() == Path("y.csv").read_text()
    with Result("out.h5") as result:
        last = result.state("spin")["u"]
    assert meshio.read("state.vtu").point_data["u"].tolist() == last.tolist()
    assert cli("plot out.h5 --to figures --mesh rod.vtu") == 0
    assert {"fields.png", "outputs.png"} <= {path.name for path in Path("figures").iterdir()}
    for source in ("state.csv", "out.h5:spin"):
        cli(f"{RUN} --initial {source} --snapshots out.h5 --steps 1 --output next.h5 --overwrite")
        with Result("next.h5") as result:
            assert result.state("fom", 0)["u"] == pytest.approx(last)


@pytest.mark.parallel(1, slow=[2])
def test_a_sweep_of_stored_matrices(stored):
    flags = "--t-end 2 --steps 40 --scheme beuler --inputs w.csv --models fom,spin"
    runs = cli_json(f"sweep rod.mat {flags} --initial 0,1 --interval 2,4")["runs"]
    single = cli_json(f"matrices rod.mat {flags} --initial 1 --interval 4")["models"]["spin"]
    assert runs[-1]["models"]["spin"]["mean_error"] == pytest.approx(single["mean_error"], rel=0.05)


@pytest.mark.parametrize(("cells", "degree"), [(5, 1), (3, 2)])
def test_the_plate_against_its_weak_form_by_scipy(cells, degree, comm):
    import skfem
    from skfem.helpers import dot, grad

    problem, basis = PLATE["plate"](cells, degree)
    problem = problem.replace(t_end=2, steps=20)
    edges = skfem.FacetBasis(basis.mesh, basis.elem)
    free = np.flatnonzero(basis.doflocs[0] > -1)

    @skfem.LinearForm
    def inside(v, w):
        heater = 30 * np.exp(-((w.x[0] - 0.2) ** 2 + (w.x[1] + 0.3) ** 2) / 0.02)
        return heater * w.power * v - 0.05 * (1 + w.T / 2) * dot(grad(w.T), grad(v))

    radiation = skfem.LinearForm(lambda v, w: -0.1 * (w.T**4 - 1) * v)

    def rates(t, values):
        state = np.ones(basis.N)
        state[free] = values
        heat = inside.assemble(basis, T=state, power=np.sin(np.pi * t) ** 4)
        return (heat + radiation.assemble(edges, T=state))[free]

    right = np.ones((21, basis.N))
    mass, times = problem.mass[free][:, free], np.linspace(0, 2, 21)
    right[:, free] = by_scipy(mass, rates, right[0, free], times, rtol=1e-7, atol=1e-7)
    assert mean_error(trajectory(problem, comm, "reference")[0], right) < 1e-6
    assert mean_error(trajectory(problem, comm, tol=1e-4)[0], right) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("degree, cells", [(1, 10), (2, 12)])
def test_the_plate_runs_on_two_ranks_and_is_drawn_on_its_mesh(degree, cells, folder):
    PLATE["write_mesh"](PLATE["plate"](cells, degree)[1], "plate.vtu")
    flags = "--t-end 3 --steps 60 --models reference,spin --json s.json --mesh plate.vtu --plot ."
    command = [sys.executable, ROOT / "examples" / "radiating_plate.py", *flags.split()]
    done = launch(2, command, CELLS=str(cells), DEGREE=str(degree))
    assert done.returncode == 0, done.stderr
    assert json.loads(Path("s.json").read_text())["models"]["spin"]["mean_error"] < 1e-4
    assert Path("fields.png").exists() and Path("outputs.png").exists()


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("dolfinx"), reason="needs python3-dolfinx")
def test_dolfinx_hands_over_its_mats(folder):
    flags = "--models reference,spin --json s.json"
    command, heats = [sys.executable, ROOT / "examples" / "dolfinx_block.py", *flags.split()], []
    for ranks in (1, 2):
        done = launch(ranks, command, timeout=600)
        assert done.returncode == 0, done.stderr
        reports = json.loads(Path("s.json").read_text())["models"]
        assert reports["spin"]["mean_error"] < 1e-4
        heats += reports["reference"]["final_outputs"]
    assert heats[0] == pytest.approx(heats[1], rel=1e-6) and 0 < heats[0] < 0.5
