"""A model's `Method`, from a preset, the problem's own defaults and the user's options."""

from collections.abc import Mapping, Sequence
from typing import Any

from spin_hpc.description import SCHEMES, Description
from spin_hpc.errors import InputError, one_of, whole_number
from spin_hpc.fom.settings import Integration
from spin_hpc.rom.method import MODELS, OPTIONS, Method, default_cap

PRESETS: dict[str, dict[str, Any]] = {
    "robust": {"rank": 8, "samples": 256, "sampling": "leverage", "query": "lookahead"},
    "paper": {"rank": 4, "samples": 4, "sampling": "qdeim", "query": "step"},
}


TOL = 1e-4
DEFECT = {"query": "defect", "gamma_in": 1.0, "gamma_out": 0.9, "tol": TOL}
Choice = Method | Integration | None  # None is the backward-Euler FOM


def choose_method(problem: Description, model: str, **options: Any) -> Method:
    """The preset's and the problem's defaults, under the options that are not None."""
    for name in set(options) - set(OPTIONS):
        if name in problem.parameters:
            raise InputError(f"{name} is a parameter: pass problem.replace({name}=...)")
        raise InputError(f"there is no option {name!r}, only {', '.join(OPTIONS)} and t_end")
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
    if _takes_defects(problem, model, given) and model != "static":
        defaults |= DEFECT | {"samples": PRESETS["robust"]["samples"]}
        if "rank" not in given:
            cap = given.setdefault("max_rank", default_cap(given.get("basis"), problem.is_linear))
            defaults["rank"] = whole_number("max_rank", cap)
    elif model == "static":
        given.pop("basis", None)
    return Method(model=model, **(defaults | given))


def choose_methods(
    problem: Description, models: Sequence[str] | None, **options: Any
) -> dict[str, Choice]:
    """For the models named, or all that the scheme has. The options are checked in any case."""
    spin = choose_method(problem, "spin", **options)
    is_adaptive, tol = spin.scheme == "adaptive", spin.tol or TOL
    names = models or ["fom", *["static"] * (not is_adaptive), "baseline", "spin"]
    full = {"reference": Integration(tol, True), "fom": Integration(tol) if is_adaptive else None}
    full["explicit"] = Integration(tol)
    return {
        name: full[name] if name in full else choose_method(problem, name, **options)
        for name in MODELS
        if name in names
    }


def error_in_time(methods: Mapping[str, Choice]) -> float:
    """The least that these models are to keep to. Steps of dt are their own truth: 0."""

    def of(method: Choice) -> float:
        if isinstance(method, Integration):
            return method.rtol if method.is_reference else method.tol
        return method.tol or 0.0 if method and method.scheme == "adaptive" else 0.0

    return min(map(of, methods.values()), default=0.0)


def _takes_defects(problem: Description, model: str, given: dict[str, Any]) -> bool:
    """Whether the query is the defect's. What contradicts that, or the scheme, is refused."""
    scheme = one_of("scheme", given.setdefault("scheme", problem.scheme), SCHEMES)
    query = given.get("query", "step" if given["preset"] == "paper" else None)
    if scheme == "adaptive" and (query not in (None, "defect") or model == "static"):
        what = "the static model" if model == "static" else f"the query {query!r}"
        raise InputError(f"{what} takes steps of dt, and needs the scheme beuler")
    is_implied = scheme == "adaptive" or ("tol" in given and "rank" not in given)
    takes = query == "defect" or (query is None and is_implied)
    if "max_rank" in given and ("rank" in given or not takes):
        raise InputError("max_rank caps an adaptive rank: it needs tol, and no rank or other query")
    return takes
