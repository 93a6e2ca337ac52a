"""Linear models that are too large for dense methods, and their solutions without spin_hpc."""

import inspect

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from spin_hpc import MatrixProblem


def line(n, is_free=False):
    """Mass and stiffness of linear elements on (0, 1), and their nodes."""
    h = 1 / (n - 1 if is_free else n + 1)
    M, K = (sp.diags(row, [-1, 0, 1], (n, n)).tolil() for row in ([1, 4, 1], [-1.0, 2, -1]))
    for end in (0, n - 1) if is_free else ():
        M[end, end], K[end, end] = 2, 1
    return M.tocsr() * h / 6, K.tocsr() / h, (np.arange(n) + (not is_free)) * h


def square(n):
    M, K, x = line(n, is_free=True)
    mass, stiffness = sp.kron(M, M, "csr"), (sp.kron(M, K) + sp.kron(K, M)).tocsr()
    return mass, stiffness, np.repeat(x, n), np.tile(x, n)


def bump(x, y, a, b):
    return np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.01)


def plate(n=30, **changes):
    """Two heaters, and a film on one edge."""
    M, K, x, y = square(n)
    given = {
        "name": "plate",
        "mass": M,
        "linear": [(K, lambda k: -k), (sp.diags((x == 1) / n), lambda film: -film)],
        "loads": M @ np.transpose([bump(x, y, 0.3, 0.3), bump(x, y, 0.7, 0.6)]),
        "signal": lambda t, power: [power * np.sin(3 * t) ** 2, 20 * (t % 2 < 0.7)],
        "outputs": {"mean": M @ np.ones(n * n), "corner": 1.0 * (x + y == 0)},
        "parameters": {"k": 0.05, "film": 0.5, "power": 30.0},
        "initial": 0.0,
        "t_end": 5,
    }
    return MatrixProblem(**given).replace(**changes)


def held_edge(value):
    x = square(30)[2]
    return plate(
        prescribed=(x == 0, value),
        initial=293.0,
        loads=None,
        signal=None,
        linear=-0.05 * square(30)[1],
    )


def wind(speed, n=40):
    """Upwind differences, which are far from normal."""
    one, h = sp.identity(n), 1 / n
    along = sp.diags([1.0, -1.0], [-1, 0], (n, n)) / h
    second = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) / h**2
    x, y = np.repeat(np.arange(n) * h, n), np.tile(np.arange(n) * h, n)
    return MatrixProblem(
        linear=[1e-3 * sp.kronsum(second, second), (sp.kron(along, one), lambda speed: speed)],
        loads=bump(x, y, 0.2, 0.5),
        signal=lambda t: np.exp(-((t - 0.5) ** 2) / 0.02),
        outputs={"outlet": bump(x, y, 0.9, 0.5)},
        parameters={"speed": speed},
        initial=0.0,
        t_end=3,
    )


