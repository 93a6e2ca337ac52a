"""Duals give NumPy's values, and the slopes of closed forms and of the complex step."""

import operator

import numpy as np
import pytest
import scipy.special

from spin_hpc.equations.dual import Dual

U = np.array([0.25, 0.75, 1.5])


def seeded(values, key=0):
    values = np.array(values, dtype=float)
    values.flags.writeable = False
    return Dual(values, {key: 1.0})


def slope_of(function, u):
    with np.errstate(all="ignore"):
        result = function(seeded(u))
        np.testing.assert_array_equal(result.value, function(np.array(u, dtype=float)))
    return result.partials[0] + np.zeros(len(u))


@pytest.mark.parametrize(
    "name, slope",
    [
        ("iadd", 3 + 0 * U),
        ("isub", 1 + 0 * U),
        ("imul", 4 * U),
        ("itruediv", 0 * U),
        ("ipow", (2 * U) ** U * (np.log(2 * U) + 1)),
    ],
)
def test_an_operation_in_place_reaches_aliases_and_no_copies(name, slope):
    update = getattr(operator, name)

    def aliased(u):
        a = 2 * u
        update(a, u)
        return a

    def copied(u):
        a = 2 * u
        for b in (a.copy(), np.copy(a), +a, a * 1, a + 0, a**1, np.clip(a, 0, None), u.copy()):
            update(b, u)
        return a + u

    assert slope_of(aliased, U) == pytest.approx(slope)
    assert slope_of(copied, U) == pytest.approx(3)


def test_out_and_where():
    def function(u):
        out = np.ones_like(u)
        np.divide(2, u, out=out, where=u != 0)
        np.square(out, out)
        return out

    assert slope_of(function, [0, 1, 2]) == pytest.approx([0, -8, -1])


def test_a_factor_may_change_after_its_use():
    def function(u):
        factor = np.full(3, 2.0)
        product = factor * u
        factor += 1
        return product

    assert slope_of(function, U) == pytest.approx(2)


@pytest.mark.parametrize("target", [lambda u: u, lambda u: np.ones(3), lambda u: np.sign(u)])
def test_what_cannot_take_a_dual_in_place_raises(target):
    u = seeded(U)
    with pytest.raises(TypeError):
        operator.iadd(target(u), u)


@pytest.mark.parametrize(
    "function, slope",
    [
        (lambda u: u * np.maximum(np.log(u), -10), [-10, 1]),
        (lambda u: u * np.clip(np.log(u), -10, 10), [-10, 1]),
        (lambda u: np.fmax(u * np.log(u), u - 2), [1, 1]),
        (lambda u: np.minimum(3, 1 / u), [0, -1]),
        (lambda u: np.fmin(u * np.array([np.nan, 2]), 3 * u), [3, 2]),
        (lambda u: np.where(u > 0, np.sin(u) / u, 1), [0, np.cos(1) - np.sin(1)]),
        (lambda u: u * (u > -1) + u * (u > 0.5), [1, 2]),
        (lambda u: u * np.int8([100, 1]) + u * np.int8([100, 2]), [200, 3]),
        (lambda u: 0 * u - u * np.uint8([1, 2]) + u ** np.array([0, 2]), [-1, 0]),
    ],
)
def test_singular_branches_masks_and_integers(function, slope):
    assert slope_of(function, [0, 1]) == pytest.approx(slope)


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1e50])
def test_slopes_neither_overflow_nor_underflow(scale):
    u = U * scale
    assert slope_of(lambda u: np.hypot(u, scale), u) == pytest.approx(U / np.hypot(U, 1))
    assert slope_of(lambda u: u / (scale + u), u) * scale == pytest.approx((1 + U) ** -2)
    assert slope_of(lambda u: np.arctan2(u, scale), u) * scale == pytest.approx(1 / (1 + U * U))
    assert slope_of(lambda u: u**0.5, u) * scale**0.5 == pytest.approx(0.5 / U**0.5)


def test_functions_without_a_rule():
    u = np.array([1e-200, 1e-9, 2])
    assert slope_of(scipy.special.gammaln, u) == pytest.approx(scipy.special.digamma(u))
    u[1] = 0
    assert slope_of(scipy.special.ndtr, u) == pytest.approx(np.exp(-u * u / 2) / (2 * np.pi) ** 0.5)
    assert slope_of(lambda u: scipy.special.iv(0, u), U) == pytest.approx(scipy.special.i1(U))


def updated(update):
    def function(a, b):
        alias = target = +a
        update(target, b)
        return alias

    return function


def in_domain(function):
    return lambda a, b: function(0.5 + 0.4 * np.sin(a))


# Each is a function, or a pair of one and its continuation to a complex step.
OPERATIONS = [
    *(operator.add, operator.sub, operator.mul, lambda a, b: a / (2 + b * b), lambda a, b: -a),
    *(lambda a, b: (1.5 + np.cos(a)) ** np.tanh(b), lambda a, b: 2 / (1 + a**2) - b / 3),
    *map(updated, (operator.iadd, operator.isub, operator.imul)),
    *map(in_domain, (np.exp, np.exp2, np.expm1, np.log, np.log2, np.log10, np.log1p, np.sqrt)),
    *map(in_domain, (np.tan, np.arcsin, np.arccos, np.arctan, np.sinh, np.cosh, np.arcsinh)),
    *map(in_domain, (np.arctanh, np.reciprocal, scipy.special.erf, scipy.special.erfc)),
    (lambda a, b: abs(a), lambda a, b: a * np.sign(a.real)),
    (lambda a, b: a * (b > 0) + a * (a > 0), lambda a, b: a * (b.real > 0) + a * (a.real > 0)),
    (np.maximum, lambda a, b: np.where(a.real >= b.real, a, b)),
    (np.fmin, lambda a, b: np.where(a.real <= b.real, a, b)),
    (lambda a, b: np.where(a > 0, np.sqrt(a), b), lambda a, b: np.where(a.real > 0, a**0.5, b)),
    (lambda a, b: np.hypot(a, 1 + b * b), lambda a, b: np.sqrt(a * a + (1 + b * b) ** 2)),
    (lambda a, b: np.cbrt(1 + a * a), lambda a, b: (1 + a * a) ** (1 / 3)),
    (np.logaddexp, lambda a, b: np.log(np.exp(a) + np.exp(b))),
    (lambda a, b: scipy.special.expit(a), lambda a, b: 1 / (1 + np.exp(-a))),
]


def expression(random, depth):
    """A function of (a, b, form), where form 1 takes complex arguments."""
    if depth == 0:
        leaf = random.integers(2)
        return lambda a, b, form: (a, b)[leaf]
    operation = OPERATIONS[random.integers(len(OPERATIONS))]
    forms = operation if isinstance(operation, tuple) else (operation, operation)
    left, right = expression(random, depth - 1), expression(random, random.integers(depth))
    return lambda a, b, form: forms[form](left(a, b, form), right(a, b, form))


def test_random_expressions():
    random = np.random.default_rng(2)
    for _ in range(400):
        function, (a, b) = expression(random, 4), random.uniform(-1, 1, (2, 20))
        with np.errstate(all="ignore"):
            result = function(seeded(a, 0), seeded(b, 1), 0)
            np.testing.assert_array_equal(result.value, function(a, b, 0))
        for key, (da, db) in enumerate(1e-30j * np.eye(2)):
            slope = function(a + da, b + db, 1).imag / 1e-30
            np.testing.assert_allclose(result.partials.get(key, 0), slope, 1e-9, 1e-11)
