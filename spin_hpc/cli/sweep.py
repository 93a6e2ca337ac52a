"""``spin-hpc sweep PROBLEM``: many settings, over groups of ranks or the tasks of a job array."""

import argparse
import contextlib
import hashlib
import itertools
import json
import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from spin_hpc.cli import flags as shared
from spin_hpc.cli import report
from spin_hpc.cli.launch import OK, say
from spin_hpc.cli.loading import problem_path, take_problem
from spin_hpc.cli.relay import Relay
from spin_hpc.cli.stored import filled, is_stored
from spin_hpc.description import FULL_MODELS, Description
from spin_hpc.errors import InputError, whole_number
from spin_hpc.formats import paths
from spin_hpc.readers.design import read_design
from spin_hpc.runs.presets import Choice
from spin_hpc.runs.recorded import Comparison
from spin_hpc.runs.report import describe
from spin_hpc.runs.summaries import SWEPT, Run, reduced_models, score, setting, varied
from spin_hpc.runs.systems import check_laid_out, check_size, lay_out
from spin_hpc.runtime.parallel import Comm, on_root, together
from spin_hpc.runtime.progress import Progress
from spin_hpc.version import __version__

MOST_CASES = 100_000


@dataclass
class Entry:
    """One case, and the file that holds its summary once it is done."""

    problem: Description
    methods: dict[str, Choice]
    path: str = ""

    @property
    def full_model(self) -> tuple:
        return self.problem.shape, str(self.problem.initial), self.problem.values


