"""The `Patch` of a TS. It evaluates all rows, on all ranks, and keeps the sampled ones."""

from typing import Any

import numpy as np

from spin_hpc.rom.dense import norm
from spin_hpc.runtime.layout import Layout, uniform_hash
from spin_hpc.runtime.petsc import MPI
from spin_hpc.system import Patch, Span
from spin_hpc.ts.equation import Equation
from spin_hpc.ts.survey import NUDGE, Survey

STALE = 0.01  # the factor by which an iteration with the kept slopes would shrink the update


class TsPatch(Patch):
    """f is M₀ du/dt - F with the du/dt of the coordinates. So the residual is exact, whatever F is.

    M₀ and the slopes are differences, at one evaluation for each column of the basis. They
    are kept for as long as one more difference confirms them. All is collective.
    """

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
        self._shares = self._at_samples(survey.shares)
        self._slopes: np.ndarray | None = None
        self._speed, self._h = np.zeros(0), 0.0

    def bind(self, span: Span) -> None:
        self._span = span

    def restrict(self, modes: np.ndarray, offset: np.ndarray) -> None:
        self.mass = modes.copy()  # the first linearisation, which has a state, fills it in

    def begin_step(self, rate: np.ndarray, h: float) -> None:
        self._speed, self._h = rate, h

    def rates(self, coordinates: np.ndarray, time: float) -> np.ndarray:
        defect = self.defects(coordinates[None], self._speed[None], np.array([time]))[0]
        return defect + self.mass @ self._speed

    def defects(self, states: np.ndarray, rates: np.ndarray, times: np.ndarray) -> np.ndarray:
        """One pass over the basis builds all the states and their rates."""
        whole = self._build(states, rates, np.empty((2, len(times), len(self._state))))
        return -np.array([self._sample(*one) for one in zip(times.tolist(), *whole)])

    def linearise(self, coordinates: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        rate = self._speed
        self._build(coordinates[None], rate[None], [self._state[None], self._rate[None]])
        rows = self._sample(time, self._state, self._rate)
        self._point = time, rows, NUDGE * (norm(coordinates) or 1.0)
        if self._slopes is None and self._equation.is_implicit:
            self._measure_mass()
        if self._slopes is None or not self._is_confirmed(self._slopes):
            columns = [self._slope(self._change(column)) for column in self._span.columns]
            self._slopes = self._on_modes(columns)
        return self.mass @ rate - rows, self._slopes

    def responses(self) -> tuple[np.ndarray, ...]:
        """At a boundary a scheme of high order seems to grow, but only by its neighbours' change.

        So where a field grows, it is changed once more at those points alone.
        """
        (time, rows, _), fields, state = self._point, self._layout.fields, self._state
        table, usual = state.reshape(-1, fields), self._whole(time, state)
        peaks = self._layout.comm.allreduce(abs(table).max(axis=0), op=np.maximum)
        peaks, levels = np.where(peaks > 0, peaks, peaks.max() or 1), []
        for field, change in enumerate(np.diag(NUDGE * peaks)):
            response = usual - self._whole(time, (table + change).ravel())
            grows = response.reshape(-1, fields)[:, [field]] > 0
            level = self._at_samples(response).reshape(fields, -1)
            if self._layout.comm.allreduce(grows.any()):
                again = rows - self._sample(time, (table + change * grows).ravel(), self._rate)
                own = level[field]
                np.minimum(own, again.reshape(fields, -1)[field], out=own, where=own > 0)
            levels.append(level / change[field])

        def product(change: np.ndarray) -> np.ndarray:
            up, down = (self._sample(time, state + one * change, self._rate) for one in (1, -1))
            return (down - up) / 2

        rates, first, second = self.mass @ self._speed - rows, NUDGE, NUDGE / peaks.max()
        if max(one.max() for one in levels) <= 0:  # nothing grows, so the rest is of no account
            return rates, np.array(levels), 0 * rows, 0 * rows
        return (
            rates,
            np.array(levels),
            product(first * state) / first,
            product(second * state**2) / second,
        )

    def _build(self, states: np.ndarray, rates: np.ndarray, out: Any) -> Any:
        span = self._span
        span.combine(np.vstack([states, rates]) @ span.mix.T, [*out[0], *out[1]])
        for state, rate in zip(*out):
            span.to_state(state)
            span.to_change(rate)
        return out

    def _whole(self, time: float, state: np.ndarray) -> np.ndarray:
        self._equation.residual(time, state, self._rate, self._rows)
        return self._rows / self._survey.shares

    def _at_samples(self, values: np.ndarray) -> np.ndarray:
        table = np.zeros(len(self.reads))
        table[self._mine] = values[self._local]
        self._layout.comm.Allreduce(MPI.IN_PLACE, table)
        return table

    def _sample(self, time: float, state: np.ndarray, rate: np.ndarray) -> np.ndarray:
        self._equation.residual(time, state, rate, self._rows)
        return self._at_samples(self._rows) / self._shares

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
        return norm(np.linalg.lstsq(self.mass - self._h * slopes, miss, None)[0]) <= STALE * norm(
            mixture
        )
