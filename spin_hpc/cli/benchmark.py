"""The studies of ``spin-hpc scaling``, each with the rows of its table."""

import operator
from collections import Counter
from collections.abc import Callable
from functools import lru_cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from spin_hpc.bench import accuracy, suite, yardsticks
from spin_hpc.bench.cases import against_full_models, all_cases, enlarged
from spin_hpc.bench.control import control_runs, steered
from spin_hpc.bench.integrators import against_integrators, at_error
from spin_hpc.bench.learning import by_rank
from spin_hpc.bench.linear import linear_runs
from spin_hpc.bench.measure import measure, on_ranks, rank_counts
from spin_hpc.bench.meshes import driven, heated_box
from spin_hpc.bench.pod import pod_galerkin
from spin_hpc.bench.precision import work_precision
from spin_hpc.bench.quadratic import quadratic_runs
from spin_hpc.bench.study import TRAININGS, random_cases, study_of
from spin_hpc.bench.traffic import start_counting, traffic
from spin_hpc.bench.truncation import against_truncation
from spin_hpc.cli import report
from spin_hpc.cli.launch import say
from spin_hpc.cli.loading import load_problem
from spin_hpc.cli.report import figure
from spin_hpc.cli.stored import StoredProblem, filled
from spin_hpc.errors import InputError, one_of, whole_number
from spin_hpc.readers.design import read_design
from spin_hpc.runs.report import plain
from spin_hpc.runtime.parallel import Comm, on_root, together
from spin_hpc.runtime.petsc import MPI

DEFAULT_NX = {1: 2**16, 2: 128, 3: 32}
OF_ONE_SIZE = (
    "speed",
    "strong",
    "integrators",
    "pod",
    "study",
    "linear",
    "quadratic",
    "reduce",
    "best",
)
PHASES = ("training", "query", "basis_update", "sampling", "reduced_steps")
Rows = list[list[Any]]