def string(damping, n=900, **changes):
    M, K, x = line(n)
    given = {"mass": M, "stiffness": K, "damping": 0.2 * M + damping * K, "t_end": 4}
    given |= {"loads": M @ bump(x, 0, 0.3, 0), "signal": lambda t: np.sin(7 * t) ** 2}
    return MatrixProblem.second_order(
        **given | {"outputs": {"middle": 1.0 * (np.arange(n) == n // 2)}} | changes
    )


def two_fields(unit):
    """A trace that the heat releases, and that cools in turn. Its unit is far from the other's."""
    M, K, x, y = square(24)
    blocks = [[-0.05 * K, -M / unit], [5 * unit * M, -0.01 * K - M]]
    loads = np.append(M @ bump(x, y, 0.3, 0.3), 0 * x)
    fields = {"T": range(len(x)), "c": range(len(x), 2 * len(x))}
    given = {"signal": lambda t: np.sin(2 * t), "fields": fields, "initial": 0.0, "t_end": 5}
    given["outputs"] = {"c": np.append(0 * x, M @ np.ones(len(x))) / unit}
    return MatrixProblem(mass=sp.block_diag([M, M]), linear=sp.bmat(blocks), loads=loads, **given)


def massless_part():
    """Half of the plate stores no heat: a constraint of index 1."""
    M, K, x, _ = square(30)
    lumped = sp.diags(M @ np.ones(len(x)) * (x < 0.5))
    return plate(mass=lumped, signal=lambda t, power: [power * np.sin(3 * t) ** 2, 20 * np.sin(t)])


def matrices(problem):
    """M, A and B of first order, with prescribed values as constraints; and w(t)."""

    def named(function, *arguments):
        names = inspect.signature(function).parameters
        return function(*arguments, **{k: v for k, v in problem.values.items() if k in names})

    def total(given):
        parts = given if isinstance(given, list) else [given]
        return sp.csr_matrix(sum(named(p[1]) * p[0] if isinstance(p, tuple) else p for p in parts))

    def value(given, time):
        return named(given, time) if callable(given) else 1.0 if given is None else given

    vibration = problem.vibration
    A = total(vibration.stiffness if vibration else problem.linear)
    size = A.shape[0]
    M, one = total(sp.identity(size) if problem.mass is None else problem.mass), sp.identity(size)
    B = np.zeros((size, 0)) if problem.loads is None else np.reshape(problem.loads, (size, -1))
    count, pairs = B.shape[1], problem.prescribed
    for where, _ in pairs:
        free = sp.diags(1.0 * ~where)
        M, A, B = (
            free @ M,
            free @ A - (one - free),
            np.hstack([free @ B, one.tocsc()[:, where].toarray()]),
        )
    if vibration:
        M, A = sp.block_diag([one, M]), sp.bmat([[None, one], [-A, -total(vibration.damping)]])
        B = np.vstack([0 * B, B])

    def signal(time):
        held = (np.zeros(where.sum()) + value(given, time) for where, given in pairs)
        return np.concatenate([np.zeros(count) + value(problem.signal, time), *held])

    return M.tocsr(), A.tocsr(), B, signal


def first_state(problem, size):
    state = np.zeros(size) + problem.initial
    for where, given in problem.prescribed:
        state[where] = given(problem.t0) if callable(given) else given
    return state


def truth(problem, parts=8, start=None):
    """[output time, unknown]: Radau IIA of order 5, with so many steps from one to the next."""
    (M, A, B, signal), root = matrices(problem), 6**0.5
    nodes, h = np.array([(4 - root) / 10, (4 + root) / 10, 1]), problem.dt / parts
    powers = nodes[:, None] ** np.arange(3)
    tableau = (powers * nodes[:, None] / np.arange(1, 4)) @ np.linalg.inv(powers)
    shifts, vectors = np.linalg.eig(np.linalg.inv(tableau))
    factors = [splu((shift / h * M - A).tocsc().astype(complex)) for shift in shifts]
    state = first_state(problem, len(B)) if start is None else start
    states, inverse = [state], np.linalg.inv(vectors)
    for step in range(problem.steps * parts):
        times = problem.t0 + (step + nodes * (1 - 1e-9)) * h
        sides = inverse @ np.array([A @ state + B @ signal(time) for time in times])
        state = state + (vectors[-1] @ [one.solve(side) for one, side in zip(factors, sides)]).real
        states += [state] * ((step + 1) % parts == 0)
    return np.array(states)


def euler(problem):
    (M, A, B, signal), dt = matrices(problem), problem.dt
    factor, states = splu((M - dt * A).tocsc()), [first_state(problem, len(B))]
    for step in range(1, problem.steps + 1):
        states.append(factor.solve(M @ states[-1] + dt * B @ signal(problem.t0 + step * dt)))
    return np.array(states)


def error_of(solution, wanted, times=None):
    """The mean over time, in the worst field, relative to the less of its size and its change."""
    found, first = [], 0
    states = [solution.state(time) for time in (solution.times if times is None else times)]
    for name in states[0]:
        own = np.array([state[name] for state in states])
        true, first = wanted[:, first : first + own.shape[1]], first + own.shape[1]
        sizes, change = (np.linalg.norm(one, axis=1) for one in (true, true - true[0]))
        if len(states[0]) > 1:  # a field's swing through zero does not count
            sizes = np.maximum(sizes, np.append(0, sizes[:-1]))
        scales = np.minimum(np.maximum(sizes, 1e-3 * sizes.max()), change.max())
        found.append(np.linalg.norm(own - true, axis=1) / scales)
    return np.max(found, axis=0).mean()


def varying_edge(t):
    return 293 + 0.02 * np.sin(2 * t + np.linspace(0, 3, 30)) * (1 - np.exp(-t))


MODELS = {
    "plate": plate,
    "far in time": lambda: plate(t0=1e3, t_end=1005),
    "few outputs": lambda: plate(steps=10, signal=lambda t: [np.sin(3 * t), t]),
    "cooling": lambda: plate(signal=0.0, initial=1.0 * (square(30)[2] < 0.3), t_end=50),
    "growing": lambda: plate(linear=square(30)[0] - 0.05 * square(30)[1]),
    "small rise": lambda: held_edge(lambda t: 293 + 0.02 * np.sin(2 * t) ** 2),
    "steady edge": lambda: held_edge(300.0),
    "varying edge": lambda: held_edge(varying_edge),
    "breeze": lambda: wind(0.1),
    "gale": lambda: wind(2.0),
    "damped string": lambda: string(1e-2),
    "ringing string": lambda: string(1e-5),
    "two fields": lambda: two_fields(1e-9),
    "massless part": massless_part,
}
