"""A PETSc that will not do, on the command line, in `Rom` and in ./run."""

import re
import sys

import numpy as np
import pytest
from support import ENVIRONMENT, ROOT, cli, launch

import spin_hpc
from spin_hpc.runtime.stack import release_fault

FAULTS = [
    ({"petsc4py.__version__": "3.17.4", "slepc4py.__version__": "3.17.2"}, "too old"),
    ({"petsc4py.__version__": "3.20.1", "slepc4py.__version__": "3.21.1"}, "do not match"),
    ({"petsc4py.PETSc.ScalarType": np.complex128}, "is complex"),
    ({"petsc4py.PETSc.ScalarType": np.float32}, "not in double precision"),
]


@pytest.mark.parallel(1, 2)
def test_the_command_line_says_so_once(comm, monkeypatch, capsys):
    for changes, cause in FAULTS:
        with monkeypatch.context() as patch:
            for name, value in changes.items():
                patch.setattr(name, value)
            assert cli("burgers") == 1
        out, err = capsys.readouterr()
        assert not out and len(err.splitlines()) == err.count(cause) == (comm.rank == 0)


@pytest.mark.parametrize("changes, cause", FAULTS)
def test_rom_says_so(changes, cause, monkeypatch):
    for name, value in changes.items():
        monkeypatch.setattr(name, value)
    monkeypatch.delitem(sys.modules, "spin_hpc.runtime.petsc", raising=False)
    with pytest.raises(spin_hpc.SpinError, match=cause):
        spin_hpc.Rom(spin_hpc.burgers())


def test_packages_built_on_two_petscs(tmp_path, monkeypatch):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/petsc.cfg").write_text(f"PETSC_DIR  = {tmp_path}\nPETSC_ARCH = \n")
    for package in ("petsc4py", "slepc4py"):
        monkeypatch.setattr(f"{package}.__file__", str(tmp_path / "__init__.py"))
    for folder, is_refused in (("lib", True), ("lib/..", False), ("gone", False)):
        (tmp_path / "lib/slepc.cfg").write_text(f"SLEPC_DIR = /\nPETSC_DIR = {tmp_path / folder}\n")
        assert ("built on" in release_fault()) == is_refused


@pytest.mark.parametrize(
    "slepc, scalar, cause", [("3.20.0", "complex", "is complex"), ("3.21.0", "float", "not match")]
)
def test_run_does_not_take_it_as_existing(slepc, scalar, cause, tmp_path):
    (tmp_path / "mpi4py.py").touch()
    (tmp_path / "petsc4py.py").write_text(
        f"__version__ = '3.20.0'\nclass PETSc: ScalarType = {scalar}"
    )
    (tmp_path / "slepc4py.py").write_text(f"__version__ = '{slepc}'")
    settings = {"SPIN_HPC_ROUTE": "existing", "SPIN_HPC_ENV": "env", "PYTHONPATH": str(tmp_path)}
    done = launch(1, [ROOT / "run", "true"], tmp_path, **settings)
    assert done.returncode == 1 and cause in done.stderr and not (tmp_path / "env/bin").exists()


def test_the_source_route_and_the_manual_pin_one_cython(tmp_path):
    """This python3 makes an environment whose pip shows its arguments and fails."""
    (tmp_path / "python3").write_text(
        '#!/bin/sh\n[ "$2" = venv ] || { echo "$@"; exit 1; }\n'
        'mkdir "$3/bin"; cp "$0" "$3/bin/python"'
    )
    for tool in ("cc", "make"):
        (tmp_path / tool).symlink_to("python3")
    (tmp_path / "python3").chmod(0o755)
    settings = {"SPIN_HPC_ROUTE": "source", "SPIN_HPC_ENV": "env"}
    settings["PATH"] = f"{tmp_path}:{ENVIRONMENT['PATH']}"
    pin = re.search(
        r"cython\S*<\S+", launch(1, [ROOT / "run", "true"], tmp_path, **settings).stderr
    )
    assert pin and f"'{pin[0]}'" in (ROOT / "docs/installation.md").read_text("utf-8")
