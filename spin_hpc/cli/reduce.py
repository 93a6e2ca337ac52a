"""``spin-hpc reduce PROBLEM``: a small state-space model in a file."""

import math
from functools import partial
from typing import Any

from spin_hpc.api.reduce import checked_band, reduce
from spin_hpc.api.statespace import check_target
from spin_hpc.cli import flags as shared
from spin_hpc.cli import report
from spin_hpc.cli.launch import OK
from spin_hpc.cli.loading import take_problem
from spin_hpc.cli.stored import StoredProblem, filled
from spin_hpc.description import Description
from spin_hpc.errors import InputError
from spin_hpc.formats import paths
from spin_hpc.runs.presets import TOL
from spin_hpc.runtime.parallel import Comm, on_root


def reduce_problem(words: list[str], comm: Comm) -> int:
    problem = take_problem("reduce", words, comm)
    flags = vars(_parser(problem).read(words[1:]))
    band = flags["band"] and checked_band(flags["band"])
    if isinstance(problem, StoredProblem):
        if not band:
            raise InputError("give the frequencies that matter with --band LOW,HIGH, in rad/s")
        # A horizon only tells a constraint from a fast row.
        problem = problem.replace(t_end=2 * math.pi / max(band[0], 1e-3 * band[1]))
    problem = shared.with_flags(filled(problem, flags | {"output": flags["to"]}, comm), flags)

    def check() -> None:
        check_target("--to", flags["to"], flags["overwrite"])
        paths.check_distinct({"--to": flags["to"], "--json": flags["json"]}, {"PROBLEM": words[0]})
        shared.check_reports(flags)

    on_root(comm, check)
    small = reduce(problem, flags["tol"], band, inputs=flags["input"], comm=comm)
    small.save(flags["to"], overwrite=True, lift=flags["lift"])
    on_root(comm, partial(_tell, problem, small.summary, flags))
    if flags["plot"] is not None:
        small.plot(flags["plot"])
    return OK


def _tell(problem: Description, summary: dict[str, Any], flags: dict[str, Any]) -> None:
    report.tell_sources(problem, summary["sources"], flags["json"])
    text = (
        "{unknowns:,} unknowns to order {order} in {seconds:.1f} s, with an estimated error of "
        "{estimated_error:.1e} from {band[0]:g} to {band[1]:g} rad/s"
    ).format(**summary)
    names = f"from {', '.join(summary['inputs'])} to {', '.join(summary['outputs'])}"
    report.deliver(f"{text}\n{flags['to']} has A, B, C and D, {names}", summary, flags["json"])


def _parser(problem: Description) -> shared.Parser:
    parser = shared.Parser(
        f"reduce {problem.name}", "Make a small state-space model that holds for any input."
    )
    shared.add_problem_flags(parser, problem, has_time=False)
    add, listed = parser.add_argument_group("model").add_argument, shared.comma_list
    text = "in rad/s (default: from 0 to π over the problem's dt)"
    add(
        "--band",
        type=lambda word: [*map(shared.number, word.split(","))],
        metavar="LOW,HIGH",
        help=text,
    )
    text = f"the error, relative to the largest gain in the band (default {TOL:g})"
    add("--tol", type=shared.number, default=TOL, metavar="X", help=text)
    text = "of a grid, the parameters that are inputs (default: all that scale a source)"
    add("--input", type=listed(str), metavar="A,B,...", help=text)
    add("--to", required=True, metavar="FILE", help="a .mat or .npz file")
    add("--lift", action="store_true", help="add the matrix that takes a state to the mesh")
    add("--overwrite", action="store_true", help="replace FILE if it exists")
    shared.add_report_flags(parser)
    shared.add_parameter_flags(parser, problem)
    return parser
