"""A linear equation on the basis: run a window, estimate its error, query, and run it again.

Nothing is sampled, and a run of the small model costs milliseconds. So a window is as long as the
caller allows, and is taken again after each block of queries. All is collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spin_hpc.errors import ProblemError, SolveError, SpinError, closing_on_failure
from spin_hpc.fom.pencil import Pencil
from spin_hpc.linear import KINDS, Linear
from spin_hpc.rom.adaptive.basis import GrowingBasis
from spin_hpc.rom.adaptive.learn import in_span
from spin_hpc.rom.adaptive.sizes import RESOLUTION, Sizes
from spin_hpc.rom.dense import lengthened, padded, row_norms, thinned
from spin_hpc.rom.linear.drive import Drive, euler_drive, exact_drive
from spin_hpc.rom.linear.galerkin import Galerkin
from spin_hpc.rom.linear.probes import PROBES, Solvers
from spin_hpc.rom.linear.rounds import Rounds, Sides, Verdict, next_shift, shapes
from spin_hpc.rom.linear.trial import Euler, Exact, Trial
from spin_hpc.rom.method import Method, most_columns
from spin_hpc.rom.model import agree
from spin_hpc.runtime.memory import own_share
from spin_hpc.runtime.timing import Phase
from spin_hpc.system import System

# Unknowns, up to which the basis is the identity at once: with real poles, and with any. For the
# first, some 20 directions do; an oscillator may need all its modes.
DENSE = 64, 400
ACCEPTED, AIM = 0.5, 0.15  # of the tolerance: without a query; and after one, so that few follow
# Of the tolerance: the last terms of the inputs' polynomials; and the error that remains.
INPUTS, LEAST = 0.03, 1e-3
SHIFT = 50.0  # over the horizon: that of the probes, and of the first queries
FASTEST = 1e8, 1e5  # rates over the horizon, and over the time to an output or a stop
GROWTH, FEWEST, DEEPEST = 0.15, 4, 12  # of the rank in a round; its directions; and for one shape
STATE = 1e-14  # of a state; a smaller part outside the basis is left out
SNAPSHOTS = 64  # of a window, for the in-span update


@dataclass
class Window:
    """`start`, and the `origin` of its changes, are coordinates. `sizes` are those before it."""

    drive: Drive
    start: np.ndarray
    origin: np.ndarray
    sizes: Sizes
    rounds: Rounds = field(default_factory=Rounds)
    has_truncated: bool = False


class Projection:
    """`SolveError` from any method means that this equation, or this run, must go another way.

    `gain` is the error that a unit of the probed defect causes, once it has been measured.
    `covariance` is the factor of that of all accepted states.
    """

    def __init__(
        self,
        system: System,
        linear: Linear,
        method: Method,
        basis: GrowingBasis,
        phases: dict[str, Phase],
    ) -> None:
        self.system, self.linear, self.basis, self._phases = system, linear, basis, phases
        self._method, self._tol, self._owned = method, method.tol or 0.0, ExitStack()
        with closing_on_failure(self):
            self._pencil = self._owned.enter_context(closing(Pencil(system, linear)))
            self.galerkin = Galerkin(self._pencil, basis, system.layout)
            self.solvers = self._owned.enter_context(closing(Solvers(self.galerkin, system.layout)))
        self.gain: float | None = None
        self.covariance, self._size = np.zeros((0, 0)), system.initial.getSize()
        self._scheme: tuple[tuple, Exact | Euler | None] = (), None
        self._factor, self._most = 1.0, min(method.rank, self._size)

    def close(self) -> None:
        self._owned.close()

    @property
    def is_whole(self) -> bool:
        return self.basis.width == self._size

    def enter(self, states: np.ndarray) -> np.ndarray:
        """The coordinates of these rows of values, which the basis takes in."""
        is_dense = self._size <= DENSE[not self._pencil.symmetric.all()]
        if is_dense and not self.is_whole and self._may_be_whole():
            self._make_whole()
        if not self.is_whole:
            if self.basis.width + self.galerkin.most_pieces * len(states) > self._most:
                self._truncate(self.covariance)
            for state in states:
                self.galerkin.extend(state[None], self._most, STATE)
        found = self.galerkin.coordinates(states)
        if self.basis.width == self._most < self._size:
            raise SolveError("the basis cannot hold the state")
        return found

    def adopt(self) -> None:
        """Modes that others have put into the basis become directions."""
        modes = self.basis.mix.T @ self.galerkin.columns
        self._start_from(modes)

    def drive(self, start: float, end: float, strictness: float = 1.0) -> Drive:
        clock, drive, failure = self.system.clock, None, None
        try:
            if self._method.scheme == "beuler":
                drive = euler_drive(self.linear, clock, start, end)
            else:
                drive = exact_drive(self.linear, clock, start, end, INPUTS * self._tol / strictness)
        except (ProblemError, SolveError) as error:  # the other way meets it at its own time
            failure = SolveError(str(error))
        agree(self.system.comm, failure)
        assert drive
        return drive

    def run(self, start: np.ndarray, drive: Drive) -> Trial:
        """Under the system's present parameters."""
        weights, solvers = self.linear.weights, self.solvers
        with self._phases["basis_update"]:
            solvers.project()
        if not (solvers.probes or self.is_whole):
            self._aim(weights)
        with self._phases["reduced_steps"]:
            scheme = self._scheme_for(weights, drive)
            return scheme.run(lengthened(start, self.basis.width), drive, weights)

    def advance(self, window: Window) -> Verdict | None:
        """One round. None if the window needed queries, which it has then got."""
        verdict = self.judge(window, self.run(window.start, window.drive))
        return verdict if self.settles(window, verdict, [(verdict.trial, 1.0)]) else None

    def judge(self, window: Window, trial: Trial) -> Verdict:
        clock, norms, times = self.system.clock, self.galerkin.norms, trial.drive.judged
        changes = norms(trial.states - lengthened(window.origin, self.basis.width))
        spans = (times - trial.drive.ends[0]) / clock.end
        sizes = window.sizes.along(norms(trial.states), changes, spans)
        scales = sizes.scales_along(times[-1], clock, self._tol)
        levels = np.maximum(self.system.levels(sizes.peak[-1]), self.galerkin.levels(trial.states))
        scales = np.maximum(scales, RESOLUTION / (AIM * self._tol) * levels)
        return self.verdict(trial, [(trial, 1.0)], sizes, scales)

    def verdict(self, trial: Trial, sides: Sides, sizes: Sizes, scales: np.ndarray) -> Verdict:
        """On a sum of trials, whose error in each group is relative to these scales."""
        shape = len(scales), -1, PROBES
        now, recent = (
            sum(factor * getattr(one, name) for one, factor in sides).reshape(shape)
            for name in ("probed", "recent")
        )
        seen = self._factor * row_norms(np.dstack([now, recent])) if now.size else 0 * scales
        states: Any = sum(factor * one.states for one, factor in sides)
        return Verdict(trial, states, now, recent, seen, sizes, scales)

    def errors(self, verdict: Verdict) -> np.ndarray:
        """The estimate at each judged time. Until the gain is measured, an error never decays."""
        return np.minimum(np.maximum((self.gain or SHIFT) * verdict.relative, LEAST * self._tol), 1)

    def settles(self, window: Window, verdict: Verdict, sides: Sides) -> bool:
        """Whether the verdict's estimate will do. If not, the basis has then changed."""
        rounds, comm = window.rounds, self.system.comm
        gain = rounds.gain(verdict, self.galerkin.norms)
        if gain and len(verdict.scales) < min(self.system.clock.steps, SNAPSHOTS):
            gain = self.gain and max(gain, self.gain)  # a short window shows no accumulation
        self.gain = gain or self.gain
        self.gain, estimate = comm.bcast((self.gain, float(self.errors(verdict).mean())))
        if estimate <= (AIM if rounds.has_queried else ACCEPTED) * self._tol:
            return True
        if self.is_whole:
            raise SolveError("the solution overflows")
        if self._aim(verdict.trial.weights):
            window.rounds = Rounds()
        elif comm.bcast(rounds.is_stuck(verdict, self.basis.width)) or not self._query(
            verdict, sides
        ):
            self._make_room(window, verdict)
        else:
            rounds.note(verdict, self.basis.width)
        return False

    def learn(self, verdict: Verdict) -> None:
        """The in-span update. It decides which modes stay when the basis is full."""
        if self._method.learns_in_span and not self.is_whole:
            self.covariance = self._with_states(verdict)

    def save(self) -> tuple[dict[str, Any], dict[str, list[np.ndarray]]]:
        """The small data, and the tall vectors by name."""
        probes = self.solvers.probes
        small = {"gain": self.gain, "covariance": self.covariance, "width": self.basis.width}
        small["probes"] = np.array([[one.shift, *one.weights] for one in probes])
        vectors = [vector for one in probes for vector in one.vectors]
        return small, {"basis": list(self.galerkin.columns), "probes": vectors}

    def load(self, small: Mapping[str, Any], read: Callable[[str, int], np.ndarray]) -> None:
        """`read` gives so many of the vectors of a name."""
        self._start_from(np.zeros((0, self._pencil.size)))
        self.basis.extend_by(read("basis", small["width"]))
        self.gain, self.covariance, self.solvers.probes = small["gain"], small["covariance"], []
        count = PROBES * self.system.layout.groups.count
        vectors = read("probes", count * len(small["probes"])).reshape(-1, count, self._pencil.size)
        for row, own in zip(small["probes"], vectors):
            self.solvers.add_probes(float(row[0]), row[1:], own)

    def _with_states(self, verdict: Verdict) -> np.ndarray:
        times, old = verdict.trial.drive.judged, self.covariance
        rows = thinned(len(times), SNAPSHOTS)
        share = (times[-1] - verdict.trial.drive.ends[0]) / self.system.clock.end / len(rows)
        sizes = verdict.scales[rows].max(axis=1, keepdims=True)
        states = verdict.states[rows] * share**0.5 / np.where(sizes, sizes, 1)
        states[~np.isfinite(states)] = 0
        states = padded(states, 0, self.basis.width - states.shape[1])
        return in_span(padded(old, self.basis.width - len(old)), states, 1.0)

    def _aim(self, weights: np.ndarray) -> bool:
        with self._phases["query"]:
            return self.solvers.aim(SHIFT / self.system.clock.end, weights)

    def _scheme_for(self, weights: np.ndarray, drive: Drive) -> Exact | Euler:
        clock, solvers, basis = self.system.clock, self.solvers, self.basis
        fastest = max(FASTEST[0] / clock.end, FASTEST[1] / drive.finest)
        probes = None if self.is_whole else solvers.probes[-1]
        key = basis.epoch, basis.width, weights.tobytes(), probes, math.frexp(fastest)[1]
        if self._scheme[1] and self._scheme[0] == key:
            return self._scheme[1]
        small = [self.galerkin.small(kind, weights) for kind in KINDS]
        tables, self._factor = [one[:0] for one in small], 1.0
        if probes:
            probes, self._factor = solvers.nearest(weights)
            tables = solvers.tables(probes, weights)
        scheme: Exact | Euler | None = None
        failure = None
        try:
            if self._method.scheme == "beuler":
                scheme = Euler(small, tables, clock.dt)
            else:
                scheme = Exact(small, tables, fastest, drive.spacing, drive.unit)
        except SpinError as error:
            failure = error
        agree(self.system.comm, failure)
        self._scheme = key, scheme
        assert scheme
        return scheme

    def _query(self, verdict: Verdict, sides: Sides) -> bool:
        """Solve for the defect's leading shapes, and go on as Arnoldi does. Whether it helped."""
        galerkin, pencil, comm, before = (
            self.galerkin,
            self._pencil,
            self.system.comm,
            self.basis.width,
        )
        weights, clock = verdict.trial.weights, self.system.clock
        if before >= SNAPSHOTS:  # the basis is copied as it grows
            room = own_share(comm) / (2 * 8 * pencil.size + 1)
            self._most = min(self._most, max(int(comm.allreduce(room, op=min)), before))
        if before == self._most:
            return False
        if verdict.sizes.change[-1].all():
            galerkin.note_scales(comm.bcast(verdict.scales.max(axis=0)))
        shift = comm.bcast(next_shift(verdict, SHIFT / clock.end))
        with self._phases["basis_update"]:
            found = comm.bcast(shapes(verdict, sides))
            block: Any = sum(
                pencil.times(
                    kind, trial.weights, one if kind == "loads" else one @ galerkin.columns
                )
                for (trial, _), terms in zip(sides, found)
                for kind, one in zip(KINDS, terms)
            )
        wanted, directions = max(FEWEST, GROWTH * before), np.zeros((0, pencil.size))
        with self._phases["query"]:
            for _ in range(min(math.ceil(wanted / max(len(block), 1)), DEEPEST)):
                new = galerkin.beside(self.solvers.solve(block, shift, weights), directions)
                block, directions = pencil.times("mass", weights, new), np.vstack([directions, new])
        with self._phases["basis_update"]:
            galerkin.extend(directions, self._most)
        return self.basis.width > before

    def _make_room(self, window: Window, verdict: Verdict) -> None:
        """More directions do not help, or do not fit. Earlier runs' may go, or all be taken."""
        kept = np.array(
            [lengthened(one, self.basis.width) for one in (window.start, window.origin)]
        )
        states = kept @ self.galerkin.columns
        if self.covariance.size and not window.has_truncated:
            self._truncate(self._with_states(verdict), verdict.scales.max(axis=0))
        elif self._may_be_whole():
            self._make_whole()
        else:
            raise SolveError("the basis cannot hold this run")
        window.start, window.origin = self.enter(states)
        window.rounds, window.has_truncated = Rounds(), True

    def _truncate(self, factor: np.ndarray, scales: np.ndarray | None = None) -> None:
        """To the leading modes of this covariance, which fill half of the basis at most."""
        galerkin, columns = self.galerkin, self.galerkin.columns
        self.solvers.project()
        factor, units = padded(factor, len(columns) - len(factor)), np.ones(len(columns))
        if scales is not None and len(scales) > 1 and scales.all():
            units = row_norms(galerkin.norms(np.eye(len(columns))) * (scales.min() / scales))
        _, values, right = np.linalg.svd(units[:, None] * factor, full_matrices=False)
        count = min(np.sum(values > 1e-4 * self._tol), self._most // (2 * galerkin.most_pieces))
        modes = self.system.comm.bcast(factor @ right[:count].T).T @ columns
        self._start_from(modes)
        self.covariance = galerkin.coordinates(modes).T

    def _start_from(self, directions: np.ndarray) -> None:
        self.basis.clear()
        self.galerkin.reset()
        self.galerkin.extend(directions, self._most // 2)
        self.covariance = np.zeros((0, 0))

    def _may_be_whole(self) -> bool:
        return self._size <= most_columns(self.system, self._method)

    def _make_whole(self) -> None:
        self._start_from(np.zeros((0, self._pencil.size)))
        self.basis.extend_by(
            1.0 * (np.arange(self._size)[:, None] == self.system.layout.unknowns())
        )
        self.solvers.close()
        self.solvers.probes = []
