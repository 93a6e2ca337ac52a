"""One file, several programs: a job and its readers, viewers, and tasks that write side by side."""

import os
import shutil
import signal
import sys
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import DATA, cli, driver, finish, launch, opened, problem, start, whole

from spin_hpc import InputError, Result
from spin_hpc.formats import paths
from spin_hpc.formats.journal import JournalledFile
from spin_hpc.formats.store import Store

FILES = "--output out.h5 --checkpoint run.ck"


def contents(result):
    """All tables and the last states, which must be of the summary's step."""
    found = {}
    for model in result.models:
        assert result.steps(model) == list(range(result.summary["steps"] + 1))
        found |= {(model, name): table for name, table in result.history(model).items()}
        found[model, "u"] = result.state(model)["u"]
    return found


def assert_part_of(final, seen):
    for (model, name), values in seen.items():
        count = len(seen[model, "steps"])
        expected = final.state(model, count - 1)["u"] if name == "u" else final.history(model)[name]
        np.testing.assert_array_equal(values, expected[: None if name == "u" else count])


def initial(source, case):
    with opened(case.replace(initial=source)) as loaded:
        return whole(loaded, loaded.initial.array_r).squeeze()


@pytest.mark.parametrize(
    "ranks_, seconds", [(1, 0.7), *(pytest.param(n, 15, marks=pytest.mark.slow) for n in (1, 2))]
)
def test_reading_while_a_job_commits(ranks_, seconds, folder):
    line = f"--nx 64 --steps 1e6 --models fom,spin --fom-every 1 {FILES} --checkpoint-every 1"
    job, seen = start(ranks_, driver("burgers", line)), []
    with ExitStack() as stack:
        try:
            while not os.path.exists("run.ck") and job.poll() is None:
                time.sleep(0.002)
            assert job.poll() is None, finish(job).stderr
            os.symlink("out.h5", "link.h5")
            held, end = [stack.enter_context(Result("out.h5"))], time.monotonic() + seconds
            while time.monotonic() < end or len({len(s["fom", "steps"]) for s in seen}) < 5:
                with Result("link.h5") as result:
                    seen.append(contents(result))
                assert cli("info out.h5") == 0 and job.poll() is None
                if len(seen) % 20 == 3:
                    held.append(stack.enter_context(Result("out.h5")))
        finally:
            job.send_signal(signal.SIGUSR1)
            status = finish(job).returncode
        assert status == 3
        with Result("out.h5") as final:
            for one in [*seen[:: 1 + len(seen) // 50], *map(contents, held)]:
                assert_part_of(final, one)


@pytest.mark.parametrize("after", range(3, 46, 6))
def test_a_commit_in_the_middle_of_opening(after, folder, monkeypatch):
    """The commit splits the chunks' index, and its writer dies with half the pages applied."""
    with closing(Store("out.h5", "result", "w")) as writer:
        table = writer.file.create_dataset("t", data=np.arange(3e3), maxshape=(None,), chunks=(9,))
        writer.file.attrs["rows"] = "3000"
        writer.commit()
        table.resize((6000,))
        table[3000:], writer.file.attrs["rows"] = np.arange(3e3, 6e3), "6000"
        writer.file.flush()
        calls, read = iter(range(10**6)), os.preadv

        def apply_half(raw):
            for number in list(raw._pages)[::2]:
                os.pwrite(raw.fileno(), raw._pages[number], number * 4096)

        def interrupted(*arguments):
            if next(calls) == after:
                writer.raw.commit()
            return read(*arguments)

        monkeypatch.setattr(JournalledFile, "_apply", apply_half)
        monkeypatch.setattr(os, "preadv", interrupted)
        with closing(Store("out.h5", "result")) as reader:
            assert os.path.exists("out.h5.journal")
            assert reader.file["t"][()].tolist() == list(range(int(reader.file.attrs["rows"])))


@pytest.mark.parallel(2)
@pytest.mark.slow
def test_an_open_result_outlives_a_restart_that_cuts_it_back(folder, comm):
    assert cli(f"burgers --nx 300 --steps 23 --models fom,spin --fom-every 1 {FILES}") == 0
    assert cli("burgers --restart run.ck --steps 90 --checkpoint later.ck") == 0
    with Result("out.h5") as held:
        before = contents(held)
        comm.Barrier()
        assert cli("burgers --restart run.ck --steps 30") == 0
        np.testing.assert_equal(contents(held), before)
        with Result("out.h5") as result:
            assert len(contents(result)["spin", "steps"]) == 31
            assert_part_of(held, contents(result))


def test_reading_without_the_calls_of_unix(folder):
    code = f"""
import os, sys
sys.modules.update(dict.fromkeys("fcntl resource petsc4py slepc4py mpi4py".split()))
del os.preadv, os.pread, os.pwrite
os.O_BINARY, plain = 1 << 30, os.open
def binary(path, flags, *rest, **options):
    assert flags & os.O_BINARY or not str(path).endswith(".h5")
    return plain(path, flags & ~os.O_BINARY, *rest, **options)
os.open = binary
from spin_hpc.cli.commands import main
import spin_hpc.plots.run
path = {str(DATA / "format1_result.h5")!r}
sys.exit(main(["info", path]) or main(["export", path, "--model", "fom", "--to", "u.npy"]))
"""
    done = launch(1, [sys.executable, "-c", code])
    assert done.returncode == 0, done.stderr
    with h5py.File(DATA / "format1_result.h5") as file:
        assert np.array_equal(np.load("u.npy"), file["models/fom/vectors"][-1])


@contextmanager
def viewer(mode, *names):
    """Another process, which holds the files open in h5py."""
    code = (
        "import h5py, time\n"
        f"files = [h5py.File(name, {mode!r}) for name in {names!r}]\n"
        "print(flush=True), time.sleep(100)"
    )
    process = start(1, [sys.executable, "-c", code])
    try:
        assert process.stdout.readline()
        yield
    finally:
        process.kill()
        finish(process)


@pytest.mark.parametrize("holder", [{}, {"mode": "r+"}, {"locking": False}, "process"], ids=str)
def test_reading_while_h5py_has_the_file_open(holder, folder, capsys):
    names = [shutil.copy(DATA / f"format1_{kind}.h5", kind) for kind in ("result", "checkpoint")]
    with h5py.File("result") as file, h5py.File("own", "w", userblock_size=512) as own:
        own["state"] = state = file["models/fom/vectors"][-1]
    with ExitStack() as stack:
        if holder == "process":
            stack.enter_context(viewer("r+", *names, "own"))
        else:
            for name in [*names, "own"]:
                stack.enter_context(h5py.File(name, **holder))
        assert cli("info result") == cli("info checkpoint") == 0
        assert "a checkpoint of sod" in capsys.readouterr().out
        for source in ("result", "own"):
            assert initial(source, problem("sod", nx=48)) == pytest.approx(state, abs=1e-14)


def test_a_locked_file_with_an_hdf5_that_always_locks(folder, monkeypatch):
    def always_locking(self, *arguments, plain=h5py.File.__init__, **options):
        if "locking" in options:
            raise ValueError("HDF5 version >= 1.12.1 required for file locking options")
        plain(self, *arguments, **options)

    with h5py.File("own", "w") as file:
        file["u"], layout = np.arange(8.0), h5py.VirtualLayout((8,), float)
        layout[:] = h5py.VirtualSource(file["u"])
        file.create_virtual_dataset("virtual", layout)
    monkeypatch.setattr(h5py.File, "__init__", always_locking)
    with closing(JournalledFile("own", "r+")):
        assert initial("own:u", problem("burgers", nx=8)).tolist() == list(range(8))
        with pytest.raises(InputError, match="virtual dataset"):
            initial("own:virtual", problem("burgers", nx=8))


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_restart_says_who_holds_the_result(folder, comm, capsys):
    assert cli(f"burgers --nx 50 --steps 9 {FILES}") == 0
    for hold, cause in (
        (lambda: h5py.File("out.h5", locking=True), "a viewer, such as h5py, has it open for read"),
        (lambda: Store("out.h5", "result", "r+"), "another run, or another program, has it open"),
    ):
        with ExitStack() as stack:
            if comm.rank == 0:
                stack.enter_context(closing(hold()))
            assert cli("burgers --restart run.ck --steps 12") == 2
        assert capsys.readouterr().err.count(cause) == (comm.rank == 0)
    assert cli("burgers --restart run.ck --steps 12") == 0


def test_another_run_leaves_a_partial_file_alone(folder):
    with closing(Store(paths.partial_path("out.h5"), "result", "w")) as first:
        first.commit()
        before = Path(first.path).read_bytes()
        assert cli("burgers --nx 50 --steps 9 --output out.h5") == 1
        assert os.listdir() == ["out.h5.partial"] and Path(first.path).read_bytes() == before


def test_tasks_with_one_process_number_write_one_file_at_once(folder):
    with paths.whole_file("all.json") as one:
        Path(one).write_text("one")
        paths.write_json("all.json", {})
    assert os.listdir() == ["all.json"] and Path("all.json").read_text() == "one"


@pytest.mark.parallel(2)
def test_tasks_probe_one_file_at_once(folder, comm):
    comm.Barrier()
    for _ in range(500):
        paths.check_file("--json", "all.json", may_exist=True)
    comm.Barrier()
    assert not os.listdir()
