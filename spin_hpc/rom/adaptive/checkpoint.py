"""An adaptive rank in a checkpoint: format 3, and the way from format 2. All is collective.

The entries are the fields of `State` and of its parts, so a change to those is a new format.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from spin_hpc.rom.adaptive.control import Credit
from spin_hpc.rom.adaptive.estimate import Estimate
from spin_hpc.rom.adaptive.sizes import Sizes
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.adaptive.state import Point, Position, State
from spin_hpc.rom.model import Counts
from spin_hpc.rom.sampling import Samples

PARTS = {"position": Position, "estimate": Estimate, "sizes": Sizes, "credit": Credit}
PARTS |= {"counts": Counts, "query": Point, "samples": Samples}


def save(space: Space, state: State) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The vectors are the basis's columns, the initial state, and an error or a kept Jacobian's."""
    basis = space.basis
    small = {"adaptive": asdict(state), "frame": basis.frame, "modes": basis.modes}
    small |= {"units": space.scaling.units, "width": basis.width}
    tall = [*basis.columns[: basis.width], space.origin]
    if space.projection:
        return small | {"gain": space.projection.gain}, tall
    if space.quadratic:
        error = space.quadratic.error[: len(space.work)]
        return small | {"quadratic": space.quadratic.save()}, [*tall, error]
    small |= {"may_project": True} if space.may_project else {}
    if state.samples and space.ode:
        small["stiffness"] = float(space.ode.patch.stiffness)
    if not state.held.size and (kept := space.defects.rough.state):
        return small | {"rough": space.defects.rough.save()}, [*tall, kept.array]
    return small, tall


def load(space: Space, fresh: State, small: dict[str, Any], read: Any) -> State:
    basis, width = space.basis, small["width"] if "adaptive" in small else len(small["mix"])
    space.scaling.set_units(small["units"])
    basis.reserve(max(width, len(small["modes"].T) + space.method.spare))
    for number in range(width):
        read(number, basis.columns[number])
    basis.width, basis.frame, basis.modes = width, small["frame"], small["modes"]
    if "adaptive" not in small:
        return _from_format_two(space, fresh, small)
    read(width, origin := np.empty(len(space.work)))
    space.origin, saved = origin, small["adaptive"]
    saved["estimate"]["gains"] = tuple(saved["estimate"]["gains"])
    state = State(
        **saved | {name: saved[name] and kind(**saved[name]) for name, kind in PARTS.items()}
    )
    if space.projection:
        space.projection.gain = small["gain"]
    if space.quadratic:
        space.quadratic.load(small["quadratic"])
        read(width + 1, error := np.empty(len(space.work)))
        space.quadratic.error = space.quadratic.modes.equation.extended(error[None])[0]
    if state.samples:
        space.project(state.samples, state.spots).patch.stiffness = small["stiffness"]
    if "rough" in small and (kept := space.defects.rough.state):
        read(width + 1, kept.array)
        space.defects.rough.load(small["rough"])
    return state


def _from_format_two(space: Space, fresh: State, small: dict[str, Any]) -> State:
    """Of its BDF history the latest state goes on, with the estimate and the covariance."""
    old, basis = small["bdf"], space.basis
    stepper, budget = old["now"]["stepper"], old["now"]["budget"]
    time, state, length = stepper["times"][0], stepper["states"][0], stepper["length"]
    length = space.system.clock.dt if space.is_euler else length
    basis.combine(basis.mix @ state, values := np.empty(len(space.work)))
    space.scaling.to_state(values)
    waiting = np.reshape(old["waiting"], (len(old["waiting"]), len(state)))
    error, solves = budget["current"], small["solves"]
    return replace(
        fresh,
        position=Position(time, state, 0 * state, length, time, length),
        estimate=Estimate(0 * state, np.zeros(0), error, made=error, intervals=budget["queries"]),
        sizes=space.sizes_with(fresh.sizes, values),
        counts=Counts(solves, small.get("linear_solves", solves), old["count"]),
        factor=np.hstack([old["factor"], waiting.T]),
        spots=small["spots"],
    )
