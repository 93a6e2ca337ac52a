"""Whether the installed petsc4py and slepc4py will do. Each check gives its complaint, or nothing.

``./run`` executes this file before anything is installed, so it imports nothing of the package.
"""

import os
import re
import sys
from pathlib import Path
from typing import Any

OLDEST = (3, 18)


def release_fault() -> str:
    """What can be told without starting PETSc."""
    import petsc4py
    import slepc4py

    found = f"petsc4py {petsc4py.__version__} and slepc4py {slepc4py.__version__}"
    releases = {
        tuple(map(int, re.findall(r"\d+", package.__version__)[:2]))
        for package in (petsc4py, slepc4py)
    }
    if min(releases) < OLDEST:
        return f"{found} are too old: both must be {OLDEST[0]}.{OLDEST[1]} or later"
    if len(releases) > 1:
        return f"{found} do not match: both must be of one release"
    ours, theirs = _built_on(petsc4py, "petsc.cfg"), _built_on(slepc4py, "slepc.cfg")
    if ours and theirs and not os.path.samefile(ours, theirs):
        return f"{found} do not match: they are built on {ours} and on {theirs}"
    return ""


def scalar_fault() -> str:
    from petsc4py import PETSc

    name = PETSc.ScalarType.__name__
    if name != "float64":
        kind = "complex" if "complex" in name else "not in double precision"
        return f"this PETSc is {kind} ({name}): spin_hpc needs real double-precision scalars"
    return ""


def _built_on(package: Any, name: str) -> str:
    """Its PETSC_DIR, if that exists: a package that was built elsewhere names one that is gone."""
    record = Path(package.__file__).parent / "lib" / name
    found = record.is_file() and re.search(r"^PETSC_DIR *= *(/.*\S)", record.read_text(), re.M)
    return found[1] if found and os.path.isdir(found[1]) else ""


if __name__ == "__main__":
    sys.exit(release_fault() or scalar_fault() or 0)
