"""The generated C against NumPy."""

import math
import operator

import numpy as np
import pytest
import scipy.special

from spin_hpc.equations.callbacks import call
from spin_hpc.equations.compiled import Bound, Compiled, Job, Kernel, Pointwise, Trace
from spin_hpc.equations.operations import IN_C

SPECIAL = [0.0, -0.0, 1, -1, 2, 0.5, -2.5, 1e-300, -1e300, 710, np.inf, -np.inf, np.nan]
UFUNCS = [getattr(np, name, None) or getattr(scipy.special, name, None) for name in IN_C]
UFUNCS = [one for one, c in zip(UFUNCS, IN_C.values()) if c and isinstance(one, np.ufunc)]
OPERATIONS = [(one, one.nin) for one in UFUNCS]
OPERATIONS += [(getattr(operator, name), 2) for name in ("add", "sub", "mul", "truediv", "pow")]
OPERATIONS += [(lambda x, p=p: x**p, 1) for p in (2, 3, 4, -1, -2, 0.5, 1.5, 0)]
OPERATIONS += [
    (lambda a, b, c: np.where(a > b, b, c), 3),
    (lambda a, b, c: np.where((a > 0) & ~(b < 1) | (c == 0), a, 2.0), 3),
    (lambda a: np.clip(a, 0.4, 0.9), 1),
    (lambda a: np.interp(a, [-1, 0.6, 2], [3, 1, 2]), 1),
    (lambda a: np.polyval([2, -1, 3], a), 1),
]
STAIRS = [np.floor, np.ceil, np.rint, np.trunc, np.floor_divide]


def random_program(seed):
    """Every operation once, on earlier results. The first five are u, v, x, t and a parameter."""
    random = np.random.default_rng(seed)
    return [(operator.mul, (0, 4)), (operator.truediv, (5, 1)), (operator.sub, (6, 2))] + [
        (OPERATIONS[at][0], random.integers(0, min(8 + number, 40), OPERATIONS[at][1]))
        for number, at in enumerate(random.permutation(len(OPERATIONS)))
    ]


def pointwise(program, parameter=0.7, given=None):
    """With `given` results, each operation gets its arguments from those."""

    def function(variables, places, time, parameters):
        level = np.ones_like(variables[0])
        results = [*variables, *places, time * level, parameters["a"] * level]
        for operation, arguments in program:
            results.append(operation(*((given or results)[at] for at in arguments)) * 1.0)
        return results

    return Pointwise(function, function, 2, 1, {"a": parameter})


def in_c(function, variables, places, kind="variable"):
    (kernel := Kernel(Trace(function, 0.3), kind=kind)).load()
    hoisted = [np.full(len(places[0]), one) for one in kernel.hoist(places)]
    job = Job(kernel, variables, hoisted, len(places[0]))
    assert job.run(0.3, True)
    values, rows = np.split(job.table, [len(kernel.trace.outputs)])
    slopes = np.zeros((len(values), 2, len(places[0])))
    slopes[kernel.places] = rows
    return values, slopes


def in_numpy(function, variables, places):
    with np.errstate(all="ignore"):
        return np.array(function.call(variables, places, 0.3, function.parameters))


SEEDS = [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 30))]


