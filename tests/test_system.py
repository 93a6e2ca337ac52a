"""The models on a `System` that is no grid, against a dense Algorithm 1."""

from contextlib import closing

import numpy as np
import pytest
import scipy.integrate
from chain import START, Chain, rates
from support import distance

from spin_hpc.rom.method import Method
from spin_hpc.runs.driver import Run

DT, RANK, INTERVAL, GAMMA_IN, GAMMA_OUT = Chain.clock.dt, 3, 5, 0.8, 0.5
MODELS = ("static", "baseline", "spin")


def lspg(previous, basis):
    state = basis @ (previous @ basis)
    for _ in range(20):
        rate, jacobian = rates(state)
        slopes = basis - DT * jacobian @ basis
        state = state - basis @ np.linalg.lstsq(slopes, state - previous - DT * rate, None)[0]
    return state


def dense(model):
    snapshots, everything = [START], np.eye(len(START))
    while len(snapshots) <= (Chain.clock.steps if model == "fom" else 2):
        snapshots.append(lspg(snapshots[-1], everything))
    if model == "fom":
        yield from snapshots[1:]
        return
    (basis, values, _), state = np.linalg.svd(np.transpose(snapshots), full_matrices=False), START
    for step in range(1, Chain.clock.steps + 1):
        yield (prediction := lspg(state, basis))
        corrects = model != "static" and step % INTERVAL == 0
        if corrects or model == "spin":
            new, gamma = (
                (lspg(state, everything), GAMMA_OUT) if corrects else (prediction, GAMMA_IN)
            )
            left, values, _ = np.linalg.svd(np.column_stack([gamma * basis * values, new]))
            basis, values = left[:, :RANK], values[:RANK]
        state = basis @ (prediction @ basis)


def run(comm, models, **settings):
    chosen = {name: Method(name, "paper", **settings) for name in models}
    with closing(Chain(comm)) as chain, closing(Run(chain, {"fom": None} | chosen)) as both:
        for _ in range(chain.clock.steps):
            both.step()
            yield {n: np.concatenate(comm.allgather(both.state(n))) for n in both.methods}


SETTINGS = {"sampling": "leverage", "interval": INTERVAL, "gamma_in": GAMMA_IN, "train": 3}


@pytest.mark.parallel(1, 2, slow=[3])
def test_all_models_match_the_dense_algorithm(comm):
    settings = SETTINGS | {"rank": RANK, "samples": 23, "query": "step", "gamma_out": GAMMA_OUT}
    found = list(run(comm, MODELS, **settings))
    for name in ("fom", *MODELS):
        assert max(distance(s[name], state) for s, state in zip(found, dense(name))) < 1e-5
    assert min(distance(found[-1]["spin"], found[-1][name]) for name in MODELS[:2]) > 1e-4


@pytest.mark.parallel(1, 2)
def test_a_tolerance_is_met_from_samples(comm):
    settings = SETTINGS | {"rank": 6, "samples": 14, "query": "lookahead", "gamma_out": 0.5}
    found = run(comm, ["spin"], tol=1e-3, **settings)
    assert 0 < np.mean([distance(s["spin"], u) for s, u in zip(found, dense("fom"))]) < 1e-3


@pytest.mark.parallel(1, 2)
def test_the_adaptive_scheme_gives_the_time_exact_solution(comm):
    times = DT * np.arange(1, Chain.clock.steps + 1)
    exact = scipy.integrate.solve_ivp(
        lambda t, u: rates(u)[0], (0, times[-1]), START, t_eval=times, rtol=1e-11, atol=1e-11
    ).y.T
    settings = SETTINGS | {"rank": 16, "samples": 23, "query": "defect", "gamma_out": 0.9}
    found = run(comm, ["spin"], tol=1e-5, scheme="adaptive", max_rank=16, **settings)
    assert np.mean([distance(s["spin"], u) for s, u in zip(found, exact)]) < 1e-5
