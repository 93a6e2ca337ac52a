"""Several fields in one vector, in units that differ by many orders."""

import numpy as np
import pytest
import scipy.sparse as sp
from models import by_scipy, gap, rod, solved

from spin_hpc import InputError, MatrixProblem, Neumann, Problem, Result, Rom, Term, main
from spin_hpc.matrices.system import MatrixSystem

pytestmark = pytest.mark.filterwarnings("error::spin_hpc.errors.SpinWarning")
N = 41
X, M, K = rod(N - 1)
W = M @ np.ones(N)
PICKS = [sp.eye(N, 3 * N, at * N) for at in range(3)]
NAMES = {"T": range(N), "free": slice(N, 2 * N), "trapped": np.arange(3 * N) >= 2 * N}


def trapping(units=(1, 1, 1), time=1.0, space=1.0, level=0.0, named=False):
    """Heat drives a gas out of its traps. Each field, the time and the space have a unit."""
    a, b, c = units

    def exchange(v, t):
        return np.exp(-3 / (1 + v[0] / a - level)) * 20 * v[2] / c - 0.5 * v[1] / b

    mass, zero = sp.diags(W * space), 0 * M
    return MatrixProblem(
        mass=sp.block_diag([mass] * 3) * time,
        linear=-space * sp.block_diag([0.3 * K, 0.05 * K, zero]),
        loads=np.r_[space * a * W * 3 * np.exp(-20 * X**2), np.zeros(2 * N)],
        signal=lambda t: np.sin(3 * t / time) ** 2,
        terms=[Term(tuple(PICKS), exchange, sp.vstack([zero, b * mass, -c * mass]))],
        initial=np.r_[np.full(N, a * level), np.zeros(N), c * (1 + X)],
        t_end=2 * time,
        fields=NAMES if named else None,
    )


@pytest.fixture(scope="module")
def truth():
    def rate(t, u):
        heat, free, trapped = u.reshape(3, N)
        flow = np.exp(-3 / (1 + heat)) * 20 * trapped - 0.5 * free
        source = 3 * np.exp(-20 * X**2) * np.sin(3 * t) ** 2
        return np.r_[source - 0.3 * K @ heat / W, flow - 0.05 * K @ free / W, -flow]

    start = np.r_[np.zeros(2 * N), 1 + X]
    return by_scipy(rate, start, [2.0], method="LSODA", atol=1e-10)[0].reshape(3, N)


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("named", [False, True])
def test_each_field_is_right_from_femtograms_to_atoms(named, truth):
    units = np.array([1, 1e-15, 1e24])
    state = solved(trapping(units, named=named)).state()
    assert list(state) == (list(NAMES) if named else ["u"])
    found = np.concatenate(list(state.values())).reshape(3, N) / units[:, None]
    assert max(map(gap, found, truth)) < 1e-4


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 9))]
)
@pytest.mark.parametrize("kind", ["matrices", "grid"])
def test_units_and_levels_change_neither_the_answer_nor_the_work(kind, seed):
    def on_grid(units, time, space, level):
        a, b, c = units

        def rhs(s):
            flow = np.exp(-3 / (1 + s["T"] / a - level)) * 20 * s["c"] / c - 0.5 * s["b"] / b
            source = 3 * a * np.exp(-20 * (s.x[0] / space) ** 2) * np.sin(3 * s.t / time) ** 2
            spread = [space**2 * s.laplacian(name) for name in "Tb"]
            rates = source + 0.3 * spread[0], b * flow + 0.05 * spread[1], -c * flow
            return [rate / time for rate in rates]

        return Problem(
            rhs=rhs,
            fields=["T", "b", "c"],
            initial=lambda x: [a * level, 0, c * (1 + x[0] / space)],
            boundaries=Neumann(),
            nx=N,
            length=space,
            t_end=2 * time,
        )

    def answer(units, time, space, level):
        solution = solved((on_grid if kind == "grid" else trapping)(units, time, space, level))
        states = [np.hstack([*solution.state(t).values()]) for t in solution.times[5::5]]
        states = np.reshape(states, (-1, 3, N)) / units[:, None] - [[level], [0], [0]]
        return states, solution.linear_solves

    random = np.random.default_rng(seed)
    units, (time, space) = 10 ** random.uniform(-15, 24, 3), 10 ** random.uniform(-9, 9, 2)
    plain, solves = answer(np.ones(3), 1.0, 1.0, 0.0)
    changed, others = answer(units, time, space, random.uniform(0, 1000))
    errors = np.linalg.norm(changed - plain, axis=2) / np.linalg.norm(plain, axis=2)
    assert errors.mean(axis=0).max() < 1e-4 and abs(others - solves) < solves / 3


