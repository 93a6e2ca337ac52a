"""Derivatives of users' functions, and what happens when those functions are wrong."""

from contextlib import closing

import numpy as np
import pytest
import scipy.interpolate
import scipy.special
from mpi4py import MPI
from support import compare, distance, opened, solve

import spin_hpc
from spin_hpc import InputError, Problem, ProblemError
from spin_hpc.equations.compilation import Compilation
from spin_hpc.equations.dual import Dual
from spin_hpc.grid.box import BoxSystem
from spin_hpc.grid.geometry import Geometry
from spin_hpc.grid.rates import Equation, Points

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


@pytest.mark.parallel(1, slow=[2])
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


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("kind", ["raise", "shape", "nan"])
def test_a_faulty_function_ends_the_run_and_is_named(kind, comm, capsys):
    for after in (0, 0.015, 0.125):
        for rank in (None, comm.size - 1):
            for flags in ("--models fom", "--models static", "--models spin", "--tol 1e-3"):
                assert spin_hpc.main(small(faulty(kind, after, rank)), flags.split()) == 1
                said = capsys.readouterr().err
                assert ("my_rhs" in said and "test_rates.py" in said) == (comm.rank == 0), said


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
    with pytest.raises(InputError, match="double precision"):
        spin_hpc.Rom(spin_hpc.burgers(nu=1e9))
    with pytest.raises(InputError, match="double precision"):
        spin_hpc.Rom(spin_hpc.burgers(nu=1e3, nx=200_000), scheme="adaptive")


def linearised(rhs, u):
    """An equation that no `BoxSystem` has examined, and its f and ∂f/∂u at a level stencil."""
    problem = small(rhs)
    compilation = Compilation(0, MPI.COMM_SELF)
    compilation.is_wanted = False  # these are tests of the dual numbers
    equation, u = Equation(problem, Geometry(problem), compilation), np.array(u)
    u.flags.writeable = False
    with np.errstate(all="ignore"):
        rates, partials = equation.linearise(Points([u] * 3, lambda: (np.ones_like(u),)), 0.1)
    return equation, rates[0], partials[0][1]


def add_square(rate, u):
    rate += u * u
    return rate


def through_a_helper(s):
    rate = -s["u"]
    add_square(rate, s["u"])
    return rate


BUFFERS = {}


def in_a_buffer(s):
    u = s["u"]
    if u.shape not in BUFFERS:
        BUFFERS[u.shape] = np.empty_like(u)
    return np.multiply(u, u - 1, out=BUFFERS[u.shape])


def only_for_arrays(s):
    return s["u"] * s["u"] - (s["u"] if isinstance(s["u"], np.ndarray) else 0)


@pytest.mark.parametrize(
    "rhs, is_exact",
    [
        (through_a_helper, True),
        (lambda s: add_square(np.zeros(s["u"].shape), s["u"]) - s["u"], False),
        (in_a_buffer, False),
        (only_for_arrays, False),
        (lambda s: abs(s["u"] * np.exp(1j * s["u"])) ** 2 - s["u"], False),
        (lambda s: (np.conj(1j * s["u"]) * 1j * s["u"]).real - (1j * s["u"]).imag, False),
        (lambda s: s["u"] ** 2 - np.angle(np.exp(1j * s["u"])), False),
    ],
)
def test_ways_to_write_one_rate(rhs, is_exact):
    u = np.linspace(0, 2, 9)
    equation, rate, slope = linearised(rhs, u)
    assert rate == pytest.approx(u * u - u, abs=1e-14)
    assert slope == pytest.approx(2 * u - 1, abs=1e-7)
    assert equation.follows_duals == is_exact


def test_a_singular_intermediate_value_leaves_the_slope_of_the_whole():
    u = np.array([0, 0.5, 1])
    equation, _, slope = linearised(lambda s: 1 / (1 / s["u"] + 1), u)
    assert slope == pytest.approx(1 / (1 + u) ** 2)
    assert equation.follows_duals
    switch = linearised(lambda s: s["u"] + 1 / (1 + np.exp(2e3 * s["u"])), u)[2]
    assert switch == pytest.approx([-499, 1, 1])


@pytest.mark.parallel(1, slow=[2])
def test_gompertz_growth_from_a_state_with_zeros():
    def rhs(s):
        return -s["u"] * np.maximum(np.log(abs(s["u"])), -10)

    u, x = solve(small(rhs, initial=lambda x: 0.5 * (x[0] > 0.5), dt=2e-3))
    assert u[..., 0] == pytest.approx(0.5 ** np.exp(-0.08) * (x[0] > 0.5), abs=1e-4)


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize("is_restart", [False, True])
def test_all_ranks_drop_duals_that_err_on_one(is_restart, comm):
    def rhs(s):
        return np.where(s.x[0] > 0.9, only_for_arrays(s), 0 * s["u"])

    with closing(
        BoxSystem(small(rhs), comm, {"stiffness": np.zeros(1)} if is_restart else None)
    ) as case:
        assert not case.equation.follows_duals


