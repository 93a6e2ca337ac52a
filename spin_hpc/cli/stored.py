"""A problem that is all in files: the matrices E, A, B, C and D, and perhaps a state x0."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from spin_hpc.description import Description
from spin_hpc.errors import InputError
from spin_hpc.formats.paths import split_source
from spin_hpc.matrices.problem import MatrixProblem, Negated, Vibration
from spin_hpc.readers.assignment import assign
from spin_hpc.readers.catalogue import siblings
from spin_hpc.readers.roles import role_of, without_suffixes, words_of
from spin_hpc.runtime.parallel import Comm, on_root

ROLES = {  # the flags that say which file or variable is which matrix
    "mass": "E; 1 for none",
    "linear": "A",
    "stiffness": "K, which gives A = -K",
    "damping": "D of M u″ + D u′ + K u = B w; none for a vibration without",
    "loads": "B, or none",
    "outputs": "C, or none",
    "feedthrough": "D, or none",
}
OTHER_FILES = ("inputs", "mesh", "snapshots", "basis", "csv", "json", "output", "checkpoint")


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredProblem(MatrixProblem):
    """Its matrices, final time and inputs are only placeholders until the flags give them."""

    source: str
    chosen: Mapping[str, str] = field(default_factory=dict)
    unused: tuple[str, ...] = ()

    def settings(self) -> dict[str, Any]:
        return super().settings() | ({"roles": dict(self.chosen)} if self.chosen else {})


def is_stored(source: str) -> bool:
    """Whether this names matrices, and not a Python file."""
    if os.path.isfile(source):
        return without_suffixes(source) != source
    roles = {role_of(words_of(without_suffixes(name))[-1]) for name in siblings(source)}
    return os.path.isdir(source) or bool(roles & {"linear", "stiffness"})


def stored_problem(source: str) -> StoredProblem:
    """Of one file, a folder, or files with a common stem. `filled` then finds its matrices."""
    name = os.path.splitext(os.path.basename(os.path.abspath(source)))[0]
    return StoredProblem(name=name, source=source, linear=source, initial=0.0, t_end=1.0)


def filled(
    problem: Description, flags: Mapping[str, Any], comm: Comm, saved: Mapping | None = None
) -> Description:
    """With its matrices found. A restart gives the checkpoint's setup. Collective."""
    if not isinstance(problem, StoredProblem):
        return problem
    chosen = {role: flags[role] for role in ROLES if flags.get(role) is not None}
    others, initial = [flags.get(name) for name in OTHER_FILES], flags.get("initial")
    if saved:
        for role in chosen.keys() & saved.get("roles", {}).keys():
            if chosen[role] != (was := saved["roles"][role]):
                raise InputError(f"--{role} {chosen[role]} contradicts the checkpoint's {was}")
        chosen, initial = saved.get("roles", {}) | chosen, saved["initial"]
        others.append(saved.get("matrices", {}).get("signal"))
    states = {"initial": initial if isinstance(initial, str) else initial[0]} if initial else {}

    def find() -> Any:
        taken = [split_source(path)[0] for path in others if path]
        return assign(problem.source, chosen | states, taken)

    found = on_root(comm, find)
    sources: dict[str, Any] = dict(found.sources)
    if "damping" in sources:
        vibration = Vibration(sources.pop("stiffness"), sources.pop("damping") or None)
        sources |= {"vibration": vibration, "linear": None}
    elif "stiffness" in sources:
        sources["linear"] = Negated(sources.pop("stiffness"))
    return problem.replace(chosen=chosen, unused=tuple(found.unused), **sources)
