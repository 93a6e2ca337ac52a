"""The parts of a reduced model, trained or from a checkpoint, and what that holds of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spin_hpc.rom.bdf import Bdf
from spin_hpc.rom.euler import BackwardEuler
from spin_hpc.rom.growing import GrowingSpace
from spin_hpc.rom.lspg import norm
from spin_hpc.rom.method import Method
from spin_hpc.rom.schedules import Controlled, Fixed
from spin_hpc.rom.space import Space
from spin_hpc.rom.track import Anchor, Step
from spin_hpc.rom.watch import Watched
from spin_hpc.system import System

GROWING = ("frame", "modes", "spots", "is_steady")
Saved = tuple[dict[str, Any], Callable[[int, np.ndarray], None]]  # small data; a vector's reader


def start(
    system: System, method: Method, saved: Saved | None
) -> tuple[Space, Any, Any, list[Step]]:
    """The space, scheme and schedule; the current step and those taken beyond it. Collective."""
    kind = GrowingSpace if method.adapts_rank else Space
    space = kind(system, method, saved[0]["reference"] if saved else None)
    try:
        scheme, steps = _load(space, *saved) if saved else _train(space)
    except BaseException:
        space.close()
        raise
    if not method.corrects:
        space.stop_querying()
    kept = saved[0]["controller"] if saved else None
    if method.adapts_rank:
        return space, scheme, Watched(scheme, kept), steps
    schedule = Controlled(system, method, kept) if method.is_controlled else Fixed(system, method)
    return space, scheme, schedule, steps


def save(
    space: Space, scheme: Any, schedule: Any, steps: list[Step]
) -> tuple[dict[str, Any], list[np.ndarray]]:
    growing = isinstance(space, GrowingSpace)
    small = scheme.save() | {
        **{name: getattr(space, name) for name in GROWING * growing},
        "linear_solves": space.solver.linear_solves,
        "solves": space.solver.solves,
        "mix": space.mix,
        "rotations": space.basis.rotations,
        "reference": space.ansatz.default_reference,
        "units": space.ansatz.units,
        "spread": space.ansatz.spread,
        "expected": space.ansatz.expected,
        "controller": schedule.save(),
        "weights": np.array([step.weights for step in steps]),
        "estimates": np.array([step.estimate for step in steps]),
        "learned": np.array([step.learned for step in steps[1:] if step.learned is not None]),
    }
    tall = list(space.basis.columns[: space.basis.width])
    if isinstance(space, GrowingSpace) and space.rough.state:
        return small | {"rough": space.rough.save()}, [*tall, space.rough.state.array]
    return small, tall


def _train(space: Space) -> tuple[Any, list[Step]]:
    method, steps = space.method, space.system.clock.steps
    trained = space.train(1 if method.is_controlled else min(method.train, steps + 1))
    if isinstance(space, GrowingSpace):
        size = norm(trained.factor.ravel()) or 1.0
        bdf = Bdf(space, trained.factor / size, trained.initial)
        bdf.now.budget.outside = trained.lost / bdf.size(trained.initial)
        return bdf, [Step(trained.initial, 0.0)]
    anchor = Anchor(0, trained.factor, trained.initial, trained.initial, lost=trained.lost)
    scheme = BackwardEuler(space, anchor)
    if not method.is_controlled and (method.query == "step" or not method.corrects):
        scheme.resume(anchor, space.sample())  # steps come before any correction
    return scheme, [Step(trained.initial, 0.0)]


def _load(space: Space, saved: dict[str, Any], read: Any) -> tuple[Any, list[Step]]:
    space.solver.solves, space.mix = saved["solves"], saved["mix"]
    space.ansatz.spread = saved["spread"]
    space.ansatz.expected = saved.get("expected", space.ansatz.expected)
    space.ansatz.set_units(saved["units"])
    space.allocate(len(space.mix))
    for number in range(len(space.mix)):
        read(number, space.basis.columns[number])
    space.basis.rotations = saved["rotations"]
    space.solver.linear_solves = saved.get("linear_solves", saved["solves"])
    steps = list(map(Step, saved["weights"], saved["estimates"].tolist()))
    for step, learned in zip(steps[1:], saved["learned"]):
        step.learned = learned
    if isinstance(space, GrowingSpace):
        vars(space).update({name: saved[name] for name in GROWING if name in saved})
        if "rough" in saved and space.rough.state:
            read(len(space.mix), space.rough.state.array)
            space.rough.load(saved["rough"])
        return Bdf.load(space, saved), steps
    space.basis.measure_peak(space.mix)
    return BackwardEuler.load(space, saved), steps
