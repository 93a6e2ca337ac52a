"""SPIN, an adaptive reduced-order model that learns from its own predictions, on PETSc and MPI.

The names in ``__all__`` are the public interface. Only `Rom` and `main` need PETSc and MPI,
which start when they are first called.
"""

from __future__ import annotations

from spin_hpc.api import Rom
from spin_hpc.cli.commands import run_problem as main
from spin_hpc.errors import InputError, ProblemError, SolveError, SpinError
from spin_hpc.files.result import Result
from spin_hpc.problem import Dirichlet, Neumann, Parameter, Problem
from spin_hpc.problems import burgers, fisher_kpp
from spin_hpc.stencil import Stencil
from spin_hpc.version import __version__

__all__ = [
    "Dirichlet",
    "InputError",
    "Neumann",
    "Parameter",
    "Problem",
    "ProblemError",
    "Result",
    "Rom",
    "SolveError",
    "SpinError",
    "Stencil",
    "__version__",
    "burgers",
    "fisher_kpp",
    "main",
]
