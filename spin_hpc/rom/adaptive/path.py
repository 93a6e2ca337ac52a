"""Steps of Radau IIA collocation as polynomials. Pure NumPy.

With s stages the method is L-stable and of order 2 s - 1, and with one it is backward Euler (Hairer
and Wanner, Solving Ordinary Differential Equations II, IV.8). It has no history, so a change of
basis or a jump of the equation costs no restart.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from spin_hpc.rom.dense import lagrange

PARTS = 8  # of a step, at each of which an interval may end


class Tableau:
    """A step's polynomial is given by its values at the `nodes` 0, c_1, …, c_s = 1."""

    def __init__(self, stages: int) -> None:
        roots = legendre.legroots([0] * (stages - 1) + [-1, 1]).real
        self.stages, self.nodes = stages, np.concatenate([[0], (roots[:-1] + 1) / 2, [1]])
        self._powers = np.arange(stages + 1)
        self._coefficients = np.linalg.inv(self.nodes[:, None] ** self._powers)
        self.derivative = self.slopes(self.nodes[1:])
        # Newton's system decouples in the eigenvectors; of a conjugate pair, one will do.
        values, vectors = np.linalg.eig(self.derivative[:, 1:])
        chosen = sorted(np.flatnonzero(values.imag >= 0), key=lambda at: values[at].imag)
        self.shifts, self.into = values[chosen] + 0j, np.linalg.inv(vectors)[chosen] + 0j
        self.out_of = vectors[:, chosen] * np.where(values[chosen].imag, 2, 1)
        self.parts = np.arange(1, PARTS + 1) / PARTS if stages > 1 else np.ones(1)
        inner = np.linalg.inv(self.nodes[1:, None] ** self._powers[:-1])
        self.integrals = (self.parts[:, None] ** self._powers[1:] / self._powers[1:]) @ inner
        self.tests = np.array([0, self.nodes[stages // 2 : stages // 2 + 2].mean()])
        self.at_tests = self.values(self.tests), self.slopes(self.tests)

    def values(self, shares: np.ndarray) -> np.ndarray:
        """[share of the step, node]: the weights of the nodes in the polynomial's values."""
        return lagrange(self.nodes, shares)

    def ahead(self, shares: np.ndarray) -> np.ndarray:
        """The same for a guess: faster, and not exact at the nodes."""
        return shares[:, None] ** self._powers @ self._coefficients

    def slopes(self, shares: np.ndarray) -> np.ndarray:
        """The same for its derivative in the share."""
        return (self._powers[1:] * shares[:, None] ** self._powers[:-1]) @ self._coefficients[1:]


tableau = cache(Tableau)


@dataclass(frozen=True)
class Path:
    """Steps in a row. Each array is [step, node], or [step, node, mode]."""

    times: np.ndarray
    states: np.ndarray
    carried: np.ndarray  # the error, under the linearised equation

    @classmethod
    def joined(cls, paths: Sequence[Path]) -> Path:
        return cls(*map(np.concatenate, zip(*(vars(path).values() for path in paths))))

    @property
    def tableau(self) -> Tableau:
        return tableau(self.times.shape[1] - 1)

    @property
    def end(self) -> float:
        return float(self.times[-1, -1])

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The state and its rate."""
        step = self._step_of(time)
        (start, *_, end), states = self.times[step], self.states[step]
        share, changes = np.array([(time - start) / (end - start)]), states - states[0]
        state = states[-1] if time == end else states[0] + self.tableau.values(share)[0] @ changes
        return state, self.tableau.slopes(share)[0] @ changes / (end - start)

    def ahead(self, times: np.ndarray) -> np.ndarray:
        """The last step's polynomial, beyond its end."""
        states = self.states[-1]
        start, end = self.times[-1, 0], self.times[-1, -1]
        return states[0] + self.tableau.ahead((times - start) / (end - start)) @ (
            states - states[0]
        )

    def until(self, time: float) -> Path:
        count = self._step_of(time) + 1
        times, states, carried = (array[:count] for array in vars(self).values())
        if time != times[-1, -1]:
            times, states, carried = times.copy(), states.copy(), carried.copy()
            nodes, start = self.tableau.nodes, times[-1, 0]
            weights = self.tableau.values((time - start) / (times[-1, -1] - start) * nodes)
            times[-1] = np.append(start + (time - start) * nodes[:-1], time)
            states[-1] = states[-1, 0] + weights @ (states[-1] - states[-1, 0])
            carried[-1] = weights @ carried[-1]
        return Path(times, states, carried)

    def integrate(self, rows: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends of all steps' parts, and up to each the integral of [step, stage] `rows`."""
        lengths = self.times[:, -1:] - self.times[:, :1]
        times = self.times[:, :1] + lengths * self.tableau.parts
        times[:, -1] = self.times[:, -1]
        integrals = lengths[..., None] * (self.tableau.integrals @ rows)
        integrals[1:] += np.cumsum(integrals[:-1, -1:], axis=0)
        return times.ravel(), integrals.reshape(times.size, -1) + start

    def _step_of(self, time: float) -> int:
        return int(np.searchsorted(self.times[:, -1], time))
