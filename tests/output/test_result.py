"""Result files: every state comes back, for the reader and for other programs."""

import os
import sys
from contextlib import closing
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from support import DATA, cli, cli_json, distance, launch, methods, opened, problem, whole

from spin_hpc import InputError, Result
from spin_hpc.output.writer import ResultWriter
from spin_hpc.runs.driver import Run
from spin_hpc.runs.report import summarise

CASES = [
    pytest.param("burgers", {"nx": 301}, {}, marks=pytest.mark.slow),
    ("burgers", {"nx": 301, "nu": 1e-3, "initial": "box"}, {"tol": 1e-3}),
    ("burgers", {"nx": 64}, {"preset": "paper", "interval": 1}),
    ("burgers", {"nx": 64, "initial": "zero"}, {}),
    ("sod", {"nx": 200}, {"train": 1, "tol": 1e-2}),
    ("gray_scott", {"nx": 200, "dim": 1, "dt": 10.0}, {"scheme": "adaptive", "max_rank": 8}),
    ("gray_scott", {"nx": (21, 17), "reference": {"a": lambda x: 1 - x[0] / 9}}, {"train": 12}),
]


@pytest.mark.parallel(1, slow=[3])
@pytest.mark.parametrize("name, changes, options", CASES, ids=range(len(CASES)))
def test_every_state_is_rebuilt(name, changes, options, folder, comm, monkeypatch):
    monkeypatch.setattr("spin_hpc.runtime.layout.TRANSFER", 200)
    setup, states = problem(name, steps=45, **changes), {}
    models = "reference,fom,spin" if "scheme" in options else "fom,static,spin"
    with (
        opened(setup) as case,
        closing(Run(case, methods(setup, models, **options))) as run,
    ):
        with closing(ResultWriter("out.h5", run, fom_every=1)) as writer:
            while True:
                states |= {(m, run.index): whole(case, run.state(m)) for m in run.models}
                if run.index == setup.steps:
                    break
                run.step()
                writer.record()
            writer.commit()
        error = summarise(run)["models"]["spin"]["mean_error"]
    with Result("out.h5") as result:
        for (model, step), state in list(states.items())[comm.rank :: comm.size]:
            rebuilt = np.stack(list(result.state(model, step).values()), axis=-1)
            assert abs(rebuilt - state).max() <= 1e-12
        assert result.history("spin")["error"].mean() == pytest.approx(error)


@pytest.mark.parametrize("name, share", [("burgers", 0.13), ("fisher_kpp", 0.07)])
def test_the_trajectory_is_small(name, share, folder):
    assert cli(f"{name} --nx 20000 --models spin --output out.h5") == 0
    assert os.path.getsize("out.h5") <= share * 501 * 20000 * 8


@pytest.mark.parametrize("line", ["sod --nx 40", "gray_scott --nx 9x7", "heat --nx 5x6x7"])
def test_exports(line, folder):
    assert cli(f"{line} --steps 9 --models spin --output out.h5") == 0
    for suffix in ("npy", "csv", "vtk"):
        assert cli(f"export out.h5 --model spin --step 7 --to state.{suffix}") == 0
    with Result("out.h5") as result:
        fields, axes = result.state("spin", 7), result.axes
    assert np.array_equal(np.load("state.npy"), np.stack(list(fields.values()), -1).squeeze())
    table, grid = np.genfromtxt("state.csv", delimiter=",", names=True), meshio.read("state.vtk")
    assert table.dtype.names == (*"xyz"[: len(axes)], *fields)
    for name, values in fields.items():
        assert np.array_equal(table[name], values.ravel())
        assert np.array_equal(grid.point_data[name].ravel(), values.ravel())
    for axis, name in enumerate("xyz"[: len(axes)]):
        assert grid.points[:, axis] == pytest.approx(table[name])
    again = [
        cli_json(f"{line} --steps 1 --models fom --initial {source}")["models"]["fom"]["final_rms"]
        for source in ("state.npy", "state.csv", "out.h5:spin:7")
    ]
    assert again[0] == again[1] == again[2]


def test_the_reader_needs_only_numpy_and_h5py():
    code = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys('petsc4py slepc4py mpi4py scipy matplotlib'.split()))\n"
        "import spin_hpc\n"
        f"print(spin_hpc.Result({str(DATA / 'format1_result.h5')!r}).state('spin')['energy'].shape)"
    )
    assert launch(1, [sys.executable, "-c", code]).stdout == "(48,)\n"


def test_info_plot_and_overwriting(folder, capsys):
    line = "burgers --nx 50 --steps 20 --diagnostics --output out.h5"
    assert cli(line) == 0
    before = Path("out.h5").read_bytes()
    assert cli(line) == 2 and Path("out.h5").read_bytes() == before
    summary = cli_json(f"{line} --overwrite --rank 3")
    assert cli("info out.h5") == 0 and "21, from step 0 to 20" in capsys.readouterr().out
    assert cli("plot out.h5") == 0 and (folder / "out_plots/diagnostics.png").exists()
    with Result("out.h5") as result:
        assert (
            result.diagnostics("spin")["singular_values"].tolist()
            == summary["models"]["spin"]["diagnostics"]["singular_values"]
        )
        assert distance(result.state("spin")["u"], result.state("fom")["u"]) < 1e-3
        with pytest.raises(InputError, match="no state of fom at step 3"):
            result.state("fom", 3)


@pytest.mark.parametrize(
    "kind, command",
    [
        ("result", "export bad.h5 --to x.npy"),
        ("result", "info bad.h5"),
        ("checkpoint", "sod --restart bad.h5"),
        ("checkpoint", "info bad.h5"),
    ],
)
def test_truncated_foreign_and_newer_files(kind, command, folder, capsys):
    data = (DATA / f"format1_{kind}.h5").read_bytes()

    def refused(cause):
        assert cli(command) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert cause in line

    for content, cause in ((data[:-1], "truncated"), (data[:3000], "truncated"), (b"", "not HDF5")):
        Path("bad.h5").write_bytes(content)
        refused(cause)
    h5py.File("bad.h5", "w").close()
    refused("not a spin_hpc")
    Path("bad.h5").write_bytes(data)
    with h5py.File("bad.h5", "r+") as file:
        file.attrs["format_version"] = 4
    refused("version 4")
