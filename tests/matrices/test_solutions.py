"""Matrices in, the solution out: against SciPy and closed forms, on any number of ranks."""

import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from rod import (
    LEFT,
    MASS,
    MIDDLE,
    OUTPUTS,
    RIGHT,
    SCATTER,
    STIFFNESS,
    X,
    by_scipy,
    mean_error,
    rod,
    rod_rates,
    trajectory,
)
from support import distance

from spin_hpc import MatrixProblem, Rom, Term

pytestmark = pytest.mark.usefixtures("either_way")
TIMES = np.linspace(0, 2, 21)


@functools.cache
def exact(nonlinear):
    return by_scipy(MASS, functools.partial(rod_rates, nonlinear=nonlinear), 1 + X, TIMES)


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_the_reference_and_spin_against_scipy(nonlinear, comm):
    for model, margin in (("reference", 2e-7), ("spin", 1e-5)):
        states, outputs = trajectory(rod(nonlinear), comm, model, tol=1e-5)
        assert mean_error(states, exact(nonlinear)) < margin
        assert outputs == pytest.approx(states @ OUTPUTS.T, abs=1e-12)


@pytest.mark.parallel(1, slow=[2])
def test_backward_euler_and_its_reduced_models(comm):
    problem, steps = rod(steps=200, scheme="beuler"), [1 + X]
    inverse = np.linalg.inv((MASS + 0.01 * 0.1 * STIFFNESS).toarray())
    for step in range(1, 201):
        steps.append(inverse @ (MASS @ steps[-1] + 0.01 * rod_rates(0.01 * step, 0 * X)))
    assert mean_error(trajectory(problem, comm, "fom")[0], steps) < 1e-8
    assert mean_error(trajectory(problem, comm, tol=1e-4)[0], steps) < 1e-4
    for model, margin in (("spin", 3e-3), ("baseline", 3e-3), ("static", 1)):
        states, outputs = trajectory(problem, comm, model, interval=4)
        assert mean_error(states, steps) < margin
        assert outputs == pytest.approx(states @ OUTPUTS.T, abs=1e-12)


@pytest.mark.parallel(1, slow=[3])
@pytest.mark.parametrize(
    "model, tol",
    [("spin", 1e-4), ("spin", 1e-6), pytest.param("reference", 3e-7, marks=pytest.mark.slow)],
)
def test_prescribed_values_against_their_elimination(model, tol, comm):
    held, free = [LEFT, RIGHT], np.setdiff1d(np.arange(len(X)), [LEFT, RIGHT])

    def rates(t, v):
        u = np.empty(len(X))
        u[free], u[held] = v, [1 + np.sin(4 * t), 2]
        return (rod_rates(t, u, True) - MASS[:, held] @ [4 * np.cos(4 * t), 0])[free]

    right = np.tile(2.0, (21, len(X)))
    right[:, free] = by_scipy(MASS[free][:, free], rates, 1 + X[free], TIMES)
    right[:, LEFT] = 1 + np.sin(4 * TIMES)
    problem = rod(True, prescribed=[(X == 0, lambda t: 1 + np.sin(4 * t)), (RIGHT, 2)])
    assert mean_error(trajectory(problem, comm, model, tol=tol)[0], right) < tol


@pytest.mark.parallel(1, slow=[3])
def test_an_elliptic_constraint_of_index_one(comm):
    """u' = v - u and 0 = u (1 + sin 3t) - v + 0.1 v_xx, from a v that does not meet that."""
    elliptic = (MASS + 0.1 * STIFFNESS).toarray()
    smooth, zero = np.linalg.solve(elliptic, MASS.toarray()), 0 * MASS
    u = by_scipy(MASS, lambda t, u: MASS @ (smooth @ u * (1 + np.sin(3 * t)) - u), X, TIMES)
    right = np.hstack([u, u @ smooth.T * (1 + np.sin(3 * TIMES))[:, None]])
    first = scipy.sparse.eye(len(X), 2 * len(X))
    problem = MatrixProblem(
        mass=scipy.sparse.block_diag([MASS, zero]),
        linear=scipy.sparse.bmat([[-MASS, MASS], [MASS, -elliptic]]),
        terms=[Term(first, lambda u, t: u * np.sin(3 * t), scipy.sparse.vstack([zero, MASS]))],
        initial=np.append(X, 0 * X),
        t_end=2,
        steps=20,
    )
    for model, margin in (("reference", 3e-7), ("spin", 1e-4)):
        assert mean_error(trajectory(problem, comm, model)[0], right) < margin


