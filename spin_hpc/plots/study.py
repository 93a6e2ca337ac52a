"""The figures of a study: the spread of its outputs, and what each run has cost."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.plots import style

MOST_PANELS, ACROSS = 12, 3
COLOUR = style.COLOURS["spin"]
BANDS = ((0.05, 0.95, 0.2), (0.25, 0.75, 0.35))  # two quantiles, and the opacity between them


def study_figures(
    times: np.ndarray, outputs: Mapping[str, np.ndarray], seconds: np.ndarray, solves: np.ndarray
) -> style.Figures:
    """Each of the `outputs` is [case, time]."""
    shown = list(outputs.items())[:MOST_PANELS]
    title = f"{len(shown[0][1])} cases" + f", {len(shown)} of the outputs" * (
        len(outputs) > len(shown)
    )
    spread, grid = style.panels(-(-len(shown) // ACROSS), min(len(shown), ACROSS), title)
    for axes, (name, table) in zip(grid.flat, shown):
        for low, high, alpha in BANDS:
            ends, label = np.quantile(table, [low, high], axis=0), f"{low:.0%} to {high:.0%}"
            axes.fill_between(times, *ends, color=COLOUR, alpha=alpha, linewidth=0, label=label)
        axes.plot(times, np.median(table, axis=0), color=COLOUR, linewidth=1, label="median")
        axes.set(xlabel="t", ylabel=style.literal(name))
    for axes in grid.flat[len(shown) :]:
        axes.set_visible(False)
    if len(shown) < ACROSS:  # there is no room beside the title
        style.legend(grid.flat[0])
    else:
        keys = grid.flat[0].get_legend_handles_labels()
        spread.legend(*keys, loc="upper right", ncol=3, fontsize="small")
    return style.Figures(
        quantiles=spread, cost=cost_figure("The cost of each run", seconds, solves)
    )


def cost_figure(
    title: str, seconds: np.ndarray, solves: np.ndarray, others: Mapping[str, float] | None = None
) -> Any:
    """`others` are the seconds of yardsticks, by their labels."""
    figure, ((axes,),) = style.panels(1, 1, title)
    for (label, level), dashes in zip((others or {}).items(), ("-", ":")):
        axes.axhline(level, color="k", linestyle=dashes, linewidth=1, label=label)
    numbers = np.arange(1, len(seconds) + 1)
    kinds = (solves > 0, "s", style.OTHERS[0], "with"), (solves == 0, "o", COLOUR, "without")
    for chosen, marker, shade, word in (kind for kind in kinds if kind[0].any()):
        label = f"a run {word} solves"
        axes.plot(numbers[chosen], seconds[chosen], marker, color=shade, markersize=3, label=label)
    axes.set(xlabel="run", ylabel="seconds", yscale="log")
    style.legend(axes, loc="center right")
    return figure
