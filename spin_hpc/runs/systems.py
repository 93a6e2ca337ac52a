"""The `System` for a problem, once it is known that the run fits. All is collective."""

from collections.abc import Mapping, Sequence
from typing import Any

from spin_hpc.description import Description
from spin_hpc.errors import InputError, closing_on_failure
from spin_hpc.grid.box import BoxSystem
from spin_hpc.grid.geometry import Geometry
from spin_hpc.grid.problem import Problem
from spin_hpc.matrices.problem import MatrixProblem
from spin_hpc.matrices.system import MatrixSystem
from spin_hpc.rom.method import Method, capacity, has_linear_cap
from spin_hpc.runs.presets import Choice
from spin_hpc.runtime.machine import free_address_space, free_memory
from spin_hpc.runtime.memory import GIB, check_indices, check_memory
from spin_hpc.runtime.parallel import Comm, together
from spin_hpc.system import System

STIFFEST = 2e10  # of dt ν / h²; just beyond 1-D Burgers at 2^25, whose rms is right to 3e-5


def system_for(
    problem: Description,
    models: Mapping[str, Choice],
    comm: Comm,
    saved: Mapping[str, Any] | None = None,
    read: Any = None,
    times: Sequence[float] = (),
    is_long: bool = False,
) -> System:
    """As `lay_out`, if these models fit."""
    check_size(problem, models, comm)
    with closing_on_failure(system := lay_out(problem, comm, saved, read, times, is_long)):
        check_laid_out(system, models)
    return system


def lay_out(
    problem: Description,
    comm: Comm,
    saved: Mapping[str, Any] | None = None,
    read: Any = None,
    times: Sequence[float] = (),
    is_long: bool = False,
) -> System:
    """`saved` holds what `System.save` returned, and `read` is the checkpoint's.

    `times` are those of the outputs, from the start to the end, if they are not even.
    Work that `is_long` pays for compiling on any grid.
    """
    if isinstance(problem, MatrixProblem):
        return MatrixSystem(problem, comm, saved, read, times, is_long)
    if not isinstance(problem, Problem):
        raise InputError(f"a {type(problem).__name__} is neither a Problem nor a MatrixProblem")
    return BoxSystem(problem, comm, saved, read, times, is_long)


def check_laid_out(system: System, models: Mapping[str, Choice]) -> None:
    """The size of matrices, and each rank's share, are known only once they are laid out."""
    capped = (one for one in models.values() if isinstance(one, Method) and one.max_rank)
    for method in (one for one in capped if not has_linear_cap(system, one)):  # that one yields
        reserved = 8 * capacity(system, method, is_sampled=True) * system.initial.getLocalSize()
        with together(system.comm):
            if reserved > min(free_memory(), free_address_space()):
                raise InputError(
                    f"max_rank {method.max_rank} would need {reserved / GIB:,.1f} GiB of memory on "
                    "one rank, which its node does not have: give a lower --max-rank"
                )
    if isinstance(system, BoxSystem):
        _check_precision(system, models)
    if isinstance(system, MatrixSystem):
        unknowns, local = system.layout.points, system.layout.local_points
        solver = 36 * system.traits.entries // unknowns
        each = sum(_bytes_per_unknown(method, solver, unknowns) for method in models.values())
        check_memory(each * local, system.comm)


def _check_precision(system: BoxSystem, models: Mapping[str, Choice]) -> None:
    """A step's round-off is ε dt ν / h² of the state, and must stay below its change.

    Adaptive steps need be no longer than the time to cross the grid: a state then comes to rest.
    """
    stiffness, geometry = system.coupling * system.clock.dt, system.geometry
    if all(one and getattr(one, "scheme", "") != "beuler" for one in models.values()):
        stiffness = min(stiffness, max(geometry.shape) ** (2 * geometry.width))
    if stiffness > STIFFEST:
        raise InputError(
            f"the grid is too fine for double precision: dt times the coupling of neighbours is "
            f"{system.coupling * system.clock.dt:.1e}, and above {STIFFEST:.0e} round-off swamps "
            "the equation; use a smaller --nx or --dt"
        )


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
