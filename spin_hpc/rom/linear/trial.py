"""A run of the projected equation over a window, with its probed defect. Pure NumPy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spin_hpc.errors import SolveError
from spin_hpc.rom.linear.drive import Drive
from spin_hpc.rom.linear.exponential import Exponential
from spin_hpc.rom.linear.standard import solved, standard_form

# Of the first step. A load that sets in leaves a defect which no later time shows.
EARLY = np.array([0, 1 / 64, 1 / 8])
Tables = list[np.ndarray]  # for M, A and B


@dataclass(frozen=True)
class Trial:
    """`steps` has the scheme's own state at each end of a step. The rest is at the judged times:
    the coordinates a, and what the probes see of the defect then and of its `recent` mean.
    """

    scheme: Exact | Euler
    drive: Drive
    weights: np.ndarray
    start: np.ndarray
    steps: np.ndarray
    states: np.ndarray
    probed: np.ndarray
    recent: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """[time, mode]. At a jump it is the state before."""
        places = np.searchsorted(self.drive.judged[:-1], times)
        if (self.drive.judged[places] == times).all():
            return self.states[places]
        found = self.scheme.terms(self.steps, self.drive, times)[1]
        return np.where((times > self.drive.ends[0])[:, None], found, self.start)

    def terms(self, times: np.ndarray) -> Tables:
        """-da/dt, a and w: the defect is the sum of their products with M Φ, A Φ and B."""
        return self.scheme.terms(self.steps, self.drive, times)

    def early(self) -> np.ndarray:
        first, second = self.drive.ends[:2]
        return first + EARLY[: 3 * isinstance(self.scheme, Exact)] * (second - first)

    def early_shares(self) -> np.ndarray:
        """The weights of those times, beside one that is judged."""
        return np.sqrt(EARLY[: 3 * isinstance(self.scheme, Exact)] + 1e-6)


def probed(probes: Tables, terms: Tables) -> np.ndarray:
    """[time, probe]"""
    return sum((one @ table.T for one, table in zip(terms[1:], probes[1:])), terms[0] @ probes[0].T)


class Exact:
    """The time-exact solution. Rates beyond the `fastest` count as constraints.

    The probed defect d is followed by further states e, with `memory` de/dt = d - e. So nothing
    that lies between the judged times is missed.
    """

    def __init__(
        self, small: Tables, probes: Tables, fastest: float, memory: float, unit: float
    ) -> None:
        self.form = standard_form(small[0], small[1], small[2], fastest)
        form, (mass, linear, loads), self.probes = self.form, probes, probes
        self._size, self._instant = len(form.matrix), mass / memory
        of_rate, forgets = mass @ form.lift, -np.eye(len(mass))
        of_state = linear @ form.lift - of_rate @ form.matrix
        of_inputs = loads + (linear + self._instant) @ form.direct - of_rate @ form.loads
        above = np.hstack([form.matrix, np.zeros((self._size, len(mass)))])
        matrix = np.vstack([above, np.hstack([of_state, forgets]) / memory])
        if not np.isfinite(matrix).all():
            raise SolveError("the projected equation overflows")
        self._exponential = Exponential(matrix, np.vstack([form.loads, of_inputs / memory]), unit)

    def run(self, start: np.ndarray, drive: Drive, weights: np.ndarray) -> Trial:
        form, size = self.form, self._size
        first = form.enter @ start
        # The further states are e plus this part of a, so that dw/dt is not needed.
        first = np.append(first, self._instant @ (start - form.lift @ first))
        steps = self._exponential.run(first, drive)
        own = steps[np.searchsorted(drive.ends, drive.judged)]
        terms = self._terms(own[:, :size], *drive.at(drive.judged))
        recent = own[:, size:] - terms[2] @ (self._instant @ form.direct).T
        return Trial(
            self, drive, weights, start, steps, terms[1], probed(self.probes, terms), recent
        )

    def terms(self, steps: np.ndarray, drive: Drive, times: np.ndarray) -> Tables:
        states = self._exponential.within(steps, drive, times)[:, : self._size]
        return self._terms(states, *drive.at(times))

    def _terms(self, states: np.ndarray, inputs: np.ndarray, slopes: np.ndarray) -> Tables:
        form = self.form
        rates = (
            states @ form.matrix.T + inputs @ form.loads.T
        ) @ form.lift.T + slopes @ form.direct.T
        return [-rates, states @ form.lift.T + inputs @ form.direct.T, inputs]


class Euler:
    """Backward Euler's steps of `dt`, between which the state is linear."""

    def __init__(self, small: Tables, probes: Tables, dt: float) -> None:
        (mass, linear, loads), self.probes = small, probes
        found = solved(mass - dt * linear, dt * np.hstack([linear, loads]))
        if found is None:
            raise SolveError("the projected step is singular")
        self._change, self._loads = found.T[: len(mass)].copy(), found.T[len(mass) :]

    def run(self, start: np.ndarray, drive: Drive, weights: np.ndarray) -> Trial:
        steps = np.vstack([start, drive.coefficients[:, 0] @ self._loads])
        for before, after in zip(steps, steps[1:]):
            after += before + before @ self._change
        seen = probed(self.probes, self.terms(steps, drive, drive.judged))
        return Trial(self, drive, weights, start, steps, steps[1:], seen, 0 * seen)

    def terms(self, steps: np.ndarray, drive: Drive, times: np.ndarray) -> Tables:
        at, spans, lengths = drive.locate(times)
        rates = (steps[at + 1] - steps[at]) / lengths[:, None]
        return [
            -rates,
            steps[at + 1] - (lengths - spans)[:, None] * rates,
            drive.coefficients[at, 0],
        ]
