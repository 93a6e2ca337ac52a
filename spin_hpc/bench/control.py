"""A control loop with a new input at each step: SPIN against full models in the same loop."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import numpy as np

from spin_hpc.bench.linear import Outcome, cheapest, error_of, timed, yardsticks
from spin_hpc.bench.loops import SCHEMES, Loop
from spin_hpc.matrices.problem import MatrixProblem
from spin_hpc.runs.presets import choose_methods
from spin_hpc.runs.steering import Steering
from spin_hpc.runtime.parallel import Comm

TRUTH = 1e-3  # of the tolerance: SPIN's, for the linear run that all others are measured against


class Controller:
    """A PI controller, whose set point keeps moving."""

    def __init__(self, dt: float) -> None:
        self._dt, self._time, self._integral = dt, 0.0, 0.0

    def __call__(self, output: float) -> float:
        miss = 1.1 + 0.05 * np.sin(self._time) - output
        self._time, self._integral = self._time + self._dt, self._integral + self._dt * miss
        return float(10 * (miss + self._integral))


def steered(box: MatrixProblem, radiates: bool) -> MatrixProblem:
    """`heated_box`, with one spot under control and 2000 steps."""
    signal: Callable = lambda t, power: [power, 0.0]  # noqa: E731
    outputs = {"mean": box.outputs["mean"] / box.outputs["mean"].sum()}
    changes = {"signal": signal, "parameters": {"power": 0.0}, "outputs": outputs}
    return box.replace(t_end=20, steps=2000, terms=box.terms if radiates else (), **changes)


@contextmanager
def _model(name: str, tol: float, system: Any) -> Iterator[tuple]:
    """As a `Rom` takes it."""
    control = Controller(system.clock.dt)
    with closing(Steering(system, choose_methods(system.problem, [name], tol=tol))) as steering:

        def step() -> None:
            steering.change({"power": control(steering.run.read_out(name)[0])}, None)
            steering.step(1)

        yield step, partial(steering.run.state, name)


@contextmanager
def _loop(scheme: str, parts: int, system: Any) -> Iterator[tuple]:
    control = Controller(system.clock.dt)
    with closing(Loop(system, scheme, parts)) as loop:

        def step() -> None:
            power = control(system.outputs.of_state(loop.state.array_r, 0.0, system.layout)[0])
            loop.step(lambda times: np.outer(power + 0 * times, [1, 0]))

        yield step, lambda: loop.state.array_r


def control_runs(problem: MatrixProblem, tol: float, comm: Comm) -> dict[str, Any]:
    """Yardsticks are at tol and at SPIN's error. `against_fom` is the distance from that model."""
    outcomes: dict[tuple, Outcome] = {}

    def run(name: str, setting: Any) -> Outcome:
        stepper = partial(_loop if name in SCHEMES else _model, name, setting)
        if (name, setting) not in outcomes:
            outcomes[name, setting] = timed(problem, comm, stepper)
        return outcomes[name, setting]

    truth = (run("spin", TRUTH * tol) if problem.is_linear else run("fom", tol))[1]
    seconds, states = run("spin", tol)
    error, names = error_of(states, truth, comm), ("fom", *SCHEMES * problem.is_linear)
    best = cheapest(yardsticks(run, names, truth, comm, tol), [max(tol, error), error])
    finest = min(setting for name, setting in outcomes if name == "fom")
    found = {"seconds": seconds, "error": error}
    found["against_fom"] = error_of(states, outcomes["fom", finest][1], comm)
    return {
        "loop": found,
        "yardsticks": dict(zip(("tol", "loop"), best)),
        "fom_seconds": outcomes["fom", tol][0],
    }
