"""Parallel tests: `@pytest.mark.parallel(1, 2, 3)` runs a test on each of these rank counts.

With `parallel(1, 2, slow=[3])`, the run on 3 ranks is marked as slow.

Serial pytest launches them itself, one mpiexec for all such tests of a file and a rank count.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import pytest
from support import ENVIRONMENT, ROOT, launch

REPORTS = os.environ.get("SPIN_HPC_TEST_REPORTS")  # set in the launched ranks
outcomes = {}
# Kernels stay between test runs, apart from the user's own.
CACHE = os.path.join(tempfile.gettempdir(), f"spin_hpc_tests_{os.getuid()}")
ENVIRONMENT["SPIN_HPC_CACHE"] = os.environ.setdefault("SPIN_HPC_CACHE", CACHE)


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("parallel"):
        slow = [pytest.param(n, marks=pytest.mark.slow) for n in marker.kwargs.get("slow", ())]
        counts = [*marker.args, *slow]
        metafunc.parametrize("ranks", counts, ids=lambda n: f"{n}ranks", indirect=True)


@pytest.fixture(autouse=True)
def ranks(request):
    return getattr(request, "param", 1)


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def sampled(monkeypatch):
    """Linear matrices go the way of nonlinear ones, as they do when a basis cannot hold them."""
    monkeypatch.setattr("spin_hpc.rom.adaptive.space.MOST_INPUTS", -1)


@pytest.fixture(params=["exact", pytest.param("sampled", marks=pytest.mark.slow)])
def either_way(request):
    if request.param == "sampled":
        request.getfixturevalue("sampled")
    return request.param


@pytest.fixture
def folder(comm, tmp_path_factory, monkeypatch):
    """An empty working folder that all ranks share."""
    path = comm.bcast(tmp_path_factory.mktemp("work") if comm.rank == 0 else None)
    monkeypatch.chdir(path)
    return path


def _ranks_of(item):
    return item.callspec.params.get("ranks", 1) if hasattr(item, "callspec") else 1


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    count = _ranks_of(pyfuncitem)
    if REPORTS or count == 1:
        return None
    if pyfuncitem.nodeid not in outcomes:
        _launch_batch(pyfuncitem, count)
    if outcomes[pyfuncitem.nodeid]:
        pytest.fail(outcomes[pyfuncitem.nodeid], pytrace=False)
    return True


def _launch_batch(first, count):
    items = first.session.items
    batch = [
        item.nodeid
        for item in items[items.index(first) :]
        if item.path == first.path and _ranks_of(item) == count
    ]
    reports = first.config._tmp_path_factory.mktemp("reports")
    command = [sys.executable, "-m", "pytest", "-q", "-m", "", "-n0", "-p", "no:cacheprovider"]
    command += batch
    limit = 1800 if first.get_closest_marker("slow") else 240
    done = launch(count, command, cwd=ROOT, timeout=limit, SPIN_HPC_TEST_REPORTS=str(reports))
    lines = [
        json.loads(line) for path in reports.iterdir() for line in path.read_text().splitlines()
    ]
    for nodeid in batch:
        found = [text for name, text in lines if name == nodeid]
        if any(found) or len(found) == count:
            outcomes[nodeid] = "\n".join(found).strip()
    # The ranks stop at the first failure; the tests after it get a launch of their own.
    outcomes.setdefault(first.nodeid, f"the ranks did not finish:\n{done.stdout}\n{done.stderr}")


def pytest_runtest_logreport(report):
    if REPORTS and (report.when == "call" or report.failed):
        from mpi4py import MPI

        world = MPI.COMM_WORLD
        text = f"rank {world.rank}:\n{report.longreprtext}" if report.failed else ""
        with Path(REPORTS, str(world.rank)).open("a") as file:
            print(json.dumps([report.nodeid, text]), file=file)
        if report.failed:
            world.Abort(1)
