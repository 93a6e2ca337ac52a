"""Rational Krylov interpolation, with each frequency where the defects are largest. Collective.

The basis has the responses to the inputs, and the adjoints of the outputs. So the error is the
product of two defects, and yet the projection is a Galerkin one, which stays stable.
"""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from spin_hpc.errors import InputError, SolveError
from spin_hpc.fom.pencil import Pencil, Shifted, random_block
from spin_hpc.linear import KINDS, Linear
from spin_hpc.rom.adaptive.basis import GrowingBasis
from spin_hpc.rom.linear.galerkin import Galerkin
from spin_hpc.rom.linear.standard import standard_form
from spin_hpc.rom.transfer.response import Band, largest_gains
from spin_hpc.rom.transfer.truncate import FASTEST, Small, truncate
from spin_hpc.runtime.parallel import on_root
from spin_hpc.system import System

DENSE = 100, 500  # unknowns, up to which all are modes: with real poles, and with any
MOST = 1200  # modes; the small matrices then take seconds a round
SETTLED = 0.03, 0.003  # of the tolerance, for the last changes; a resonance can hide in a defect
CALM = 3  # rounds in a row with no more than that, the last in the widest gap between the shifts
ACCURACY = 1e-7  # of an iterative solve
SKETCH = 8  # random rows, which give a defect's norm


@dataclass(frozen=True)
class Reduced:
    """This rank's values of the state are `modes` times x, or times x and w if that has more."""

    model: Small
    error: float
    modes: np.ndarray
    lift_error: float
    solves: int


def reduce_linear(
    system: System, linear: Linear, direct: np.ndarray, band: Band, tol: float
) -> Reduced:
    """For the system's outputs, to which the inputs add `direct` times themselves."""
    with closing(Interpolant(system, linear, direct, band)) as interpolant:
        for model in interpolant.settled(tol):
            found = on_root(system.comm, partial(truncate, model, tol, interpolant.has_had))
            if found:
                lift, error = on_root(system.comm, partial(_lifting, model, found[0]))
                modes = lift.T @ interpolant.galerkin.columns
                return Reduced(
                    found[0], found[1] + interpolant.change, modes, error, interpolant.solves
                )
    raise SolveError(
        f"no stable model was found that keeps tol = {tol:g} from {band[0]:g} to {band[1]:g} "
        "rad/s: give a larger tol or a narrower band"
    )


def full_response(system: System, linear: Linear, frequencies: np.ndarray) -> np.ndarray:
    """[frequency, output, input], without the direct term."""
    found = []
    with closing(Pencil(system, linear)) as pencil:
        loads, outputs = _ports(system, pencil)
        for frequency in frequencies.tolist():
            with closing(Shifted(pencil, linear.weights, 1j * frequency, ACCURACY)) as solver:
                found.append(outputs @ solver.solve(loads).T)
    return system.comm.allreduce(np.array(found))


def _ports(system: System, pencil: Pencil) -> tuple[np.ndarray, np.ndarray]:
    """Bᵀ and C, on this rank's unknowns."""
    assert system.outputs
    linear, outputs = pencil.linear, np.zeros((len(system.outputs.names), pencil.size))
    outputs[:, system.outputs.reads] = system.outputs.matrix.toarray()
    return pencil.times("loads", linear.weights, np.eye(linear.input_count)), outputs


