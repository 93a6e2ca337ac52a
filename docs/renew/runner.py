"""Running each command once for a commit, and saying where its figures come from."""

import hashlib
import json
import os
import platform
import re
import subprocess
import sys
import time
from functools import cached_property
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
CODE = "spin_hpc", "drivers", "examples"
LIMIT = 3600  # seconds, for one command


class MissingData(Exception):
    """A table needs the public benchmarks, which are not part of the project."""


def _git(*words: str) -> str:
    return subprocess.check_output(["git", *words, "--", *CODE], cwd=ROOT, text=True).strip()


class Runner:
    def __init__(self, data: Path | None, work: Path | None) -> None:
        if _git("status", "--porcelain"):
            raise SystemExit("commit the code first: each table names the commit that it is from")
        self._commit, self._data = _git("log", "-1", "--format=%h"), data
        self._work = (work or ROOT / "build" / "renew" / self._commit).resolve()
        self._read: set[str] = set()

    def stamp(self) -> str:
        """For the runs that were read since the last one."""
        commits = " and ".join(sorted(self._read))
        text = f"Commit {commits}; {self._machine}."
        self._read.clear()
        return text

    @cached_property
    def _machine(self) -> str:
        info = Path("/proc/cpuinfo")
        found = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
        processor = found[1].strip() if found else platform.processor()
        versions = self.scaling("--studies speed --nx 16 --steps 1 --models fom", 1)["versions"]
        return (
            f"{os.cpu_count()} cores of {processor}; PETSc {versions['petsc']}, {versions['mpi']}"
        )

    def python(self, line: str, ranks: int = 2, **variables: str) -> Path:
        """The folder in which it has run, with what it printed in `out.txt`. @ is the checkout."""
        key = hashlib.sha256(f"{line} {ranks} {variables}".encode()).hexdigest()[:12]
        if ((folder := self._work / key) / "out.txt").exists():
            self._read.add((folder / "commit.txt").read_text().strip())
            return folder
        if "BENCHMARK" in variables:
            if not self._data:
                raise MissingData("it needs --data")
            variables["BENCHMARKS_FOLDER"] = str(self._data.resolve())
        folder.mkdir(parents=True, exist_ok=True)
        print(f"{ranks} × {line} {variables.get('BENCHMARK', '')}", end="", flush=True)
        launcher, began = ["mpiexec", "-n", str(ranks)] * (ranks > 1), time.monotonic()
        words = [word.replace("@", f"{ROOT}/") for word in line.split()]
        done = subprocess.run(
            ["timeout", str(LIMIT), *launcher, sys.executable, *words],
            cwd=folder,
            env=os.environ | variables,
            capture_output=True,
            text=True,
        )
        print(f": {time.monotonic() - began:.0f} s", flush=True)
        if done.returncode:
            raise RuntimeError(
                f"{line} ended with status {done.returncode}:\n{done.stderr[-2000:]}"
            )
        self._read.add(self._commit)
        (folder / "commit.txt").write_text(self._commit)
        (folder / "out.txt").write_text(done.stdout, "utf-8")
        return folder

    def scaling(self, line: str, ranks: int = 2, **variables: str) -> dict[str, Any]:
        """The benchmark's results, with the `folder` of its figures."""
        line = f"@drivers/scaling.py --repeats 1 {line} --json out.json --plot ."
        folder = self.python(line, ranks, **variables)
        return json.loads((folder / "out.json").read_text("utf-8")) | {"folder": folder}
