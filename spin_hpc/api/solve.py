"""An equation and a tolerance in, the solution out."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from spin_hpc.api.single import Asked, checked_times, solve_once
from spin_hpc.api.solution import Solution
from spin_hpc.api.states import MODEL
from spin_hpc.api.study import Study
from spin_hpc.description import Description, with_horizon
from spin_hpc.errors import InputError
from spin_hpc.runs.presets import TOL, choose_method


def solve(
    problem: Description,
    tol: float = TOL,
    *,
    basis: Solution | str | os.PathLike[str] | None = None,
    comm: Any = None,
    progress: bool = True,
    times: Any = None,
    events: Any = None,
    sensitivities: Sequence[str] = (),
    **options: Any,
) -> Solution:
    """Run SPIN to the final time. All ranks of `comm` call it together.

    A run whose estimated error ends above `tol` is repeated more strictly, up to three times, and
    then warns.

    Args:
        problem: a `Problem` or a `MatrixProblem`.
        tol: the relative error wanted of the whole solution, in the mean over time.
        basis: an earlier `Solution` or result file with the same points and number of fields, whose
            modes the run starts with.
        comm: an mpi4py communicator; by default all ranks.
        progress: whether to show a progress bar.
        times: the output times, in rising order, in place of the even ones.
        events: functions `(t, outputs)` whose zeros are located. As in SciPy's `solve_ivp`, each
            may have a `direction` and be `terminal`.
        sensitivities: the names of the parameters in which the outputs' derivatives are wanted.
        **options: those of `Rom`, such as `t_end`, `scheme` and `max_rank`.

    Returns:
        The states at any time, the outputs, the estimated error and the counts.

    Examples:
        >>> solution = solve(burgers(nx=4096), tol=1e-5, scheme="adaptive")
        >>> u = solution.state(0.25)["u"]
    """
    from spin_hpc.runs.events import event_functions
    from spin_hpc.runtime.petsc import MPI  # these start PETSc

    if not isinstance(problem, Description):
        raise InputError(f"solve takes a Problem or a MatrixProblem, not {type(problem).__name__}")
    comm, functions = MPI.COMM_WORLD if comm is None else comm, event_functions(events)
    # Only its name is passed on, so that nothing of this run keeps the earlier one's file alive.
    earlier = os.fspath(basis) if isinstance(basis, Solution) else basis
    if sensitivities is not None and len(sensitivities):
        if functions:
            raise InputError("a run can have sensitivities or events, but not both")
        with Study(problem, tol, comm=comm, times=times, basis=earlier, **options) as study:
            found = study.solve(sensitivities=sensitivities)
            found._states = found._states.filed()
        return found
    if (t_end := options.pop("t_end", None)) is not None:
        problem = with_horizon(problem, t_end=t_end)
    method = choose_method(problem, MODEL, tol=tol, basis=earlier, **options)
    asked = Asked(checked_times(times, problem), functions, progress)
    return solve_once(problem, method, comm, asked)