class Interpolant:
    """`change` is the last that a round has made, relative to the largest gain."""

    def __init__(self, system: System, linear: Linear, direct: np.ndarray, band: Band) -> None:
        self._layout, self._comm, self._size = system.layout, system.comm, system.initial.getSize()
        self._weights, self._direct, self._band = linear.weights, direct, band
        with ExitStack() as owned:
            self._pencil = pencil = owned.enter_context(closing(Pencil(system, linear)))
            basis = GrowingBasis(system.comm, system.initial, min(MOST, self._size), 1)
            self.galerkin = Galerkin(pencil, owned.enter_context(closing(basis)), system.layout)
            self._owned = owned.pop_all()
        self._loads, self._outputs = _ports(system, pencil)
        self._has_real_poles = bool(pencil.symmetric.all())
        self._earlier: Small | None = None
        self.solves, self.change = 0, 0.0

    def close(self) -> None:
        self._owned.close()

    def has_had(self, pole: complex) -> bool:
        """Whether the model of the round before had this pole too, as it would a true one."""
        if not self._earlier:
            return True
        gaps = abs(self._earlier.response.poles - pole)
        return bool(
            gaps.min(initial=np.inf) <= 1e-3 * max(abs(pole), self._band[0]) + self._earlier.still
        )

    def settled(self, tol: float) -> Iterator[Small]:
        """Ever larger models that are well within the tolerance."""
        basis, is_complex = self.galerkin.basis, not self._has_real_poles
        if self._size <= DENSE[is_complex]:
            basis.extend_by(1.0 * (np.arange(self._size)[:, None] == self._layout.unknowns()))
        shifts, calm, model, shift = list[float](), 0, None, self._band[1]
        sketches = self._sketches()
        while basis.width < min(MOST, self._size):
            shifts.append(shift)
            self._query(shift)
            self._earlier, model = model, self._projected()
            if self._earlier:
                on_root(self._comm, partial(self._refuse_resonance, model))
            tables = [self.galerkin.coordinates(one) for one in sketches[:4]] + sketches[4:]
            self.change, worst, widest = on_root(
                self._comm, partial(self._review, model, tables, shifts)
            )
            calm = calm + 1 if self.change <= SETTLED[is_complex] * tol else 0
            if calm >= CALM:
                yield model
            if len(shifts) > MOST or (calm > 4 * CALM):
                return
            shift = widest if calm % CALM == CALM - 1 else worst
        if basis.width == self._size:
            self._earlier, self.change = None, 0.0
            on_root(self._comm, partial(self._refuse_resonance, model := self._projected()))
            yield model

    def _refuse_resonance(self, model: Small) -> None:
        low, high = self._band
        for pole in sorted(filter(model.is_undamped, model.response.poles.tolist()), key=abs):
            at = abs(pole.imag) * (abs(pole) > model.still)
            if low <= at <= high and self.has_had(pole):
                advice = "add damping, or give a band beside it" if at else "begin the band above 0"
                raise InputError(
                    f"the gain is infinite at {at:.4g} rad/s, where nothing decays: {advice}"
                )

    def _query(self, frequency: float) -> None:
        """Real poles are found as well from a real shift, which costs a quarter."""
        shift = frequency if self._has_real_poles else 1j * frequency
        try:
            with closing(Shifted(self._pencil, self._weights, shift, ACCURACY)) as solver:
                found = np.vstack([solver.solve(self._loads), solver.solve(self._outputs, True)])
        except SolveError as error:
            raise SolveError(f"at {frequency:.6g} rad/s, {error}") from None
        self.solves += len(found)
        self.galerkin.extend(
            found if self._has_real_poles else np.vstack([found.real, found.imag]), MOST
        )

    def _projected(self) -> Small:
        galerkin = self.galerkin
        if galerkin.rank < galerkin.basis.width:
            galerkin.project([])
        mass, linear, loads = (galerkin.small(kind, self._weights) for kind in KINDS)
        return Small(
            linear, loads, galerkin.coordinates(self._outputs), self._direct, self._band, mass
        )

    def _sketches(self) -> list[np.ndarray]:
        """For random rows S: S M, S A, S Mᵀ and S Aᵀ, which are tall; and S B and S Cᵀ."""
        draws, times = random_block(self._layout, SKETCH), self._pencil.times
        tall = [
            times(kind, self._weights, draws, turn) for turn in (True, False) for kind in KINDS[:2]
        ]
        return tall + [self._comm.allreduce(draws @ one.T) for one in (self._loads, self._outputs)]

    def _review(
        self, model: Small, tables: list[np.ndarray], shifts: list[float]
    ) -> tuple[float, float, float]:
        """The change since the last round; the worst frequency; that in the widest gap."""
        frequencies, response = model.frequencies(), model.response
        states, adjoints = (
            response.states(frequencies, model.loads),
            response.adjoints(frequencies, model.outputs),
        )
        gains, indicator = model.outputs @ states + model.direct, np.ones(len(frequencies))
        for found, (mass, linear), sides in (
            (states, tables[:2], tables[4]),
            (adjoints, tables[2:4], tables[5]),
        ):
            defects = sides + linear @ found - 1j * frequencies[:, None, None] * (mass @ found)
            sizes = np.linalg.norm(sides, axis=0)
            indicator *= np.linalg.norm(defects / np.where(sizes, sizes, 1), axis=(1, 2))
            indicator *= np.linalg.norm(found, axis=(1, 2)) ** 0.5
        gaps = abs(np.log(frequencies[:, None] / shifts)).min(axis=1)
        worst = frequencies[np.nan_to_num(indicator * (gaps > 1e-6)).argmax()]
        if not self._earlier:
            return np.inf, float(worst), float(frequencies[gaps.argmax()])
        change = largest_gains(gains - self._earlier.gains(frequencies)).max()
        return (
            float(change and change / largest_gains(gains).max()),
            float(worst),
            float(frequencies[gaps.argmax()]),
        )


def _lifting(model: Small, reduced: Small) -> tuple[np.ndarray, float]:
    """The matrix that best gives the model's states from the reduced ones over the band; its error.

    It takes w too if constraints pass that on at once.
    """
    assert model.mass is not None
    frequencies = model.frequencies()
    wanted = model.response.states(frequencies, model.loads)
    known = reduced.response.states(frequencies, reduced.loads)
    instant = standard_form(model.mass, model.linear, model.loads, FASTEST * model.band[1]).direct
    if abs(instant).max(initial=0) > 1e-3 * abs(wanted).max(initial=0):
        known = np.hstack([known, np.tile(np.eye(known.shape[2]), (len(known), 1, 1))])
    rows, sides = (np.hstack([*one.real, *one.imag]).T for one in (known, wanted))
    units = np.linalg.norm(rows, axis=0).clip(1e-300)
    lift = (np.linalg.lstsq(rows / units, sides, rcond=1e-10)[0] / units[:, None]).T
    errors, sizes = (
        np.linalg.norm(one, axis=(1, 2)).max() for one in (wanted - lift @ known, wanted)
    )
    return lift, float(errors and errors / sizes)
