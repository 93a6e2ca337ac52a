"""A model for its settings: new, or from a checkpoint. All is collective."""

from typing import Any

from spin_hpc.fom.explicit import explicit_model
from spin_hpc.fom.integrator import implicit_model
from spin_hpc.fom.model import FullModel
from spin_hpc.rom.adaptive.model import AdaptiveModel
from spin_hpc.rom.fixed.algorithm import FixedRankModel
from spin_hpc.rom.method import Method
from spin_hpc.rom.model import ReducedModel, Saved
from spin_hpc.runs.presets import Choice
from spin_hpc.system import System


def reduced_model(system: System, method: Method, saved: Saved | None = None) -> ReducedModel:
    return (AdaptiveModel if method.adapts_rank else FixedRankModel)(system, method, saved)


def new_model(system: System, name: str, choice: Choice, saved: Saved | None = None) -> Any:
    if isinstance(choice, Method):
        return reduced_model(system, choice, saved)
    model: Any
    if not choice:
        model = FullModel(system)
    elif name == "explicit":
        model = explicit_model(system, choice, saved[0].get("kind", "") if saved else "")
    else:
        model = implicit_model(system, choice)
    if saved:
        model.load(*saved)
    return model
