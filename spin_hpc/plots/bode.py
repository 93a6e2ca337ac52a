"""A reduced model's frequency response, beside points of the full one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spin_hpc.plots.style import literal, panels, positive

Curve = tuple[np.ndarray, np.ndarray]  # frequencies; gains as [frequency, output, input]
MOST_INPUTS, MOST_OUTPUTS = 4, 8
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#000000")


def bode_figure(summary: Mapping[str, Any], reduced: Curve, full: Curve) -> Any:
    """A column for each of the strongest inputs, with a line for each of the strongest outputs."""
    (frequencies, gains), (points, truths) = reduced, full
    peaks, allowed = abs(gains).max(axis=0), summary["tol"] * np.linalg.norm(gains, 2, (1, 2)).max()
    inputs, outputs = (
        np.sort(np.argsort(-peaks.max(axis=axis))[:most])
        for axis, most in ((0, MOST_INPUTS), (1, MOST_OUTPUTS))
    )
    title = "{problem}: order {order} (lines), {unknowns:,} unknowns (points)".format(**summary)
    figure, grid = panels(2, len(inputs), title, (3.6, 2.4), sharex=True, sharey="row")
    for (top, bottom), column in zip(grid.T, inputs):
        for colour, row in zip(COLOURS, outputs):
            own, true, name = gains[:, row, column], truths[:, row, column], summary["outputs"][row]
            # Where a gain is below the tolerance, its phase means nothing.
            phase = np.where(abs(own) > allowed, np.unwrap(np.angle(own)), np.nan)
            near = np.interp(points, frequencies, phase)
            top.loglog(
                frequencies, positive(abs(own)), color=colour, linewidth=1.2, label=literal(name)
            )
            top.loglog(points, positive(abs(true)), "o", color=colour, fillstyle="none")
            bottom.semilogx(frequencies, np.degrees(phase), color=colour, linewidth=1.2)
            bottom.semilogx(
                points,
                np.degrees(near + (np.angle(true) - near + np.pi) % (2 * np.pi) - np.pi),
                "o",
                color=colour,
                fillstyle="none",
            )
        top.axhline(allowed, color="#999999", linestyle=":", label="tolerance")
        top.set_title(f"from {literal(summary['inputs'][column])}", fontsize="medium")
        bottom.set_xlabel("frequency (rad/s)")
    grid[0, 0].set_ylim(max(grid[0, 0].get_ylim()[0], allowed / 100), None)
    grid[0, 0].set_ylabel("gain")
    grid[1, 0].set_ylabel("phase (degrees)")
    grid[0, -1].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
