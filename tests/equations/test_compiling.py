"""Compiled runs: what is compiled, the cache, and NumPy as the fallback."""

import os
import signal
import time
import warnings
from contextlib import closing

import numpy as np
import pytest
import scipy.special
from support import ROOT, cli, distance, driver, finish, launch, opened, problem, solve, start

import spin_hpc
from spin_hpc import Problem
from spin_hpc.bench import suite
from spin_hpc.equations import compiler
from spin_hpc.errors import SpinWarning
from spin_hpc.fom.model import FullModel
from spin_hpc.runs.systems import lay_out

BUILT_IN = ["burgers", "fisher_kpp", "heat", "gray_scott", "sod"]
CASES = suite.TUNED_ON | suite.MORE
SHORT = "--nx 64 --steps 4 --models fom --json -"


@pytest.fixture(autouse=True)
def compiling(monkeypatch):
    monkeypatch.setenv("SPIN_HPC_COMPILE", "1")


def small(rhs, **changes):
    settings = {"initial": lambda x: 1 + x[0], "nx": 12, "dt": 0.01, "steps": 10}
    return Problem(rhs=rhs, **settings | changes)


def slow(names, quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", slow([*BUILT_IN, *CASES], ["burgers", "sod", "chips"]))
def test_each_case_compiles_and_keeps_its_full_solution(name, monkeypatch):
    case = CASES.get(name) or problem(name)
    case = case.replace(dt=case.dt, steps=5, t_end=5 * case.dt)
    with opened(case) as system:
        assert system.settings()["compiled"]
        assert all(function.is_on for function in system.compilation.functions)
    compiled, _ = solve(case)
    monkeypatch.setenv("SPIN_HPC_COMPILE", "0")
    assert distance(compiled, solve(case)[0]) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_each_example_compiles(path, comm):
    if "\nproblem = " not in path.read_text() or "dolfinx" in path.read_text():
        pytest.skip("it states no problem, or needs DOLFINx")
    system = lay_out(problem(str(path)), comm)
    assert all(function.is_on for function in system.compilation.functions)
    system.close()


def test_only_a_large_run_waits_for_a_compiler(monkeypatch):
    monkeypatch.delenv("SPIN_HPC_COMPILE")
    for nx, is_compiled in ((1000, False), (30_000, True)):
        with opened(problem("burgers", nx=nx)) as system:
            assert system.settings()["compiled"] is is_compiled


def test_the_c_has_no_name_or_number_of_the_user_s(capsys):
    texts = []
    for value in (0.7312, 5.0):
        case = small(
            lambda s, secret: secret * s.laplacian("hidden") - 4.8765 * s["hidden"] ** 2,
            fields=["hidden"],
            parameters={"secret": value},
            name="private",
        )
        assert spin_hpc.main(case, ["--print-c"]) == 0
        texts.append(capsys.readouterr().out)
    assert texts[0] == texts[1] and compiler.library(texts[0]).at_points
    assert not any(word in texts[0] for word in ("secret", "hidden", "private", "7312", "8765"))


def test_a_captured_value_that_changes_is_followed():
    rate = [1.0]
    case = small(lambda s: -rate[0] * s["u"], initial=lambda x: 1)
    with opened(case) as system, closing(FullModel(system)) as model:
        for step in range(10):
            rate[0] = 1.0 if step < 5 else 20.0
            model.step()
        np.testing.assert_allclose(model.state(None), 1.01**-5 * 1.2**-5, rtol=1e-9)


def bessel(s):
    return s.laplacian("u") - scipy.special.j0(s["u"])


@pytest.mark.parallel(1, slow=[2])
def test_an_untraceable_function_is_named_once_and_numpy_does_the_work(comm, monkeypatch):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SpinWarning)
        found, _ = solve(small(bessel))
    said = comm.allreduce([str(one.message) for one in caught])
    assert len(said) == 1 and "j0" in said[0]
    assert f"{__file__}, line {bessel.__code__.co_firstlineno + 1}" in said[0]
    monkeypatch.setenv("SPIN_HPC_COMPILE", "0")
    assert distance(found, solve(small(bessel))[0]) < 1e-12


@pytest.mark.parametrize("fault", ["no C compiler", "failed", "be written", "others", "executed"])
def test_numpy_stands_in_for_a_compiler_or_a_cache(fault, folder, monkeypatch):
    (folder / "file").touch()
    (folder / "open").mkdir()
    (folder / "open").chmod(0o777)
    caches = {"be written": "file/cache", "others": "open"}
    commands = {"no C compiler": "no-such-cc", "failed": "false"}
    commands["executed"] = "sh -c 'echo text > kernel.so'"
    monkeypatch.setenv("SPIN_HPC_CACHE", caches.get(fault, "cache"))
    monkeypatch.setenv("CC", commands.get(fault, "cc"))
    with pytest.warns(SpinWarning, match=fault) as caught:
        found, x = solve(small(lambda s: -s["u"]))
    assert len(caught) == 1 and distance(found[..., 0], (1 + x[0]) / 1.01**10) < 1e-12


def test_a_bad_setting_is_refused(monkeypatch, capsys):
    monkeypatch.setenv("SPIN_HPC_COMPILE", "yes")
    assert cli("burgers --steps 2") == 2 and "SPIN_HPC_COMPILE" in capsys.readouterr().err


def logged_compiler(folder, then):
    (folder / "cc").write_text(f"#!/bin/sh\necho $$ >> {folder}/log\n{then}\n")
    (folder / "cc").chmod(0o700)
    return {"CC": f"{folder}/cc", "SPIN_HPC_CACHE": f"{folder}/cache", "SPIN_HPC_COMPILE": "1"}


def assert_compiled(done):
    assert done.returncode == 0 and '"compiled": true' in done.stdout, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 8])
def test_jobs_that_start_together_share_one_compiler(count, folder):
    variables = logged_compiler(folder, 'sleep 0.5; exec cc "$@"')
    lines = [f"{SHORT} --nu {nu}" for nu in (0.01, 0.02)]
    for job in [start(count, driver("burgers", line), **variables) for line in lines]:
        assert_compiled(finish(job))
    assert len((folder / "log").read_text().split()) == 1
    assert (folder / "cache").stat().st_mode & 0o777 == 0o700


@pytest.mark.slow
def test_a_kill_while_compiling_or_a_cut_library_does_no_harm(folder):
    variables = logged_compiler(folder, "echo half > kernel.so; sleep 60")
    job = start(1, driver("burgers", SHORT), **variables)
    while not list(folder.glob("cache/build-*/kernel.so")):
        assert job.poll() is None
        time.sleep(0.05)
    job.kill()  # its compiler lives on
    try:
        assert_compiled(launch(1, driver("burgers", SHORT), timeout=30, **variables | {"CC": "cc"}))
    finally:
        os.killpg(job.pid, signal.SIGKILL)
        job.communicate()
    (library,) = folder.glob("cache/*.so")
    library.write_bytes(library.read_bytes()[:5000])
    assert_compiled(launch(1, driver("burgers", SHORT), **variables | {"CC": "cc"}))
