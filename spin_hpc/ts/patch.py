"""The `Patch` of a TS. It evaluates all rows, on all ranks, and keeps the sampled ones."""

import numpy as np

from spin_hpc.rom.lspg import Fit, norm
from spin_hpc.runtime.layout import Layout, uniform_hash
from spin_hpc.runtime.petsc import MPI
from spin_hpc.system import Patch, Span
from spin_hpc.ts.equation import Equation
from spin_hpc.ts.survey import NUDGE, Survey

STALE = 0.01  # the factor by which an iteration with the kept slopes would shrink the update


class TsPatch(Patch):
    """f is M₀ du/dt - F with the step's own du/dt. So the residual is exact, whatever F is.

    M₀ and the slopes are differences, at one evaluation for each column of the basis. They
    are kept for as long as one more difference confirms them. All is collective.
    """

    is_dear = True

    def __init__(
        self, equation: Equation, survey: Survey, layout: Layout, points: np.ndarray
    ) -> None:
        self._equation, self._survey, self._layout = equation, survey, layout
        fields = layout.fields
        self.reads = (points * fields + np.arange(fields)[:, None]).ravel()
        self.own, self.stiffness = np.arange(len(self.reads)), survey.stiffness
        self._mine, local = layout.owned(self.reads // fields)
        self._local = local * fields + self.reads[self._mine] % fields
        self._state, self._rate, self._rows = np.empty((3, len(survey.shares)))
        self._slopes: np.ndarray | None = None
        self._previous, self._h = np.zeros(0), 0.0

    def bind(self, span: Span) -> None:
        self._span = span

    def restrict(self, modes: np.ndarray, offset: np.ndarray) -> np.ndarray:
        self.mass = modes.copy()  # the first linearisation, which has a state, fills it in
        return self.mass

    def begin_step(self, previous: np.ndarray, h: float) -> None:
        self._previous, self._h = previous, h

    def rates(self, coordinates: np.ndarray, time: float) -> np.ndarray:
        rate = self._build(coordinates)
        return self.mass @ rate - self._sample(time, self._state, self._rate)

    def linearise(self, coordinates: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        rate = self._build(coordinates)
        rows = self._sample(time, self._state, self._rate)
        self._point = time, rows, NUDGE * (norm(coordinates) or 1.0)
        if self._slopes is None and self._equation.is_implicit:
            self._measure_mass()
        if self._slopes is None or not self._is_confirmed(self._slopes):
            columns = [self._slope(self._change(column)) for column in self._span.columns]
            self._slopes = self._on_modes(columns)
        return self.mass @ rate - rows, self._slopes

    def instability(self) -> np.ndarray:
        """The growth of a level disturbance, at each point."""
        fields, count = self._layout.fields, self._layout.points
        slopes = []
        for level in np.eye(fields) / count**0.5:
            change = self._change(np.tile(level, self._layout.local_points))
            size = self._layout.comm.allreduce(change.max(), op=max)
            slopes.append(self._slope(change).reshape(fields, -1) / size)
        rates = np.linalg.eigvals(np.nan_to_num(np.transpose(slopes), posinf=0, neginf=0)).real
        return rates.max(axis=1)

    def _build(self, coordinates: np.ndarray) -> np.ndarray:
        """The whole state and its rate. Returns the rate's coordinates."""
        rate, span = (coordinates - self._previous) / self._h, self._span
        span.combine(np.array([coordinates, rate]) @ span.mix.T, [self._state, self._rate])
        span.to_state(self._state)
        span.to_change(self._rate)
        return rate

    def _sample(self, time: float, state: np.ndarray, rate: np.ndarray) -> np.ndarray:
        self._equation.residual(time, state, rate, self._rows)
        table = np.zeros(len(self.reads))
        table[self._mine] = self._rows[self._local] / self._survey.shares[self._local]
        self._layout.comm.Allreduce(MPI.IN_PLACE, table)
        return table

    def _change(self, scaled: np.ndarray) -> np.ndarray:
        self._span.to_change(change := scaled.copy())
        return change

    def _slope(self, change: np.ndarray) -> np.ndarray:
        time, rows, nudge = self._point
        return (rows - self._sample(time, self._state + nudge * change, self._rate)) / nudge

    def _on_modes(self, columns: list[np.ndarray]) -> np.ndarray:
        return np.reshape(columns, (len(columns), len(self.reads))).T @ self._span.mix

    def _measure_mass(self) -> None:
        time, rows, nudge = self._point
        fast = 1e3 * nudge * max(self.stiffness, 1 / self._h)

        def response(change: np.ndarray) -> np.ndarray:
            return (self._sample(time, self._state, self._rate + fast * change) - rows) / fast

        if self._survey.is_lumped:
            self.mass *= response(np.ones(len(self._state)))[:, None]
        else:
            columns = [response(self._change(column)) for column in self._span.columns]
            self.mass[:] = self._on_modes(columns)

    def _is_confirmed(self, slopes: np.ndarray) -> bool:
        if not slopes.size:
            return True
        mixture, span = uniform_hash(np.arange(slopes.shape[1])) - 0.5, self._span
        span.combine((span.mix @ mixture)[None], [change := np.empty(len(self._state))])
        span.to_change(change)
        miss = self._h * (self._slope(change) - slopes @ mixture)
        if not np.isfinite(miss.sum() + slopes.sum()):
            return False
        return norm(Fit(self.mass - self._h * slopes)(miss)) <= STALE * norm(mixture)