def upwind():
    flow = sp.diags([1, -1.3], [-1, 0], (N, N))
    return sp.bmat([[flow, None], [1e-12 * sp.eye(N), flow]]), None, [N, N]


def layers():
    jumps = sp.diags([1, -1], [0, 1], (N - 1, N))
    return -jumps.T @ sp.diags(np.where(np.arange(N - 1) // 10 % 2, 1e-5, 1)) @ jumps, None, [N]


def held_edge():
    free = sp.diags(1.0 * (X > 0))
    return -free @ K - sp.diags(1.0 * (X == 0)), free @ sp.diags(W), [N]


def interleaved():
    return sp.kron(-K, np.eye(2)) + sp.kron(M, [[-1, 1e9], [1e-9, -1]]), None, [N, N]


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("model", [upwind, layers, held_edge, interleaved])
def test_the_groups_are_found(model, comm):
    linear, mass, sizes = model()
    problem = MatrixProblem(linear=linear, mass=mass, initial=1.0, t_end=1, symmetric=False)
    system = MatrixSystem(problem, comm)
    found = system.layout.groups.sizes.tolist()
    system.close()
    assert found == sizes


@pytest.mark.parallel(1, slow=[2])
def test_named_fields_keep_their_order_and_have_bounds_and_a_rest(folder, comm):
    fields = {"b": [3, 1], "a": [0]}
    problem = MatrixProblem(
        linear=-np.diag([1.0, 2, 3, 4]),
        fields=fields,
        initial={"a": 1e-9, "b": [5.0, 7.0], "rest": 2.0},
        bounds={"b": (0, None)},
        t_end=0.5,
    )
    wanted = {"b": [5 * np.exp(-2), 7 * np.exp(-1)], "a": [1e-9 / np.exp(0.5)]}
    wanted["rest"] = [2 * np.exp(-1.5)]
    solution = solved(problem)
    solution.save("r.h5")
    with Result("r.h5") as result, Rom(problem) as rom:
        rom.step(problem.steps)
        shares = comm.allgather(rom.state())
        for name, values in wanted.items():
            assert solution.state()[name] == pytest.approx(values, rel=1e-4, abs=0)
            assert result.state("spin")[name] == pytest.approx(values, rel=1e-4, abs=0)
            whole = np.concatenate([share[name] for share in shares])
            assert sorted(whole) == pytest.approx(sorted(values), rel=1e-4, abs=0)
    assert len(solution.summary["models"]["spin"]["final_rms"]) == 3


@pytest.mark.slow
@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("flags", ["", "--scheme beuler --tol 1e-4", "--scheme beuler"])
def test_each_field_has_its_error_and_figure_and_a_restart_keeps_the_groups(flags, folder):
    problem = trapping((1, 1e-15, 1e24), named=not flags)
    models = "--models reference,spin" if not flags else "--models fom,spin"
    assert not main(problem, f"{models} {flags} --steps 50 --t-end 1 --checkpoint c.h5".split())
    assert not main(
        problem, ["--restart", "c.h5", "--t-end", "2", "--output", "r.h5", "--plot", "p"]
    )
    with Result("r.h5") as result:
        found, wanted = (np.hstack([*result.state(m).values()]) for m in result.models[::-1])
        errors = result.summary["models"]["spin"]["field_errors"]
    assert max(map(gap, found.reshape(3, N), wanted.reshape(3, N))) < (
        3e-4 if "tol" in flags or not flags else 1e-2
    )
    assert len(errors) == (1 if flags else 3)
    assert flags or (folder / "p" / "fields_trapped.png").exists()


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"fields": {"a": [0, 1], "b": [1]}}, "unknown 1 is named more than once, in a and b"),
        ({"fields": {"a": []}}, "a has no unknowns"),
        ({"fields": {"a": [7]}}, "unknowns of a: the unknown 7 is not among 0 to 2"),
        ({"fields": ["a"]}, "fields must be a dict"),
        ({"fields": {"a": [0]}, "initial": {"a": 1}}, "each of the fields: a, rest"),
        ({"fields": {"a": [0]}, "bounds": {"u": (0, 1)}}, 'as {"a"'),
    ],
)
def test_bad_fields_are_named(changes, words):
    with pytest.raises(InputError, match=words):
        solved(MatrixProblem(**{"linear": -np.eye(3), "initial": 1, "t_end": 1} | changes))
