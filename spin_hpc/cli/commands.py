"""The ``spin-hpc`` command. Programs are imported late: PETSc must see its options first."""

import importlib
import sys
from collections.abc import Sequence
from typing import Any

from spin_hpc.cli.launch import launch, launch_serial
from spin_hpc.description import Description
from spin_hpc.errors import InputError
from spin_hpc.version import __version__

PROBLEMS = ("burgers", "fisher_kpp", "heat", "gray_scott", "sod")
PARALLEL = {  # module, function, help
    "run": ("simulate", "run_file", "run the problem in FILE.py"),
    "matrices": ("simulate", "run_matrices", "run the E, A, B and C that are stored in FILE"),
    "reduce": ("reduce", "reduce_problem", "make a small state-space model of a linear problem"),
    "sweep": ("sweep", "sweep", "run a problem over lists of settings"),
    "paper": ("paper", "paper", "regenerate the paper's numbers and figures"),
    "scaling": ("scaling", "scaling", "measure speed, scaling and accuracy"),
}
SERIAL = {
    "spiral": ("spiral", "spiral", "the paper's three-dimensional example"),
    "info": ("results", "info", "describe a result or a checkpoint"),
    "plot": ("results", "plot", "draw the figures of a result, or animate it"),
    "export": ("results", "export_state", "write a state, a ParaView series or the outputs"),
}


class ProblemFound(BaseException):
    """A file that is being loaded for its problem has called `run_problem`."""


is_loading = False


def run_problem(problem: Description, argv: Sequence[str] | None = None) -> int:
    """Run a problem as a program, with all the drivers' flags and one for each parameter.

    Args:
        problem: a `Problem` or a `MatrixProblem`.
        argv: the arguments; by default those of the process.

    Returns:
        The exit status.
    """
    if is_loading:
        raise ProblemFound(problem)
    return launch(lambda *given: _program("simulate", "simulate")(problem, *given), _words(argv))


def main(argv: Sequence[str] | None = None) -> int:
    command, *rest = _words(argv) or [""]
    if command in PROBLEMS:
        command, rest = "run", [command, *rest]
    if command in PARALLEL:
        return launch(lambda *given: _program(*PARALLEL[command][:2])(*given), rest)
    if command in SERIAL:
        return launch_serial(lambda words: _program(*SERIAL[command][:2])(words), rest)
    return launch_serial(_overview, [command])


def _words(argv: Sequence[str] | None) -> list[str]:
    return list(sys.argv[1:] if argv is None else argv)


def _program(module: str, function: str) -> Any:
    return getattr(importlib.import_module(f"spin_hpc.cli.{module}"), function)


def _overview(words: list[str]) -> int:
    commands = PARALLEL | SERIAL
    if words[0] == "--version":
        print(f"spin_hpc {__version__}")
    elif words[0] in ("-h", "--help"):
        print("usage: spin-hpc COMMAND [--help] ...\n")
        print(f"  {', '.join(PROBLEMS)}\n{'':12}compare the models on a built-in problem")
        for name, (*_, text) in commands.items():
            print(f"  {name:10}{text}")
    else:
        found = f"there is no command {words[0]!r}" if words[0] else "a command is missing"
        raise InputError(f"{found}: give one of {', '.join([*PROBLEMS, *commands])}")
    return 0
