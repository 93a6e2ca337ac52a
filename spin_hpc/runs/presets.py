"""A model's `Method`, from a preset, the problem's own defaults and the user's options."""

from typing import Any

from spin_hpc.errors import InputError, one_of, whole_number
from spin_hpc.grid.problem import Problem
from spin_hpc.rom.method import OPTIONS, Method

PRESETS: dict[str, dict[str, Any]] = {
    "robust": {"rank": 8, "samples": 256, "sampling": "leverage", "query": "lookahead"},
    "paper": {"rank": 4, "samples": 4, "sampling": "qdeim", "query": "step"},
}


def choose_method(problem: Problem, model: str, **options: Any) -> Method:
    """The preset's and the problem's defaults, under the options that are not None."""
    for name in set(options) - set(OPTIONS):
        raise InputError(f"there is no option {name!r}, only {', '.join(OPTIONS)}")
    given = {name: value for name, value in options.items() if value is not None}
    preset = one_of("preset", given.setdefault("preset", "robust"), PRESETS)
    defaults = PRESETS[preset] | {
        name: getattr(problem, name) for name in ("interval", "gamma_in", "gamma_out")
    }
    if (preset, model) == ("paper", "baseline"):
        defaults["gamma_out"] = problem.paper_baseline_gamma_out or problem.gamma_out
    if "rank" in given:  # keep the preset's samples per mode
        scaled = whole_number("rank", given["rank"]) * defaults["samples"] // defaults["rank"]
        defaults["samples"] = scaled if preset == "paper" else max(scaled, defaults["samples"])
    return Method(model=model, **(defaults | given))
