"""A few numbers that tell one problem from another, on any number of ranks. Collective."""

import json
from contextlib import ExitStack
from typing import Any

import numpy as np

from spin_hpc.fom.step import StepEquations
from spin_hpc.runtime.layout import uniform_hash
from spin_hpc.system import System

TIMES = (0.0731, 0.2377, 0.4129, 0.6113, 0.8087, 0.9719)  # as shares of the run
AGREEMENT = 1e-9


def fingerprint(system: System, identity: dict[str, Any]) -> dict[str, Any]:
    """By what they show: JSON values, or arrays of values and of the round-off in them.

    The equation is evaluated on all rows, at the initial state and at a rough one beside it.
    """
    layout, clock, initial = system.layout, system.clock, system.initial.array_r
    draws = uniform_hash(layout.unknowns())
    rough = initial + 0.01 * draws * np.where(initial, initial, 1)
    system.bounds.clip(rough)

    def sums(values: np.ndarray, noise: Any = 0.0) -> np.ndarray:
        values = np.nan_to_num(values, posinf=0, neginf=0)
        found = layout.comm.allreduce(
            np.array([one.sum() for one in layout.groups.parts(draws * values)])
        )
        return np.array(
            [found, (AGREEMENT * layout.groups.norms(values) + noise) * layout.groups.sizes**0.5]
        )

    residuals = []
    with ExitStack() as stack:
        equations = StepEquations(system, system.operator(assembled=False))
        state, rows = system.initial.duplicate(), system.initial.duplicate()
        for close in (equations.operator.close, state.destroy, rows.destroy):
            stack.callback(close)
        for number, share in enumerate(TIMES):
            state.array[:] = rough if number % 2 else initial
            equations.time, equations.dt = share * clock.end, clock.end
            equations.evaluate(state, rows, linearise=False)
            noise = 1e-15 * clock.end * system.coupling * equations.norms(state)
            residuals.append(sums(rows.array_r, noise))
    found: dict[str, Any] = {
        "mesh": json.dumps([layout.array_shape, layout.axes]),
        "times": [clock.dt, clock.steps],
    }
    found |= {"name or kind": json.dumps(identity), "initial state": sums(initial)}
    found |= {
        "equation": np.hstack(residuals),
        "outputs' names": [*system.settings().get("outputs", ())],
    }
    outputs: Any = (
        system.outputs.of_state(rough, clock.end, layout) if system.outputs else np.zeros(0)
    )
    return found | {"outputs": np.array([outputs, 1e3 * AGREEMENT * abs(outputs)])}
