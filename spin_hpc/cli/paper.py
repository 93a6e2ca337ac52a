"""``spin-hpc paper FOLDER``: every number and every kind of figure of the paper."""

import os
from contextlib import closing
from pathlib import Path
from typing import Any

from spin_hpc.cli import report
from spin_hpc.cli.commands import PROBLEMS
from spin_hpc.cli.flags import Parser
from spin_hpc.cli.launch import OK
from spin_hpc.cli.loading import load_problem
from spin_hpc.formats import paths
from spin_hpc.paper import campaign
from spin_hpc.paper.spiral import Spiral
from spin_hpc.paper.spiral_figures import draw_spiral
from spin_hpc.plots.run import draw_run
from spin_hpc.plots.style import save
from spin_hpc.plots.sweep import curves, draw_sweep, final_profiles, heat_map
from spin_hpc.runtime.parallel import Comm, on_root, together
from spin_hpc.runtime.progress import Progress

NOTE = "(*) residual capture, plane angle, slot angle, retained alignment, correction error"


def paper(words: list[str], comm: Comm) -> int:
    parser = Parser("paper", "Regenerate the paper's numbers and figures, on any number of ranks.")
    parser.add_argument("folder", metavar="FOLDER", help="for the figures, table.md and paper.json")
    parser.add_argument("--quick", action="store_true", help="cut every sweep to two values")
    flags = parser.read(words)
    on_root(comm, lambda: paths.check_folder("FOLDER", flags.folder))
    problems: dict = {name: load_problem(name, comm) for name in PROBLEMS}
    tasks = list(campaign.tasks(problems, flags.quick))
    mine, done = tasks[comm.rank :: comm.size], {}
    with together(comm), closing(Progress("task", 0, len(mine), comm.rank == 0)) as progress:
        for key, work in mine:
            done[key] = work()
            progress.update(len(done))
    parts = comm.gather(done) or []
    found = {key: result for part in parts for key, result in part.items()}
    on_root(comm, lambda: _publish({key: found[key] for key, _ in tasks}, flags.folder))
    return OK


def _publish(results: dict[tuple, Any], folder: str) -> None:
    spiral = Spiral()
    tables = [
        campaign.spiral_table(spiral.summary()),
        campaign.pde_table(results),
        campaign.grid_table(results),
    ]
    with paths.whole_file(os.path.join(folder, "table.md")) as name:
        Path(name).write_text("\n\n".join([*map(_markdown, tables), NOTE]) + "\n", "utf-8")
    runs = {" ".join(map(str, key)): value for key, value in results.items() if key[1] != "initial"}
    paths.write_json(os.path.join(folder, "paper.json"), {"spiral": spiral.summary(), "runs": runs})
    draw_spiral(spiral, folder)
    for name in campaign.PDES:
        starts = {key[2]: value for key, value in results.items() if key[:2] == (name, "initial")}
        draw_run(starts["gaussian"][1], folder, f"{name}_")
        views = {initial: view for initial, (_, view) in starts.items()}
        save(final_profiles(views), folder, f"{name}_final_profiles")
        save(curves(results[name, "factors"], "gamma_out"), folder, f"{name}_sweep_gamma_out")
        save(heat_map(results[name, "factors"], "gamma_in", "gamma_out"), folder, f"{name}_map")
        by_initial = [run for run, _ in starts.values()]
        for sweep in (results[name, "gamma_in"], results[name, "interval"], by_initial):
            draw_sweep(sweep, folder, f"{name}_")
    print(*(report.columns(rows) for rows in tables), NOTE, f"figures are in {folder}", sep="\n\n")


def _markdown(rows: campaign.Rows) -> str:
    head, *body = rows
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *body])
