"""``spin-hpc info``, ``plot`` and ``export``. They need neither PETSc nor MPI."""

import json
import os
from contextlib import closing

import numpy as np

from spin_hpc.cli import report
from spin_hpc.cli.flags import Parser, count, model
from spin_hpc.cli.launch import OK
from spin_hpc.errors import InputError, whole_number
from spin_hpc.formats import paths
from spin_hpc.formats.result import Result
from spin_hpc.formats.store import Store, kind_of, read_tree
from spin_hpc.output.export import export, write_outputs
from spin_hpc.output.series import export_series
from spin_hpc.plots.view import view_of

LAST = "default: spin, or else the last one run"
MESH = "for a result of matrices: a file that meshio reads, in place of the result's own"


def info(words: list[str]) -> int:
    parser = Parser("info", "Describe a result file or a checkpoint.")
    parser.add_argument("file", metavar="FILE")
    path = parser.read(words).file
    if kind_of(path) != "checkpoint":
        with Result(path) as result:
            print(_describe_result(path, result))
        return OK
    with closing(Store(path, "checkpoint")) as store, store.reading():
        setup, index = read_tree(store.file["state/setup"]), store.file["state/run"].attrs["index"]
        print(f"{path}: a checkpoint of {setup['equation']['name']} at step {index}")
        methods = setup.pop("methods")
        setup |= {"models": list(methods)} | (methods.get("spin") or {})
        rows = [[name, json.dumps(value)] for name, value in sorted(setup.items())]
        print(report.columns(rows, left=2))
    return OK


def plot(words: list[str]) -> int:
    from spin_hpc.plots.animation import animate
    from spin_hpc.plots.run import draw_run

    parser = Parser("plot", "Draw the figures of a result file.")
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--to", "--plot", metavar="FOLDER", help="default: FILE's name + _plots")
    parser.add_argument("--mesh", metavar="MESH", help=MESH)
    parser.add_argument("--animate", action="store_true", help="also make animation.gif")
    parser.add_argument("--model", type=model, help=f"of the animation; {LAST}")
    parser.add_argument("--since", type=float, metavar="T", help="when the animation starts")
    flags = parser.read(words)
    folder = flags.to or flags.file.removesuffix(".h5") + "_plots"
    if flags.since is not None and not flags.animate:
        raise InputError("--since is for --animate")
    with Result(flags.file) as result:
        paths.check_folder("--to", folder)
        draw_run(view_of(result, _mesh(result, flags.mesh)), folder)
        if flags.animate:
            path = os.path.join(folder, "animation.gif")
            animate(result, flags.model or result.models[-1], flags.mesh, path, flags.since)
    print(f"figures are in {folder}")
    return OK


def export_state(words: list[str]) -> int:
    parser = Parser("export", "Write a result's states or outputs for other programs.")
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--model", type=model, help=LAST)
    parser.add_argument("--step", type=count, metavar="K", help="default: the last")
    kinds = "a .npy, .csv or .vtk file for one state, or .pvd for ParaView's time series"
    parser.add_argument("--to", required=True, metavar="OUT", help=kinds)
    parser.add_argument("--every", type=count, metavar="K", help="in a series: every K-th step")
    parser.add_argument(
        "--mesh", metavar="MESH", help=f"{MESH}; with a mesh, OUT may be .vtu or .xdmf"
    )
    parser.add_argument("--outputs", action="store_true", help="write those over time, as CSV")
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")
    flags = parser.read(words)
    with Result(flags.file) as result:
        paths.check_distinct({"--to": flags.to}, {"FILE": flags.file})
        paths.check_file("--to", flags.to, flags.overwrite)
        is_series = flags.to.lower().endswith(".pvd") and not flags.outputs
        if (flags.step if is_series else flags.every) is not None:
            raise InputError("--every is for a .pvd series, and --step for one state")
        if is_series:
            every = whole_number("--every", 1 if flags.every is None else flags.every)
            name, mesh = flags.model or result.models[-1], _mesh(result, flags.mesh)
            export_series(result, name, every, flags.to, mesh)
        elif flags.outputs:
            _export_outputs(result, [flags.model] if flags.model else [*result.models], flags.to)
        else:
            mesh = _mesh(result, flags.mesh)
            export(result, flags.model or result.models[-1], flags.step, flags.to, mesh)
    return OK


def _export_outputs(result: Result, models: list[str], path: str) -> None:
    if not result.settings.get("outputs"):
        raise InputError(f"{result.summary['problem']} has no outputs: run it with --probe")
    series = {model: np.transpose([*result.outputs(model).values()]) for model in models}
    write_outputs(path, result.settings, series)


def _mesh(result: Result, given: str | None) -> str | None:
    if given and result.settings.get("kind") != "matrices":
        raise InputError("--mesh is for a result of matrices, and this one has a grid of its own")
    return given


def _describe_result(path: str, result: Result) -> str:
    rows = [[name, json.dumps(value)] for name, value in result.settings.items()]
    for name in result.models:
        steps = result.steps(name)
        stored = f"{len(steps)}, from step {steps[0]} to {steps[-1]}" if steps else "none"
        rows.append([f"states of {name}", stored])
    rows.append(["written by", ", ".join(f"{k} {v}" for k, v in result.versions.items())])
    title = f"{path}: a result of format version {result._format}"
    return "\n".join([title, report.table(result.summary), "", report.columns(rows, left=2)])
