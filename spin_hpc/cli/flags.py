"""The flags that the programs share, and their translation into a problem and its methods."""

import argparse
import difflib
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn

from spin_hpc.cli.launch import IN_BOTH, Finished, split_options
from spin_hpc.cli.stored import ROLES, StoredProblem
from spin_hpc.description import SCHEMES, Description, Parameter, with_horizon, with_values
from spin_hpc.errors import InputError
from spin_hpc.formats import paths
from spin_hpc.grid.probes import WHOLE, read_probes
from spin_hpc.grid.problem import Problem
from spin_hpc.matrices.problem import MatrixProblem
from spin_hpc.readers.stamps import SECONDS
from spin_hpc.rom.method import MODELS, OPTIONS, QUERIES, SAMPLINGS, default_cap
from spin_hpc.runs.presets import PRESETS, TOL, Choice, choose_methods
from spin_hpc.runs.summaries import SWEPT
from spin_hpc.version import __version__

GRID, MATRICES = ("nx", "dim"), ("inputs", "symmetric", "mesh", "time_unit")
HORIZON = ("steps", "dt", "t_end")
# These flags yield to a parameter of the same name, as release 1.0.0 allowed one.
YIELDING = ("t_end", "scheme", "max_rank", "basis", "time_unit")


class Parser(argparse.ArgumentParser):
    """It neither prints nor exits, so that many ranks give one message."""

    def __init__(self, command: str, description: str) -> None:
        super().__init__(f"spin-hpc {command}", description=description, allow_abbrev=False)
        self.add_argument("--version", action="store_true", help="print the version")

    def error(self, message: str) -> NoReturn:
        raise InputError(message)

    def print_help(self, file: Any = None) -> NoReturn:
        raise Finished(self.format_help().rstrip())

    def read(self, words: list[str]) -> argparse.Namespace:
        own, petsc = split_options(words)
        known = list(self._option_string_actions)
        for word in petsc:
            meant = "-" + word.partition("=")[0].replace("_", "-")
            if meant in known and word not in IN_BOTH:
                raise InputError(f"{word} would go to PETSc: write {meant}, with two dashes")
        if "--version" in own:
            raise Finished(f"spin_hpc {__version__}")
        flags, unknown = self.parse_known_args(own)
        for word in unknown:
            close = difflib.get_close_matches(word.partition("=")[0], known, 1, 0.7)
            hint = f"did you mean {close[0]}?" if close else "--help lists the flags"
            raise InputError(f"unknown argument {word}: {hint}")
        return flags


def count(word: str) -> int:
    """``1048576``, ``2**20`` or ``1e6``."""
    if match := re.fullmatch(r"(\d{1,9})(?:\*\*|\^)(\d{1,2})", word):
        return int(match[1]) ** int(match[2])
    if match := re.fullmatch(r"([+-]?\d{1,30})(?:[eE]\+?(\d{1,2}))?", word):
        return int(match[1]) * 10 ** int(match[2] or 0)
    raise argparse.ArgumentTypeError(f"{word!r} is not a whole number")


def points(word: str) -> int | tuple[int, ...]:
    """``128`` for every axis, or ``128x64``."""
    parts = word.split("x")
    return count(word) if len(parts) == 1 or not all(parts) else tuple(map(count, parts))


def number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{word!r} is not a number") from None


def comma_list(convert: Callable[[str], Any]) -> Callable[[str], list]:
    return lambda word: list(dict.fromkeys(convert(part.strip()) for part in word.split(",")))


def probes(word: str) -> list:
    """``0.3,0.5`` or ``mean,max``."""
    return [part if part.isalpha() else number(part) for part in map(str.strip, word.split(","))]