@pytest.mark.parametrize("seed", SEEDS)
def test_random_expressions_have_numpy_s_values(seed):
    program, random = random_program(seed), np.random.default_rng(seed)
    special = np.reshape(np.meshgrid(SPECIAL, SPECIAL, SPECIAL), (3, -1))
    u, v, x = np.hstack([special, random.normal(size=(3, 1000))])
    found, _ = in_c(pointwise(program), [u, v], [x])
    assert np.isnan(found).any() and np.isposinf(found).any() and np.isneginf(found).any()
    wanted = in_numpy(pointwise(program, given=list(found)), [u, v], [x])
    np.testing.assert_allclose(found, wanted, rtol=1e-12, atol=1e-305)
    # From end to end, a cancellation or a rounding function may magnify the last digit.
    wanted = in_numpy(pointwise(program), [u, v], [x])
    assert np.isclose(found, wanted, rtol=1e-12, atol=0, equal_nan=True).mean() > 0.98


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind, leaf", [("variable", 0), ("variable", 1), ("parameter", 0)])
def test_their_slopes_match_differences(seed, kind, leaf):
    program = random_program(seed)
    u, v, x = np.random.default_rng(seed).uniform(0.1, 1.5, (3, 300))
    values, slopes = in_c(pointwise(program), [u, v], [x], kind)

    def difference(step):
        moved = [one + step * (kind == "variable" and at == leaf) for at, one in enumerate((u, v))]
        function = pointwise(program, 0.7 + step * (kind == "parameter"))
        with np.errstate(all="ignore"):
            return (in_numpy(function, moved, [x]) - values) / step

    with np.errstate(all="ignore"):
        ahead, behind = difference(1e-7), difference(-1e-7)
        scale = 1 + abs(ahead) + abs(values)
        is_smooth = np.isfinite(scale) & (abs(ahead - behind) < 1e-4 * scale)
        # To differences, a fine staircase looks like a slope.
        has_jumped = np.zeros_like(is_smooth)
        for row, (operation, arguments) in enumerate(program, 5):
            if operation in STAIRS:
                has_jumped[row] = abs(ahead[row]) > 0
            elif operation in (np.remainder, np.fmod):
                here, there = (one[arguments] for one in (values, values + 1e-7 * ahead))
                has_jumped[row] = abs(here[0] // here[1] - there[0] // there[1]) > 0
        is_smooth &= ~np.logical_or.accumulate(has_jumped)
        errors = abs(slopes[:, leaf] - (ahead + behind) / 2) / scale
    assert is_smooth.mean() > 0.4 and (abs(ahead[is_smooth]) > 0.01).sum() > 700
    assert errors[is_smooth].max() < 1e-5


def bound(function):
    """f(u, t) at nine points; its `Compiled`; and those points."""
    u = np.linspace(-1, 2, 9)
    described = Pointwise(function, lambda v, _, t, __: [call(function, v[0], t)], 1, 0, {})
    compiled = Compiled(described, is_wanted=True)
    return Bound(compiled, [u], []), compiled, u


def by_mask(u, t):
    rate = np.zeros_like(u)
    rate[u > 0] = np.sqrt(u[u > 0])
    rate += t
    return rate


@pytest.mark.parametrize(
    "function",
    [
        by_mask,
        lambda u, t: u * (3 if t < 1 else -u),
        lambda u, t: u * [1, 5, 2][int(t)],
        lambda u, t: u * math.sin(t) + max(t, 1.2),
        lambda u, t: np.select([u < 0, u < t], [-u, u * u], 7),
        lambda u, t: np.piecewise(u, [u < 0], [lambda v: -v, 2.0]),
        lambda u, t: (u > 0) + (u > 1) * (t % 1 < 0.5) + 0.0,
    ],
)
def test_a_kernel_follows_masks_and_branches_on_the_time(function):
    evaluate, compiled, u = bound(function)
    for time in (0.2, 0.7, 1.1, 2.6, 0.3):
        assert compiled.kernel(time, lambda: ([u], [])), compiled.failure
        np.testing.assert_allclose(evaluate(time, False).table[0], function(u, time), rtol=1e-14)


def test_a_slope_that_is_infinite_or_not_selected_leaves_no_trace():
    evaluate, _, u = bound(lambda u, t: np.where(u > 0.5, np.log(u - 0.5), np.sqrt(abs(u + 1))))
    wanted = [0, *0.5 / np.sqrt(u[1:5] + 1), *1 / (u[5:] - 0.5)]
    np.testing.assert_allclose(evaluate(0.0, True).table[1], wanted, rtol=1e-14)


def test_a_function_that_treats_symbols_otherwise_is_not_trusted():
    evaluate, compiled, _ = bound(lambda u, t: u if isinstance(u, np.ndarray) else 1.001 * u)
    assert evaluate(0.0, False) is None and "other values than a plain call" in compiled.failure
