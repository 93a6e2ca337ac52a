"""Small models with parameters, and their solutions by other means."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from models import by_scipy, rod

from spin_hpc import Dirichlet, MatrixProblem, Problem, Robin

X, M, K = rod(60)
END, LAST = sp.csr_matrix(([1.0], ([60], [60])), (61, 61)), np.eye(61)[-1]
HEATER = M @ np.exp(-(((X - 0.4) / 0.1) ** 2))
BAR = {"k": 0.3, "film": 2.0, "c": 1.0, "q": 5.0, "hot": 1.0, "bump": 0.5, "off": 0.6}
PLATE = {"k": 0.2, "hot": 1.0, "film": 3.0, "start": 0.5}


def bar(**changes):
    """Each part of it has a parameter. Its heater goes off at the time `off`."""
    return MatrixProblem(
        mass=[0.5 * M, (M, lambda c: c / 2)],
        linear=[(K, lambda k: -k), (END, lambda film: -film)],
        loads=[0.1 * LAST, (HEATER, lambda q: q)],
        signal=lambda t, off: 1.0 * (t < off),
        prescribed=([0], lambda t, hot: hot),
        initial=lambda hot, bump: hot + bump * np.sin(np.pi * X),
        outputs={"middle": np.eye(61)[30], "end": LAST},
        parameters=BAR,
        t_end=1,
        steps=8,
    ).replace(**changes)


def bar_states(times, **given):
    """[time, unknown], by the matrix exponential."""
    k, film, c, q, hot, bump, off = (BAR | given).values()
    mass, linear = ((0.5 + c / 2) * M).toarray()[1:, 1:], (-k * K - film * END).toarray()
    slopes, found = la.solve(mass, linear[1:, 1:]), []

    def after(state, span, is_on):
        rest = -la.solve(
            linear[1:, 1:], (hot * linear[:, 0] + is_on * (0.1 * LAST + q * HEATER))[1:]
        )
        return rest + la.expm(span * slopes) @ (state - rest)

    for time in times:
        state = after((hot + bump * np.sin(np.pi * X))[1:], min(time, off), True)
        found.append([hot, *after(state, max(time - off, 0), False)])
    return np.array(found)


def plate(**changes):
    """Nonlinear, with parameters in the equation, in both walls and in the initial state."""
    return Problem(
        rhs=lambda s, k: k * s.laplacian("u") - s["u"] ** 3,
        boundaries={
            "x-": Dirichlet(lambda x, t, hot: hot),
            "x+": Robin(lambda x, t, film: film, 1),
        },
        initial=lambda x, start: start * np.cos(x[0]),
        probes={"mean": "mean", "max": "max"},
        parameters=PLATE,
        nx=300,
        t_end=1,
        steps=8,
    ).replace(**changes)


def plate_states(times, n=300, **given):
    k, hot, film, start = (PLATE | given).values()
    mirror = (1 - film / (2 * n)) / (1 + film / (2 * n))

    def rate(t, u):
        return k * n**2 * np.diff([2 * hot - u[0], *u, mirror * u[-1]], 2) - u**3

    pattern = sp.diags([1, 1, 1], [-1, 0, 1], (n, n))
    return by_scipy(rate, start * np.cos((np.arange(n) + 0.5) / n), times, jac_sparsity=pattern)


def error_of(solution, wanted):
    """The mean over the output times."""
    found = np.array([solution.state(time)["u"] for time in solution.times])
    return np.mean(np.linalg.norm(found - wanted, axis=1) / np.linalg.norm(wanted, axis=1))


def drawn(nominal, count, spread=0.2):
    factors = np.random.default_rng(0).uniform(1 - spread, 1 + spread, (count, len(nominal)))
    return [dict(zip(nominal, row)) for row in (factors * [*nominal.values()]).tolist()]