def sweep(words: list[str], comm: Comm) -> int:
    problem = take_problem("sweep", words, comm)
    flags = vars(_parser(problem).read(words[1:]))
    size = whole_number("--ranks-per-case", flags["ranks_per_case"])
    if comm.size % size:
        raise InputError(f"--ranks-per-case {size} does not divide the {comm.size} ranks")
    problem = filled(problem, flags, comm)
    design = flags["design"] and on_root(
        comm, lambda: read_design(flags["design"], [*problem.values])
    )
    entries = _entries(problem, flags, design or {})
    stem = flags["json"] if flags["json"] not in (None, "-") else f"sweep-{problem.name}"
    folder = flags["cases"] or f"{stem}.cases"
    group = comm.Split(comm.rank // size)
    try:
        with together(comm):
            parts = 2 if flags["pass_basis"] else 3  # a study lays out one system for all its cases
            for _, (first, *_) in itertools.groupby(entries, lambda one: one.full_model[:parts]):
                check_size(first.problem, first.methods, group)
                with closing(lay_out(first.problem, group)) as system:
                    check_laid_out(system, first.methods)
                    sources = system.settings().get("sources")
        files = on_root(comm, lambda: _prepare(entries, words[0], flags, folder))
        on_root(comm, lambda: report.tell_sources(problem, sources, flags["json"]))
        for entry, path in zip(entries, files):
            entry.path = path
        mine = _share(entries, *flags["task"])
        is_done = on_root(comm, lambda: [_load(entry) is not None for entry in mine])
        pending = [entry for entry, done in zip(mine, is_done) if not done]
        if comm.rank == 0 and any(is_done):
            say(f"{sum(is_done)} of {len(mine)} cases are already in {folder}")
        with together(comm):
            work = _share(pending, comm.rank // size, comm.size // size)
            _run(work, group, flags, folder, speaks=comm.rank == 0)
    finally:
        group.Free()
    on_root(comm, lambda: _conclude(entries, flags, folder))
    return OK


def task(word: str) -> tuple[int, int]:
    number, _, total = word.partition("/")
    if not (number.isdecimal() and total.isdecimal() and int(number) < int(total)):
        raise argparse.ArgumentTypeError(f"{word!r} is not I/N with I from 0 to N - 1")
    return int(number), int(total)


def _parser(problem: Description) -> shared.Parser:
    parser = shared.Parser(f"sweep {problem.name}", "Run every combination of the comma lists.")
    shared.add_run_flags(parser, problem, lists=True)
    add = parser.add_argument_group("sweep").add_argument
    add("--ranks-per-case", type=shared.count, default=1, metavar="P", help="default 1")
    add("--task", type=task, default=(0, 1), metavar="I/N", help="do share I of a job array of N")
    default = "until the end, in the --json name + .cases"
    add("--cases", metavar="FOLDER", help=f"keep finished cases here (default: {default})")
    parser.set_defaults(pass_basis=False, design=None)
    if "pass_basis" not in problem.parameters:
        add("--pass-basis", action="store_true", help="SPIN's cases are one study, and learn")
    if "design" not in problem.parameters:
        add("--design", metavar="FILE", help="a table of cases, with parameters in its header")
    shared.add_parameter_flags(parser, problem, lists=True)
    return parser


def _entries(problem: Description, flags: dict[str, Any], design: dict[str, Any]) -> list[Entry]:
    """In an order that keeps the cases of one full model together."""
    names = (*SWEPT[:2], *(name for name in flags if name[0] == "="), *SWEPT[2:])
    for name in (name for name in design if flags[f"={name}"]):
        raise InputError(f"{name} is given both by --design and by {shared.flag_of(name)}")
    rows = [
        {f"={name}": float(one) for name, one in zip(design, row)} for row in zip(*design.values())
    ]
    lists = [[{name: one} for one in flags[name] or [None]] for name in names]
    combinations = itertools.product(*lists[:2], rows or [{}], *lists[2:])
    chosen = list(itertools.islice(combinations, MOST_CASES + 1))
    if len(chosen) > MOST_CASES:
        raise InputError(f"a sweep takes at most {MOST_CASES:,} cases")
    entries = [Entry(*shared.configure(problem, flags | _merged(one))) for one in chosen]
    if flags["pass_basis"] and not getattr(entries[0].methods.get("spin"), "adapts_rank", False):
        raise InputError("--pass-basis needs the model spin and --tol, and no --rank or --query")
    return entries


def _merged(choices: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """A flag that is not given yields to the design."""
    pairs = [pair for choice in choices for pair in choice.items()]
    return dict(pairs) | {name: one for name, one in pairs if one is not None}


def _prepare(
    entries: Sequence[Entry], source: str, flags: dict[str, Any], folder: str
) -> list[str]:
    """A case's file is named by all that its result depends on, so a stale one is never used."""
    shared.check_reports(flags)
    paths.check_folder("--cases", folder)
    code = b"" if is_stored(problem_path(source)) else Path(problem_path(source)).read_bytes()
    common = [__version__, code, flags["diagnostics"], flags["ranks_per_case"]]
    common += ["passed"] * flags["pass_basis"]
    files = []
    for entry in entries:
        problem, settings = entry.problem, describe(entry.problem, entry.methods)
        given = (*problem.files(), flags["snapshots"] or "", flags["basis"] or "")
        inputs = [paths.split_source(one)[0] for one in given]
        stamps = [os.stat(name).st_mtime_ns for name in inputs if os.path.isfile(name)]
        key = repr([common, problem.shape, problem.steps, settings, stamps]).encode()
        files.append(os.path.join(folder, f"{hashlib.sha256(key).hexdigest()[:24]}.json"))
    return files


def _share(entries: Sequence[Entry], number: int, total: int) -> Sequence[Entry]:
    return entries[number * len(entries) // total : (number + 1) * len(entries) // total]


def _run(
    entries: Sequence[Entry], group: Comm, flags: dict[str, Any], folder: str, speaks: bool
) -> None:
    done = itertools.count(1)
    with (
        closing(Progress("case", 0, len(entries), speaks)) as progress,
        closing(Relay(group, folder, flags["max_rank"], flags["diagnostics"])) as relay,
    ):
        for _, (first, *rest) in itertools.groupby(entries, lambda entry: entry.full_model):
            with ExitStack() as stack:
                alone = cache(partial(_comparison, first.problem, group, folder, stack))
                for entry in (first, *rest):
                    if flags["pass_basis"]:
                        summary = relay.summary(entry.problem, entry.methods, alone)
                    else:
                        summary = alone().summary(entry.methods, flags["diagnostics"])
                    with together(group):
                        if group.rank == 0:
                            paths.write_json(entry.path, summary)
                    progress.update(next(done))


def _comparison(problem: Description, group: Comm, folder: str, stack: ExitStack) -> Comparison:
    system = stack.enter_context(closing(lay_out(problem, group)))
    return stack.enter_context(closing(Comparison(system, folder)))


def _load(entry: Entry) -> Run | None:
    try:
        return json.loads(Path(entry.path).read_bytes())
    except (OSError, ValueError):
        return None


def _conclude(entries: Sequence[Entry], flags: dict[str, Any], folder: str) -> None:
    """In a job array, the task that finds all cases done reports them."""
    runs = [run for entry in entries if (run := _load(entry))]
    if len(runs) < len(entries):
        say(f"{len(runs)} of {len(entries)} cases are done; the last task to end will report")
        return
    names, models = varied(runs), reduced_models(runs)
    counted = ["solves of spin"] * ("spin" in models and bool(runs[0]["settings"]["tol"]))
    what = "error" if any(name in FULL_MODELS for name in runs[0]["models"]) else "estimate"
    titles = [f"{what} of {model}" for model in models]
    rows = [[*(name.lstrip("=") for name in names), *titles, *counted]] + [
        [*(setting(run, name) for name in names)]
        + [f"{score(run, model):.2e}".replace("inf", "diverged") for model in models]
        + [run["models"]["spin"]["linear_solves"] for _ in counted]
        for run in runs
    ]
    lines, best = [report.columns(rows, left=len(names))], {}
    for model in models:
        error, at = min((score(run, model), at) for at, run in enumerate(runs))
        if error < float("inf"):
            chosen = {name.lstrip("="): setting(runs[at], name) for name in names}
            best[model] = chosen | {"run": at, "error": error}
            choice = "".join(f" {shared.flag_of(name)} {value}" for name, value in chosen.items())
            if not flags["design"]:  # whose cases are no settings to choose from
                lines.append(f"best {model}:{choice} ({what} {error:.2e})")
    report.deliver("\n".join(lines), {"runs": runs, "best": best}, flags["json"])
    if flags["plot"]:
        from spin_hpc.plots.sweep import draw_sweep

        draw_sweep(runs, flags["plot"])
    if not flags["cases"] and flags["task"][1] == 1:
        with contextlib.suppress(OSError):
            for path in {entry.path for entry in entries}:
                os.remove(path)
            os.rmdir(folder)
