"""Derivatives of users' functions, and what happens when those functions are wrong."""

import numpy as np
import pytest
import scipy.special
from support import compare, distance, opened, solve

import spin_hpc
from spin_hpc import InputError, Problem, ProblemError
from spin_hpc.dual import Dual

FUNCTIONS = [
    lambda a, b: a * b - a / b + 2 / a - (3 - b) + a**3 + 2.0**b + abs(a) ** b,
    lambda a, b: abs(a) * np.sign(b) + np.maximum(a, b) - np.minimum(a, 0.1) + np.clip(a, -0.5, b),
    lambda a, b: np.where(a > 0, a * b, -b) + np.hypot(a, b) + np.square(a) + np.copysign(b, a),
    lambda a, b: np.exp(a) * np.log(b) + np.sqrt(b) + np.tanh(a) + np.sin(a) * np.cos(b),
    lambda a, b: scipy.special.erf(a) + np.arctan2(a, b) + np.arctan(a) + np.log1p(b),
]


def small(rhs, **changes):
    arguments = {
        "initial": lambda x: 1 + np.sin(2 * np.pi * x[0]),
        "nx": 61,
        "dt": 1e-2,
        "steps": 40,
    }
    return Problem(rhs=rhs, **arguments | changes)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_duals_match_differences(function):
    random = np.random.default_rng(1)
    a, b, step = random.uniform(-1, 1, 50), random.uniform(0.5, 2, 50), 1e-6
    result = function(Dual(a, {"a": 1.0}), Dual(b, {"b": 1.0}))
    assert result.value == pytest.approx(function(a, b))
    for key, (da, db) in {"a": (step, 0), "b": (0, step)}.items():
        slope = (function(a + da, b + db) - function(a - da, b - db)) / (2 * step)
        assert result.partials[key] == pytest.approx(slope, rel=1e-6, abs=1e-7)


def test_code_that_duals_cannot_follow_is_differenced_even_on_a_stiff_grid():
    def opaque(s):
        rate = np.array(0.01 * s.laplacian("u"))
        rate[s["u"] > 1] -= 1e-3 * (s["u"][s["u"] > 1] - 1)
        return rate

    def plain(s):
        return 0.01 * s.laplacian("u") - 1e-3 * np.maximum(s["u"] - 1, 0)

    one, other = (solve(small(rhs, nx=50001, steps=5))[0] for rhs in (opaque, plain))
    assert distance(one, other) < 1e-9


@pytest.mark.parallel(1, 2)
def test_a_supplied_jacobian_is_used_and_checked(capsys, comm):
    def rhs(s):
        return 0.01 * s.laplacian("u") - s["u"] ** 2

    def jacobian(s, slip=1.0):
        side = 0.01 / s.h[0] ** 2
        return {
            ("u", "u", -1): side,
            ("u", "u", 1): side * slip,
            ("u", "u"): -2 * side - 2 * s["u"],
        }

    right, wrong = small(rhs, jacobian=jacobian), small(rhs, jacobian=lambda s: jacobian(s, 1.01))
    assert distance(solve(right)[0], solve(small(rhs))[0]) < 1e-12
    assert spin_hpc.main(right, ["--check-jacobian"]) == 0
    assert spin_hpc.main(wrong, ["--check-jacobian"]) == 1
    assert ("('u', 'u', 1)" in capsys.readouterr().err) == (comm.rank == 0)


def faulty(kind, after, rank):
    from mpi4py import MPI

    def my_rhs(s):
        rate = 0.01 * s.laplacian("u")
        if s.t > after and rank in (None, MPI.COMM_WORLD.rank):
            return {
                "raise": lambda: 1 / 0,
                "shape": lambda: np.zeros(2),
                "nan": lambda: rate * np.nan,
            }[kind]()
        return rate

    return my_rhs


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("kind", ["raise", "shape", "nan"])
def test_a_faulty_function_ends_the_run_and_is_named(kind, comm, capsys):
    for after in (0, 0.015, 0.125):
        for rank in (None, comm.size - 1):
            for flags in ("--models fom", "--models static", "--models spin", "--tol 1e-3"):
                assert spin_hpc.main(small(faulty(kind, after, rank)), flags.split()) == 1
                said = capsys.readouterr().err
                assert ("my_rhs" in said and "test_equation.py" in said) == (comm.rank == 0), said


@pytest.mark.parametrize(
    "rhs, words",
    [
        (lambda s: np.roll(s["u"], 1), "not pointwise"),
        (lambda s: s["u"] - s["u"].mean(), "not pointwise"),
        (lambda s: s["u", 2], "outside the stencil"),
        (lambda s: s["v"], "no field 'v'"),
        (lambda s: None, "NoneType"),
        (lambda s: [s["u"], s["u"]], "2 values"),
    ],
)
def test_misuse_of_the_stencil(rhs, words):
    with pytest.raises(ProblemError, match=words):
        compare(small(rhs))


@pytest.mark.parametrize(
    "changes",
    [
        {"fields": ("u", "u")},
        {"stencil_width": 3},
        {"boundaries": {"x-": spin_hpc.Dirichlet(0)}},
        {"boundaries": {"y": spin_hpc.Dirichlet(0)}},
        {"length": (1, 2)},
        {"scale": {"u": 0.0}},
        {"initial": np.zeros(7)},
    ],
)
def test_bad_problems_are_refused(changes):
    with pytest.raises(InputError):
        compare(small(lambda s: -s["u"], **changes))


def test_a_grid_beyond_double_precision_is_refused():
    with pytest.raises(InputError, match="double precision"), opened(spin_hpc.burgers(nu=1e9)):
        pass
