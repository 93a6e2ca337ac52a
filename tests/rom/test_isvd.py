"""The paper's theorem and recursions, on seeded random cases."""

import numpy as np
import pytest

from spin_hpc.rom.diagnostics import Diagnostics, largest_angle, reorientation
from spin_hpc.rom.isvd import Spectrum, leading_modes, out_of_span

seeded = pytest.mark.parametrize("seed", range(20))


def draw(seed):
    random = np.random.default_rng(seed)
    rank = random.integers(2, 9)
    values = np.sort(10 ** random.uniform(-3, 1, rank))[::-1]
    return random, values, random.choice([1.0, random.uniform(0.05, 1)])


@seeded
def test_an_in_span_update_keeps_the_span_and_interlaces(seed):
    random, values, gamma = draw(seed)
    basis = np.linalg.qr(random.normal(size=(30, len(values))))[0]
    spectrum = Spectrum(np.diag(values), gamma)
    spectrum.learn(coordinates := random.normal(size=len(values)))
    turn, new = leading_modes(spectrum.factor(), len(values))
    dense, dense_values, _ = np.linalg.svd(
        np.column_stack([gamma * basis * values, basis @ coordinates])
    )
    assert new == pytest.approx(dense_values[:-1], rel=1e-9)
    assert abs(np.sum(dense[:, : len(values)] * (basis @ turn), axis=0)) == pytest.approx(1)
    assert largest_angle(basis, basis @ turn) < 1e-14
    assert (np.diff(np.column_stack([new, gamma * values]).ravel()) <= 1e-14).all()


@seeded
def test_reinforcement_threshold(seed):
    random, values, gamma = draw(seed)
    coordinates = values * random.normal(size=len(values))
    spectrum, diagnostics = (
        Spectrum(np.diag(values), gamma),
        Diagnostics(values, len(values), gamma),
    )
    spectrum.learn(coordinates)
    diagnostics.record(coordinates, ())
    for direction in random.normal(size=(20, len(values))):
        before, after = (
            np.sum(part**2) for part in (direction * values, direction @ spectrum.factor())
        )
        assert (after > before) == (abs(direction @ coordinates) > np.sqrt((1 - gamma**2) * before))
    gained = np.sum(spectrum.factor() ** 2, axis=1) - values**2
    assert diagnostics.tables()["energy_change"][1] == pytest.approx(gained, abs=1e-12)


@seeded
def test_covariance_recursion(seed):
    random, values, gamma = draw(seed)
    spectrum, covariance = Spectrum(np.diag(values), gamma), np.diag(values**2)
    for coordinates in random.normal(size=(random.integers(1, 600), len(values))):
        spectrum.learn(coordinates)
        covariance = gamma**2 * covariance + np.outer(coordinates, coordinates)
    assert spectrum.factor() @ spectrum.factor().T == pytest.approx(covariance, abs=1e-10)


@seeded
def test_isvd_equals_the_svd_of_the_weighted_history(seed):
    random, values, gamma = draw(seed)
    gamma, rank = max(gamma, 0.5), len(values)
    history = random.normal(size=(25, rank)) @ random.normal(size=(rank, 14))
    basis, values = np.zeros((25, 0)), np.zeros(0)
    for snapshot in history.T:
        w = snapshot @ basis
        rho = np.linalg.norm(rest := snapshot - basis @ w)
        update = out_of_span(np.diag(values), w, rho, gamma, rank)
        basis, values = (
            np.column_stack([basis, rest / (rho or 1)]) @ update.rotation,
            update.singular_values,
        )
    left, expected, _ = np.linalg.svd(history * gamma ** np.arange(13, -1, -1))
    assert values == pytest.approx(expected[:rank], rel=1e-8)
    assert abs(np.sum(left[:, :rank] * basis, axis=0)) == pytest.approx(1)


@pytest.mark.parametrize("angle", [1e-13, 1e-9, 0.3, np.pi / 2 - 1e-9])
def test_angles_are_accurate_and_signs_do_not_count(angle):
    before = np.eye(3)[:, :2]
    after = np.array([[-1, 0], [0, np.cos(angle)], [0, np.sin(angle)]])
    assert largest_angle(before, after) == pytest.approx(angle, rel=1e-12, abs=0)
    assert reorientation(before, after) == pytest.approx(1 - np.cos(angle))
