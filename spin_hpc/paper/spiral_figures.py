"""The spiral's figures: trajectories, covariance ellipses, rank competition and the trade-off."""

from typing import Any

import numpy as np

from spin_hpc.paper.spiral import UPDATES, Spiral, exact
from spin_hpc.plots.style import COLOURS, LABELS, OTHERS, legend, marked, panels, save

ALTERNATIVES = {
    "interpolation": "rank-one interpolation",
    "greedy": "greedy replacement",
    "optimal_slot": "optimal slot rotation",
}
EXACT = 1e-5  # where errors of round-off size are drawn


def draw_spiral(spiral: Spiral, folder: str) -> None:
    for draw in (trajectories, ellipses, competition, trade_off):
        save(draw(spiral), folder, f"spiral_{draw.__name__}")


def trajectories(spiral: Spiral) -> Any:
    title = "the spiral leaves the plane of its first two snapshots"
    figure, ((axes,),) = panels(1, 1, title, (6.5, 5), subplot_kw={"projection": "3d"})
    reduced = spiral.basis @ np.transpose(spiral.coordinates)
    true = exact(np.arange(2, 2 + UPDATES))
    _scene(axes, spiral)
    axes.plot(*reduced, **marked("static", label="ROM in its plane"))
    for at, (one, other) in enumerate(zip(reduced.T, true.T)):
        axes.plot(*np.transpose([one, other]), color=OTHERS[0], label=None if at else "error")
    axes.plot(*exact([1, 2]), "*", color=OTHERS[1], markersize=13, label="snapshots")
    legend(axes, loc="upper left")
    return figure


def ellipses(spiral: Spiral) -> Any:
    title = "covariance ellipses in the initial plane"
    figure, (row,) = panels(1, UPDATES, title, (3.1, 3), sharey=True)
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = [np.cos(angles), np.sin(angles)]
    for count, axes in enumerate(row, 1):
        for model, factor in (("baseline", spiral.factors[0]), ("spin", spiral.factors[count])):
            turn, values, _ = np.linalg.svd(factor, full_matrices=False)
            axes.plot(*(turn * values) @ circle, **marked(model, marker=""))
        axes.plot(*np.transpose(spiral.coordinates[:count]), "k.", label="ROM states")
        title = rf"{count} update{'s' * (count > 1)}: $\sigma$ = {values[0]:.2f}, {values[1]:.2f}"
        axes.set(title=title, xlabel=r"along $\phi_{0,1}$", xlim=(-3.2, 3.2), ylim=(-1.6, 1.6))
    row[0].set(ylabel=r"along $\phi_{0,2}$")
    legend(row[0])
    return figure


def competition(spiral: Spiral) -> Any:
    figure, (row,) = panels(1, 3, "the same correction meets two spectra", (4.4, 4.2))
    figure.get_layout_engine().set(wspace=0.15)
    measures = spiral.summary()["updates"]
    for at, model in enumerate(spiral.cores):
        place = row[at].get_subplotspec()
        row[at].remove()
        axes = figure.add_subplot(place, projection="3d")
        _scene(axes, spiral)
        _plane(axes, spiral.outcomes[model].basis, spiral.correction, COLOURS[model])
        axes.plot(*spiral.correction[:, None], "D", color=OTHERS[0], label="correction")
        axes.set_title(f"{LABELS[model]}: the plane turns by {measures[model]['plane_angle']:.1f}°")
        legend(axes, loc="upper left")
        label = rf"{LABELS[model]}, $\eta$ = {measures[model]['eta']:.2f}"
        row[2].bar(label, measures[model]["weakest_eigenvalue"], color=COLOURS[model])
    row[2].axhline(spiral.rho**2, color=OTHERS[0], label=r"the residual's $\rho^2$")
    row[2].set(yscale="log", ylabel=r"weakest in-plane eigenvalue $\lambda_r$", ylim=(1e-2, 3))
    legend(row[2])
    return figure


def trade_off(spiral: Spiral) -> Any:
    figure, ((axes,),) = panels(1, 1, "fitting the correction, or keeping its residual", (6.5, 4))
    colours = COLOURS | dict(zip(ALTERNATIVES, OTHERS))
    for (name, outcome), marker in zip(spiral.outcomes.items(), "^oDsP"):
        found, label = outcome.measures(), (LABELS | ALTERNATIVES)[name]
        error = max(found["correction_error"], EXACT)
        axes.plot(found["alignment"], error, marker, color=colours[name], markersize=9, label=label)
    axes.set(yscale="log", xlabel="retained alignment with the residual", xlim=(0, 1.05))
    axes.set(ylabel=f"correction error (zero drawn at {EXACT:g})")
    legend(axes)
    return figure


def _scene(axes: Any, spiral: Spiral) -> None:
    axes.plot(*exact(np.linspace(0, 8, 200)), **marked("fom", marker=""))
    _plane(axes, spiral.basis, exact(3), "0.5")
    axes.set(xlabel="$q_1$", ylabel="$q_2$", zlabel="$q_3$")
    axes.locator_params(nbins=4)
    axes.view_init(20, -50)


def _plane(axes: Any, basis: np.ndarray, near: np.ndarray, colour: str) -> None:
    square = np.array(np.meshgrid([-0.7, 0.7], [-1.1, 1.1])) + (near @ basis)[:, None, None]
    axes.plot_surface(*np.tensordot(basis, square, 1), color=colour, alpha=0.25, shade=False)
