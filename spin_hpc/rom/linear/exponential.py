"""The exact solution of dz/dt = F z + G w, where w is a polynomial on each step. Pure NumPy.

It is scaling and squaring (Moler and Van Loan, SIAM Review 45, 2003) that keeps every square. So a
step of any length is a few products, one for each binary digit of that length, and no eigenvectors
are needed, which a transported quantity does not have.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.special

from spin_hpc.rom.linear.drive import POWERS, Drive
from spin_hpc.rom.linear.standard import balanced_norm

SMALL, TERMS = 1 / 16, 9  # |h F| of the shortest step; Taylor's terms that then reach round-off
BINOMIALS = scipy.special.comb(POWERS, POWERS[:, None])
# [k, p]: the weight of (h F)ᵏ h G in the response to sᵖ.
MOMENTS = scipy.special.factorial(POWERS) / scipy.special.factorial(
    np.arange(TERMS)[:, None] + POWERS + 1
)


def restriction(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The matrices that give a polynomial's coefficients on these shares of its step."""
    shifts = starts[:, None, None] ** np.maximum(POWERS - POWERS[:, None], 0)
    return BINOMIALS * shifts * lengths[:, None, None] ** POWERS[:, None]


HALVES = restriction(np.array([0, 0.5]), np.full(2, 0.5)).transpose(0, 2, 1).copy()


class Exponential:
    """Steps of the length `unit` take one product. States are rows."""

    def __init__(self, matrix: np.ndarray, loads: np.ndarray, unit: float) -> None:
        self._matrix, self._loads, self.unit = matrix.T, loads.T, unit
        self._halvings = math.ceil(math.log2(max(balanced_norm(matrix) * unit / SMALL, 1)))
        h = self._shortest = unit / 2**self._halvings
        powers, change = [h * self._loads], np.zeros(matrix.shape)
        for term in range(TERMS - 1, 0, -1):
            powers.append(powers[-1] @ (h * self._matrix))
            change = (h / term) * (self._matrix + change @ self._matrix)
        # exp(h F) - 1, which keeps the digits of slow modes; the responses as [power, input, z].
        self._levels = [(change, np.tensordot(MOMENTS.T, powers, 1))]

    def run(self, start: np.ndarray, drive: Drive) -> np.ndarray:
        """The states at the `ends`."""
        lengths, states = np.diff(drive.ends), np.zeros((len(drive.ends), len(start)))
        pieces = list(self._pieces(lengths))
        states[0], states[1:] = start, self._walk(states[1:], drive.coefficients, lengths, pieces)
        steps = np.concatenate([rows for _, rows, _, _ in pieces])
        order = np.argsort(steps, kind="stable")
        levels = np.repeat([one[0] for one in pieces], [len(one[1]) for one in pieces])[order]
        spans, steps = np.concatenate([one[3] for one in pieces])[order], steps[order]
        ends, state = np.where(np.diff(steps, append=-1), steps + 1, 0), start
        for level, span, end in zip(levels.tolist(), spans.tolist(), ends.tolist()):
            if level < 0:
                state = self._taylor(state, span)
            else:
                state = state.dot(self._levels[level][0]) + state
            if end:  # of a step, where its inputs' response is waiting
                state += states[end]
                states[end] = state
        return states

    def within(self, states: np.ndarray, drive: Drive, times: np.ndarray) -> np.ndarray:
        """At any times, from the `states` that `run` gave."""
        steps, spans, lengths = drive.locate(times)
        found, inner = states[steps + 1], np.flatnonzero(spans < lengths)
        if inner.size:
            steps, pieces = steps[inner], list(self._pieces(spans[inner]))
            found[inner] = self._walk(
                states[steps], drive.coefficients[steps], lengths[inner], pieces
            )
        return found

    def _pieces(
        self, spans: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Each binary digit's level, the rows that have it, and where and how long it is there.

        What is left below the shortest step comes last, with the level -1.
        """
        rounded = np.round(spans / self.unit * 2**20) * (self.unit / 2**20)
        spans = np.where(abs(rounded - spans) < 1e-10 * spans, rounded, spans)
        left = spans / self.unit * 2.0**self._halvings
        left = np.where(abs(np.round(left) - left) < 1e-15 * left, np.round(left), left)
        done = np.zeros(len(spans))
        while (longest := left.max()) > 0:
            level = max(math.frexp(longest)[1] - 1, -1)
            while len(self._levels) <= level:
                self._levels.append(_doubled(*self._levels[-1]))
            rows = np.flatnonzero(left >= 2.0**level if level >= 0 else left)
            taken = np.full(len(rows), 2.0**level) if level >= 0 else left[rows]
            yield level, rows, done[rows] * self._shortest, taken * self._shortest
            done[rows], left[rows] = done[rows] + taken, left[rows] - taken

    def _walk(
        self, states: np.ndarray, coefficients: np.ndarray, lengths: np.ndarray, pieces: list
    ) -> np.ndarray:
        """From each step's start through its pieces, in place."""
        for level, rows, starts, spans in pieces:
            own = coefficients[rows]
            if (spans < (1 - 1e-9) * lengths[rows]).any():
                own = restriction(starts / lengths[rows], spans / lengths[rows]) @ own
            if level < 0:
                states[rows] = self._taylor(states[rows], spans[:, None], MOMENTS @ own)
                continue
            change, responses = self._levels[level]
            pushes = own.reshape(len(rows), -1) @ responses.reshape(-1, len(change))
            states[rows] += pushes + states[rows] @ change
        return states

    def _taylor(
        self, states: np.ndarray, h: np.ndarray | float, moments: np.ndarray | None = None
    ) -> np.ndarray:
        found = np.zeros(states.shape)
        for term in range(TERMS - 1, -1, -1):
            found = states / math.factorial(term) + h * (found @ self._matrix)
            if moments is not None:
                found += h * (moments[:, term] @ self._loads)
        return found


def _doubled(change: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, second = (HALVES @ responses.reshape(len(POWERS), -1)).reshape(2, *responses.shape)
    carried = (first.reshape(-1, len(change)) @ change).reshape(first.shape)
    return 2 * change + change @ change, first + carried + second