class Benchmark:
    """A method for each study. It returns the results, and the rows of their table."""

    def __init__(self, flags: dict[str, Any], comm: Comm) -> None:
        self._options = {name: flags[name] for name in ("scheme", "tol", "fom_tol", "rank")}
        self._options["handover"] = flags["handover"]
        self._cases, self._design, self._count = flags["cases"], flags["design"], flags["runs"]
        self._sized, self._dim, self._nx = _family(flags, comm)
        self.problem: Any = self._sized(self._nx)
        shares = (1 / 16, 1 / 4, 1)
        self._sizes = flags["sizes"] or [
            max(5, round(self._nx * s ** (1 / self._dim))) for s in shares
        ]
        self._models, self._repeats = flags["models"], whole_number("--repeats", flags["repeats"])
        self._comm, self._runs = comm, dict[tuple[int, int], dict]()
        for nx in self._sizes if self.problem.shape else ():
            self._sized(nx)

    def speed(self) -> tuple[Any, Rows]:
        return self._timed([(self._nx, self._comm.size)])

    def strong(self) -> tuple[Any, Rows]:
        return self._timed([(self._nx, ranks) for ranks in rank_counts(self._comm.size)])

    def weak(self) -> tuple[Any, Rows]:
        size = self._comm.size
        shares = {ranks: (ranks / size) ** (1 / self._dim) for ranks in rank_counts(size)}
        return self._timed([(round(self._nx * share), ranks) for ranks, share in shares.items()])

    def growth(self) -> tuple[Any, Rows]:
        return self._timed([(nx, self._comm.size) for nx in sorted(self._sizes)])

    def yardsticks(self) -> tuple[Any, Rows]:
        found = yardsticks.tall_kernels(self.problem, self._comm)
        against_lu = partial(yardsticks.against_lu, self.problem, self._repeats)
        found |= on_ranks(self._comm, 1, against_lu)
        rows = [["", "ours", "yardstick", "ratio"]]
        steps = (found[key] for key in ("tuned_step_seconds", "aij_lu_step_seconds", "ratio"))
        rows.append(["FOM step against AIJ with LU (s)", *(f"{value:.3g}" for value in steps)])
        for name, kernel in found["kernels"].items():
            rates = (kernel["gb_per_s"], found["bandwidth_gb_per_s"], kernel["of_bandwidth"])
            rows.append([f"{name} against memory (GB/s)", *(f"{value:.3g}" for value in rates)])
        return found, rows

    def collectives(self) -> tuple[Any, Rows]:
        start_counting()
        counts = rank_counts(self._comm.size)
        options = {name: self._options[name] for name in ("scheme", "tol")}
        work = partial(traffic, self.problem, **options)
        found = [on_ranks(self._comm, ranks, work) for ranks in counts]
        keys = ("collectives", "collective_bytes", "petsc_reductions", "messages", "message_bytes")
        rows: Rows = [["part", "ranks", *keys]]
        for entry in found:
            parts = dict(entry["correction"])
            parts["reduced steps"] = sum(map(Counter, entry["steps"].values()), Counter())
            for name, part in parts.items():
                rows.append([name, entry["ranks"], *(round(part.get(key, 0), 1) for key in keys)])
        return found, rows

    def precision(self) -> tuple[Any, Rows]:
        found = work_precision(self.problem, self._comm)
        rows: Rows = [["series", "setting", "error", "seconds", "speed-up", "FOM solves"]]
        for name, points in found["series"].items():
            for point in points:
                choice, seconds = "{} {:g}".format(*next(iter(point.items()))), point["seconds"]
                times = [f"{seconds:.2f}", f"{found['fom_seconds'] / seconds:.1f}"]
                error = figure(point["mean_error"])
                rows.append([name, choice, error, *times, point["fom_solves"]])
        return found, rows

    def accuracy(self) -> tuple[Any, Rows]:
        found = {}
        titles = [f"error / {tol:g} (solves)" for tol in accuracy.TOLERANCES]
        rows: Rows = [["case", "error", "estimate / error", *titles]]
        for name, changes in accuracy.SUITE:
            label = accuracy.label(name, changes)
            problem = load_problem(name, self._comm).replace(**changes)
            fixed, *tuned = found[label] = accuracy.check_case(problem, self._comm)
            error = fixed["mean_error"]
            ratio = error and fixed["estimated_error"] / error
            met = [f"{one['mean_error'] / one['tol']:.2f} ({one['fom_solves']})" for one in tuned]
            rows.append([label, figure(error, ".1e"), figure(ratio, ".1f"), *met])
        return found, rows

    def integrators(self) -> tuple[Any, Rows]:
        found = against_integrators(self.problem, self._models, self._repeats, self._comm)
        against = [("fom", "seconds"), ("fom", "linear_solves"), ("cvode", "linear_solves")]
        titles = ["speed-up at equal error", "solves / TS's", "solves / CVODE's"]
        if "explicit" in found:
            against.append(("explicit", "seconds"))
            titles.append("speed-up over explicit")
        rows: Rows = [["series", "tol", "error", "seconds", "linear solves", *titles]]
        for name, points in found.items():
            for point in points:
                error, solves = point["mean_error"], point["linear_solves"]
                rows.append(
                    [name, point["tol"], figure(error), figure(point["seconds"], ".2f"), solves]
                )
                for other, key in against:
                    theirs = error and point[key] and at_error(found.get(other, []), key, error)
                    ratio = theirs and (theirs / point[key]) ** (1 if key == "seconds" else -1)
                    rows[-1].append(figure(ratio, ".2f"))
        return found, rows

    def pod(self) -> tuple[Any, Rows]:
        found = on_ranks(self._comm, 1, partial(pod_galerkin, self.problem))
        rows: Rows = [["pyMOR's POD-Galerkin", "error", "training (s)", "run (s)", "linear solves"]]
        for point in found:
            times = (f"{point[key]:.2f}" for key in ("training_seconds", "seconds"))
            rows.append([f"{point['modes']} modes", figure(point["mean_error"]), *times])
            rows[-1].append(point["linear_solves"])
        return found, rows

    def study(self) -> tuple[Any, Rows]:
        """--repeats runs are checked, and --rank is the cap with and without in-span learning."""
        problem, comm, tol = self.problem, self._comm, self._options["tol"] or 1e-4
        if not problem.values:
            raise InputError(f"{problem.name} has no parameters to study")
        cases = self._study_cases(1)
        found = study_of(problem, cases, tol, self._repeats, self._options["rank"] or 0, comm)
        if find_spec("pymor") and getattr(problem, "terms", None) == ():
            work = (
                partial(pod_galerkin, problem, trained=cases[:n], tried=cases[-2])
                for n in TRAININGS
            )
            found["pymor"] = [on_ranks(comm, 1, one) for one in work]
        return plain(found), report.study_rows(found, TRAININGS)

    def linear(self) -> tuple[Any, Rows]:
        tol = self._options["tol"] or 1e-4
        found = linear_runs(self.problem, self._study_cases(0), tol, self._repeats, self._comm)
        return plain(found), report.yardstick_rows(
            found, {"first": "a first run", "late": "a study's last ten"}
        )

    def quadratic(self) -> tuple[Any, Rows]:
        tol, fom_tol = self._options["tol"] or 1e-4, self._options["fom_tol"]
        found = quadratic_runs(self.problem, tol, fom_tol, self._comm)
        rows: Rows = [["", "seconds", "over SPIN's", "distance from the loop"]]
        for name, run in found.items():
            ratio = run["seconds"] / found["spin"]["seconds"]
            rows.append([name, f"{run['seconds']:.1f}", f"{ratio:.1f}", figure(run["error"])])
        return plain(found), rows

    def control(self) -> tuple[Any, Rows]:
        """On heated_box. --cases is linear, radiation or both."""
        found, rows = {}, list[Any]()
        if self.problem.name != "heated_box":
            raise InputError("the study control needs --problem heated_box")
        for name in self._cases or ("linear", "radiation"):
            problem = steered(
                self.problem, one_of("--cases", name, ("linear", "radiation")) != "linear"
            )
            found[name] = control_runs(problem, self._options["tol"] or 1e-4, self._comm)
            rows += report.yardstick_rows(found[name], {"loop": name})[bool(rows) :]
        return plain(found), rows

    def reduce(self) -> tuple[Any, Rows]:
        """The band is from a tenth of a radian in the run to a million."""
        band = tuple(np.array([0.1, 1e6]) / (self.problem.dt * self.problem.steps))
        found = on_ranks(self._comm, 1, partial(against_truncation, self.problem, band))
        rows: Rows = [
            [
                "tol",
                *(
                    f"{whose}{what}"
                    for whose in ("", "pyMOR's ")
                    for what in ("order", "error", "seconds")
                ),
            ]
        ]
        for run in found:
            rows.append([run["tol"]])
            for one in (run, run["pymor"]):
                rows[-1] += [one["order"], figure(one["error"]), f"{one['seconds']:.2f}"]
        return found, rows

    def suite(self) -> tuple[Any, Rows]:
        """The ranks share the cases."""
        comm = self._comm
        cases = self._chosen_cases()
        with together(comm):
            mine = list(cases.items())[comm.rank :: comm.size]
            done = {name: accuracy.check_integrator(one, MPI.COMM_SELF) for name, one in mine}
        done = comm.allreduce(done, op=operator.or_)
        rows: Rows = [["error / tol, estimate / error (solves)", *accuracy.TIGHT]]
        for name in cases:
            rows.append([name])
            for run in done[name]:
                error = run["mean_error"] or np.nan
                ratios = error / run["tol"], (run["estimated_error"] or np.nan) / error
                rows[-1].append("{:.2f}, {:.1f} ({})".format(*ratios, run["linear_solves"]))
                if run["attempts"] > 1:
                    rows[-1][-1] += f", then {(run['error_of_solve'] or np.nan) / run['tol']:.2f}"
        return {name: done[name] for name in cases}, rows

    def best(self) -> tuple[Any, Rows]:
        scheme = self._options["scheme"] or "adaptive"
        return self._against_best({self.problem.name: self.problem.replace(scheme=scheme)})

    def large(self) -> tuple[Any, Rows]:
        return self._against_best(
            {name: enlarged(one) for name, one in self._chosen_cases().items()}
        )

    def learning(self) -> tuple[Any, Rows]:
        found = by_rank(self.problem, self._options["tol"] or 1e-3, self._comm)
        rows: Rows = [["model", "max rank", "error", "linear solves"]]
        for name, points in found.items():
            rows += [
                [name, p["max_rank"], figure(p["mean_error"]), p["linear_solves"]] for p in points
            ]
        return found, rows

    def _against_best(self, cases: dict[str, Any]) -> tuple[Any, Rows]:
        found, tol = {}, self._options["tol"] or 1e-4
        rows: Rows = [["case", "scheme", "best full model", "its seconds", "SPIN's", "ratio"]]
        rows[0] += ["solves", "full steps"]
        for name, case in cases.items():
            on_root(self._comm, partial(say, f"  {name}"))
            found[name] = run = against_full_models(case, tol, self._repeats, self._comm)
            if "best" not in run:
                rows.append([name, case.scheme, run["message"][:40], *"-----"])
                continue
            times = run["best_seconds"], run["seconds"], run["seconds"] / run["best_seconds"]
            rows.append([name, case.scheme, run["best"], *(f"{one:.2f}" for one in times)])
            rows[-1] += [run["linear_solves"], run["full_steps"]]
        return found, rows

    def _study_cases(self, far: int) -> list[dict[str, float]]:
        """With so many, 0 or 1, that are far outside the others' range."""
        problem, count = self.problem, whole_number("--runs", self._count, 2)
        if not self._design:
            return random_cases(problem, count)[: count + far]
        table = on_root(self._comm, lambda: read_design(self._design, [*problem.values]))
        return [problem.values | dict(zip(table, row)) for row in zip(*table.values())]

    def _chosen_cases(self) -> dict[str, Any]:
        cases = all_cases(partial(load_problem, comm=self._comm))
        for word in self._cases or ():
            if not any(word in name for name in cases):
                raise InputError(f"--cases: no case of the suite has {word!r} in its name")
        return {
            name: one for name, one in cases.items() if any(w in name for w in self._cases or [""])
        }

    def _timed(self, plans: list[tuple[int, int]]) -> tuple[Any, Rows]:
        rows: Rows = [
            ["model", "unknowns", "ranks", "seconds", "speed-up", "error", "solves", *PHASES]
        ]
        rows[0].append("bytes/unknown")
        for nx, ranks in plans:
            if (nx, ranks) not in self._runs:
                work = partial(measure, self._sized(nx), self._models, self._repeats, self._options)
                self._runs[nx, ranks] = on_ranks(self._comm, ranks, work)
            run = self._runs[nx, ranks]
            for name, entry in run["models"].items():
                rows.append([name, run["unknowns"], ranks, f"{entry['seconds']:.2f}"])
                rows[-1].append(figure(entry.get("speed_up"), ".1f"))
                rows[-1] += [figure(entry.get("mean_error"), ".1e"), entry["linear_solves"]]
                rows[-1] += [figure(entry["phases"][phase] or None, ".3f") for phase in PHASES]
                rows[-1].append(round(run["bytes_per_unknown"]))
        return [self._runs[plan] for plan in plans], rows