CAPTURED = np.linspace(1, 2, 61)
NOT_POINTWISE = [
    lambda s: np.roll(s["u"], 1) - s["u"],
    lambda s: np.gradient(s["u"]),
    lambda s: np.diff(s["u"]),
    lambda s: np.cumsum(s["u"]),
    lambda s: s["u"] * (1 - s["u"].mean()),
    lambda s: s["u"].max() - s["u"],
    lambda s: s["u"][1:] - s["u"],
    lambda s: s["u"][::-1],
    lambda s: s["u"] * np.any(s["u"] > 0.5),
    lambda s: np.fft.ifft(np.fft.fft(s["u"]) * np.fft.fftfreq(s["u"].shape[0]) ** 2).real,
    lambda s: np.roll(1 + s.x[0], 1) * (s["u", 1] - s["u"]),
    lambda s: s["u"] * s.x[0].mean(),
    lambda s: s["u"] * np.linspace(0, 1, s["u"].shape[0]),
    lambda s: s["u"] * CAPTURED,
    lambda s: s["u"] * np.roll(CAPTURED, 1)[: s["u"].shape[0]],
    lambda s: np.eye(61) @ s["u"],
]


@pytest.mark.parallel(1, slow=[2])
def test_what_is_not_pointwise_is_refused_even_late_and_from_rest(comm):
    for term in NOT_POINTWISE:
        for level, after, saved in (
            (0, 0, None),
            (1e-9, 0.39, None),
            (1, 0.2, {"stiffness": np.zeros(1)}),
        ):

            def rhs(s, term=term, after=after):
                return s.laplacian("u") + (term(s) if s.t > after else 0)

            with pytest.raises(ProblemError, match="pointwise") as caught:
                BoxSystem(small(rhs, initial=lambda x, level=level: level), comm, saved)
            assert "s.x" in str(caught.value) and "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "rhs, nx",
    [
        (lambda s: s.laplacian("u") + 1e-3 * s["u"].mean(), 2**18),
        (lambda s: np.roll(s["u"], 1, axis=1) if s.t > 0.3 else s["u"], (8, 8)),
        (lambda s: s["u"] - s["u"].mean(axis=0), (6, 5, 4)),
        (lambda s: np.roll(s["u"], 1) if 0.015 < s.t < 0.025 else s["u"], 61),
    ],
)
def test_stiffness_axes_and_brief_spells_do_not_hide_a_term_that_is_not_pointwise(rhs, nx):
    with pytest.raises(ProblemError, match="pointwise"):
        solve(small(rhs, nx=nx))


def lambert(u):
    w = np.zeros(u.shape)
    while np.max(abs(w * np.exp(w) - u)) > 1e-9:
        w = w - (w * np.exp(w) - u) / (np.exp(w) * (1 + w))
    return w


def minmod(a, b):
    return np.where(a * b > 0, np.where(abs(a) < abs(b), a, b), 0)


TABLE = scipy.interpolate.interp1d([0, 1, 2], [0, 1, 4])


@pytest.mark.parametrize(
    "term, is_exact",
    [
        (lambda s: np.sqrt(2 - s["u"]) + np.log(s["u"] + 1e-3), True),
        (lambda s: minmod(s["u", 1] - s["u"], s["u"] - s["u", -1]) / s.h[0], True),
        (lambda s: CAPTURED[(s.x[0] * 61).astype(int)] * s["u"] / 3 + TABLE(5 * s.t), True),
        (lambda s: TABLE(s["u"]), False),
        (lambda s: lambert(s["u"]), False),
        (lambda s: np.stack([s["u", k] for k in (-1, 0, 1)], -1) @ [0.7e9, -1.4e9, 0.7e9], False),
    ],
)
def test_sound_functions_are_not_refused(term, is_exact):
    for initial in (lambda x: 0, lambda x: 2, lambda x: 1 + np.sin(2 * np.pi * x[0])):
        with opened(small(term, initial=initial)) as case:
            assert case.equation.follows_duals == is_exact


def test_no_probe_goes_beyond_the_final_time():
    times = []

    def wall(x, t):
        times.append(float(t))
        return 0

    with opened(small(lambda s: wall(s.x, s.t) - s["u"], boundaries=spin_hpc.Neumann(wall))):
        assert min(times) > 0 and max(times) == 40 * 1e-2


RANDOM = np.random.default_rng(0)


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize(
    "rhs, wall, word",
    [
        (lambda s: 1j * s.laplacian("u"), 0, "complex"),
        (lambda s: RANDOM.normal(size=s["u"].shape) - s["u"], 0, "same"),
        (lambda s: s.laplacian("u") + 1e-6 * RANDOM.random() * (s.t > 0.3), 0, "same"),
        (lambda s: s.laplacian("u"), lambda x, t: RANDOM.random(), "same"),
        (lambda s: s.laplacian("u"), lambda x, t: np.cumsum(x[1]), "pointwise"),
        (lambda s: add_square(s["u"], s["u"]), 0, "read-only"),
    ],
)
def test_a_refusal_is_one_line_with_its_cause(rhs, wall, word, comm, capsys):
    problem = small(rhs, nx=(8, 6), boundaries={"x": spin_hpc.Dirichlet(wall)})
    assert spin_hpc.main(problem, ["--models", "fom"]) == 1
    lines = capsys.readouterr().err.splitlines()
    assert [word in line for line in lines] == [True] * (comm.rank == 0)
