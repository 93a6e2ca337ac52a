"""A mesh as the viewer sees it: a plane, or the surface of a body, in triangles."""

from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.tri import Triangulation

from spin_hpc.plots.style import LONG, long_size, plane_size
from spin_hpc.readers.mesh import triangles
from spin_hpc.readers.nodes import used_axes
from spin_hpc.runtime.layout import AXES

# Across, up and towards the viewer, who looks at a body from beyond its upper corner.
OBLIQUE = np.array([[-0.6, 0.8, 0], [-0.4, -0.3, 0.866], [0.693, 0.52, 0.5]])


class Surface:
    """Attributes:
    used: the axes along which the points differ.
    points: as [point, 2], across and up.
    plane: the triangles, the nearest last; None for a line, which has nothing below.
    is_flat, is_long: whether the mesh is 2-D; and whether it is then much wider than high.
    size: of a panel, in inches.
    """

    def __init__(self, mesh: Any) -> None:
        self.mesh, self.used, cells = mesh, used_axes(mesh), triangles(mesh)
        points, self.plane = mesh.points[:, self.used], None
        if len(cells) and len(self.used) == 3:
            points = points @ OBLIQUE.T
            cells = cells[np.argsort(points[cells, 2].mean(axis=1))]
        self.points = points[:, :2].astype(float)
        if len(self.used) == 2 and not any(block.dim for block in mesh.cells):  # points alone
            self.plane = Triangulation(*self.points.T)
        elif len(cells):
            self.plane = Triangulation(*self.points.T, cells)
        sides = np.ptp(self.points, axis=0) if self.plane else (1.0, 1.0)
        self.is_flat = self.plane is not None and len(self.used) == 2
        self.is_long = self.is_flat and sides[0] > LONG * sides[1]
        size, self._aspect = plane_size(*sides)
        self.size = long_size(*sides) if self.is_long else size

    @cached_property
    def cells(self) -> np.ndarray:
        assert self.plane is not None
        return self.plane.triangles

    @cached_property
    def boundary(self) -> np.ndarray:
        """The edges that only one triangle has, as [edge, end, axis]."""
        edges = np.sort([self.cells.ravel(), np.roll(self.cells, 1, axis=1).ravel()], axis=0)
        keys = edges[0].astype(np.int64) * len(self.points) + edges[1]
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        return self.points[edges.T[first[counts == 1]]]

    @cached_property
    def areas(self) -> np.ndarray:
        """Each point's share of the triangles around it."""
        a, b, c = self.points[self.cells].transpose(1, 0, 2)
        areas = abs(np.linalg.det(np.stack([b - a, c - a], axis=1))) / 2
        return np.bincount(self.cells.ravel(), np.repeat(areas / 3, 3), len(self.points))

    def draw(self, axes: Any, values: np.ndarray, style: dict) -> Any:
        """A value for each point, in these colours. A plane's outline shows its holes."""
        across, up = (AXES[axis] for axis in self.used[:2])
        axes.set(aspect=self._aspect, xlabel=across, ylabel=up, xmargin=0, ymargin=0)
        image = axes.tripcolor(self.plane, values, shading="gouraud", **style)
        if self.is_flat:
            outline = LineCollection(self.boundary, colors="black", linewidths=0.6, zorder=3)
            axes.add_collection(outline, autolim=False)
        else:
            axes.set_axis_off()
        return image
