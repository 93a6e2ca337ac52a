"""``spin-hpc spiral``"""

from spin_hpc.cli import report
from spin_hpc.cli.flags import Parser, add_report_flags, check_reports, number
from spin_hpc.cli.launch import OK
from spin_hpc.errors import InputError, forgetting_factor
from spin_hpc.paper.published import MEASURES
from spin_hpc.paper.spiral import Spiral

SHORTEST_MEMORY = 1e-6  # below it the weak mode is round-off, and the model has rank 1


def spiral(words: list[str]) -> int:
    parser = Parser("spiral", "The paper's spiral: a rank-2 model, and five ways to correct it.")
    parser.add_argument("--gamma-in", type=number, default=0.1, metavar="X", help="default 0.1")
    parser.add_argument("--gamma-out", type=number, default=1.0, metavar="X", help="default 1")
    add_report_flags(parser)
    flags = vars(parser.read(words))
    gammas = [forgetting_factor(name, flags[name]) for name in ("gamma_in", "gamma_out")]
    if min(gammas) < SHORTEST_MEMORY:
        raise InputError(f"a forgetting factor below {SHORTEST_MEMORY:g} leaves only one mode")
    check_reports(flags)
    example = Spiral(*gammas)
    summary = example.summary()
    rows = [["update", *(key.replace("_", " ") for key in MEASURES)]]
    for name, found in summary["updates"].items():
        rows.append([name, *(f"{found[key]:.4g}" for key in MEASURES)])
    before, after = (
        ", ".join(f"{v:.8f}" for v in summary[f"sigma_{key}"])
        for key in ("initial", "preconditioned")
    )
    text = f"singular values {before}; after the in-span updates {after}\n"
    text += f"residual norm {example.rho:.8f}"
    report.deliver(f"{text}\n{report.columns(rows)}", summary, flags["json"])
    if flags["plot"]:
        from spin_hpc.paper.spiral_figures import draw_spiral

        draw_spiral(example, flags["plot"])
    return OK
