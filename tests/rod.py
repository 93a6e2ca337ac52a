"""A small finite-element model, and its solution by SciPy."""

import contextlib

import numpy as np
import scipy.integrate
import scipy.sparse
from support import distance

from spin_hpc import MatrixProblem, Rom, Term


def matrices(count=150):
    """Linear elements on a graded rod, in a shuffled order: x, M, K, and G at the midpoints."""
    x = np.linspace(0, 1, count) ** 1.4
    h, place = np.diff(x), np.random.default_rng(1).permutation(count)
    ends = [scipy.sparse.eye(count - 1, count, k, format="csr")[:, place] for k in (0, 1)]
    middle, slope = (ends[0] + ends[1]) / 2, scipy.sparse.diags(1 / h) @ (ends[1] - ends[0])
    weights = scipy.sparse.diags(h)
    mass = middle.T @ weights @ middle + slope.T @ scipy.sparse.diags(h**3 / 12) @ slope
    return x[place], mass.tocsr(), (slope.T @ weights @ slope).tocsr(), middle, h


X, MASS, STIFFNESS, MIDDLE, WIDTHS = matrices()
LEFT, RIGHT = X.argmin(), X.argmax()
LOADS = np.transpose([MASS @ np.exp(-((X - 0.4) ** 2) / 0.01), X == 1])
OUTPUTS = np.array([X == 0, MASS @ np.ones(len(X))])
SCATTER = MIDDLE.T @ scipy.sparse.diags(WIDTHS)
RATES = 1 + MIDDLE @ X


def signal(t):
    return [3 * np.sin(5 * t) ** 2, 0.2 * np.cos(3 * t)]


def cooling(u, t, rate):
    return -rate * u**3 * (1 + t)


def rod(nonlinear=False, **changes):
    arguments = {
        "name": "rod",
        "mass": MASS,
        "linear": -0.1 * STIFFNESS,
        "loads": LOADS,
        "signal": signal,
        "terms": [Term(MIDDLE, cooling, SCATTER, {"rate": RATES})] * nonlinear,
        "outputs": OUTPUTS,
        "initial": 1 + X,
        "t_end": 2,
        "steps": 20,
    }
    return MatrixProblem(**arguments | changes)


def rod_rates(t, u, nonlinear=False):
    rates = LOADS @ signal(t) - 0.1 * STIFFNESS @ u
    return rates + SCATTER @ cooling(MIDDLE @ u, t, RATES) if nonlinear else rates


def by_scipy(mass, rates, initial, times, **options):
    """[time, unknown]"""
    inverse = np.linalg.inv(mass.toarray())
    options = {"rtol": 1e-9, "atol": 1e-11} | options
    span = times[0], times[-1]
    return scipy.integrate.solve_ivp(
        lambda t, u: inverse @ rates(t, u), span, initial, "BDF", times, **options
    ).y.T


def trajectory(problem, comm, model="spin", **options):
    """Every state of a model, whole and in the user's numbering, and its outputs."""
    if model in ("reference", "fom"):
        return _of_full_model(problem, comm, model, options)
    states, outputs = [], []
    with Rom(problem, model, comm=comm, **options) as rom:
        for step in range(problem.steps + 1):
            rom.step(min(step, 1))
            numbers = np.concatenate(comm.allgather(rom.x[0]))
            assert (numbers == np.arange(len(numbers))).all()
            states.append(np.concatenate(comm.allgather(rom.state()["u"])))
            outputs.append(list(rom.outputs().values()))
    return np.array(states), np.array(outputs)


def _of_full_model(problem, comm, model, options):
    from spin_hpc.runs.driver import Run
    from spin_hpc.runs.presets import choose_methods
    from spin_hpc.runs.systems import lay_out

    with contextlib.closing(lay_out(problem, comm)) as system:
        methods, states = choose_methods(problem, [model], **options), []
        with contextlib.closing(Run(system, methods)) as run:
            for step in range(problem.steps + 1):
                if step:
                    run.step()
                assert run.models, run.tallies[model].failure
                block = system.layout.users_block(run.state(model))
                states.append(np.concatenate(comm.allgather(block[:, 0])))
            return np.array(states), run.outputs().get(model)


def mean_error(states, exact):
    return np.mean([distance(*pair) if pair[1].any() else 0 for pair in zip(states, exact)])
