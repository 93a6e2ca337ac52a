"""What a few evaluations of F tell of its mass, its constraints and its stiffness. Collective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spin_hpc.errors import InputError, SolveError
from spin_hpc.runtime.layout import Layout, uniform_hash
from spin_hpc.runtime.parallel import field_norms
from spin_hpc.ts.equation import Equation

PROBES = 6
NUDGE = 1e-6  # of the state, for a difference quotient
RELAXED = 50.0  # e-folds in the horizon: the slowest decay that a constraint counts as
INSTANT = 1e-9, 1e-6, 1e-7  # at most, of the horizon; of the first step or of the fastest decay
Map = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Survey:
    shares: np.ndarray  # F over these has the units of du/dt
    is_lumped: bool  # the mass is diagonal
    has_constraints: bool
    stiffness: float
    instant: float  # a step in which only the constraints act


def survey(
    equation: Equation, layout: Layout, state: np.ndarray, horizon: float, dt: float
) -> Survey:
    comm, size = layout.comm, len(state)
    numbers = layout.box[0].start * layout.fields + np.arange(size)
    draws = [uniform_hash(PROBES * numbers + probe) for probe in range(PROBES)]
    probes = [np.where(draw < 0.5, -0.5 - draw, draw) for draw in draws]  # none is near zero

    def residual(values: np.ndarray, rate: np.ndarray) -> np.ndarray:
        equation.residual(0.0, values, rate, rows := np.empty(size))
        return rows

    def anywhere(found: np.ndarray) -> bool:
        return bool(comm.allreduce(bool(found.any())))

    base = residual(state, rest := np.zeros(size))
    if anywhere(~np.isfinite(base)):
        raise SolveError("the function is NaN or infinite in the initial state")
    level = field_norms(comm, state, 1)[0] / (layout.points * layout.fields) ** 0.5 or 1.0

    def slopes(change: np.ndarray) -> np.ndarray:
        """Forwards alone, as the state may lie on the edge of the function's domain."""
        parts = (NUDGE * level * np.maximum(sign * change, 0) for sign in (1, -1))
        up, down = (residual(state + part, rest) for part in parts)
        return np.nan_to_num(up - down, posinf=0, neginf=0) / (NUDGE * level)

    def mass(rate: np.ndarray) -> np.ndarray:
        fast = 1e4 * level / horizon
        return (residual(state, fast * rate) - base) / fast

    responses = list(map(slopes, probes))
    shares, is_lumped = _shares(mass, probes, layout) if equation.is_implicit else (rest + 1, True)
    sizes, is_algebraic = _sizes(responses, probes), shares == 0
    stiffness = comm.allreduce(2 * abs(sizes / shares)[~is_algebraic].max(initial=0), op=max)
    has_constraints = anywhere(is_algebraic)
    brief = max(INSTANT[1] * dt, INSTANT[2] / stiffness if stiffness else 0)
    instant = min(INSTANT[0] * horizon, brief)
    if has_constraints:
        own = _sizes([slopes(probe * is_algebraic) for probe in probes], probes)
        if anywhere(is_algebraic & (own == 0)):
            raise InputError(
                "SPIN cannot integrate a system of higher index: a row without du/dt reads "
                "no unknown of such a row"
            )
        # A constraint's defect must bound its error, and weigh as much as the stiffest row's.
        sizes = np.copysign(sizes, own)
        equation.mark(0.0, state, state, instant)
        equation.linearise()
        if failure := equation.solve(sizes * is_algebraic, response := np.empty(size)):
            raise SolveError(f"no state meets the constraints: {failure}")
        gain = comm.allreduce(abs(response).max(), op=max)
        rate = max(stiffness, RELAXED * gain / horizon)
        shares = np.where(is_algebraic, sizes / rate, shares)
    return Survey(shares, is_lumped, has_constraints, float(stiffness), instant)


def _sizes(responses: list[np.ndarray], probes: list[np.ndarray]) -> np.ndarray:
    """About each row's norm, with the sign of its diagonal entry."""
    norms = np.sqrt(sum(map(np.square, responses)) / sum(map(np.square, probes)))
    return np.copysign(norms, sum(map(np.multiply, responses, probes)))


def _shares(mass: Map, probes: list[np.ndarray], layout: Layout) -> tuple[np.ndarray, bool]:
    """The mass's row sums, or its rows' norms where those cancel, as for quadratic elements."""
    comm, sums = layout.comm, mass(np.ones(len(probes[0])))
    responses = list(map(mass, probes))
    if comm.allreduce(np.allclose(responses[0], sums * probes[0], rtol=1e-4, atol=0), op=min):
        return sums, True
    norms = abs(_sizes(responses, probes))
    if comm.allreduce(bool((abs(sums) >= 0.5 * norms).all()), op=min):
        return np.where(norms > 0, sums, 0), False
    total, whole = comm.allreduce(np.array([sums.sum(), norms.sum()]))
    return norms * np.copysign(max(abs(total) / whole, 0.5), total), False