def model(word: str) -> str:
    if word not in MODELS:
        raise argparse.ArgumentTypeError(f"{word!r} is not one of {', '.join(MODELS)}")
    return word


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add(
    parser: Parser,
    problem: Description,
    lists: bool,
    group: Any,
    name: str,
    kind: Any,
    text: str,
    metavar: str | None = None,
) -> None:
    """Every default is None, so that a restart can tell what the user has asked for."""
    if name in YIELDING and name in problem.parameters:
        parser.set_defaults(**{name: None})
        return
    if lists and name in SWEPT:
        kind, metavar = comma_list(kind), "A,B,..."
    how = {"choices": kind} if isinstance(kind, tuple) else {"type": kind}
    metavar = metavar or {count: "N", number: "X", points: "N"}.get(kind)
    group.add_argument(flag_of(name), help=text.replace("%", "%%"), metavar=metavar, **how)


def add_problem_flags(
    parser: Parser, problem: Description, lists: bool = False, has_time: bool = True
) -> None:
    """Without time, there is no signal, no horizon and no initial state."""
    add, grid = partial(_add, parser, problem, lists), parser.add_argument_group("problem")
    shape = "x".join(map(str, problem.shape))
    profiles = f"one of {', '.join(problem.profiles)}; or " if problem.profiles else ""
    parser.set_defaults(**dict.fromkeys((*GRID, *MATRICES, "probe")))
    if isinstance(problem, MatrixProblem):
        profiles += "a number, or "
        text = "w: a number, one for each load, or a table over time; FILE:t,a,b picks its columns"
        if has_time:
            add(grid, "inputs", str, text, "X|FILE")
            add(grid, "time_unit", tuple(SECONDS), "the model's; a table's time is converted to it")
            add(grid, "mesh", str, "for figures: a file with a point for each unknown", "FILE")
        for role, meaning in ROLES.items() if isinstance(problem, StoredProblem) else ():
            add(grid, role, str, f"the variable or file that is {meaning}", "NAME")
        add(grid, "symmetric", ("yes", "no"), "whether a triangular matrix is half of a whole")
    else:
        add(grid, "nx", points, f"points per axis, as 4096, 2**20 or 128x64 (default {shape})")
        add(grid, "dim", count, f"1, 2 or 3 dimensions (default {len(problem.shape)})")
        if "probe" not in problem.parameters:
            text = "record the fields at a point, or their mean, min or max; it may be repeated"
            grid.add_argument("--probe", type=probes, action="extend", metavar="X,Y", help=text)
    if not has_time:
        return
    add(
        grid,
        "steps",
        count,
        f"time steps, or outputs of the adaptive scheme (default {problem.steps})",
    )
    for name, text, value in (
        ("dt", "the time between them", problem.dt),
        ("t_end", "the final time", problem.final_time),
    ):
        add(
            grid,
            name,
            number,
            text + f" (default {value:g})" * (type(problem) is not StoredProblem),
        )
    add(grid, "initial", str, f"{profiles}a .npy, HDF5, result or text file", "NAME|FILE")


def add_run_flags(parser: Parser, problem: Description, lists: bool = False) -> None:
    add_problem_flags(parser, problem, lists)
    add, how = partial(_add, parser, problem, lists), parser.add_argument_group("method")
    add(
        how,
        "models",
        comma_list(model),
        f"any of {','.join(MODELS)} (default fom and the reduced ones)",
        "A,B,...",
    )
    add(
        how,
        "scheme",
        SCHEMES,
        f"steps of dt, or the time-exact solution (default {problem.scheme})",
    )
    add(how, "tol", number, f"the relative error wanted (adaptive scheme: default {TOL:g})")
    add(
        how,
        "max_rank",
        count,
        f"the most modes under --tol (default {default_cap(None, problem.is_linear)})",
    )
    parser.set_defaults(handover=None)
    if "no_handover" not in problem.parameters:
        text = "under --tol, stay reduced even where the full model is cheaper"
        how.add_argument(
            "--no-handover", action="store_false", dest="handover", default=None, help=text
        )
    add(how, "basis", str, "under --tol, start from what this result has learnt", "FILE")
    add(how, "preset", tuple(PRESETS), "defaults for the next four (default robust)")
    robust, paper = PRESETS["robust"], PRESETS["paper"]
    for name, kind, text in (
        ("rank", count, "modes of the basis"),
        ("samples", count, "sampled grid points"),
        ("sampling", SAMPLINGS, "how they are chosen"),
        ("query", QUERIES, "the full-order solve of a correction"),
    ):
        add(how, name, kind, f"{text} (robust {robust[name]}, paper {paper[name]})")
    add(how, "interval", count, f"steps between corrections (default {problem.interval})")
    add(how, "gamma_in", number, f"in-span forgetting factor (default {problem.gamma_in:g})")
    add(how, "gamma_out", number, f"out-of-span forgetting factor (default {problem.gamma_out:g})")
    add(how, "train", count, "training snapshots, the initial state included (default 4)")
    add(how, "snapshots", str, "train on the snapshots in this file instead", "FILE")
    how.add_argument("--diagnostics", action="store_true", help="track the spectrum and the basis")
    add_report_flags(parser)


