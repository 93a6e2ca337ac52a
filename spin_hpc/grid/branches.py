"""Whether a root of an implicit step is the one that is continuous with the old state.

Newton's method cannot tell: beyond the pole of u / (u + K) it converges as fast as before it. So
a few suspect points are looked at on their own: where each field is least, is largest and has
moved most. One field at a time goes back from the root to where it started, once with all
neighbours at the point's own level, which leaves the reactions, and once with the neighbours held.
The root is in doubt if a disturbance grows there by more than 1 / dt, or if the point's residual
changes its sign on the way back, for then another root or a pole lies in between.
"""

from dataclasses import dataclass

import numpy as np

from spin_hpc.equations.bounds import Bounds
from spin_hpc.errors import ProblemError
from spin_hpc.grid.rates import Equation
from spin_hpc.system import Barrier

NODES = np.linspace(0, 1, 17)
ZOOMS = 12
BLOCK = 16000  # points that are searched at a time, while they are in cache
FAR = 1e60  # an equation that has the same slopes out here is linear, and has one root
MARGIN = 0.25  # of a field's range, by which it is examined further on both sides
CALM_STEPS, CALM_GROWTH = 100, 2.0  # that a calm range is trusted for, and the step may grow by


@dataclass
class Suspects:
    """Per suspect: its stencil at the root, its place, and the field that it is suspected for."""

    stencils: np.ndarray  # [slot * fields + field, suspect]
    x: tuple[np.ndarray, ...]
    field: np.ndarray


