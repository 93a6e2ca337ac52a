"""Questions to JSON summaries, such as a sweep's."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spin_hpc.description import FULL_MODELS

Run = Mapping[str, Any]
SWEPT = ("nx", "initial", "rank", "interval", "gamma_in", "gamma_out")


def setting(run: Run, name: str) -> Any:
    """A parameter's name has = in front."""
    if name[0] == "=":
        return run["settings"]["parameters"][name[1:]]
    value = run["nx"] if name == "nx" else run["settings"].get(name)
    return tuple(value) if isinstance(value, list) else value


def varied(runs: Sequence[Run]) -> list[str]:
    names = (*SWEPT, *(f"={name}" for name in runs[0]["settings"]["parameters"]))
    return [name for name in names if len({setting(run, name) for run in runs}) > 1]


def score(run: Run, model: str) -> float:
    """The error, or without the full model its estimate; infinite if the model diverged."""
    report = run["models"][model]
    error = report.get("mean_error", report["estimated_error"])
    return np.inf if error is None else error


def reduced_models(runs: Sequence[Run]) -> list[str]:
    return [model for model in runs[0]["models"] if model not in FULL_MODELS]


def sources_line(sources: Mapping[str, str], unused: Sequence[str] = ()) -> str:
    """From a summary's `settings["sources"]`."""
    matrices = [f"{role} = {origin}" for role, origin in sources.items() if role != "signal"]
    groups = [", ".join(matrices), sources.get("signal", "")]
    groups += [f"not used: {', '.join(unused)}"] * bool(unused)
    return "read " + "; ".join(filter(None, groups))
