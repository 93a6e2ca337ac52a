"""``sweep --pass-basis``: SPIN's cases are one study, for as long as only parameters change."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

from spin_hpc.description import FULL_MODELS, Description
from spin_hpc.runs.recorded import Comparison, simulate
from spin_hpc.runs.report import describe
from spin_hpc.runs.series import Series
from spin_hpc.runtime.parallel import Comm


class Relay:
    """For one group of ranks. Without a `max_rank`, the study has its own cap. Collective."""

    def __init__(self, comm: Comm, folder: str, max_rank: int | None, diagnose: bool) -> None:
        self._comm, self._max_rank, self._diagnose = comm, max_rank, diagnose
        self._folder = folder
        self._series: Series | None = None
        self._key: tuple = ()

    def close(self) -> None:
        if self._series:
            self._series.close()
        self._series = None

    def summary(
        self, problem: Description, methods: Mapping[str, Any], alone: Callable[[], Comparison]
    ) -> dict[str, Any]:
        """`alone` gives the case on a system of its own, for one that the study cannot take."""
        if (key := (problem.shape, str(problem.initial))) != self._key or not self._series:
            self.close()
            spin = replace(methods["spin"], max_rank=self._max_rank)
            self._series, self._key = Series(problem, spin, self._comm), key
        system, others = self._series.system, {n: one for n, one in methods.items() if n != "spin"}
        if others and not system.vary(problem.values):
            return alone().summary(methods, self._diagnose)
        # They need the study's own system, since a partitioner may cut another one differently.
        with closing(Comparison(system, self._folder)) as comparison:
            if others:
                system.remeasure()
            reports = comparison.summary(others, self._diagnose)["models"] if others else {}
            system.simplify(self._series.noise_tol)
            return self._with_spin(problem, methods, comparison, reports, alone)

    def _with_spin(
        self,
        problem: Description,
        methods: Mapping[str, Any],
        comparison: Comparison,
        reports: dict[str, Any],
        alone: Callable[[], Comparison],
    ) -> dict[str, Any]:
        assert self._series
        series = self._series
        truth = [(name, methods[name]) for name in FULL_MODELS if name in methods][:1]

        def compare(model: Any) -> tuple[dict[str, Any], None]:
            recording = comparison.recording(*truth[0]) if truth else None
            both, made = dict(truth) | series.methods, {"spin": model}
            return simulate(series.system, both, self._diagnose, recording, made), None

        is_warm, is_compared = bool(series.kept.rank), bool(truth) or self._diagnose
        outcome = series.solve(problem.values, runner=compare if is_compared else None)
        if not outcome:
            work, summary = (
                series.last_work,
                alone().summary(dict(truth) | {"spin": methods["spin"]}, self._diagnose),
            )
            report = dict(summary["models"]["spin"])
            report |= {name: report[name] + work[name] for name in work}
        else:
            summary, report = outcome.summary, outcome.summary["models"]["spin"]
            if outcome.prediction and is_compared:
                report = compare(series.replay(outcome.prediction))[0]["models"]["spin"] | report
        settings = (
            summary["settings"]
            | describe(problem, methods)
            | {"fields": summary["settings"]["fields"]}
        )
        settings |= {"basis": "the case before"} if is_warm else {}
        models = {name: reports.get(name, report) for name in methods}
        return summary | {"settings": settings, "models": models}
