"""A study's file, for any number of ranks. See docs/reference/formats.md. All is collective."""

import json
import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict
from typing import Any

import numpy as np

from spin_hpc.description import Description
from spin_hpc.errors import InputError
from spin_hpc.formats.paths import check_file
from spin_hpc.formats.store import kind_of
from spin_hpc.output.checkpoint import Checkpoint, write_checkpoint
from spin_hpc.rom.sampling import Samples
from spin_hpc.rom.study.kept import Backup, Kept, Learnt
from spin_hpc.rom.study.trust import Trust
from spin_hpc.runtime.parallel import Comm, on_root

KIND, PARTS = "study", ("setup", "parameters", "problem", "cases", "model")


def write_study(path: str, kept: Kept, small: Mapping[str, Any]) -> None:
    """`small` has all of the `PARTS` but the model."""
    basis, system, model = kept.space.basis, kept.space.system, dict[str, Any]()

    def check() -> None:
        check_file("the study's file", path, may_exist=True)
        if os.path.exists(path) and os.path.getsize(path) and kind_of(path) != KIND:
            raise InputError(f"{path} exists, and is not a study: give another name")

    on_root(system.comm, check)
    if kept.learnt and kept.surrogate:
        model = {"learnt": asdict(kept.learnt), "samples": asdict(kept.surrogate.ode.samples)}
        model |= {"frame": basis.frame, "modes": basis.modes, "units": kept.space.scaling.units}
        model["trust"] = json.dumps(asdict(kept.trust))
    tall = {"basis": list(basis.columns[: basis.width if model else 0])}
    if kept.linear and kept.linear.has_solved and (projection := kept.space.projection):
        linear, tall = projection.save()
        model = {"linear": linear}
    if (quadratic := kept.space.quadratic) and basis.width:
        model, tall = {"quadratic": quadratic.save()}, {"basis": list(basis.columns[: basis.width])}
    named = {"parameters": list(small["parameters"].items()), "model": model}
    write_checkpoint(path, system.layout, {**small, **named}, tall, KIND)


def read_setup(path: str, comm: Comm, problem: Description) -> tuple[dict, dict[str, float]]:
    """The arguments of the `Study` that was saved, and its problem's parameters."""
    with closing(Checkpoint(path, comm, KIND, PARTS)) as file:
        parameters = dict(file.small["parameters"])
        if parameters.keys() != problem.values.keys():
            theirs = ", ".join(parameters) or "none"
            raise InputError(f"{path} is a study of another problem, whose parameters are {theirs}")
        return file.small["setup"], parameters


def read_study(path: str, kept: Kept, small: Mapping[str, Any]) -> dict[str, Any] | None:
    """If it was saved with these `PARTS`, take in its model, and return its cases."""
    system = kept.space.system
    with closing(Checkpoint(path, system.comm, KIND, PARTS)) as file:
        saved = file.small
        if (theirs := dict(saved["parameters"])) != small["parameters"]:
            raise InputError(f"{path} is a study of a problem with other parameters: {theirs}")
        if difference := _difference(saved["problem"], small["problem"]):
            raise InputError(
                f"{path} is a study of another problem: it differs in its {difference}"
            )
        for name in (
            name for name in saved["setup"] if saved["setup"][name] != small["setup"][name]
        ):
            raise InputError(f"{path} is a study with {name} = {saved['setup'][name]}")

        def read(name: str, count: int) -> np.ndarray:
            columns = np.empty((count, len(kept.space.work)))
            for number, column in enumerate(columns):
                file.read(system.layout, name, number, column)
            if not system.comm.allreduce(bool(np.isfinite(columns).all()), op=min):
                raise InputError(f"{path} is damaged: it holds NaN or infinity")
            return columns

        if "linear" in (model := saved["model"]):
            if kept.linear and kept.space.projection:
                kept.space.projection.load(model["linear"], read)
                kept.linear.has_solved, kept.version = True, kept.version + 1
        elif "quadratic" in model:
            if quadratic := kept.space.quadratic:
                kept.space.basis.extend_by(
                    read("basis", len(model["quadratic"]["subspace"]["kinds"]))
                )
                quadratic.load(model["quadratic"])
        elif model:
            kept.leave_exact()
            columns = read("basis", len(model["frame"]))
            rest = Learnt(**model["learnt"]), Samples(**model["samples"])
            kept.restore(Backup(columns, model["frame"], model["modes"], model["units"], *rest))
            kept.trust = Trust(**json.loads(model["trust"]))
        return saved["cases"]


def _difference(saved: Mapping[str, Any], found: Mapping[str, Any]) -> str:
    """Of two fingerprints."""
    for name, entry in found.items():
        if not isinstance(entry, np.ndarray):
            if saved[name] != entry:
                return name
        elif entry.shape != saved[name].shape or (abs(entry - saved[name])[0] > entry[1]).any():
            return name
    return ""
