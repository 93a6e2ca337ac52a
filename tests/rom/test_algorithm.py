"""The distributed model with its deferred rotations, against a literal, dense Algorithm 1."""

import numpy as np
import pytest
import scipy.linalg

from spin_hpc import Rom, burgers

NX, DT, STEPS, INTERVAL = 64, 4e-3, 24, 6
X = np.arange(NX) / NX
START = 1.5 + np.sin(2 * np.pi * X) + 0.3 * np.cos(6 * np.pi * X + 1)  # positive: no upwind switch
BACK = (np.eye(NX) - np.roll(np.eye(NX), 1, axis=0)) * NX
DIFFUSION = -0.01 * BACK.T @ BACK


def newton(previous, basis, rows):
    coordinates = basis.T @ previous
    for _ in range(12):
        u = basis @ coordinates
        residual = u - previous - DT * (DIFFUSION @ u - u * (BACK @ u))
        jacobian = np.eye(NX) - DT * (DIFFUSION - np.diag(BACK @ u) - u[:, None] * BACK)
        coordinates = coordinates - np.linalg.solve((jacobian @ basis)[rows], residual[rows])
    return basis @ coordinates


def full_step(previous):
    return newton(previous, np.eye(NX), slice(None))


def qdeim(basis):
    return scipy.linalg.qr(basis.T, pivoting=True)[2][:4]


def algorithm_one(learns, gamma_in, gamma_out):
    """Per step: the prediction, the bases before and after it, σ, and the correction's data."""
    snapshots = [START]
    while len(snapshots) < 4:
        snapshots.append(full_step(snapshots[-1]))
    basis, values, _ = np.linalg.svd(np.transpose(snapshots), full_matrices=False)
    state, rows = START, qdeim(basis)
    for step in range(1, STEPS + 1):
        prediction, old, old_values = newton(state, basis, rows), basis, values
        corrects = step % INTERVAL == 0
        snapshot, gamma = (full_step(state), gamma_out) if corrects else (prediction, gamma_in)
        if corrects or learns:
            left, values, _ = np.linalg.svd(np.column_stack([gamma * basis * values, snapshot]))
            basis, values = left[:, :4], values[:4]
            basis = basis * np.sign(np.sum(basis * old, axis=0))
        rows = qdeim(basis) if corrects else rows
        state = basis @ (basis.T @ prediction)
        yield prediction, old, basis, values, (snapshot, old_values) if corrects else None


@pytest.mark.parallel(1, slow=[2, 3])
@pytest.mark.parametrize("model, gamma_in", [("spin", 1.0), ("spin", 0.8), ("baseline", 1.0)])
def test_states_and_diagnostics_equal_their_dense_definitions(model, gamma_in):
    problem = burgers(nx=NX, dt=DT, initial=START)
    options = {"preset": "paper", "interval": INTERVAL, "gamma_in": gamma_in, "gamma_out": 0.4}
    with Rom(problem, model, diagnostics=True, **options) as rom:
        mine = np.round(rom.x[0] * NX).astype(int)
        for prediction, old, new, values, correction in algorithm_one(
            model == "spin", gamma_in, 0.4
        ):
            rom.step()
            assert rom.state()["u"] == pytest.approx(prediction[mine], abs=1e-8)
            last = {name: table[-1] for name, table in rom.diagnostics().items() if len(table)}
            angle = scipy.linalg.subspace_angles(old, new).max()
            assert last["singular_values"] == pytest.approx(values, rel=1e-5)
            assert last["reorientation"] == pytest.approx(
                np.linalg.norm(np.eye(4) - new.T @ old), abs=1e-5
            )
            assert last["subspace_motion"] == pytest.approx(np.sin(angle), abs=1e-6)
            if correction:
                snapshot, before = correction
                rest = snapshot - old @ (w := old.T @ snapshot)
                weakest = np.linalg.svd(np.column_stack([0.4 * np.diag(before), w]))[1][-1] ** 2
                expected = {
                    "correction_steps": rom.index,
                    "capture": np.linalg.norm(new.T @ rest) / np.linalg.norm(rest),
                    "plane_angle": np.degrees(angle),
                    "correction_error": np.linalg.norm(snapshot - new @ (new.T @ snapshot)),
                    "eta": rest @ rest / weakest,
                }
                assert {name: last[name] for name in expected} == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("preset", ["paper", "robust"])
def test_between_corrections_spin_turns_its_basis_but_not_its_subspace(preset):
    tables, states = {}, []
    for model, diagnostics in (("baseline", True), ("spin", True), ("spin", False)):
        with Rom(burgers(nx=256), model, preset=preset, diagnostics=diagnostics) as rom:
            rom.step(100)
            states.append(rom.state()["u"])
            if diagnostics:
                tables[model] = rom.diagnostics()
    between = np.setdiff1d(np.arange(1, 101), tables["spin"]["correction_steps"])
    assert len(between) == 90
    assert tables["spin"]["subspace_motion"][between].max() < 1e-7
    assert tables["spin"]["reorientation"][between].min() > 1e-4
    assert not tables["baseline"]["subspace_motion"][between].any()
    assert not tables["baseline"]["reorientation"][between].any()
    assert np.array_equal(states[1], states[2])
