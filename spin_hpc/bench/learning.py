"""What in-span learning saves where the rank is scarce."""

from contextlib import closing

from spin_hpc.description import Description
from spin_hpc.runs.presets import choose_methods
from spin_hpc.runs.recorded import Comparison
from spin_hpc.runs.systems import lay_out
from spin_hpc.runtime.parallel import Comm

RANKS = (8, 9, 10, 11, 12, 13, 14, 16, 20)


def by_rank(problem: Description, tol: float, comm: Comm) -> dict[str, list[dict]]:
    """SPIN's and the baseline's error and solves, at each `max_rank`."""
    found: dict[str, list[dict]] = {"baseline": [], "spin": []}
    with closing(lay_out(problem, comm)) as system, closing(Comparison(system)) as study:
        for rank in RANKS:
            options = {"scheme": "adaptive", "tol": tol, "max_rank": rank, "handover": False}
            methods = choose_methods(problem, ["reference", *found], **options)
            models = study.summary(methods)["models"]
            for name, points in found.items():
                points.append(
                    {"max_rank": rank}
                    | {key: models[name][key] for key in ("mean_error", "linear_solves")}
                )
    return found
