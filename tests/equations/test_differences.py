"""Differenced slopes against closed forms, at any scale and at the edges of a domain."""

import numpy as np
import pytest
from scipy.interpolate import interp1d

from spin_hpc.equations.callbacks import call
from spin_hpc.equations.differences import differences

V = np.array([0, 1e-30, 1e-9, 1e-4, 0.3, 1, 4])


def slopes(function, *arrays):
    """Of a single output by each array, all in one unit."""
    with np.errstate(all="ignore"):
        found = differences(lambda a: [call(function, *a)], arrays, [0] * len(arrays))
    return list(found[1][0].values())


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1, 1e50])
@pytest.mark.parametrize(
    "function, slope",
    [
        (lambda v: v / (1 + v), lambda v: (1 + v) ** -2),
        (lambda v: 1 + v / (1 + v), lambda v: (1 + v) ** -2),
        (lambda v: 1 - np.exp(-v), lambda v: np.exp(-v)),
        (lambda v: v * v, lambda v: 2 * v),
        (lambda v: v + v * np.sqrt(v) ** 2, lambda v: 1 + 2 * v),
    ],
)
def test_any_scale(function, slope, scale):
    for v in (V, np.array([0, 0, float(scale > 1)])):  # zeros alone cannot tell of a huge unit
        (found,) = slopes(lambda u: scale * function(u / scale), scale * v)
        assert found == pytest.approx(slope(v), rel=2e-5, abs=1e-9)


def test_small_values_in_a_function_of_ordinary_scale():
    for u in (1e-200 * V, 1e-9 * V):
        assert slopes(lambda u: 1 - u, u)[0] == pytest.approx(-1, rel=1e-5)
        assert slopes(lambda u: np.exp(u) - 1, u)[0] == pytest.approx(1, rel=1e-4)


def test_a_small_scale_beside_large_values():
    (found,) = slopes(lambda u: 1e-9 * u / (1e-9 + u) - u, V)
    assert found == pytest.approx((1 + V / 1e-9) ** -2 - 1, abs=1e-5)


def test_a_zero_between_its_neighbours():
    found = slopes(lambda a, b, c: (c - b) - (b - a) + 5 * b, *np.array([[-1.0], [0], [1]]))
    assert np.ravel(found) == pytest.approx([1, 3, 1])


def test_the_edges_of_a_table():
    table, u = interp1d([0, 1, 2], [1, 3, 2]), np.repeat([0, 0.5, 1.5, 2], 500)
    right = np.where(u < 1, 2, -1)
    assert slopes(table, u)[0] == pytest.approx(right)
    for edge in (0, -1):
        assert slopes(table, u[[edge] * 3])[0] == pytest.approx(right[edge])
    share = np.linspace(0, 1, len(u)).round(2) // 0.25 * 0.25
    for found in slopes(lambda a, b: table(a + b), share * u, (1 - share) * u):
        assert found == pytest.approx(right)


def test_a_domain_that_is_narrower_than_the_first_step():
    u = np.array([300.0, 300.00005])
    (found,) = slopes(lambda u: np.arcsin((u - 300) / 1e-4), u)
    assert found == pytest.approx(1e4 / np.sqrt([1, 0.75]), rel=1e-4)


def test_jumps_and_infinite_slopes_do_not_swamp_the_rest():
    assert slopes(lambda u: (u > 0) - 2 * u, np.zeros(2))[0] == pytest.approx(-2)
    assert slopes(lambda u: 1e6 * u - np.sqrt(u), np.zeros(2))[0] == pytest.approx(1e6, rel=1e-3)
