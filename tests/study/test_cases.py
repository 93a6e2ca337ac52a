"""`Study.run`, a study's file, and the sweep."""

import gc
import os
import shutil
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import qmc
from studies import BAR, END, K, M, bar, bar_states, drawn, plate
from support import DATA, ROOT, cli, cli_json, launch

from spin_hpc import InputError, Problem, Result, Study
from spin_hpc.readers.design import read_design

slow = pytest.mark.slow


def script(text):
    return [sys.executable, "-c", f"import sys; sys.path.append('{ROOT}/tests'); {text}"]


@slow
@pytest.mark.parallel(1, 2, 3)
def test_a_sample_gives_one_array(folder, comm):
    sample = qmc.scale(qmc.Halton(2, seed=comm.rank).random(14), [0.2, 1], [0.4, 3])
    with Study(bar()) as study:
        cases = study.run(sample, names=["k", "film"])
        last = {name: column[-1] for name, column in cases.parameters.items()}
        assert (study.solve(last).outputs["end"] == cases["end"][-1]).all()
    assert np.asarray(cases).shape == (14, 9, 2) and not cases.failed.any()
    assert not cases.linear_solves[-6:].any() and (cases.estimated_error <= 1e-4).all()
    for k, film, found in zip(cases.parameters["k"], cases.parameters["film"], cases.outputs):
        assert found == pytest.approx(
            bar_states(cases.times, k=k, film=film)[:, [30, 60]], abs=2e-4
        )
    table = cases.to_xarray()
    assert (table["end"].values == cases["end"]).all() and (table["c"].values == 1).all()
    assert list(cases.plot("figures" if comm.rank == 0 else None)) == ["quantiles", "cost"]
    assert comm.rank or Path("figures/quantiles.png").exists()


@slow
@pytest.mark.parallel(1, 2)
def test_a_failed_case_is_a_result():
    def rhs(s, a):
        if a == -7:
            raise ValueError("not seven")
        return 0.1 * s.laplacian("u") + a * s["u"] ** 2

    problem = Problem(
        rhs=rhs, parameters={"a": 0.5}, initial=lambda x: 1, nx=16, t_end=1, probes=["mean"]
    )
    with Study(problem) as study:
        cases = study.run({"a": [0.5, 2, -7, -1, 0.3]})
    assert cases.failed.tolist() == [False, True, True, False, False]
    assert (
        "t = 0.5" in cases.messages[1].replace("0.499", "0.5") and "not seven" in cases.messages[2]
    )
    assert np.isnan(cases[1]).all() and "2 failed" in repr(cases)
    assert cases["mean(u)"][[0, 3, 4], -1] == pytest.approx([2, 0.5, 1 / 0.7], rel=2e-4)


def test_the_forms_of_a_table(tmp_path):
    rows = [{"b": 2.5, "a": 1}, {"b": 4.5, "a": 3}]
    forms = [rows, {"a": (1, 3), "b": [2.5, 4.5]}, [[1, 2.5], [3, 4.5]]]
    forms.append(np.array([(1, 2.5), (3, 4.5)], dtype=[("a", int), ("b", float)]))
    texts = "a,b\n1,2.5\n3,4.5", '\ufeff"b";"a"\r\n2,5;1\r\n4,5;3\r\n', ",a,b\n0,1,2.5\n1,3,4.5"
    for at, text in enumerate(
        [
            *texts,
            "A,note,B\n1,low,2.5\n3,high,4.5",
            "# a b\n1 2.5\n3 4.5",
            "case\ta\tb\n1\t1\t2.5\n2\t3\t4.5",
        ]
    ):
        forms.append(tmp_path / f"{at}.csv")
        forms[-1].write_text(text)
    for form in forms:
        found = read_design(form, ["a", "b"])
        assert {name: list(one) for name, one in found.items()} == {"a": [1, 3], "b": [2.5, 4.5]}, (
            form
        )
    for text, words in (
        ("a,c\n1,2.5\n3,4.5", "no parameter 'c'"),
        ("1,2.5\n3,4.5", "header"),
        ("a,b\n1.5,\n3.5,", "b has no values"),
    ):
        forms[-1].write_text(text)
        with pytest.raises(InputError, match=words):
            read_design(forms[-1], ["a", "b"])
    for form, words in (
        ({"a": [1, 2], "b": [1]}, "one length"),
        ([{"a": 1}, {"b": 1}], "same parameters"),
        (np.ones((2, 3)), "names="),
        ({"a": [1, np.nan]}, "row 2"),
        (qmc.Sobol(2), "engine"),
        ([], "no cases"),
    ):
        with pytest.raises(InputError, match=words):
            read_design(form, ["a", "b"])


@pytest.mark.parallel(1, slow=[2, 3])
def test_a_study_of_format_1_goes_on(folder):
    with Study.load(DATA / "format1_study.h5", bar(k=0.31)) as study:
        cases = study.run([*drawn(BAR, 9)[7:], BAR])
        found = study.solve()
    assert found.summary["settings"]["parameters"]["k"] == 0.31 and not found.linear_solves
    with h5py.File(DATA / "format1_study.h5") as file:
        assert (cases.seconds[:2] == file["state/cases/seconds"][7:]).all()  # so they were not run
    for outputs, values in zip(cases.outputs, [*drawn(BAR, 9)[7:], BAR]):
        assert outputs == pytest.approx(bar_states(cases.times, **values)[:, [30, 60]], abs=2e-4)