def test_a_vibrating_rod_stays_within_tol(comm):
    one, start = scipy.sparse.identity(len(X)), np.append(np.exp(-20 * X**2), 0 * X)
    mass = scipy.sparse.block_diag([one, MASS])
    linear = scipy.sparse.bmat([[None, one], [-0.1 * STIFFNESS, -0.1 * MASS]])
    step = scipy.linalg.expm(0.1 * np.linalg.solve(mass.toarray(), linear.toarray()))
    right = [np.linalg.matrix_power(step, n) @ start for n in range(21)]
    problem = MatrixProblem(mass=mass, linear=linear, initial=start, t_end=2, steps=20)
    assert mean_error(trajectory(problem, comm, tol=1e-3)[0], right) < 1e-3


@pytest.mark.parametrize("model", ["fom", "spin"])
def test_a_step_does_not_end_beyond_a_pole(model, comm):
    uptake = Term(None, lambda u, t: -u / (u + 0.001), None)
    problem = MatrixProblem(terms=[uptake], initial=np.linspace(0.9, 1.1, 9), dt=0.15, steps=12)
    right = [problem.initial]
    for _ in range(12):
        b = right[-1] - 0.151
        right.append((b + np.sqrt(b * b + 0.004 * right[-1])) / 2)
    assert distance(trajectory(problem, comm, model, tol=1e-4)[0], np.array(right)) < 1e-3


@pytest.mark.parametrize("model", [pytest.param("fom", marks=pytest.mark.slow), "spin"])
def test_an_adaptive_step_does_not_pass_a_narrow_pole(model, comm):
    filling = Term(None, lambda u, t: (1 - u) / (1.0001 - u), None)
    problem = MatrixProblem(terms=[filling], initial=np.linspace(0, 0.2, 9), t_end=2, steps=2)
    assert trajectory(problem, comm, model)[0][-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("model", ["fom", "spin"])
def test_a_fast_reaction_leaves_the_excess(model, comm):
    a, b = np.eye(8)[:4], np.eye(8)[4:]
    reaction = Term((a, b), lambda v, t: -1e4 * v[0] * v[1], (a + b).T)
    start = np.append(np.linspace(1, 1.3, 4), [0.8] * 4)
    problem = MatrixProblem(terms=[reaction], initial=start, dt=0.01, steps=20)
    last = trajectory(problem, comm, model, tol=1e-4)[0][-1]
    assert last == pytest.approx(np.append(start[:4] - 0.8, [0] * 4), abs=1e-3)


@pytest.mark.parametrize("scheme", ["adaptive", "beuler"])
def test_a_late_load_on_one_unknown_is_seen(scheme, comm):
    problem = rod(
        loads=X[40] == X, signal=lambda t: 5.0 * (1.2 < t <= 1.25), steps=200, scheme=scheme
    )
    truth = "fom" if scheme == "beuler" else "reference"
    right = trajectory(problem.replace(breakpoints=[1.2, 1.25]), comm, truth)[0]
    assert mean_error(trajectory(problem, comm, tol=1e-3)[0], right) < 1e-3


def test_terms_without_duals_or_the_compiled_kernel(comm, monkeypatch):
    from spin_hpc.runtime import compiled

    def tabulated(values, t, table):
        return -(np.interp(values[0], [0, 9], [0, 9]) ** 3) * (1 + t) * table[:, 0] + 0 * values[1]

    monkeypatch.setattr(compiled, "library", None)
    table = np.transpose([1 + MIDDLE @ X] * 2)
    problem = rod(terms=[Term((MIDDLE, 2 * MIDDLE), tabulated, SCATTER, {"table": table})])
    assert mean_error(trajectory(problem, comm)[0], exact(True)) < 1e-4


@pytest.mark.parallel(3)
@pytest.mark.parametrize("has_partitioner", [True, False])
def test_a_shuffled_rod_is_cut_into_pieces(has_partitioner, comm, monkeypatch):
    from spin_hpc.matrices import partition

    if not has_partitioner:
        monkeypatch.setattr(partition, "partitioner", lambda: None)
    with Rom(rod(True), comm=comm) as rom:
        system = rom._system
        assert 40 <= system.layout.local_points <= 60
        assert len(system.equation.reads) - system.layout.local_points <= 4


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "gamg", "ksp_type": "cg"},
        {"pc_type": "bjacobi", "sub_pc_type": "icc", "ksp_type": "cg"},
        {"pc_type": "redundant", "ksp_type": "preonly"},
    ],
)
def test_petsc_s_solvers(options, comm):
    from spin_hpc.runtime.petsc import default_options

    with default_options("fom_", options):
        for model in ("fom", "spin"):
            states = trajectory(rod(True), comm, model, tol=1e-5)[0]
            assert mean_error(states, exact(True)) < 1e-4
