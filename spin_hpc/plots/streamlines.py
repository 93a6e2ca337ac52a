"""Evenly spaced streamlines on a plane mesh, after Jobard and Lefer (1997).

The field is sampled on a raster that is blank outside the mesh and along its boundary, so no line
crosses a hole, however thin. Points and vectors are complex numbers, in the raster's pixels.
"""

from typing import Any

import numpy as np
import scipy.sparse
from matplotlib.collections import LineCollection

from spin_hpc.plots.style import SLIVER
from spin_hpc.plots.surface import Surface

PIXELS = 80_000  # about those of a panel
STEP = 2.0  # pixels; with its midpoint, a step cannot pass over a blank
GAP = 5  # pixels; lines start about twice as far from each other, and end when they are this close
SHORTEST, ARROWS = 12, 90  # steps: of a line, and between its arrows
AT_REST = 1e-6  # of the largest speed; slower directions may be a solver's noise


class Streamlines:
    """The raster is built once, for all states on the mesh."""

    def __init__(self, surface: Surface) -> None:
        self._origin, sides = surface.points.min(axis=0), np.ptp(surface.points, axis=0)
        ratio = np.clip(sides[0] / sides[1], 1 / SLIVER, SLIVER)
        self._shape = np.sqrt([PIXELS * ratio, PIXELS / ratio]).astype(int)
        self._pixel = sides / (self._shape - 1)
        points = (surface.points - self._origin) / self._pixel
        self._sample = _interpolation(points, surface.cells, self._shape)
        self._is_blank = np.diff(self._sample.indptr).reshape(self._shape) == 0
        first, last = ((surface.boundary - self._origin) / self._pixel).transpose(1, 0, 2)
        counts = 2 + (4 * abs(last - first).max(axis=1)).astype(int)
        edges, places = _runs(counts)
        along = first[edges] + (places / (counts[edges] - 1))[:, None] * (last - first)[edges]
        self._is_blank[tuple(np.rint(along).astype(int).T)] = True

    def lines(self, vectors: np.ndarray) -> list[np.ndarray]:
        """Each as [point, axis], in the direction of these vectors at the mesh's points."""
        raster = (self._sample @ (vectors[:, :2] / self._pixel) @ [1, 1j]).reshape(self._shape)
        speeds = np.nan_to_num(abs(raster), posinf=0)
        raster[self._is_blank | (speeds <= AT_REST * speeds.max())] = np.nan
        across, up = (np.arange(0.5 * GAP, count - 1, GAP) for count in self._shape)
        seeds = (across[::2, None] + 1j * up).ravel()
        paths = _trace(raster, seeds, int(self._shape.sum() / STEP))
        kept = _thin_out(paths, self._shape)
        return [np.column_stack([one.real, one.imag]) * self._pixel + self._origin for one in kept]

    def draw(self, axes: Any, vectors: np.ndarray) -> list[Any]:
        """With arrowheads. Returns what it has added."""
        lines = self.lines(vectors)
        heads = [
            line[at : at + 2]
            for number, line in enumerate(lines)
            for at in range(8 + 37 * number % min(len(line) - 9, ARROWS), len(line) - 1, ARROWS)
        ]
        before, tips = ((np.reshape(heads, (-1, 2, 2)) / self._pixel) @ [1, 1j]).T
        barbs = tips[:, None] + (before - tips)[:, None] * [2 + 0.9j, 0, 2 - 0.9j]
        barbs = np.stack([barbs.real, barbs.imag], axis=-1) * self._pixel
        style = {"colors": "white", "linewidths": 0.6, "alpha": 0.85}
        added = [LineCollection(one, **style) for one in (lines, barbs)]
        return [axes.add_collection(one, autolim=False) for one in added]


def _runs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths in a row: each entry's run, and its place in that."""
    runs = np.repeat(np.arange(len(counts)), counts)
    return runs, np.arange(len(runs)) - (np.cumsum(counts) - counts)[runs]