def add_report_flags(parser: Parser) -> None:
    add = parser.add_argument_group("reports").add_argument
    add("--json", metavar="FILE", help="write the summary; - is standard output")
    add("--plot", metavar="FOLDER", help="draw figures")


def check_reports(flags: Mapping[str, Any]) -> None:
    if flags["plot"] is not None:
        paths.check_folder("--plot", flags["plot"])
    if flags["json"] not in (None, "-"):
        paths.check_file("--json", flags["json"], may_exist=True, may_be_device=True)


def add_parameter_flags(parser: Parser, problem: Description, lists: bool = False) -> None:
    """Call it last, so that a clash with any other flag shows here."""
    group = parser.add_argument_group("parameters")
    kind, metavar = (comma_list(number), "A,B,...") if lists else (number, "X")
    for name, entry in problem.parameters.items():
        text = f"{entry.help} " if isinstance(entry, Parameter) else ""
        text = f"{text}(default {problem.values[name]:g})".replace("%", "%%")
        try:
            group.add_argument(
                flag_of(name), type=kind, dest=f"={name}", metavar=metavar, help=text
            )
        except argparse.ArgumentError:
            raise InputError(
                f"the parameter {name} clashes with {flag_of(name)}: rename it"
            ) from None


def given_parameters(flags: Mapping[str, Any]) -> dict[str, float]:
    return {key[1:]: value for key, value in flags.items() if key[0] == "=" and value is not None}


def matrix_changes(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a `MatrixProblem` that these flags set."""
    names = {"inputs": "signal"}
    changes = {
        names.get(flag, flag): flags[flag] for flag in MATRICES if flags.get(flag) is not None
    }
    return changes | ({"symmetric": flags["symmetric"] == "yes"} if "symmetric" in changes else {})


def with_probes(problem: Description, flags: Mapping[str, Any]) -> Description:
    """Its own and those of the flags. A CSV that would be empty gets the means and extremes."""
    if not isinstance(problem, Problem):
        return problem
    asked = flags.get("probe") or WHOLE * bool(flags.get("csv") and not problem.probes)
    more = read_probes(asked, problem.corner, problem.lengths)
    return with_horizon(problem, probes=problem.probes | more) if more else problem


def with_flags(problem: Description, flags: Mapping[str, Any]) -> Description:
    """With all that they say of it, but for its times."""
    changes = {name: flags[name] for name in (*GRID, "initial") if flags.get(name) is not None}
    problem = with_values(problem, given_parameters(flags))
    return with_probes(problem.replace(**changes | matrix_changes(flags)), flags)


def configure(
    problem: Description, flags: Mapping[str, Any]
) -> tuple[Description, dict[str, Choice]]:
    """The problem and the models' methods that these flags ask for."""
    times = {name: flags[name] for name in HORIZON if flags.get(name) is not None}
    if isinstance(problem, StoredProblem):
        if "t_end" not in times and len(times) < 2:
            raise InputError("give the final time with --t-end, or --dt and --steps")
        if problem.loads is not None and flags["inputs"] is None:
            raise InputError(f"{problem.name} has loads B: give --inputs, as a number or a table")
    problem = with_horizon(with_flags(problem, flags), **times)
    options = {name: flags.get(name) for name in OPTIONS}
    return problem, choose_methods(problem, flags["models"], **options)
