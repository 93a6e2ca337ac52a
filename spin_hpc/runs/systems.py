"""The `System` for a problem, once it is known that the run fits. All is collective."""

from collections.abc import Mapping
from typing import Any

from spin_hpc.description import Description
from spin_hpc.errors import InputError, closing_on_failure
from spin_hpc.grid.box import BoxSystem
from spin_hpc.grid.geometry import Geometry
from spin_hpc.grid.problem import Problem
from spin_hpc.matrices.problem import MatrixProblem
from spin_hpc.matrices.system import MatrixSystem
from spin_hpc.rom.method import Method, capacity
from spin_hpc.runs.presets import Choice
from spin_hpc.runtime.machine import free_address_space, free_memory
from spin_hpc.runtime.memory import GIB, check_indices, check_memory
from spin_hpc.runtime.parallel import Comm, together
from spin_hpc.system import System


def system_for(
    problem: Description,
    models: Mapping[str, Choice],
    comm: Comm,
    saved: Mapping[str, Any] | None = None,
    read: Any = None,
) -> System:
    """As `lay_out`, if these models fit."""
    check_size(problem, models, comm)
    with closing_on_failure(system := lay_out(problem, comm, saved, read)):
        check_laid_out(system, models)
    return system


def lay_out(
    problem: Description, comm: Comm, saved: Mapping[str, Any] | None = None, read: Any = None
) -> System:
    """`saved` holds what `System.save` returned, and `read` is the checkpoint's."""
    if isinstance(problem, MatrixProblem):
        return MatrixSystem(problem, comm, saved)
    if not isinstance(problem, Problem):
        raise InputError(f"a {type(problem).__name__} is neither a Problem nor a MatrixProblem")
    return BoxSystem(problem, comm, saved["stiffness"] if saved else None, read)


def check_laid_out(system: System, models: Mapping[str, Choice]) -> None:
    """The size of matrices, and each rank's share, are known only once they are laid out."""
    for method in (one for one in models.values() if isinstance(one, Method) and one.max_rank):
        reserved = 8 * capacity(system, method) * system.initial.getLocalSize()
        with together(system.comm):
            if reserved > min(free_memory(), free_address_space()):
                raise InputError(
                    f"max_rank {method.max_rank} would need {reserved / GIB:,.1f} GiB of memory on "
                    "one rank, which its node does not have: give a lower --max-rank"
                )
    if isinstance(system, MatrixSystem):
        unknowns, local = system.layout.points, system.layout.local_points
        solver = 36 * system.traits.entries // unknowns
        each = sum(_bytes_per_unknown(method, solver, unknowns) for method in models.values())
        check_memory(each * local, system.comm)


def check_size(problem: Description, models: Mapping[str, Choice], comm: Comm) -> None:
    """Refuse a grid beyond the index range or a node's memory, before anything is allocated."""
    if not isinstance(problem, Problem):
        return
    geometry, methods = Geometry(problem), [m for m in models.values() if isinstance(m, Method)]
    unknowns, row = geometry.points * geometry.fields, len(geometry.offsets) * geometry.fields
    check_indices(unknowns, unknowns * row // comm.size)
    solver = 40 + (16 * row if geometry.dim == 1 else 28 * row + 56)
    each = sum(_bytes_per_unknown(method, solver, unknowns) for method in models.values())
    needed = (24 + each) * unknowns / comm.size
    for method in methods:  # every rank holds the rows at the samples, in a few layouts
        needed += 32 * min(method.samples, geometry.points) * row * (min(method.rank, unknowns) + 2)
    check_memory(needed, comm)


def _bytes_per_unknown(method: Choice, solver: int, unknowns: int) -> int:
    """A low estimate for one model, so that no run that fits is refused."""
    if not isinstance(method, Method):
        return solver + (200 if method else 16)
    if not method.corrects:
        return 8 * (method.train + 3)
    rank = min(method.rank, unknowns, 12 if method.max_rank else method.rank)
    return solver + 8 * (max(rank + method.spare, method.train) + 4)
