"""What defines a run: from the flags, or from a checkpoint that the flags must not contradict."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spin_hpc.cli.flags import (
    check_reports,
    configure,
    flag_of,
    given_parameters,
    matrix_changes,
    with_probes,
)
from spin_hpc.description import FULL_MODELS, Description, with_horizon, with_values
from spin_hpc.errors import InputError, finite_number, whole_number
from spin_hpc.fom.settings import Integration
from spin_hpc.formats import paths
from spin_hpc.matrices.problem import MatrixProblem
from spin_hpc.rom.method import MODELS, OPTIONS, Method
from spin_hpc.runs.presets import Choice

NEEDS = {"checkpoint_every": "checkpoint", "walltime": "checkpoint", "fom_every": "output"}


@dataclass
class Setup:
    problem: Description
    methods: dict[str, Choice]
    diagnostics: bool
    output: str | None
    fom_every: int  # 0: the first and the last state
    checkpoint: str | None
    checkpoint_every: int  # 0: at the start, at a stop and at the end
    continues_output: bool = False

    def save(self, checkpoint: str) -> dict[str, Any]:
        """The result's path is relative to the checkpoint, so the two can move together."""
        problem, folder = self.problem, os.path.dirname(os.path.realpath(checkpoint))
        return {
            "equation": problem.identity(),
            "nx": list(problem.shape),
            "dt": problem.dt,
            "steps": problem.steps,
            "initial": problem.initial if isinstance(problem.initial, str) else "default",
            "parameters": problem.values,
            "matrices": _flagged(problem),
            "roles": dict(getattr(problem, "chosen", {})),
            "probes": [[*pair] for pair in getattr(problem, "probes", {}).items()],
            "methods": {
                name: method and method.settings() for name, method in self.methods.items()
            },
            "diagnostics": self.diagnostics,
            "output": self.output and os.path.relpath(os.path.realpath(self.output), folder),
            "fom_every": self.fom_every,
            "checkpoint_every": self.checkpoint_every,
        }


def fresh_setup(problem: Description, flags: Mapping[str, Any]) -> Setup:
    problem, methods = configure(problem, flags)
    for name, needs in NEEDS.items():
        if flags[name] is not None and flags[needs] is None:
            raise InputError(f"{flag_of(name)} needs {flag_of(needs)} FILE")
    fom_every, every = (_stride(flags, name, 0) for name in ("fom_every", "checkpoint_every"))
    diagnostics, output, checkpoint = flags["diagnostics"], flags["output"], flags["checkpoint"]
    return Setup(problem, methods, diagnostics, output, fom_every, checkpoint, every)


def restored_setup(
    problem: Description, flags: Mapping[str, Any], small: Mapping[str, Any]
) -> Setup:
    """All but the result file, which `find_output` looks for."""
    saved, index, path = small["setup"], small["run"]["index"], flags["restart"]
    if (equation := saved["equation"]["name"]) != problem.name:
        raise InputError(f"{path} is a checkpoint of {equation}, not of {problem.name}")
    if bool(saved["nx"]) != bool(problem.shape):
        raise InputError(f"{path} is a checkpoint of another kind of problem")
    for name, (asked, stored) in _comparisons(flags, saved).items():
        if asked is not None and asked != stored:
            given = "--no-handover" if name == "handover" else f"{flag_of(name)} {_show(asked)}"
            raise InputError(f"{given} contradicts {path}, which has {_show(stored)}")
    steps = saved["steps"] if flags["steps"] is None else flags["steps"]
    if flags["t_end"] is not None:
        span = finite_number("t_end", flags["t_end"]) - problem.t0
        steps = round(span / saved["dt"])
        if not math.isclose(steps * saved["dt"], span) or flags["steps"] not in (None, steps):
            raise InputError(f"--t-end must be --steps times the dt of {path}, {saved['dt']:g}")
    if steps < index:
        raise InputError(f"--steps {steps} is before step {index}, at which {path} stands")
    if (parameters := sorted(saved["parameters"])) != sorted(problem.parameters):
        raise InputError(f"{path} has the parameters {parameters}, unlike {problem.name}")
    problem = with_values(problem, saved["parameters"]).replace(
        **{"nx": tuple(saved["nx"]), "dim": len(saved["nx"])} if problem.shape else {},
        **saved.get("matrices", {}) | matrix_changes(flags),
        dt=saved["dt"],
        steps=steps,
        initial=problem.initial if saved["initial"] == "default" else saved["initial"],
    )
    if problem.shape:
        problem = with_horizon(problem, probes=dict(saved.get("probes", ())))
        if with_probes(problem, {"probe": flags["probe"]}).settings() != problem.settings():
            raise InputError(f"--probe contradicts {path}: a restart records what its run did")
    for key in (identity := problem.identity()) | saved["equation"]:
        if saved["equation"].get(key) != identity.get(key):
            raise InputError(f"{problem.name} has changed its {key} since {path} was written")
    settings = saved["methods"]
    methods = {
        name: settings[name] and (Integration if name in FULL_MODELS else Method)(**settings[name])
        for name in MODELS
        if name in settings
    }
    fom_every = _stride(flags, "fom_every", saved["fom_every"])
    inherited = saved["checkpoint_every"] if flags["checkpoint"] else 0
    every = _stride(flags, "checkpoint_every", inherited)
    output, checkpoint = flags["output"], flags["checkpoint"] or (path if every else None)
    return Setup(problem, methods, saved["diagnostics"], output, fom_every, checkpoint, every)