def _family(flags: dict[str, Any], comm: Comm) -> tuple[Callable[[int], Any], int, int]:
    """The problem for each nx, its dimension, and the nx that was asked for."""
    name, dim, nx = flags["problem"], flags["dim"], flags["nx"]
    times = {key: flags[key] for key in ("steps", "t_end") if flags[key] is not None}
    if name == "heated_box":
        dim = int(one_of("--dim", str(dim or 2), ("2", "3")))
        nx = whole_number("--nx", nx or DEFAULT_NX[dim], 3)
        return lru_cache(1)(lambda nx: heated_box(nx, dim).replace(**times)), dim, nx
    problem: Any = (suite.TUNED_ON | suite.MORE).get(name) or load_problem(name, comm)
    if isinstance(problem, StoredProblem):
        stored: Any = filled(problem, {}, comm)
        problem = driven(stored, flags["t_end"], comm)
    if not problem.shape:
        if nx or flags["sizes"] or not set(flags["studies"]) <= set(OF_ONE_SIZE):
            raise InputError(f"{name} has one size: give --studies among {','.join(OF_ONE_SIZE)}")
        return lambda _: problem.replace(**times), 1, 1
    dim = len(problem.replace(dim=dim, nx=8).shape if dim else problem.shape)
    nx = DEFAULT_NX[dim] if nx is None else nx
    return lambda nx: problem.replace(dim=dim, nx=nx, **times), dim, nx


STUDIES = [name for name in vars(Benchmark) if not name.startswith("_")]
