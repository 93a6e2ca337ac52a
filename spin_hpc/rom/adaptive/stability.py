"""Bringing a state's growth of errors, and its round-off, up to date. Collective."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from spin_hpc.errors import ProblemError
from spin_hpc.rom.adaptive.growth import Growth, growth
from spin_hpc.rom.adaptive.project import ReducedOde
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.adaptive.state import Position, State
from spin_hpc.system import System

NOISY = 100  # times the round-off in a field's rate, for an interval may add 1 % of the tolerance


def growth_around(
    system: System,
    ode: ReducedOde,
    now: Position,
    at: np.ndarray,
    peak: np.ndarray,
    error: np.ndarray,
) -> tuple[Growth, float]:
    """For fields that have had these `peak` norms; and the time that was read. It is local."""
    clock = system.clock
    time = clock.after(now.time) or min(clock.dt, now.reach)
    ode.linearise(at, 0 * at, time, now.reach)
    scales = np.where(peak > 0, peak, peak.max())
    found = growth(ode, at, scales, max(clock.end - now.time, 0), error)
    # Constraints make the Jacobian far from normal, as a wave does, but amplify nothing.
    if system.constraint_rate and not system.oscillates:
        found = replace(found, transient=1.0)
    return found, time


def with_growth(
    space: Space, state: State, ode: ReducedOde, at: np.ndarray, error: np.ndarray, has_seeds: bool
) -> State:
    """With the growth that is in store for an `error`, around the coordinates `at`.

    The state `has_seeds` if it holds the errors that the estimate has counted.
    """
    clock, now, peak = space.system.clock, state.position, state.sizes.peak
    found, noise = Growth(), state.sizes.noise
    with space.phases["reduced_steps"], suppress(ProblemError):
        found, time = growth_around(space.system, ode, now, at, peak, error)
        if len(peak) > 1 and not state.sizes.first.all():  # a field may be the others' round-off
            noise = np.maximum(noise, NOISY * clock.end * ode.field_noise(at, time))
    found, noise = space.system.comm.bcast((found, noise))
    estimate = state.estimate.with_growth(found, space.size_of(state)(now.state), has_seeds)
    return replace(state, estimate=estimate, sizes=replace(state.sizes, noise=noise))


def with_growth_of_latest(space: Space, state: State, has_seeds: bool = True) -> State:
    """The same around the latest whole state, during a hand-over."""
    return with_growth(space, state, space.project_latest(), np.ones(1), np.zeros(1), has_seeds)
