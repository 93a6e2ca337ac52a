"""Each measured table, as Markdown. The text beside it in the manual gives its method."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from statistics import median
from typing import Any

import numpy as np
import runs
from runner import Runner

from spin_hpc.bench.integrators import at_error
from spin_hpc.bench.study import TRAININGS
from spin_hpc.bench.suite import MORE, TUNED_ON

YARDSTICKS = {"fom": "PETSc's BDF", "explicit": "explicit steps"}
LOOP = "fixed steps on one LU"
LATE = 10  # runs at the end of a study


def cell(value: Any) -> str:
    """Two digits of a measured number."""
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    if value and abs(value) < 0.01:
        return f"{value:.1e}".replace("e-0", "e-")
    return f"{value:.0f}" if value >= 9.95 else f"{value:#.2g}"


def gain(ratio: float) -> str:
    return cell(ratio) if ratio >= 0.995 else f"**{cell(ratio)}**"


def table(head: str, rows: Iterable[Sequence[Any]]) -> str:
    titles = head.split(" | ")
    lines = [titles, ["---"] * len(titles), *([cell(one) for one in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def span(values: Iterable[float | None], show: Callable[[float], str] = cell) -> str:
    known = sorted(one for one in values if one)
    return " to ".join(dict.fromkeys(map(show, known[:1] + known[-1:]))) or "-"


def _late(found: dict[str, Any]) -> float:
    return median(run["seconds"] for run in found["runs"][-LATE - 1 : -1])


def _whole(found: dict[str, Any]) -> float:
    return found["setup"] + sum(run["seconds"] for run in found["runs"][:-1])


def headline(runner: Runner) -> str:
    rows, (chips, burgers) = [], runs.STUDIES
    found = runs.study(runner, chips)["study"]
    rivals = {YARDSTICKS["fom"]: found["fom"], "POD, once it is trained": found["pod"][-1]["run"]}
    for name, seconds in rivals.items():
        rows.append([f"{chips}, late in a study", name, gain(seconds / _late(found))])
    rail = runs.public(runner, "rail", "linear")
    for key, title in (("late", "late in a study"), ("first", "one run")):
        best = rail["yardsticks"]["tol"]
        name = YARDSTICKS.get(best["name"], LOOP)
        ratio = best["seconds"] / rail[key]["seconds"]
        rows.append([f"a steel rail, linear, 79,841 unknowns, {title}", name, gain(ratio)])
    for name in runs.SINGLE:
        if not name.startswith("Fisher"):
            found = runs.single(runner, name)
            ratio = found["best_seconds"] / found["seconds"]
            rows.append([name, YARDSTICKS[found["best"]], gain(ratio)])
    for end in runs.WAKES:
        found = runs.wake(runner, end)
        ratio = found["loop"]["seconds"] / found["spin"]["seconds"]
        rows.append([f"a vortex street, {end} s of flow", LOOP, gain(ratio)])
    for name in (chips, burgers):
        found = runs.study(runner, name)["study"]
        ratio = found["pod"][-1]["seconds"] / _whole(found)
        title = f"{name}, all {len(found['runs']) - 1} runs of a study"
        rows.append([title, "POD with its training", gain(ratio)])
    rows.sort(key=lambda row: -float(row[2].strip("*")))
    return table("problem | fastest alternative | speed-up", rows)


def single(runner: Runner) -> str:
    def row(name: str) -> list[Any]:
        run = runs.single(runner, name)
        times = run["seconds"], *map(run["full_seconds"].get, YARDSTICKS)
        ratio = gain(run["best_seconds"] / run["seconds"])
        return [name, run["mean_error"], run["full_steps"], *times, ratio]

    head = "problem | error | full-order steps | SPIN (s) | BDF (s) | explicit (s) | speed-up"
    return table(head, map(row, runs.SINGLE))


def breadth(runner: Runner) -> str:
    found: dict[str, Any] = {}
    for cases in (MORE, TUNED_ON):  # those of fourth order are beyond double precision at this size
        names = [
            n for n, one in cases.items() if one.scheme == "adaptive" and one.stencil_width < 2
        ]
        found |= runner.scaling(f"--studies large --cases {','.join(names)}")["large"]
    ratios = {
        name: run["best_seconds"] / run["seconds"] for name, run in found.items() if "best" in run
    }
    classes = {"faster": (1.25, np.inf), "about equal": (0.8, 1.25), "slower": (0, 0.8)}
    rows = []
    for title, (low, high) in classes.items():
        some = {name: ratio for name, ratio in ratios.items() if low <= ratio < high}
        rows.append(
            [title, span(some.values(), gain), ", ".join(sorted(some, key=some.__getitem__)[::-1])]
        )
    failed = ", ".join(found.keys() - ratios.keys())
    return table(
        "SPIN is | speed-up | equations", rows + [["no result", None, failed]] * bool(failed)
    )


def euler(runner: Runner) -> str:
    def row(name: str) -> list[Any]:
        line = f"--studies speed --problem {name} --dim 2 --nx 512 --tol 1e-3"
        spin, fom = map(runner.scaling(line)["speed"][0]["models"].get, ("spin", "fom"))
        return [name, spin["mean_error"], spin["seconds"], fom["seconds"], gain(spin["speed_up"])]

    head = "problem | error | SPIN (s) | backward Euler (s) | speed-up"
    return table(head, map(row, ("burgers", "fisher_kpp")))


def linear(runner: Runner) -> str:
    def row(title: str, found: dict[str, Any], key: str) -> list[Any]:
        seconds, best = found[key]["seconds"], found["yardsticks"]
        gains = (gain(best[at]["seconds"] / seconds) for at in (key, "tol"))
        return [title, seconds, found[key]["error"], *gains]

    rows = [
        row(f"{name}, {size} unknowns: {title}", runs.public(runner, name, "linear"), key)
        for name, size in runs.PUBLIC.items()
        for key, title in (("first", "one run"), ("late", "runs 21 to 30"))
    ]
    line = "--problem heated_box --nx 100 --studies control --cases linear -fom_ts_type bdf"
    loop = runner.scaling(line, 1)["control"]["linear"]
    rows.append(row("a PI loop of 2000 steps, 10,000 unknowns", loop, "loop"))
    return table("model | SPIN (s) | error | speed-up at that error | at an error of 1e-4", rows)


def flow(runner: Runner) -> str:
    def row(end: int) -> list[Any]:
        spin, loop = map(runs.wake(runner, end).__getitem__, ("spin", "loop"))
        times = spin["seconds"], loop["seconds"], gain(loop["seconds"] / spin["seconds"])
        return [f"{end} s", spin["error"], spin["estimate"], *times]

    head = "flow time | error | estimate | SPIN (s) | loop (s) | speed-up"
    text = (runs.reynolds(runner) / "out.txt").read_text("utf-8")
    first, *later = map(float, re.findall(r"([\d.]+) s>", text))
    return (
        f"{table(head, map(row, runs.WAKES))}\n\nIn a study of the Reynolds number on a coarser "
        f"mesh, the first run takes {cell(first)} s and the next {len(later)} take {span(later)} s."
    )


def cylinder(runner: Runner) -> str:
    values = np.loadtxt(runs.street(runner) / "y.csv", delimiter=",", skiprows=1)
    t, drag, lift, difference = values.T
    lifted = lift - lift[-200:].mean()
    at = np.flatnonzero((lifted[:-1] < 0) & (lifted[1:] >= 0))[-3:]
    period = np.diff([np.interp(0, lifted[i : i + 2], t[i : i + 2]) for i in at]).mean()
    cycle = slice(at[0], at[1])
    later = np.interp(t[cycle][lift[cycle].argmax()] + period / 2, t, difference)
    ours = (f"{one:.3f}" for one in (0.1 / period, later, drag[cycle].max(), lift[cycle].max()))
    bounds = "0.295 to 0.305", "2.46 to 2.50", "3.22 to 3.24", "0.99 to 1.01"
    head = "source | Strouhal number | pressure difference | largest drag | largest lift"
    return table(head, [["SPIN", *ours], ["Schäfer and Turek", *bounds]])


def studies(runner: Runner) -> str:
    def row(name: str, found: dict[str, Any], rival: str, seconds: float) -> list[Any]:
        error = max(run.get("mean_error", 0.0) for run in found["runs"])
        times = found["fom"], found["runs"][0]["seconds"], _late(found), _whole(found)
        return [name, len(found["runs"]) - 1, error, *times, f"{cell(seconds)}, {rival}"]

    rows = []
    for name in runs.STUDIES:
        pod = (found := runs.study(runner, name)["study"])["pod"][-1]
        rival = f"POD of {pod['trainings']} runs, error {cell(pod['mean_error'])}"
        rows.append(row(name, found, rival, pod["seconds"]))
    found = runs.public(runner, "microthruster", "study --repeats 3")
    tries = [(n, one) for n, points in zip(TRAININGS, found["pymor"]) for one in points]
    within = (pair for pair in tries if pair[1]["mean_error"] <= 1e-4)
    count, best = next(within, min(tries, key=lambda pair: pair[1]["mean_error"]))
    seconds = best["training_seconds"] + (len(found["runs"]) - 1 - count) * best["seconds"]
    rival = f"pyMOR's POD of {count}, error {cell(best['mean_error'])}"
    rows.append(row("microthruster, linear", found, rival, seconds))
    head = "problem | runs | error | one BDF run (s) | first run (s) | late run (s) | all runs (s)"
    return table(f"{head} | all by POD (s)", rows)


def truncation(runner: Runner) -> str:
    rows = [
        [
            name,
            run["error"],
            run["order"],
            run["pymor"]["order"],
            run["seconds"],
            run["pymor"]["seconds"],
        ]
        for name in ("rail", "optical_filter")
        for run in runs.public(runner, name, "reduce")
    ]
    return table("model | error | order | pyMOR's order | `reduce` (s) | pyMOR (s)", rows)


def programs(runner: Runner) -> str:
    tuned = "-snes_type ksponly -ksp_rtol 1e-2 -snes_lag_preconditioner 10"
    tuned += " -snes_lag_preconditioner_persists"
    lines = {
        "cycling heat loads, 48³, multigrid, two ranks": (
            f"heat -n 48 -spin 1e-3 -bdf 1e-4,1e-5,2e-6 -tight 1e-7 {tuned}"
        ),
        "the same with radiation, 48²": (
            "heat -dim 2 -n 48 -radiation 0.05 -bdf 1e-4,1e-5,1e-6,1e-7 -tight 1e-9"
        ),
        "the Brusselator, 512 points": "reaction -bdf 1e-6,1e-7,1e-8 -tight 1e-11",
        "finite elements, 1681 unknowns": "elements -bdf 1e-3,1e-4,1e-5,1e-6 -tight 1e-9",
        "a wave, 512 points": "wave -spin 1e-2,1e-3 -bdf 1e-6,1e-7,1e-8,1e-9 -tight 1e-12",
    }
    rows = []
    for title, line in lines.items():
        folder = runner.python(f"@examples/ts/compare.py {line}", 1 + ("two ranks" in title))
        text = (folder / "out.txt").read_text("utf-8")
        times, solves = np.array(re.findall(r"time ([\d.]+), solves ([\d.]+)", text), float).T
        rows.append([title, span(solves.tolist()), span((1 / times).tolist(), gain)])
    return table("program | share of BDF's linear solves | speed-up", rows)


def solves(runner: Runner) -> str:
    def row(name: str, nx: int) -> list[Any]:
        found = runner.scaling(f"--problem {name} --nx {nx} --studies integrators", 1)[
            "integrators"
        ]

        def share(model: str, error: float) -> float | None:
            ours, theirs = (
                at_error(found[one], "linear_solves", error) for one in (model, "cvode")
            )
            return ours / theirs if ours and theirs else None

        errors = 1e-3, 1e-4, 1e-5
        return [name, nx, *(span(share(model, e) for e in errors) for model in ("spin", "fom"))]

    sizes = {"chips": 48, "brusselator": 512, "fisher_kpp": 2048, "allen_cahn": 48}
    sizes |= {"burgers": 2048, "wave": 512}
    return table("problem | points per axis | SPIN | PETSc's BDF", map(row, sizes, sizes.values()))


def accuracy(runner: Runner) -> str:
    def row(title: str, cases: Iterable[list[dict]]) -> list[Any]:
        done = [run for case in cases for run in case if run["tol"]]
        shares = [run["mean_error"] / run["tol"] for run in done]
        margins = [run["estimated_error"] / run["mean_error"] for run in done]
        within = f"{sum(share <= 1 for share in shares)} of {len(done)}"
        return [title, within, median(shares), max(shares), median(margins), min(margins)]

    suite = runner.scaling("--studies suite")["suite"]
    unseen = [suite.pop(name) for name in list(suite) if name.startswith("unseen")]
    rows = [
        row(f"{len(suite)} on which the method was tuned", suite.values()),
        row(f"{len(unseen)} written afterwards", unseen),
    ]
    stepped = runner.scaling("--studies accuracy", 1)["accuracy"]
    rows.append(row(f"{len(stepped)} under backward Euler", stepped.values()))
    head = "problems | runs within tol | error / tol: median | largest | estimate / error: median"
    return table(f"{head} | least", rows)


def parallel(runner: Runner) -> str:
    line = "--scheme adaptive --models spin --no-handover"
    one, two = runner.scaling(f"--studies strong {line} --dim 2 --nx 512 --repeats 3")["strong"]
    large = runner.scaling(f"--studies speed {line} --nx 2**23")["speed"][0]
    counts = runner.scaling(f"--studies collectives {line} --dim 2 --nx 512", 4)["collectives"][-1]
    spin, parts = two["models"]["spin"], counts["correction"].values()
    calls, size, messages = (
        sum(part.get(key, 0) for part in parts)
        for key in ("collectives", "collective_bytes", "messages")
    )
    each = {name: 1e3 * seconds / spin["linear_solves"] for name, seconds in spin["phases"].items()}
    shared, repeated = (
        each["query"] + each["basis_update"],
        each["sampling"] + each["reduced_steps"],
    )
    rows = [
        ["speed-up of two ranks over one", one["models"]["spin"]["seconds"] / spin["seconds"]],
        [
            "for each query: the solve and the basis update, which the ranks divide",
            f"{cell(shared)} ms",
        ],
        [
            "for each query: sampling and reduced steps, which they hardly do",
            f"{cell(repeated)} ms",
        ],
        [
            "unknowns per MPI rank at which these two times are equal",
            f"{round(two['unknowns'] / 2 * repeated / shared, -3):,.0f}",
        ],
        ["for each query, on four ranks: collective calls", f"{calls:.0f}, of {size / 1e3:.0f} kB"],
        ["for each query, on four ranks: messages to neighbours", round(messages)],
        [
            "memory for each unknown, at 2^23 points in 1-D",
            f"{large['bytes_per_unknown']:.0f} bytes",
        ],
    ]
    return table("Burgers, 512² | measured", rows)


def paper(runner: Runner) -> str:
    return (runs.paper(runner) / "table.md").read_text("utf-8").strip()


def in_span(runner: Runner) -> str:
    folder = runner.python("@drivers/burgers.py --preset paper --nx 256 --json out.json")
    models = json.loads((folder / "out.json").read_text("utf-8"))["models"]
    titles = {
        "static": "a fixed basis",
        "baseline": "it learns from the full model's solves",
        "spin": "and from its own predictions too",
    }
    rows = [
        [f"`{name}`: {title}", f"{models[name]['mean_error']:.3g}", models[name]["fom_solves"]]
        for name, title in titles.items()
    ]
    return table(f"model | error | solves, of the full model's {models['fom']['fom_solves']}", rows)


TABLES = {
    one.__name__: one
    for one in (single, studies, linear, truncation, flow, cylinder, headline, breadth, euler)
    + (programs, solves, accuracy, parallel, paper, in_span)
}
