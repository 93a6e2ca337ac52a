"""What work costs. The seconds are modelled and never timed, so that a run can be repeated."""

import math
from dataclasses import dataclass

from spin_hpc.rom.method import Method
from spin_hpc.system import System

LARGE = 30_000  # unknowns, from which on seconds count; below, a query is worth one full step
# Seconds on two ranks, measured from 1e5 to 1e6 unknowns: for each unknown, and in all. The system
# adds its own for a solve and for a stage. A query's solve is a third of a step's.
QUERY, IMPLICIT_STEP, EXPLICIT_STEP = (4e-8, 9e-3), (0.0, 1.5e-3), (3e-9, 1e-3)
READ = 4e-8  # for each unknown: reading a stored vector, and carrying it through a run
REDUCED_STEP = {"beuler": 5e-5, "adaptive": 8e-4}
# So many queries take a second on any grid. From then on a small problem pays their true price.
MANY, SMALL_QUERY = 120, 5.0
PER_DIGIT = 12  # of the tolerance: the queries, or the implicit steps, of a typical run
DISCOUNT = 0.02  # without hand-overs. A run that is stuck still runs out of credit


@dataclass(frozen=True)
class Prices:
    """In implicit steps. Those of the full models are for the time of one `stride`."""

    query: float
    reduced_step: float
    implicit: float = 1.0
    explicit: float = math.inf

    @property
    def full(self) -> float:
        return min(self.implicit, self.explicit)


@dataclass(frozen=True)
class Spectrum:
    """Of the Jacobian, as the explicit model has measured it."""

    radius: float
    oscillates: bool
    length: float = 0.0  # of that model's last step


def is_large(system: System) -> bool:
    """The evaluations and solves of an opaque system cost what they cost: there is no model."""
    return system.initial.getSize() >= LARGE and not system.is_opaque


def pays_to_read(system: System) -> bool:
    """Whether an earlier run's basis does. Each of its vectors saves about half a query."""
    return not is_large(system) or (QUERY[0] + system.solve_seconds / 3) / 2 > READ


def typical_steps(tol: float) -> float:
    return PER_DIGIT * max(-math.log10(tol), 1)


def prices(
    system: System, method: Method, stride: float, spectrum: Spectrum | None, queries: int = 0
) -> Prices:
    """If the implicit model's steps may have the length `stride`, after so many `queries`."""
    if not (method.handover and is_large(system)):
        is_long = queries > MANY and not system.is_opaque
        query = (SMALL_QUERY if is_long else 1.0) if method.handover else DISCOUNT
        return Prices(query, min(query, 1) / 100)
    query = _in_steps(system, QUERY, system.solve_seconds / 3)
    found = Prices(query, _in_steps(system, (0.0, REDUCED_STEP[method.scheme]), 0.0))
    if not spectrum:
        return found
    if spectrum.oscillates:  # BDF5, and Dormand and Prince's six stages, are stable to h λ = i
        steps = max(stride * spectrum.radius, 1)
        return Prices(found.query, found.reduced_step, steps, steps * explicit_step(system, 6))
    # RKC is of second order, and with s stages stable to h λ = -0.65 s².
    typical = 3 / math.sqrt(method.tol or 1) / typical_steps(method.tol or 1)
    steps = stride / spectrum.length if spectrum.length else typical
    stages = 2 + math.sqrt(stride / steps * spectrum.radius / 0.65)
    return Prices(found.query, found.reduced_step, 1.0, steps * explicit_step(system, stages))


def explicit_step(system: System, stages: float) -> float:
    return _in_steps(system, EXPLICIT_STEP, stages * system.stage_seconds)


def _in_steps(system: System, seconds: tuple[float, float], more: float) -> float:
    size = system.initial.getSize()
    step = size * (IMPLICIT_STEP[0] + system.solve_seconds) + IMPLICIT_STEP[1]
    return (size * (seconds[0] + more) + seconds[1]) / step
