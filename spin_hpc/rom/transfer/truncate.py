"""Balanced truncation (Moore, IEEE Trans. Autom. Control 26, 1981) of a small model. Pure NumPy.

The weak states are dropped, or held at their steady values (Liu and Anderson, Int. J. Control 50,
1989). Both keep a model stable. The order is not taken from their bound, which is for all
frequencies and far from sharp: each candidate's error over the band is measured.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from spin_hpc.rom.dense import thinned
from spin_hpc.rom.linear.standard import balance, decoupled, standard_form
from spin_hpc.rom.transfer.response import (
    Band,
    Response,
    complex_schur,
    frequencies_for,
    largest_gains,
)

AIM = (
    0.9  # of the tolerance; the rest is for the interpolant, and for what lies between frequencies
)
FASTEST = 1e4  # times the band's top, at tol 1e-3: a faster mode follows the inputs at once
GLANCE = 48  # frequencies, at which most candidates already fail
UNDAMPED = 1e-10  # a pole's real part over its size


@dataclass(frozen=True)
class Small:
    """M dx/dt = A x + B w, y = C x + D w, in a band. Without a `mass`, that is the identity."""

    linear: np.ndarray
    loads: np.ndarray
    outputs: np.ndarray
    direct: np.ndarray
    band: Band
    mass: np.ndarray | None = None

    @cached_property
    def response(self) -> Response:
        mass = np.eye(len(self.linear)) if self.mass is None else self.mass
        return Response(mass, self.linear, self.band)

    def gains(self, frequencies: np.ndarray) -> np.ndarray:
        return self.response.gains(frequencies, self.loads, self.outputs) + self.direct

    def frequencies(self) -> np.ndarray:
        return frequencies_for(self.band, self.response.poles)

    @cached_property
    def still(self) -> float:
        """A rate that cannot be told from zero, by round-off or within the band."""
        fastest = min(abs(self.response.poles).max(initial=0), FASTEST * self.band[1])
        return max(1e-6 * self.band[0], 1e-14 * max(fastest, self.band[1]))

    def is_undamped(self, pole: complex) -> bool:
        return abs(pole.real) <= max(UNDAMPED * abs(pole), self.still)

    def plus(self, other: Small) -> Small:
        """The two side by side."""
        return Small(
            scipy.linalg.block_diag(self.linear, other.linear),
            np.vstack([self.loads, other.loads]),
            np.hstack([self.outputs, other.outputs]),
            self.direct + other.direct,
            self.band,
        )

    def residualised(self, order: int) -> Small:
        """With the states beyond the first held at their steady values."""
        (kept, rest), A, B, C = (
            (slice(order), slice(order, None)),
            self.linear,
            self.loads,
            self.outputs,
        )
        steady = -np.linalg.solve(A[rest, rest], np.hstack([A[rest, kept], B[rest]]))
        top = np.hstack([A[kept, kept], B[kept]]) + A[kept, rest] @ steady
        bottom = np.hstack([C[:, kept], self.direct]) + C[:, rest] @ steady
        return Small(top[:, kept], top[:, rest], bottom[:, kept], bottom[:, rest], self.band)

    def truncated(self, order: int) -> Small:
        A, B, C = self.linear[:order, :order], self.loads[:order], self.outputs[:, :order]
        return Small(A, B, C, self.direct, self.band)


def truncate(
    model: Small, tol: float, is_true: Callable[[complex], bool]
) -> tuple[Small, float] | None:
    """The least order that keeps the tolerance, with its error; or None if none does.

    Poles that do not decay stay if they are true ones. Others are the projection's, and must go.
    """
    assert model.mass is not None
    high = model.band[1]
    form = standard_form(model.mass, model.linear, model.loads, high * FASTEST * max(1e-3 / tol, 1))
    outputs, direct = model.outputs @ form.lift, model.direct + model.outputs @ form.direct
    matrix, scales = balance(form.matrix)
    whole = Small(matrix, form.loads / scales[:, None], outputs * scales, direct, model.band)
    stable, others = _parted(whole, lambda pole: pole.real < 0 and not model.is_undamped(pole))
    kept, spurious = _parted(others, is_true)
    return _fewest(model, _balanced(stable), kept.plus(spurious.residualised(0)), tol)


def _fewest(model: Small, balanced: Small, rest: Small, tol: float) -> tuple[Small, float] | None:
    frequencies = model.frequencies()
    gains, some = model.gains(frequencies), thinned(len(frequencies), GLANCE)
    peak = largest_gains(gains).max() or 1.0

    def error(one: Small, rows: np.ndarray | slice) -> float:
        return float(largest_gains(one.gains(frequencies[rows]) - gains[rows]).max() / peak)

    def candidates(order: int) -> Iterator[Small]:
        for part in (balanced.truncated(order), balanced.residualised(order)):
            is_stable = (np.linalg.eigvals(part.linear).real < 0).all()
            if is_stable and error(one := part.plus(rest), some) <= AIM * tol:
                yield one

    orders = range(min(1, len(balanced.linear)) * (not rest.linear.size), len(balanced.linear) + 1)
    first = bisect.bisect(orders, False, key=lambda order: any(candidates(order)))
    for order in orders[max(first - 3, 0) :]:  # the error does not fall with each order
        for one in candidates(order):
            if (found := error(one, slice(None))) <= AIM * tol:
                own = one.frequencies()
                found = max(found, largest_gains(one.gains(own) - model.gains(own)).max() / peak)
            if found <= AIM * tol:
                return one, found
    return None


def _parted(model: Small, is_first: Callable[[complex], bool]) -> tuple[Small, Small]:
    """Two models that add up to this one: the first has the chosen poles, and the direct term."""
    form, right, left, count = decoupled(model.linear, is_first)
    first, second = (
        Small(
            form[part, part],
            left[part] @ model.loads,
            model.outputs @ right[:, part],
            direct,
            model.band,
        )
        for part, direct in ((slice(count), model.direct), (slice(count, None), 0 * model.direct))
    )
    return first, second


def _balanced(model: Small) -> Small:
    """With states that are as easy to reach as to see, in falling order; round-off is dropped."""
    if not model.linear.size:
        return model
    form, vectors = complex_schur(model.linear)
    reached = vectors @ _gramian_factor(form, vectors.conj().T @ model.loads)
    turned = form.conj().T[::-1, ::-1], (model.outputs @ vectors).conj().T[::-1]
    seen = vectors[:, ::-1] @ _gramian_factor(*turned)
    reached, seen = (
        np.linalg.qr(np.vstack([one.real.T, one.imag.T]))[1].T for one in (reached, seen)
    )
    left, values, right = np.linalg.svd(seen.T @ reached)
    roots = np.sqrt(values[values > 1e-14 * values[0]])
    into, out_of = seen @ left[:, : len(roots)] / roots, reached @ right[: len(roots)].T / roots
    return Small(
        into.T @ model.linear @ out_of,
        into.T @ model.loads,
        model.outputs @ out_of,
        model.direct,
        model.band,
    )


def _gramian_factor(form: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """U with T U Uᴴ + U Uᴴ Tᴴ + B Bᴴ = 0 for a triangular T, by Hammarling's method.

    SciPy solves for U Uᴴ, whose root has only half of the digits.
    """
    factor, loads = np.zeros(form.shape, complex), loads + 0j
    for at in reversed(range(len(form))):
        pole, row = form[at, at], loads[at]
        factor[at, at] = size = np.linalg.norm(row) / np.sqrt(-2 * pole.real)
        if size > 1e-150 and at:
            shifted = np.array(form[:at, :at], order="F")
            shifted[np.diag_indices(at)] += pole.conjugate()
            side = form[:at, at] * size + loads[:at] @ row.conj() / size
            factor[:at, at] = -lapack.ztrtrs(shifted, side)[0]
            loads[:at] -= np.outer(factor[:at, at], row / size)
    return factor
