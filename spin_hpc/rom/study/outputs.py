"""A predicted run's outputs and states, from the kept basis."""

import numpy as np

from spin_hpc.rom.study.kept import Kept
from spin_hpc.rom.study.verify import BATCH, Side


def outputs_of(kept: Kept, side: Side) -> np.ndarray:
    """[step, output]. Collective, for extremes and enthalpies need the whole states."""
    assert kept.surrogate
    system, clock = kept.space.system, side.variant.clock
    system.recall(side.variant)
    times, readout = list(map(clock.time, range(clock.steps + 1))), kept.surrogate.readout
    if not (readout and (outputs := system.outputs)):
        return np.zeros((len(times), 0))
    if outputs.extremes or system.curves:
        parts = (times[at : at + 2 * BATCH] for at in range(0, len(times), 2 * BATCH))
        pairs = (pair for part in parts for pair in zip(states_of(kept, side, part), part))
        return np.array([outputs.of_state(*pair, system.layout) for pair in pairs])
    shares = side.trial.at(np.array(times), readout(side.trial.path.states @ kept.surrogate.mix.T))
    return (shares + outputs.directs(times)).clip(*outputs.limits)


def states_of(kept: Kept, side: Side, times: list[float]) -> list[np.ndarray]:
    """This rank's values, as users see them."""
    assert kept.surrogate
    space, basis = kept.space, kept.space.basis
    weights = side.trial.at(np.array(times), side.trial.path.states) @ kept.surrogate.mix.T
    for state in (states := weights @ basis.columns[: basis.width]):
        space.scaling.to_state(state)
    return list(map(space.system.shown, states))
