"""A study against a cold run, the full model, and POD with hyper-reduction. All is collective."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from spin_hpc.description import Description, with_values
from spin_hpc.errors import InputError
from spin_hpc.fom.settings import Integration
from spin_hpc.rom.method import Method
from spin_hpc.rom.model import Counts
from spin_hpc.rom.study.attempt import prepare
from spin_hpc.rom.study.judge import judge
from spin_hpc.rom.study.kept import Backup
from spin_hpc.rom.study.predict import Accuracy, predict
from spin_hpc.rom.study.replay import Replay, sampled_replay
from spin_hpc.runs.presets import choose_method
from spin_hpc.runs.recorded import Recording, simulate
from spin_hpc.runs.series import Series
from spin_hpc.runs.systems import lay_out
from spin_hpc.runtime.parallel import Comm

SPREAD, FAR = 0.3, 3  # of each parameter; times that, for one more case
TRAININGS = (1, 2, 3, 5, 8)  # full runs for the POD
TRAINING_TOL = 0.03  # of the tolerance: the full model's error is several times its own
Values = Mapping[str, float]


def random_cases(problem: Description, count: int) -> list[dict[str, float]]:
    """And a last one far outside their range."""
    factors = np.random.default_rng(0).uniform(1 - SPREAD, 1 + SPREAD, (count, len(problem.values)))
    rows = np.vstack([factors, 1 + FAR * SPREAD + 0 * factors[:1]]) * [*problem.values.values()]
    return [dict(zip(problem.values, row)) for row in rows.tolist()]


def study_of(
    problem: Description, cases: Sequence[Values], tol: float, checks: int, cap: int, comm: Comm
) -> dict[str, Any]:
    """So many `checks` against the reference, which include the last two cases.

    The last case is not timed. The runs with and without in-span learning have this `cap`.
    """
    method = choose_method(problem, "spin", tol=tol, scheme="adaptive")
    with closing(lay_out(with_values(problem, cases[0]), comm)) as system:
        simulate(system, {"spin": method})  # so that nothing is timed with a first compilation
        alone: dict[str, Any] = {"cold": {"spin": method}, "fom": {"fom": Integration(tol)}}
        found: dict[str, Any] = {name: _seconds(system, one) for name, one in alone.items()}
    chosen = {
        *np.linspace(len(cases) - 2, 0, max(checks - 1, 1)).round().astype(int),
        len(cases) - 1,
    }
    with ExitStack() as stack:
        began = perf_counter()
        series = stack.enter_context(closing(Series(problem, replace(method, max_rank=None), comm)))
        found["setup"] = perf_counter() - began
        truths = {at: _recorded(series, cases[at], Integration(tol, True), stack) for at in chosen}
        found["runs"] = _runs(series, cases, truths)
        del truths[len(cases) - 1]
        found["pod"] = _pod(series, cases[:-1], truths, stack)
    for name in ("spin", "baseline") * bool(cap):
        capped = choose_method(problem, name, tol=tol, scheme="adaptive", max_rank=cap)
        with closing(Series(problem, capped, comm)) as series:
            found[f"capped {name}"] = _runs(series, cases[:-1], {})
    return found


def _seconds(system: Any, methods: Mapping[str, Any]) -> float:
    return simulate(system, methods)["models"][next(iter(methods))]["seconds"]


def _recorded(series: Series, values: Values, settings: Integration, stack: ExitStack) -> Recording:
    """On the study's own system, since a partitioner may cut another one differently."""
    system, name = series.system, "reference" if settings.is_reference else "fom"
    if not system.vary(values):
        raise InputError(f"a study of {system.name} cannot keep its model, so there is no gain")
    system.remeasure()
    stack.callback((recording := Recording(system, name, settings, None)).discard)
    system.simplify(series.noise_tol)
    return recording