def _interpolation(points: np.ndarray, cells: np.ndarray, shape: np.ndarray) -> Any:
    """The matrix from the points to the pixels. Each triangle tries those of its bounding box."""
    corners = points[cells]
    low = np.ceil(corners.min(axis=1)).astype(int)
    sides = np.floor(corners.max(axis=1)).astype(int) - low + 1
    owners, places = _runs(sides.prod(axis=1))
    pixels = low[owners] + np.column_stack(np.divmod(places, sides[owners, 1]))
    arms = (corners @ [1, 1j])[owners] - (pixels @ [1, 1j])[:, None]
    areas = (np.roll(arms, -1, axis=1).conj() * np.roll(arms, -2, axis=1)).imag
    with np.errstate(all="ignore"):
        weights = areas / areas.sum(axis=1, keepdims=True)
    inside = np.flatnonzero((weights > -1e-9).all(axis=1))
    rows, first = np.unique(pixels[inside] @ [shape[1], 1], return_index=True)
    chosen = inside[first]
    entries = weights[chosen].ravel(), (np.repeat(rows, 3), cells[owners[chosen]].ravel())
    return scipy.sparse.csr_matrix(entries, (shape.prod(), len(points)))


def _direction(raster: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Of the bilinear interpolant. It is NaN beside a blank, and the raster's rim is blank."""
    x, y = np.nan_to_num(points.real), np.nan_to_num(points.imag)
    i, j = (one.astype(int).clip(0, count - 2) for one, count in zip((x, y), raster.shape))
    flat, at = raster.ravel(), i * raster.shape[1] + j
    left, right = (flat[k] + (y - j) * (flat[k + 1] - flat[k]) for k in (at, at + raster.shape[1]))
    vectors = left + (x - i) * (right - left)
    return vectors / abs(vectors)


def _trace(raster: np.ndarray, seeds: np.ndarray, steps: int) -> np.ndarray:
    """By the midpoint rule, as [seed, backwards or forwards, step]; NaN after a path's end."""
    raster[[0, -1]] = raster[:, [0, -1]] = np.nan
    paths = np.full((2 * len(seeds), steps), np.nan, complex)
    alive, points = np.arange(len(paths)), np.repeat(seeds, 2)
    with np.errstate(all="ignore"):
        for step in range(steps):
            first = _direction(raster, points)
            paths[alive[np.isfinite(first)], step] = points[np.isfinite(first)]
            length = STEP * (2 * (alive % 2) - 1)
            second = _direction(raster, points + length / 2 * first)
            goes_on = (first * second.conj()).real > 0.5  # it would turn back at a sink
            alive, points = alive[goes_on], (points + length * second)[goes_on]
            if not len(alive):
                break
    return paths.reshape(len(seeds), 2, steps)


def _thin_out(paths: np.ndarray, shape: np.ndarray) -> list[np.ndarray]:
    """Each path that starts away from the earlier ones, until it meets one of them or itself."""
    is_taken, kept = np.zeros(shape // GAP + 1, bool), []
    for halves in paths[np.isfinite(paths[:, 0, 0])]:
        i, j = int(halves[0, 0].real / GAP), int(halves[0, 0].imag / GAP)
        if is_taken[max(i - 1, 0) : i + 2, max(j - 1, 0) : j + 2].any():
            continue
        trial, parts = is_taken.copy(), []
        for half in halves:
            half = half[np.isfinite(half)]
            tiles = (half.real // GAP * trial.shape[1] + half.imag // GAP).astype(int)
            entered = np.flatnonzero(np.diff(tiles)) + 1
            stops = np.ones(len(entered), bool)
            stops[np.unique(tiles[entered], return_index=True)[1]] = False
            stops |= trial.flat[tiles[entered]] | (tiles[entered] == tiles[0])
            end = min(entered[stops] + 1, default=len(half))
            trial.flat[tiles[:end]] = True
            parts.append(half[:end])
        if len(line := np.append(parts[0][:0:-1], parts[1])) >= SHORTEST:
            is_taken = trial
            kept.append(line)
    return kept
