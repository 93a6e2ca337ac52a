"""The tall matrix, its kernels and the samples, against dense formulas."""

from contextlib import closing, contextmanager

import numpy as np
import pytest
import scipy.linalg
from support import opened, problem, whole

from spin_hpc import burgers
from spin_hpc.rom import kernels
from spin_hpc.rom.basis import Basis
from spin_hpc.rom.fixed.points import qdeim
from spin_hpc.rom.isvd import out_of_span
from spin_hpc.rom.sampling import Sampler, uniform_hash
from spin_hpc.runtime import compiled


@contextmanager
def filled(case, dense, spare=0):
    with closing(Basis(case.comm, case.initial, dense.shape[1] + spare)) as basis:
        for column, values in zip(basis.columns, dense.T):
            column[:] = values.reshape(case.layout.array_shape)[case.layout.box].ravel()
        basis.width = dense.shape[1]
        yield basis


def gathered(case, basis):
    return np.column_stack([whole(case, c).ravel() for c in basis.columns[: basis.width]])


@pytest.mark.parametrize("library", [compiled.library, None], ids=["installed", "numpy"])
@pytest.mark.parametrize("width, size", [(1, 1), (9, 31), (9, 1000), (64, 257), (70, 300)])
def test_kernels(width, size, library, monkeypatch):
    monkeypatch.setattr(compiled, "library", library)
    random = np.random.default_rng(0)
    storage = random.normal(size=(width, size + 3))
    columns, before = storage[:, :size], storage.copy()
    blocks = [slice(at, min(at + 100, size)) for at in range(0, size, 100)]
    small, out = random.normal(size=(width + 1, width)), np.empty(size)
    kernels.multiply(columns, small, [*columns, out], blocks)
    assert np.vstack([columns, out]) == pytest.approx(small @ before[:, :size])
    rest = columns[-1] - small[0, 1:] @ columns[:-1]
    sums, peaks = kernels.deflate(columns, small[0, 1:], blocks)
    assert columns[-1] == pytest.approx(rest)
    assert sums == pytest.approx(columns @ rest)
    assert peaks == pytest.approx([abs(rest[rows]).max() for rows in blocks])
    assert np.array_equal(storage[:, size:], before[:, size:])


@pytest.mark.parallel(1, 2, slow=[3])
def test_pod_keeps_weak_modes():
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(n, 6)))[0] for n in (10001, 6))
    values = np.array([1, 1e-3, 1e-6, 1e-9, 1e-10, 0])
    with opened(burgers(nx=10001)) as case, filled(case, (left * values) @ right) as basis:
        found, coordinates = basis.pod(8)
        modes = gathered(case, basis)
    assert found == pytest.approx(values[:5], rel=1e-4, abs=0)
    assert abs(modes.T @ modes - np.eye(5)).max() < 1e-14
    assert abs(modes @ coordinates - (left * values) @ right).max() < 1e-15


@pytest.mark.parallel(1, slow=[2])
def test_orthonormal_after_ten_thousand_updates():
    with opened(burgers(nx=203)) as case, filled(case, np.eye(203, 8), spare=1) as basis:
        (x,), values, random = case.layout.positions(), np.ones(8), np.random.default_rng(0)
        for number in range(10_000):
            noise = 10 ** random.uniform(-15, -2) * np.sin(1e4 * x * random.random())
            basis.columns[basis.width] = np.exp(np.sin(2 * np.pi * x + 0.01 * number)) + noise
            w, rho, frame = basis.extend()
            update = out_of_span(np.diag(values), w, rho, 0.7, 8)
            basis.rotate(frame @ update.rotation)
            values = update.singular_values
        modes = gathered(case, basis)
    assert modes.shape[1] == 8
    assert abs(modes.T @ modes - np.eye(8)).max() < 1e-12


@pytest.mark.parallel(1, 2, slow=[3])
@pytest.mark.parametrize(
    "name, nx", [("burgers", 90001), ("burgers", 301), ("gray_scott", (151, 133))]
)
def test_leverage_samples_are_the_dense_ones(name, nx):
    setup = problem(name, nx=nx)
    with opened(setup) as case:
        x = np.linspace(0, 1, case.layout.points * case.layout.fields)[:, None]
        dense = np.linalg.qr(
            np.exp(-(((x - [0.1, 0.2, 0.25, 0.3]) / [0.001, 0.01, 0.1, 0.02]) ** 2))
        )[0]
        with filled(case, dense) as basis:
            basis.measure_peak(np.eye(4))
            samples = Sampler(case.layout).leverage(basis, np.eye(4), 40)
    points, weights = samples.points, samples.fit
    scores = np.sum(dense.reshape(case.layout.points, -1) ** 2, axis=1)
    priorities = scores / uniform_hash(np.arange(len(scores)))
    order = np.argsort(-priorities)
    assert points.tolist() == sorted(order[:40])
    assert weights == pytest.approx(np.minimum(1, scores[points] / priorities[order[40]]) ** -0.5)


@pytest.mark.parallel(1, 2, slow=[3])
def test_qdeim_is_a_pivoted_qr_and_ties_go_to_the_lowest_index():
    dense = np.linalg.qr(np.random.default_rng(3).normal(size=(35 * 29, 6)))[0]
    with opened(burgers(nx=(35, 29))) as case:
        with filled(case, dense) as basis:
            points = qdeim(case.layout, basis, np.eye(6), 15)
        with filled(case, np.ones((35 * 29, 1))) as basis:
            assert qdeim(case.layout, basis, np.eye(1), 3).tolist() == [0, 1, 2]
    assert points[:6].tolist() == scipy.linalg.qr(dense.T, pivoting=True)[2][:6].tolist()
    assert len(set(points)) == 15
