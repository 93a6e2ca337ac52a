"""SPIN, an adaptive reduced-order model that learns from its own predictions, on PETSc and MPI.

The names in ``__all__`` are the public interface. Only `solve`, `Study`, `Rom`, `reduce` and `main`
need PETSc and MPI, which start when they are first called.
"""

from spin_hpc.runtime import hdf5  # noqa: F401

# isort: split
from spin_hpc.api.cases import Cases
from spin_hpc.api.reduce import reduce
from spin_hpc.api.rom import Rom
from spin_hpc.api.solution import Solution
from spin_hpc.api.solve import solve
from spin_hpc.api.statespace import StateSpace
from spin_hpc.api.study import Study
from spin_hpc.catalogue.equations import burgers, fisher_kpp
from spin_hpc.cli.commands import run_problem as main
from spin_hpc.description import Parameter
from spin_hpc.errors import InputError, ProblemError, SolveError, SpinError
from spin_hpc.formats.result import Result
from spin_hpc.grid.problem import Dirichlet, Neumann, Problem, Robin
from spin_hpc.grid.stencil import Stencil
from spin_hpc.matrices.problem import MatrixProblem, Term
from spin_hpc.matrices.quadrature import Quadrature, quadrature
from spin_hpc.version import __version__

__all__ = [
    "Cases",
    "Dirichlet",
    "InputError",
    "MatrixProblem",
    "Neumann",
    "Parameter",
    "Problem",
    "ProblemError",
    "Quadrature",
    "Result",
    "Robin",
    "Rom",
    "Solution",
    "SolveError",
    "SpinError",
    "StateSpace",
    "Stencil",
    "Study",
    "Term",
    "__version__",
    "burgers",
    "fisher_kpp",
    "main",
    "quadrature",
    "reduce",
    "solve",
]
