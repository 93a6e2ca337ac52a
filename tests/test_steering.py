"""A `Rom` whose parameters, state or functions change between its steps."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from linear_models import bump, euler, plate, square, truth
from models import by_scipy
from support import distance

from spin_hpc import Dirichlet, InputError, MatrixProblem, Neumann, Problem, Rom, Term, solve

N = 120
X = (np.arange(N) + 0.5) / N
SPOT = np.exp(-((X - 0.3) ** 2) / 0.005)
SECOND = N**2 * sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (N, N)).tolil()
SECOND[0, 0], SECOND[-1, -1] = -3 * N**2, -(N**2)
WALL = 2 * N**2 * np.eye(N)[0]
COMMON = {"parameters": {"k": 0.02, "power": 4.0, "hot": 1.0}, "t_end": 2, "steps": 40}
# What is set before a step; "u" is added to the state.
SCRIPT = {
    7: {"power": 0.0},
    8: {"power": 9.0},
    15: {"k": 0.05},
    22: {"u": 0.3 * np.sin(3 * X)},
    30: {"hot": 0.5},
}


def on_grid(**changes):
    def rhs(s, k, power):
        return k * s.laplacian("u") + power * np.exp(-((s.x[0] - 0.3) ** 2) / 0.005) - s["u"] ** 3

    walls = {"x-": Dirichlet(lambda x, t, hot: hot), "x+": Neumann(0)}
    return Problem(
        **COMMON | {"rhs": rhs, "boundaries": walls, "initial": lambda x: 1, "nx": N} | changes
    )


def as_matrices(cubes=1, **changes):
    given = {
        "linear": (SECOND.tocsr(), lambda k: k),
        "loads": np.transpose([SPOT, WALL]),
        "initial": 1.0,
    }
    given |= {
        "signal": lambda t, power, hot, k: [power, k * hot],
        "terms": [Term(None, lambda u, t: -(u**3), None)] * cubes,
    }
    return MatrixProblem(**COMMON | given | changes)


def scripted(cubes, scheme):
    """The state after each step, by SciPy."""
    values, states, second = dict(COMMON["parameters"]), [np.ones(N)], SECOND.toarray()

    def rate(t, u):
        return (
            values["k"] * (second @ u + values["hot"] * WALL)
            + values["power"] * SPOT
            - cubes * u**3
        )

    def slopes(t, u):
        return values["k"] * second - np.diag(3 * cubes * u**2)

    for step in range(40):
        values |= SCRIPT.get(step, {})
        state = start = states[-1] + values.pop("u", 0)
        for _ in range(6 * (scheme == "beuler")):
            state = state - np.linalg.solve(
                np.eye(N) - 0.05 * slopes(0, state), state - start - 0.05 * rate(0, state)
            )
        states.append(
            state if scheme == "beuler" else by_scipy(rate, start, [0, 0.05], jac=slopes)[-1]
        )
    return np.array(states[1:])


def whole(rom, comm):
    return np.concatenate(comm.allgather(rom.state()["u"]))


def follow(problem, comm, model="spin", **options):
    states = []
    with Rom(problem, model, **options) as rom:
        for step in range(40):
            changes = dict(SCRIPT.get(step, {}))
            if "u" in changes:
                rom.set_state({"u": (state := whole(rom, comm) + changes.pop("u"))})
                assert model == "static" or whole(rom, comm) == pytest.approx(state, abs=1e-12)
            rank = rom.rank
            rom.set(**changes)
            assert rom.rank >= rank or model == "fom" or rom.full_steps
            rom.step()
            states.append(whole(rom, comm))
        return np.array(states), rom.estimated_error


@pytest.fixture(scope="module")
def wanted():
    return {
        (cubes, scheme): scripted(cubes, scheme)
        for cubes in (0, 1)
        for scheme in ("adaptive", "beuler")
    }


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("model", ["spin", "fom"])
@pytest.mark.parametrize("scheme", ["adaptive", "beuler"])
@pytest.mark.parametrize("kind", ["grid", "matrices", "linear"])
def test_changes_act_from_the_present_time_on(kind, scheme, model, comm, wanted):
    cubes = int(kind != "linear")
    problem = (on_grid if kind == "grid" else lambda **given: as_matrices(cubes, **given))(
        scheme=scheme
    )
    states, estimate = follow(problem, comm, model, tol=1e-4 if model == "spin" else 1e-6)
    assert distance(states, wanted[cubes, scheme]) < 1e-4
    assert estimate < 1e-4 if model == "spin" else math.isnan(estimate)


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize(
    ("model", "options", "most"),
    [
        ("explicit", {"scheme": "adaptive", "tol": 1e-5}, 1e-4),
        ("spin", {"rank": 12, "tol": 1e-3}, 1e-3),
        ("spin", {"rank": 12, "interval": 3}, 3e-2),
        ("baseline", {"preset": "paper", "rank": 12, "samples": 60, "interval": 3}, 3e-2),
        ("static", {"rank": 12, "train": 30}, 0.3),
    ],
)
def test_the_other_models_follow_too(model, options, most, comm, wanted):
    states, _ = follow(on_grid(scheme="beuler"), comm, model, **options)
    assert distance(states, wanted[1, options.get("scheme", "beuler")]) < most
    assert distance(states[7], states[6]) > 1e-2


def hidden(kind, power, cubes):
    """Each reads the captured `power`, which is 4 at first, in its own way."""
    if kind == "grid":
        return on_grid(
            rhs=lambda s, **_: 0.02 * s.laplacian("u")
            + power[0] * np.exp(-((s.x[0] - 0.3) ** 2) / 0.005)
            - cubes * s["u"] ** 3
        )
    changes = {
        "signal": {"signal": lambda t: [power[0], 0.02]},
        "later branch": {"signal": lambda t: [4.0 if t < 0.5 else power[0], 0.02]},
        "untraced": {"signal": lambda t: [float(math.cos(0 * t) * power[0]), 0.02]},
        "weight": {
            "loads": [
                np.transpose([0 * SPOT, WALL]),
                (np.transpose([SPOT, 0 * SPOT]), lambda: power[0] / 4),
            ]
        },
        "term": {
            "signal": [0, 0.02],
            "terms": [
                Term(None, lambda u, t, spot: power[0] * spot - cubes * u**3, None, {"spot": SPOT})
            ],
        },
    }
    return as_matrices(cubes, **changes[kind])


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("model", ["spin", "fom"])
@pytest.mark.parametrize("kind", ["grid", "signal", "later branch", "untraced", "weight", "term"])
@pytest.mark.parametrize("cubes", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_function_that_is_changed_behind_its_back_is_followed(cubes, kind, model, comm):
    def rate(power):
        return lambda t, u: 0.02 * (second @ u + WALL) + power * SPOT - cubes * u**3

    power, second = [4.0], SECOND.tocsr()
    with Rom(hidden(kind, power, cubes), model, tol=1e-5, t_end=40 if kind == "grid" else 2) as rom:
        dt = 1 if kind == "grid" else 0.05
        rom.step(9 if kind == "later branch" else 10)
        power[0] = 0.0
        rom.step(4 if kind == "later branch" else 3)
        state = by_scipy(rate(4), np.ones(N), [0, 10 * dt], jac_sparsity=second)[-1]
        assert (
            distance(
                whole(rom, comm), by_scipy(rate(0), state, [0, 3 * dt], jac_sparsity=second)[-1]
            )
            < 1e-4
        )


@pytest.mark.parametrize("scheme", ["adaptive", "beuler"])
def test_a_schedule_that_is_written_as_the_run_goes_is_followed(scheme):
    schedule = np.zeros(101)
    problem = plate(12, signal=lambda t: schedule[math.ceil(t / 0.05 - 1e-9) - 1], scheme=scheme)
    with Rom(problem, tol=1e-5) as rom:
        for step in range(100):
            schedule[step] = 20.0 * (rom.outputs()["corner"] < 0.3)
            rom.step()
        assert 5 < np.count_nonzero(schedule) < 95
        assert (
            distance(rom.state()["u"], (euler if scheme == "beuler" else truth)(problem)[-1]) < 1e-5
        )


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("radiates", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_controller_gets_the_full_models_answer_with_few_solves(radiates):
    M, _, x, y = square(20)
    terms = [Term(None, lambda u, t: 1 - (1 + u) ** 4, sp.diags((x == 0) / 200))] * radiates
    sensor = M @ bump(x, y, 0.45, 0.4)
    problem = plate(
        20,
        signal=lambda t, power: [power, 0],
        terms=terms,
        outputs={"T": sensor / sensor.sum()},
        steps=120,
    )
    runs = []
    for model, tol in (("spin", 1e-4), ("fom", 1e-6)):
        with Rom(problem, model, tol=tol) as rom:
            readings = [0.0]
            for _ in range(120):
                rom.set(
                    power=np.clip(
                        40 * (1 - readings[-1]) + 2 * np.sum(1 - np.array(readings)), 0, 60
                    )
                )
                rom.step()
                readings.append(rom.outputs()["T"])
            runs.append((np.array(readings), rom.linear_solves))
    assert distance(runs[0][0], runs[1][0]) < 1e-4 and runs[0][1] < runs[1][1] / 8


def test_the_full_models_errors_do_not_add_up_over_many_changes():
    """From rest, with the heater off at first; the exponential is exact for such inputs."""
    problem = as_matrices(0, initial=0.0, steps=200, parameters={"k": 0.02, "power": 0, "hot": 0})
    matrix = 0.02 * SECOND.toarray()
    decay, state = scipy.linalg.expm(0.01 * matrix), np.zeros(N)
    with Rom(problem, "fom", tol=1e-4) as rom:
        for power in [0.0] * 5 + list(2 + np.sin(np.arange(195) / 30)):
            rom.set(power=power)
            rom.step()
            steady = np.linalg.solve(matrix, -power * SPOT)
            state = steady + decay @ (state - steady)
        assert distance(rom.state()["u"], state) < 1e-5


@pytest.mark.slow
def test_a_new_state_at_each_step_does_not_overfill_the_basis():
    problem, random = plate(12, signal=np.array([1.0, 0]), steps=60), np.random.default_rng(0)
    with Rom(problem, tol=1e-4, max_rank=60) as rom:
        for _ in range(60):
            rom.set_state(state := bump(*square(12)[2:], *random.uniform(0, 1, 2)))
            rom.step()
        assert (
            distance(rom.state()["u"], truth(problem.replace(t_end=5 / 60, steps=1), 40, state)[-1])
            < 1e-4
        )
        assert rom.rank <= 60


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("model", ["spin", "fom"])
def test_constraints_jump_with_a_new_value(model, comm, either_way):
    M, K, x, _ = square(12)
    problem = plate(12, mass=M @ np.ones(len(x)) * (x < 0.5), signal=lambda t, power: [0, power])
    with Rom(problem, model, tol=1e-6) as rom:
        rom.step(20)
        rom.set(power=-10.0)
        rom.step(1)
        given = problem.replace(
            mass=sp.diags(problem.mass), signal=lambda t: [0, 30 - 40 * (t > 1)]
        )
        assert distance(whole(rom, comm), truth(given)[21]) < 1e-4


@pytest.mark.parallel(1, slow=[2])
def test_a_new_capacity_starts_a_new_model_from_the_same_state(comm):
    problem = on_grid(capacity=lambda u, c: c + u**2, parameters=COMMON["parameters"] | {"c": 1.0})
    with Rom(problem, tol=1e-5) as rom:
        rom.step(10)
        state, solves = whole(rom, comm), rom.linear_solves
        rom.set(c=3.0)
        assert whole(rom, comm) == pytest.approx(state) and rom.linear_solves >= solves
        rom.set_state(1.1 * state)
        rom.step(10)
        wanted = solve(problem.replace(c=3.0, initial=1.1 * state, t_end=0.5), 1e-6, progress=False)
        assert distance(whole(rom, comm), wanted.state()["u"]) < 1e-4
        assert (rom.index, rom.time) == (20, pytest.approx(1))


@pytest.mark.parallel(1, slow=[2])
def test_fields_are_set_whole_by_block_or_by_a_number(comm):
    fields = {"a": np.arange(0, N, 2), "b": np.arange(1, N, 2)}
    with Rom(as_matrices(fields=fields, bounds={"a": (0, None)})) as rom:
        rom.set_state({"a": X[::2], "b": 3})
        rom.set_state({"a": 2 * rom.state()["a"]})
        found = {name: np.concatenate(comm.allgather(one)) for name, one in rom.state().items()}
        assert found["a"] == pytest.approx(2 * X[::2]) and found["b"] == pytest.approx(3)
        for call, cause in (
            (lambda: rom.set_state(X), "a dict of the fields a, b"),
            (lambda: rom.set_state({"c": 1}), "no field 'c'"),
            (lambda: rom.set_state({"a": X}), "has the shape"),
            (lambda: rom.set_state({"a": np.nan if comm.rank == 0 else 1}), "finite"),
            (lambda: rom.set_state({"a": -1}), "passes its bound"),
            (lambda: rom.set(heat=1), "no argument or parameter called 'heat'"),
            (lambda: rom.set(power="on"), "finite number"),
        ):
            with pytest.raises(InputError, match=cause):
                call()
        if comm.size > 1:
            with pytest.raises(InputError, match="ranks differ"):
                rom.set(power=comm.rank)
        rom.step()
