"""Finding a problem: in a built-in driver, or in the user's own file."""

import os
import runpy
import sys
import traceback
from pathlib import Path

from spin_hpc.cli import commands
from spin_hpc.cli.flags import Parser
from spin_hpc.cli.stored import is_stored, stored_problem
from spin_hpc.description import Description
from spin_hpc.errors import InputError
from spin_hpc.runtime.parallel import Comm, on_root, together

BUILT_IN = ", ".join(commands.PROBLEMS)


def driver_path(name: str) -> Path:
    """Drivers lie inside the installed package, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "drivers" / f"{name}.py"
    return installed if installed.exists() else package.parent / "drivers" / f"{name}.py"


def problem_path(source: str) -> str:
    return str(driver_path(source)) if source in commands.PROBLEMS else source


def take_problem(command: str, words: list[str], comm: Comm) -> Description:
    """The problem that the first word names. Its parameters decide which flags may follow."""
    if command == "matrices" and words and not words[0].startswith("-"):
        return stored_problem(words[0])
    if command == "matrices":
        if {"-h", "--help", "--version"}.isdisjoint(words):
            raise InputError("give a FILE with the matrices E, A, B and C, or their folder or stem")
        words.insert(0, "FILE")
        return stored_problem("matrices FILE")
    if not words or words[0].startswith("-"):
        parser = Parser(command, f"`{command} PROBLEM --help` lists the flags that follow PROBLEM.")
        parser.add_argument(
            "problem", metavar="PROBLEM", help=f"FILE.py, matrices, or one of {BUILT_IN}"
        )
        parser.read([word for word in words if word in ("-h", "--help", "--version")])
    return load_problem(words[0], comm)


def load_problem(source: str, comm: Comm) -> Description:
    """`source` is a built-in problem's name, a Python file or stored matrices. Collective."""
    if source not in commands.PROBLEMS and on_root(comm, lambda: is_stored(source)):
        return stored_problem(source)
    path, folders = problem_path(source), list(sys.path)
    with together(comm):
        if not os.path.isfile(path):
            raise InputError(f"{source} is not a file, nor one of {BUILT_IN}")
        if path == source:  # as when Python runs it, the file can import its neighbours
            folders.insert(0, os.path.dirname(os.path.abspath(path)))
        sys.path[:] = folders
        try:
            problem = _execute(path)
        finally:
            sys.path[:] = folders
    return problem


def _execute(path: str) -> Description:
    commands.is_loading = True
    try:
        names = runpy.run_path(path, run_name="spin_hpc_problem")
    except commands.ProblemFound as found:
        return found.args[0]
    except (Exception, SystemExit) as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == path]
        where = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{where}: {type(error).__name__}: {error}") from error
    finally:
        commands.is_loading = False
    problems = {name: value for name, value in names.items() if isinstance(value, Description)}
    if "problem" not in problems and len(problems) != 1:
        raise InputError(
            f"{path} must define `problem = spin_hpc.Problem(...)`, or a MatrixProblem"
        )
    return problems.get("problem") or problems.popitem()[1]
