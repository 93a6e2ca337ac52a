"""The parts of a reduced model, trained or from a checkpoint, and what that holds of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spin_hpc.rom.euler import BackwardEuler
from spin_hpc.rom.method import Method
from spin_hpc.rom.schedules import Fixed, choose_schedule
from spin_hpc.rom.space import Space
from spin_hpc.rom.track import Anchor, Step
from spin_hpc.system import System

Saved = tuple[dict[str, Any], Callable[[int, np.ndarray], None]]  # small data; a vector's reader


def start(
    system: System, method: Method, saved: Saved | None
) -> tuple[Space, BackwardEuler, Fixed, list[Step]]:
    """The steps are the current one, and those taken beyond it. Collective."""
    space = Space(system, method, saved[0]["reference"] if saved else None)
    try:
        scheme, steps = _load(space, *saved) if saved else _train(space)
    except BaseException:
        space.close()
        raise
    if not method.corrects:
        space.stop_querying()
    return space, scheme, choose_schedule(system, method, saved and saved[0]["controller"]), steps


def save(
    index: int, space: Space, scheme: BackwardEuler, schedule: Fixed, steps: list[Step]
) -> tuple[dict[str, Any], list[np.ndarray]]:
    small = scheme.save() | {
        "index": index,
        "solves": space.solver.solves,
        "mix": space.mix,
        "rotations": space.basis.rotations,
        "reference": space.ansatz.default_reference,
        "units": space.ansatz.units,
        "spread": space.ansatz.spread,
        "controller": schedule.save(),
        "weights": np.array([step.weights for step in steps]),
        "estimates": np.array([step.estimate for step in steps]),
        "learned": np.array([step.learned for step in steps[1:] if step.learned is not None]),
    }
    return small, list(space.basis.columns[: space.basis.width])


def _train(space: Space) -> tuple[BackwardEuler, list[Step]]:
    method, steps = space.method, space.system.clock.steps
    trained = space.train(1 if method.is_controlled else min(method.train, steps + 1))
    anchor = Anchor(0, trained.factor, trained.initial, trained.initial, lost=trained.lost)
    scheme = BackwardEuler(space, method, anchor)
    if not method.is_controlled and (method.query == "step" or not method.corrects):
        scheme.resume(anchor, space.sample())  # steps come before any correction
    return scheme, [Step(trained.initial, 0.0)]


def _load(space: Space, saved: dict[str, Any], read: Any) -> tuple[BackwardEuler, list[Step]]:
    space.solver.solves, space.mix = saved["solves"], saved["mix"]
    space.ansatz.spread = saved["spread"]
    space.ansatz.set_units(saved["units"])
    space.allocate(len(space.mix))
    for number in range(len(space.mix)):
        read(number, space.basis.columns[number])
    space.basis.rotations = saved["rotations"]
    space.basis.measure_peak(space.mix)
    steps = list(map(Step, saved["weights"], saved["estimates"].tolist()))
    for step, learned in zip(steps[1:], saved["learned"]):
        step.learned = learned
    return BackwardEuler.load(space, space.method, saved), steps