def find_output(flags: Mapping[str, Any], saved: Mapping[str, Any]) -> tuple[str | None, bool]:
    """A restarted run's result file, and whether it is continued rather than begun."""
    if not saved["output"]:
        return flags["output"], False
    if flags["output"]:
        return flags["output"], os.path.exists(flags["output"])
    path = os.path.join(os.path.dirname(os.path.realpath(flags["restart"])), saved["output"])
    if not os.path.exists(path):
        raise InputError(
            f"the checkpoint's result file {path} is missing: give --output with its new place, "
            "or with a new name for the remaining steps"
        )
    return path, True


def check_outputs(setup: Setup, flags: Mapping[str, Any]) -> None:
    restart, json = flags["restart"], flags["json"] if flags["json"] != "-" else None
    checkpoint = setup.checkpoint
    renews = restart and checkpoint and os.path.realpath(restart) == os.path.realpath(checkpoint)
    inputs = {
        flag_of(name): flags[name] and paths.split_source(flags[name])[0]
        for name in ("initial", "snapshots", "basis", "inputs", "mesh")
        if flags[name] not in setup.problem.profiles
    }
    read = set(setup.problem.files()) - set(setup.problem.profiles)
    inputs = {f"the input {path}": paths.split_source(path)[0] for path in read} | inputs
    outputs = {
        "--csv": flags["csv"],
        "--output": setup.output,
        "--checkpoint": checkpoint,
        "--json": json,
        "--plot": flags["plot"],
    }
    paths.check_distinct(outputs, inputs | {"--restart": None if renews else restart})
    check_reports(flags)
    if flags["csv"] is not None:
        paths.check_file("--csv", flags["csv"], may_exist=True, may_be_device=True)
    if setup.output is not None:
        paths.check_file("--output", setup.output, flags["overwrite"] or setup.continues_output)
    if checkpoint is not None:
        paths.check_file("--checkpoint", checkpoint, bool(flags["overwrite"] or renews))


def _stride(flags: Mapping[str, Any], name: str, default: int) -> int:
    return default if flags[name] is None else whole_number(flag_of(name), flags[name])


def _flagged(problem: Description) -> dict[str, Any]:
    """What flags may have set in a `MatrixProblem`, and a restart need not repeat."""
    names = ("signal", "symmetric", "mesh") if isinstance(problem, MatrixProblem) else ()
    values = {name: getattr(problem, name) for name in names}
    return {name: value for name, value in values.items() if isinstance(value, str | bool)}


def _comparisons(flags: Mapping[str, Any], saved: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Per flag, what was asked for and what the checkpoint has."""
    nx, models = flags["nx"], flags["models"]
    if nx is not None:
        nx = [*nx] if np.ndim(nx) else [nx] * len(saved["nx"])
    pairs = {
        "dim": (flags["dim"], len(saved["nx"])),
        "nx": (nx, saved["nx"]),
        "models": (models and sorted(models), sorted(saved["methods"])),
        "diagnostics": (flags["diagnostics"] or None, saved["diagnostics"]),
    }
    pairs |= {name: (flags[name], saved[name]) for name in ("dt", "initial")}
    # A table's columns may be named later: the run compares its past with the saved one.
    signal = saved.get("matrices", {}).get("signal")
    if not (flags["inputs"] and signal and flags["inputs"].startswith(f"{signal}:")):
        pairs["inputs"] = flags["inputs"], signal
    for name, value in given_parameters(flags).items():
        pairs[name] = value, saved["parameters"].get(name)
    known: dict[str, dict] = {name: entry for name, entry in saved["methods"].items() if entry}
    if "baseline" in known or "spin" in known:
        known.pop("static", None)  # it keeps the fixed rank's defaults
    known.pop("reference", None)
    scheme = "adaptive" if "fom" in known else "beuler"
    if "explicit" in known:  # it is the same under either scheme
        known["explicit"] = known["explicit"] | {"scheme": flags["scheme"]}
    for settings in known.values() or [{}]:
        settings = {"scheme": scheme} | settings
        different = [name for name in OPTIONS if flags[name] != settings.get(name, flags[name])]
        pairs |= {name: (flags[name], settings[name]) for name in different}
    return pairs


def _show(value: Any) -> str:
    if isinstance(value, list):
        return ("," if isinstance(value[0], str) else "x").join(map(str, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return "none" if value is None else str(value)
