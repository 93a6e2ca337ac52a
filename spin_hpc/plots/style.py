"""One look for all figures. Colours are Okabe and Ito's, and each model also has its own dashes."""

import base64
import io
import os
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spin_hpc.formats.paths import whole_file

LABELS = {
    "reference": "reference",
    "fom": "FOM",
    "explicit": "explicit",
    "static": "static",
    "baseline": "baseline",
    "spin": "SPIN",
}
COLOURS = {
    "reference": "#999999",
    "fom": "#000000",
    "explicit": "#CC79A7",
    "static": "#009E73",
    "baseline": "#E69F00",
    "spin": "#0072B2",
}
DASHES = {
    "reference": "-",
    "fom": "-",
    "explicit": "-",
    "static": ":",
    "baseline": "-.",
    "spin": "--",
}
MARKERS = {
    "reference": "x",
    "fom": "s",
    "explicit": "D",
    "static": "v",
    "baseline": "^",
    "spin": "o",
}
OTHERS = ("#D55E00", "#CC79A7", "#56B4E9", "#777777")  # for what is not a model
SLIVER = 8  # the ratio of a domain's sides beyond which it is stretched
LONG = 2.5  # and beyond which panels on a mesh are wide, and stand above each other
ERROR = "mean relative error"


def line(model: str, **changes: Any) -> dict[str, Any]:
    return {"color": COLOURS[model], "linestyle": DASHES[model], "label": LABELS[model]} | changes


def marked(model: str, **changes: Any) -> dict[str, Any]:
    return line(model, marker=MARKERS[model], markersize=4) | changes


def literal(text: str) -> str:
    """A user's name as Matplotlib must be given it, or it would take $…$ for a formula."""
    return text.replace("$", r"\$")


def panels(
    rows: int, columns: int, title: str, size: tuple[float, float] = (3.6, 2.9), **options: Any
) -> tuple[Any, np.ndarray]:
    """A figure without pyplot, so that no display is needed."""
    figure = Figure(
        figsize=(max(size[0] * columns, 5.5), size[1] * rows + 0.4), layout="constrained"
    )
    figure.suptitle(literal(title))
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:  # microseconds and years in seconds would overlap
        axes.ticklabel_format(axis="x", scilimits=(-3, 5))
    return figure, grid


def plane_size(width: float, height: float) -> tuple[tuple[float, float], str]:
    """A panel's size for a domain of this shape, and its aspect: true, unless it is a sliver."""
    ratio = height / width if width > 0 else 1.0
    if not 1 / SLIVER <= ratio <= SLIVER:
        return (3.1, 2.4), "auto"
    across = min(2.7, 3.2 / ratio)
    return (max(across, 1.2) + 0.5, across * ratio * 0.85 + 0.75), "equal"


def long_size(width: float, height: float) -> tuple[float, float]:
    """A panel's size for a long domain, such as a channel, with its title and ticks."""
    return 7.0, 6.5 * max(height / width, 1 / SLIVER) + 0.55


def colour_bar(image: Any, row: Any, label: str, is_below: bool = False) -> None:
    """One for all these axes."""
    axes, figure = list(np.ravel(row)), image.axes.figure
    height = figure.get_figheight() * len(axes) / np.prod(axes[0].get_gridspec().get_geometry())
    place = {"location": "bottom", "aspect": 45} if is_below else {"aspect": 8 * height}
    bar = figure.colorbar(image, ax=axes, label=literal(label), pad=0.015, **place)
    bar.formatter.set_powerlimits((-2, 4))


def positive(values: Any) -> np.ndarray:
    """For a logarithmic axis: gaps where there is nothing to show."""
    values = np.array(values, dtype=float)
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def log_axis(axes: Any) -> None:
    if any(np.isfinite(curve.get_ydata()).any() for curve in axes.lines):
        axes.set_yscale("log")


def legend(axes: Any, **options: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", **options)


def save(figure: Any, folder: str, name: str) -> None:
    with whole_file(os.path.join(folder, f"{name}.png")) as path:
        figure.savefig(path, format="png", dpi=110)


class Figures(dict):
    """Figures by name. A notebook shows them all."""

    def save(self, folder: str, prefix: str = "") -> None:
        for name, figure in self.items():
            save(figure, folder, prefix + name)

    def _repr_html_(self) -> str:
        images = []
        for figure in self.values():
            figure.savefig(image := io.BytesIO(), format="png", dpi=90)
            text = base64.b64encode(image.getvalue()).decode()
            images.append(f'<div><img src="data:image/png;base64,{text}"></div>')
        return "".join(images)
