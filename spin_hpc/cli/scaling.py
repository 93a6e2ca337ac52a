"""``spin-hpc scaling``: the benchmark. Run it when the machine is otherwise idle."""

from functools import partial
from typing import Any

from spin_hpc.bench import suite
from spin_hpc.cli import flags as shared
from spin_hpc.cli import report
from spin_hpc.cli.benchmark import STUDIES, Benchmark
from spin_hpc.cli.launch import OK, say
from spin_hpc.errors import InputError, one_of
from spin_hpc.runtime.parallel import Comm, on_root
from spin_hpc.runtime.petsc import versions

DEFAULT_STUDIES = "strong,weak,growth,yardsticks"


def scaling(words: list[str], comm: Comm) -> int:
    flags = vars(_parser().read(words))
    studies = [one_of("--studies", name, STUDIES) for name in flags["studies"]]
    benchmark = Benchmark(flags, comm)
    if not benchmark.problem.shape and {"yardsticks", "collectives"} & set(studies):
        raise InputError("the studies yardsticks and collectives need a grid: give --studies")
    on_root(comm, lambda: shared.check_reports(flags))
    problem, tables = benchmark.problem, []
    results: dict[str, Any] = {
        "problem": problem.name,
        "dim": len(problem.shape),
        "versions": versions(),
    }
    for name in studies:
        on_root(comm, partial(say, f"measuring: {name}"))
        results[name], rows = getattr(benchmark, name)()
        tables.append(f"{name}\n{report.columns(rows)}")
    on_root(comm, lambda: report.deliver("\n\n".join(tables), results, flags["json"]))
    if flags["plot"]:
        from spin_hpc.plots.bench import draw_benchmark

        on_root(comm, lambda: draw_benchmark(results, flags["plot"]))
    return OK


def _parser() -> shared.Parser:
    parser = shared.Parser(
        "scaling", "Measure speed, scaling and accuracy. Smaller rank counts use part of the ranks."
    )
    count, listed = shared.count, shared.comma_list
    nx = "points per axis (default 2**16, 128 or 32); in weak scaling, on all ranks"
    studies = f"any of {','.join(STUDIES)} (default {DEFAULT_STUDIES})"
    for flag, kind, default, metavar, text in (
        (
            "--problem",
            str,
            "burgers",
            "NAME|FILE",
            f"also stored matrices, heated_box, {', '.join(suite.TUNED_ON)}; default burgers",
        ),
        ("--studies", listed(str), DEFAULT_STUDIES, "A,B,...", studies),
        ("--dim", count, None, "N", "1, 2 or 3 dimensions"),
        ("--nx", count, None, "N", nx),
        ("--steps", count, None, "N", "default: the problem's"),
        ("--t-end", shared.number, None, "X", "the same; stored matrices need one"),
        ("--repeats", count, 3, "N", "times are medians of so many runs (default 3)"),
        ("--scheme", str, None, "NAME", "of the timed runs: beuler or adaptive"),
        ("--tol", shared.number, None, "X", "of the timed runs"),
        ("--fom-tol", shared.number, None, "X", "of their TS, to match SPIN's error"),
        ("--rank", count, None, "N", "of the timed runs"),
        ("--cases", listed(str), None, "A,B,...", "for suite and large: parts of names"),
        ("--runs", count, 30, "N", "of a study, whose parameters vary by 30 %% (default 30)"),
        ("--design", str, None, "FILE", "or a table of its cases, of which the last is not timed"),
        ("--sizes", listed(count), None, "A,B,...", "the values of nx for growth"),
        ("--models", listed(shared.model), "fom,spin", "A,B,...", "default fom,spin"),
    ):
        parser.add_argument(flag, type=kind, default=default, metavar=metavar, help=text)
    text = "SPIN stays reduced in the timed runs, even where a full model is cheaper"
    parser.add_argument("--no-handover", action="store_false", dest="handover", help=text)
    shared.add_report_flags(parser)
    return parser
