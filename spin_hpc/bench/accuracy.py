"""The suite on which the error estimate and the tolerance are checked against the true error."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

from spin_hpc.description import Description
from spin_hpc.runs.attempts import Attempt
from spin_hpc.runs.presets import choose_method, choose_methods
from spin_hpc.runs.recorded import Comparison
from spin_hpc.runs.systems import lay_out
from spin_hpc.runtime.parallel import Comm

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5)
TIGHT = (1e-3, 1e-4, 1e-5, 1e-6)
SUITE: list[tuple[str, dict[str, Any]]] = [
    ("burgers", {"nx": 4096}),
    ("fisher_kpp", {"nx": 4096}),
    ("burgers", {"nu": 1e-3}),
    ("burgers", {"initial": "box"}),
    ("burgers", {"initial": "step", "nx": 700}),
    ("burgers", {"initial": "sine"}),
    ("burgers", {"initial": "two_bumps", "nx": 2000}),
    ("burgers", {"dim": 2, "nx": 48, "initial": "sine"}),
    ("fisher_kpp", {"diffusivity": 1e-2}),
    ("fisher_kpp", {"initial": "box"}),
    ("fisher_kpp", {"initial": "two_bumps", "nx": 1000}),
    ("fisher_kpp", {"dim": 2, "nx": 64, "initial": "box"}),
    ("heat", {}),
    ("heat", {"initial": "box", "nx": 2048}),
    ("sod", {}),
    ("gray_scott", {"nx": 64}),
]


def label(name: str, changes: Mapping[str, Any]) -> str:
    return " ".join([name, *(f"--{key} {value}" for key, value in changes.items())])


def check_case(
    problem: Description, comm: Comm, tolerances: Sequence[float] = TOLERANCES
) -> list[dict]:
    """SPIN's report at the fixed interval, and then at each tolerance."""
    with closing(lay_out(problem, comm)) as system, closing(Comparison(system)) as study:
        return [
            {"tol": tol, "steps": problem.steps} | study.summary(methods)["models"]["spin"]
            for tol in (None, *tolerances)
            for methods in [
                {"fom": None, "spin": choose_method(problem, "spin", scheme="beuler", tol=tol)}
            ]
        ]


def check_integrator(
    problem: Description, comm: Comm, tolerances: Sequence[float] = TIGHT
) -> list[dict]:
    """The adaptive scheme's report at each tolerance, against the reference.

    With it come the `attempts` that `solve` would take, and the error that it would end with.
    """
    truth = choose_methods(problem, ["reference"], tol=min(tolerances))
    with closing(lay_out(problem, comm)) as system, closing(Comparison(system)) as study:

        def passes(attempt: Attempt | None) -> Iterator[dict]:
            while attempt:
                yield (report := study.summary(truth | {"spin": attempt.method})["models"]["spin"])
                attempt = attempt.after(report["estimated_error"] or 1.0, {})

        found = []
        for tol in tolerances:
            method = choose_method(problem, "spin", scheme="adaptive", tol=tol)
            reports = list(passes(Attempt(method, tol, {})))
            last = {"attempts": len(reports), "error_of_solve": reports[-1]["mean_error"]}
            found.append({"tol": tol} | reports[0] | last)
        return found