@slow
@pytest.mark.parallel(1, 2)
def test_a_study_of_another_problem_is_refused(folder, comm):
    with Study(bar()) as one, Study(plate()) as other:
        one.save("bar.h5")
        other.solve().save("result.h5")
        other.save("plate.h5")
        with pytest.raises(InputError, match="is not a study"):
            one.save("result.h5")
        with Study(bar(), 1e-3) as loose, pytest.raises(InputError, match=r"tol = 0\.0001"):
            loose.run({"k": [1]}, save="bar.h5")
    bent = K + 1e-3 * sp.csr_matrix(([1.0], ([20], [20])), (61, 61))
    for path, problem, words in (
        ("bar.h5", bar(linear=[(bent, lambda k: -k), (END, lambda film: -film)]), "equation"),
        ("bar.h5", bar(mass=[0.6 * M, (M, lambda c: 0.4 * c)], t_end=2), "times"),
        ("bar.h5", bar(mass=[0.6 * M, (M, lambda c: c / 2)]), "equation"),
        ("bar.h5", bar(initial=1.0), "initial state"),
        ("bar.h5", plate(), "whose parameters are k, film"),
        ("plate.h5", plate(nx=301), "mesh"),
        ("plate.h5", plate(length=1.1), "mesh"),
        (
            "plate.h5",
            plate(rhs=lambda s, k: k * s.laplacian("u") - 1.001 * s["u"] ** 3),
            "equation",
        ),
        ("plate.h5", plate(probes=["mean"]), "outputs"),
        ("result.h5", plate(), "a result, not a spin_hpc study"),
        ("none.h5", plate(), "cannot open"),
    ):
        with pytest.raises(InputError, match=words):
            Study.load(path, problem)
    with pytest.raises(InputError, match="a study, not"):
        Result("plate.h5")
    if comm.size == 1:
        with h5py.File(shutil.copy("plate.h5", "new.h5"), "r+") as file:
            file.attrs["format_version"] = 2
        Path("cut.h5").write_bytes(Path("plate.h5").read_bytes()[:9000])
        for path, words in ("new.h5", "upgrade"), ("cut.h5", "damaged"):
            with pytest.raises(InputError, match=words):
                Study.load(path, plate())


@slow
def test_a_killed_study_goes_on_from_its_last_saved_case(folder):
    text = """import os; from studies import *; from spin_hpc import Study
def start(x, start):
    if start == 0.45: os.kill(os.getpid(), 9)
    return start * np.cos(x[0])
Study(plate(initial=start)).run({'start': [0.5, 0.6, 0.55, 0.4, 0.45]}, save='s.h5')"""
    assert launch(2, script(text)).returncode
    with h5py.File("s.h5") as file:
        seconds = file["state/cases/seconds"][()]
    with Study(plate()) as study:
        cases = study.run({"start": [0.5, 0.6, 0.55, 0.4, 0.45]}, save="s.h5")
    assert 2 <= len(seconds) < 5 and (cases.seconds[: len(seconds)] == seconds).all()
    assert not (cases.failed.any() or cases.linear_solves[-1]) and os.listdir() == ["s.h5"]
    with Study.load("s.h5", plate()) as study:
        study.run({"start": [0.52, 0.4]}, save="s.h5")
    with h5py.File("s.h5") as file:
        assert file["state/cases/parameters"][:, 3].tolist() == [0.5, 0.6, 0.55, 0.45, 0.52, 0.4]


@slow
def test_further_runs_take_no_more_memory_than_their_outputs():
    with Study(bar(), progress=False) as study:
        study.run(drawn(BAR, 20, 0.25))
        tracemalloc.start()
        held = []
        for count in (10, 100):
            cases = study.run(drawn(BAR, count, 0.1))
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert held[1] - held[0] < 2 * cases.outputs.nbytes + 100_000


@slow
@pytest.mark.parallel(1, 2)
def test_a_sweep_over_a_design(folder, comm, capsys):
    if comm.rank == 0:
        Path("cases.csv").write_text("case,nu\n1,0.02\n2,0.03\n3,0.025\n4,0.022\n")
    comm.Barrier()
    line = "sweep burgers --nx 300 --steps 200 --tol 1e-3 --design cases.csv"
    line += f" --ranks-per-case {comm.size}"
    cold, warm = (
        cli_json(f"{line} --models fom,spin {more}")["runs"] for more in ("", "--pass-basis")
    )
    assert [run["settings"]["parameters"]["nu"] for run in warm] == [0.02, 0.03, 0.025, 0.022]
    assert warm[-1]["models"]["spin"]["linear_solves"] == 0
    for one, other in zip(cold, warm):
        assert other["models"]["spin"]["mean_error"] < 1e-3
        assert one["models"]["fom"]["final_rms"] == other["models"]["fom"]["final_rms"]
        assert one["settings"].keys() == other["settings"].keys()
        assert one["models"]["spin"].keys() == other["models"]["spin"].keys()
    capsys.readouterr()
    assert cli(f"{line} --nu 1,2") == 2
    assert comm.rank or "both by --design and by --nu" in capsys.readouterr().err


@slow
def test_the_benchmark_of_a_study(folder):
    line = "scaling --studies study --problem burgers --nx 256 --steps 50 --runs 8 --rank 12"
    found = cli_json(f"{line} --plot .")["study"]
    errors = [run["mean_error"] for run in found["runs"] if "mean_error" in run]
    assert len(errors) == 3 and max(errors) < 1e-4 and found["runs"][-2]["linear_solves"] == 0
    assert found["pod"][-1]["mean_error"] < 1e-4 and len(found["capped baseline"]) == 8
    assert Path("study.png").exists()