def _runs(series: Series, cases: Sequence[Values], truths: Mapping[int, Recording]) -> list[dict]:
    """As `Study.run` takes them: the ranks share out what needs no query."""
    runs, size = list[dict[str, Any]](), series.system.comm.size
    for first in range(0, len(cases), size):
        began, some = perf_counter(), cases[first : first + size]
        outcomes = series.try_all(some) if len(some) > 1 else [None]
        share = (perf_counter() - began) / len(some)
        for at, (values, outcome) in enumerate(zip(some, outcomes), first):
            began, solves = perf_counter(), 0
            if not outcome:
                outcome, solves = series.solve(values), series.last_work["linear_solves"]
            if not outcome:
                solves += _alone(series, values)
            runs.append({"seconds": share + perf_counter() - began, "linear_solves": solves})
            runs[-1]["rank"] = series.kept.rank
            if at in truths and (prediction := series.prediction(values)):
                runs[-1]["mean_error"] = _error(series, series.replay(prediction), truths[at])
    return series.system.comm.bcast(runs)


def _alone(series: Series, values: Values) -> int:
    problem, name = with_values(series.system.problem, values), series.name  # type: ignore[attr-defined]
    method: Method = choose_method(problem, name, tol=series.tol, scheme="adaptive")
    with closing(lay_out(problem, series.system.comm)) as system:
        return simulate(system, {name: method})["models"][name]["linear_solves"]


def _error(series: Series, model: Replay, truth: Recording) -> float:
    methods: dict[str, Any] = {"reference": Integration(series.tol, True), **series.methods}
    summary = simulate(series.system, methods, False, truth, {series.name: model})
    series.system.simplify(series.noise_tol)
    return summary["models"][series.name]["mean_error"]


def _pod(
    series: Series,
    cases: Sequence[Values],
    truths: Mapping[int, Recording],
    stack: ExitStack,
) -> list[dict[str, Any]]:
    """From more and more of the first cases, until all checked ones are within the tolerance.

    Its runs are the study's own sampled LSPG, with no estimate and no check: the yardstick is told
    the number of training runs and the better of two ranks.
    """
    kept, comm, snapshots, found, spent = series.kept, series.system.comm, [], [], 0.0
    learnt, ranks, units = kept.learnt, (kept.rank, 3 * kept.rank // 2), kept.space.scaling.units
    for count, values in enumerate(cases[: TRAININGS[-1] * bool(learnt)], 1):
        recording = _recorded(series, values, Integration(TRAINING_TOL * series.tol), stack)
        spent += recording.summary["models"]["fom"]["seconds"]
        for state in recording.all_states():
            snapshots.append(np.empty(len(state)))
            kept.space.scaling.to_reduced(state, snapshots[-1])
        if count not in TRAININGS:
            continue
        began, table = perf_counter(), np.array(snapshots)
        squares, vectors = np.linalg.eigh(comm.allreduce(table @ table.T))
        order = np.flatnonzero(squares > 1e-15 * squares[-1])[::-1][: ranks[1]]
        modes = comm.bcast(vectors[:, order] / np.sqrt(squares[order])).T @ table
        training, tries = spent + perf_counter() - began, []
        for rank in sorted({min(rank, len(modes)) for rank in ranks}):
            kept.restore(Backup(modes[:rank], np.eye(rank), np.eye(rank), units, learnt, None))
            errors, times = zip(
                *(_trained_run(series, cases[at], one) for at, one in truths.items())
            )
            tries.append({"mean_error": max(errors), "modes": rank, "run": float(np.median(times))})
        best = next((one for one in tries if one["mean_error"] <= series.tol), None)
        best = best or min(tries, key=lambda one: one["mean_error"])
        found.append(
            best | {"trainings": count, "seconds": training + (len(cases) - count) * best["run"]}
        )
        if best["mean_error"] <= series.tol:
            break
    return comm.bcast(found)


def _trained_run(series: Series, values: Values, truth: Recording) -> tuple[float, float]:
    """Its error, and its seconds as if the ranks shared such runs out."""
    kept, comm, began = series.kept, series.system.comm, perf_counter()
    case = prepare(kept, values)
    assert case and kept.learnt
    profile = kept.learnt.profile.clip(1e-3 * kept.learnt.profile.max(axis=1, keepdims=True))
    with np.errstate(all="ignore"):
        trial = comm.bcast(
            predict(kept, case.start, Accuracy(profile, case.longest, hopeless=np.inf))
        )
    seconds = (perf_counter() - began) / comm.size
    if not trial:
        return np.inf, seconds
    return _error(
        series, sampled_replay(kept, trial, judge(kept, trial, 0.0), Counts()), truth
    ), seconds