def suspects(new: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and fields, from tables [point, field]."""
    points, values = [], []
    for first in range(0, len(new), BLOCK):
        after = new[first : first + BLOCK]
        for column in (*after.T, *(after - start[first : first + BLOCK]).T):
            least, largest = column.argmin(), column.argmax()
            points += [first + least, first + largest]
            values += [-column[least], column[largest]]
    kinds = np.arange(4 * new.shape[1])
    best = np.reshape(values, (-1, len(kinds))).argmax(axis=0)
    return np.reshape(points, (-1, len(kinds)))[best, kinds], kinds // 2 % new.shape[1]


class Paths:
    """Each suspect's two paths, as rows of nodes. `dt` is the size of the step."""

    def __init__(self, equation: Equation, chosen: Suspects, time: float, dt: float) -> None:
        self._equation, self._time, self._dt = equation, time, dt
        self._fields = fields = len(equation.names)
        slots = len(chosen.stencils) // fields
        centre = slots // 2 * fields
        level = np.tile(chosen.stencils[centre : centre + fields], (slots, 1))
        self._base = np.hstack([level, chosen.stencils])
        self._x = [np.tile(axis, 2) for axis in chosen.x]
        self._field = np.tile(chosen.field, 2)
        entries = np.arange(slots * fields)[:, None]
        together, alone = entries % fields == chosen.field, entries == centre + chosen.field
        self._movers = np.hstack([together, alone])
        self._all = np.arange(len(self._field))
        self._root = self._base[centre + self._field, self._all]

    def doubts(self, start: np.ndarray, origin: np.ndarray) -> list[Barrier]:
        """`start` is where each suspect's field was before this solve, `origin` before the step."""
        start, origin = np.tile(start, 2), np.tile(origin, 2)
        moves = start - self._root
        # Diffusion may hold a point that would run away alone. Continuation then settles on it.
        is_moving = abs(moves) > np.maximum(0.1 * abs(start - origin), 1e-9 * abs(self._root))
        try:
            levels = self._root[:, None] + moves[:, None] * NODES
            levels[:, -1] = start
            rates, slopes, noise, blocks = self._evaluate(self._all, levels)
            is_unstable = (self._dt * slopes[:, 0] >= 1) | self._grows(blocks[:, 0], 1)
            if (is_unstable & is_moving).any() and not self._is_linear(blocks[:, 0]):
                return [(0, np.nan)]
            stable = np.flatnonzero(~is_unstable)
            return self._reversals(stable, *(a[stable] for a in (levels, rates, slopes, noise)))
        except ProblemError:
            return []  # the paths are no states of the run: what fails on them is no evidence

    def are_calm(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Whether no step can be in doubt while each field stays within these limits."""
        levels = np.linspace(low[self._field], high[self._field], len(NODES)).T
        try:
            rates, slopes, noise, blocks = self._evaluate(self._all, levels)
            return bool(
                (self._dt * slopes < 0.5).all()
                and not self._grows(blocks[:, :: len(NODES) // 2], 0.5).any()
                and not self._reversals(self._all, levels, rates, slopes, noise)
            )
        except ProblemError:
            return False

    def _reversals(self, paths: np.ndarray, *scan: np.ndarray) -> list[Barrier]:
        """Where the residual has the wrong sign, zooming in on what is not smooth."""
        levels, rates, slopes, noise = scan
        first, first_rate = levels[:, :1], rates[:, :1]
        found: dict[int, float] = {}
        roughness = np.zeros(len(paths))
        for _ in range(ZOOMS):
            offsets = levels - first
            excess = self._dt * ((rates - first_rate) * np.sign(offsets) - noise) - abs(offsets)
            for row in np.flatnonzero((excess > 0).any(axis=1)):
                found[int(paths[row])] = float(levels[row, np.nanargmax(excess[row])])
            # Over a smooth piece or a kink, the rise lies between those of the two tangents.
            rises, widths = np.diff(rates), np.diff(levels)
            one, other = rises - slopes[:, 1:] * widths, rises - slopes[:, :-1] * widths
            gaps = np.where(one * np.sign(other) > 0, np.minimum(abs(one), abs(other)), 0)
            gaps -= noise[:, 1:] + 1e-6 * abs(rises)
            worst, rows = np.nan_to_num(gaps).argmax(axis=1), np.arange(len(paths))
            rows = rows[gaps[rows, worst] > 0.01 * roughness]
            if rows.size == 0:
                break
            paths, first, first_rate, worst = (a[rows] for a in (paths, first, first_rate, worst))
            roughness = gaps[rows, worst]
            levels = levels[rows, worst, None] + widths[rows, worst, None] * NODES
            rates, slopes, noise, _ = self._evaluate(paths, levels)
        return [(int(self._field[path]), level) for path, level in found.items()]

    def _evaluate(self, paths: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, ...]:
        """The moving field's rate, its slope and its round-off; and the reactions' Jacobian."""
        movers = self._movers[:, paths, None]
        values = np.where(movers, levels, self._base[:, paths, None])
        rates, partials = self._linearise(values, paths)
        own = (self._field[paths], slice(None), np.arange(len(paths)))
        rate, row = rates[own[0], own[2]], partials[own].transpose(1, 0, 2)
        noise = 4e-15 * (abs(rate) + abs(row * values).sum(axis=0))
        return rate, (row * movers).sum(axis=0), noise, self._lumped(partials)

    def _linearise(self, values: np.ndarray, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = np.ascontiguousarray(values.reshape(len(values), -1))
        places = tuple(x[paths].repeat(values.shape[2]) for x in self._x)
        partials = np.empty((self._fields, *flat.shape))
        rates = self._equation.bind(flat, places).linearise(self._time, partials)
        return rates.reshape(-1, *values.shape[1:]), partials.reshape(-1, *values.shape)

    def _lumped(self, partials: np.ndarray) -> np.ndarray:
        """[path, node, field, field]: the slopes against a shift of the whole stencil."""
        by_slot = partials.reshape(self._fields, -1, self._fields, *partials.shape[2:])
        return by_slot.sum(axis=1).transpose(2, 3, 0, 1)

    def _grows(self, blocks: np.ndarray, limit: float) -> np.ndarray:
        """Per path, whether the reactions between the fields grow by `limit` / dt."""
        grows = np.zeros(blocks.shape[:-2], dtype=bool)
        if self._fields > 1:
            scaled = self._dt * blocks[: len(blocks) // 2]
            sizes = abs(scaled).sum(axis=-1).max(axis=-1)
            strong = (sizes >= limit) & np.isfinite(sizes)
            if strong.any():
                growth = np.linalg.eigvals(scaled[strong]).real.max(axis=-1)
                grows[: len(scaled)][strong] = growth >= limit
        return grows

    def _is_linear(self, blocks: np.ndarray) -> bool:
        values = np.broadcast_to([FAR, -FAR], (*self._base.shape, 2)).copy()
        try:
            far = self._lumped(self._linearise(values, self._all)[1])
        except ProblemError:
            return False
        return bool((abs(far - blocks[:, None]) <= 1e-6 * abs(blocks).max()).all())


class Calm:
    """A range of each field in which no step is in doubt. Roots within it need no further look."""

    def __init__(self, equation: Equation, bounds: Bounds) -> None:
        self._equation, self._bounds, self._may_exist = equation, bounds, True
        self._limits, self._longest, self._steps = list[list[float]](), 0.0, 0

    def inherit(self, other: "Calm") -> None:
        self._limits, self._longest, self._steps = other._limits, other._longest, other._steps

    def covers(self, root: np.ndarray, h: float) -> bool:
        """For a table [point, field], and a step of this size."""
        self._steps -= 1
        if self._steps < 0 or h > self._longest:
            return False
        ranges = zip(self._limits, root.T)
        return all(low <= field.min() and field.max() <= high for (low, high), field in ranges)

    def renew(
        self, chosen: Suspects, root: np.ndarray, start: np.ndarray, time: float, h: float
    ) -> bool:
        """Whether there is a range around both tables. After one failure it looks no more."""
        if self._may_exist:
            columns = zip(root.T, start.T)
            ends = np.transpose(
                [(min(a.min(), b.min()), max(a.max(), b.max())) for a, b in columns]
            )
            margin = MARGIN * (ends[1] - ends[0])
            near = np.minimum(margin, abs(ends) / 2)  # an equation may change its kind at zero
            for beyond, growth in ((margin, CALM_GROWTH), (near, CALM_GROWTH), (near, 1)):
                self._bounds.clip(limits := ends + np.array([[-1], [1]]) * beyond)
                if Paths(self._equation, chosen, time, growth * h).are_calm(*limits):
                    self._limits, self._longest = limits.T.tolist(), growth * h
                    self._steps = CALM_STEPS
                    return True
        self._may_exist = False
        return False

    def forget(self) -> None:
        self._steps = 0
