"""What a study keeps from run to run: the basis, its covariance and the reduced equation."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spin_hpc.errors import SolveError
from spin_hpc.rom.adaptive.basis import RowSampler
from spin_hpc.rom.adaptive.learn import in_span
from spin_hpc.rom.adaptive.loop import SNAPSHOTS
from spin_hpc.rom.adaptive.model import AdaptiveModel
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.adaptive.warm import take_in
from spin_hpc.rom.dense import padded
from spin_hpc.rom.method import Method
from spin_hpc.rom.sampling import Samples
from spin_hpc.rom.study.linear import LinearCases, LinearRun
from spin_hpc.rom.study.surrogate import Start, Surrogate, surrogate
from spin_hpc.rom.study.trust import Trust
from spin_hpc.runtime.parallel import field_norms
from spin_hpc.system import System, Variant

FIRST_MODES = 96  # that one run may reach, or twice those before it: waves would take any number
RESTIFFENED = 4.0  # by so much may the stiffness change before the linear solver is chosen anew
PER_MODE = 6  # samples; the loop's 8 are for a basis that has not been compressed
RECENT = 0.1  # the latest defect's weight in the choice of samples
UNUSED = 0.02  # of the tolerance: a mode goes if all runs together have had less of it, in rms


@dataclass(frozen=True)
class Learnt:
    """The small part of what is kept. Both covariances are factors L of L Lᵀ.

    That of the `predicted` runs says which modes are needed. The other also has the runs with
    queries, errors and all, and says what goes at the cap. The rest is of the last such run.
    """

    predicted: np.ndarray
    covariance: np.ndarray
    spots: np.ndarray
    profile: np.ndarray  # its passes' ends, and the size that errors were relative to at each
    peak: np.ndarray  # as in `Sizes`
    noise: np.ndarray
    gain: float  # as in `Estimate`
    steps: int
    unused: float = UNUSED

    def turned(self, matrix: np.ndarray) -> "Learnt":
        """In the coordinates `matrix` a."""
        return replace(self, predicted=matrix @ self.predicted, covariance=matrix @ self.covariance)


@dataclass(frozen=True)
class Backup:
    columns: np.ndarray
    frame: np.ndarray
    modes: np.ndarray
    units: np.ndarray
    learnt: Learnt | None
    samples: Samples | None


def weighted(states: np.ndarray, sizes: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """As the loop weighs them: relative to their sizes, and by their shares of a run."""
    return states * (np.sqrt(SNAPSHOTS * spans) / np.where(sizes > 0, sizes, 1))[:, None]


class Kept:
    """A sampled model has `most` modes at most. All is collective.

    While the cases are `linear` or quadratic, only their exact projection's basis is used.
    """

    def __init__(self, system: System, method: Method, most: int) -> None:
        self.space, self.most = Space(system, method), most
        self.space.open_projection()
        self.space.may_project = False  # a sampled model is kept for its predictions
        self.linear = LinearCases(self.space) if self.space.projection else None
        self.learnt: Learnt | None = None
        self.surrogate: Surrogate | None = None
        self.start: Start | None = None  # while neither the basis nor the initial state changes
        self.trust, self._salience = Trust(), np.zeros(system.layout.local_points)
        self.sizes: dict[str, float] = {}  # of parameters that are 0, where their slopes are wanted
        self.version = self.queries = 0  # the surrogate's changes; solves outside the loop
        self._solver_for: tuple[Any, float] = None, 0.0

    def close(self) -> None:
        self.space.close()

    @property
    def rank(self) -> int:
        return self.space.basis.modes.shape[1]

    def solve_linear(
        self, variant: Variant, typical: Mapping[str, float]
    ) -> tuple[LinearRun | None, int]:
        """With its solves. If not even the first case comes so, the study goes on by samples."""
        space, projection, run = self.space, self.space.projection, None
        assert self.linear and projection
        before, solves = (space.basis.epoch, space.basis.width), projection.solvers.solves
        with suppress(SolveError), np.errstate(all="ignore"):
            run = self.linear.solve(variant, typical)
        self.version += before != (space.basis.epoch, space.basis.width)
        if not (run or self.linear.has_solved):
            self.leave_exact()
        return run, projection.solvers.solves - solves

    def leave_exact(self) -> None:
        if self.linear or self.space.quadratic:
            self.space.close_projection()
            self.space.basis.clear()
            self.linear = None

    @contextmanager
    def quadratic_run(self) -> Iterator[AdaptiveModel]:
        """On the exact projection. If that fails once, the study goes on by samples."""
        space, is_whole = self.space, False
        assert space.quadratic
        space.system.remeasure()
        if not space.quadratic.follow():
            self.leave_exact()
            space.open_projection(is_due=True)
        if space.quadratic:
            space.quadratic.begin()
        try:
            with closing(AdaptiveModel(space.system, space.method, None, space)) as model:
                yield model
            is_whole = True
        finally:
            space.basis.forget(space.basis.held)
            space.updates, space.ode, self.version = [], None, self.version + 1
            if not (is_whole and space.quadratic):
                space.close_projection()
                space.basis.clear()
                space.scaling.set_units(np.ones_like(space.scaling.units))

    @contextmanager
    def learning(self) -> Iterator[AdaptiveModel]:
        """A run with queries, from the kept basis. One that ends early leaves no trace."""
        space, old, profile = self.space, self.backup(), list[tuple[float, float]]()
        space.method = replace(space.method, rank=min(self.most, max(2 * self.rank, FIRST_MODES)))
        space.system.remeasure()
        self._fit_solver()
        modes = (self.learnt.covariance, self.learnt.spots) if self.learnt else None
        is_whole = False

        def note(segment: Any) -> None:
            now = model.now.position
            profile.append((now.time, space.size_of(model.now)(now.state)))
            if not model.now.held.size and len(profile) % 4 == 0:
                self.note_defect()
            if self.rank >= space.method.rank and not space.method.handover:
                space.method = replace(space.method, handover=True)  # queries no longer add up

        try:
            with closing(AdaptiveModel(space.system, space.method, None, space, modes)) as model:
                model.after_pass.append(note)
                yield model
            is_whole = model.index == space.system.clock.steps
        finally:
            space.method, space.updates = replace(space.method, rank=self.most, handover=False), []
            if not is_whole:
                self.restore(old)
        if is_whole:
            space.basis.forget(space.basis.held)
            now, sizes = model.now, model.now.sizes
            rest = np.transpose(profile), sizes.peak, sizes.noise, now.estimate.gain
            unused = old.learnt.unused if old.learnt else UNUSED
            learnt = self._carried(old), now.factor, now.spots, *rest, now.counts.reduced_steps
            self.learnt = Learnt(*learnt, unused)
            self.rebuild()

    def absorb(self, directions: Sequence[np.ndarray], used: np.ndarray | None) -> None:
        """Take in changes of the state, as queries give them. At the cap, other modes go first.

        Given the rows that this run has `used`, so do the modes that no run has used.
        """
        assert self.learnt
        space, basis = self.space, self.space.basis
        if used is not None and space.method.learns_in_span:
            self._drop_unused(np.hstack([self.learnt.predicted, used.T]), self.learnt.unused / 5)
        if self.rank + len(directions) > self.most:
            self._keep_leading(self.learnt.covariance, self.most - len(directions))
        for direction in directions:
            basis.make_room(1, space.columns_for(self.most))
            basis.columns[basis.width] = direction / self.learnt.profile[1].max().clip(1e-300)
            learnt, covariance = self.learnt, take_in(space, self.learnt.covariance)
            predicted = padded(learnt.predicted, len(covariance) - len(learnt.predicted))
            self.learnt = replace(learnt, predicted=predicted, covariance=covariance)
        self.rebuild()

    def trim(self) -> bool:
        """Drop the modes that the predicted runs have hardly used. Whether there were enough."""
        assert self.learnt
        if has_dropped := self._drop_unused(self.learnt.predicted, self.learnt.unused):
            self.rebuild()
        return has_dropped

    def note(self, rows: np.ndarray) -> None:
        """The in-span update. It only changes the covariances; a query turns the basis."""
        if (learnt := self.learnt) and self.space.method.learns_in_span:
            both = (in_span(one, rows, 1.0) for one in (learnt.predicted, learnt.covariance))
            self.learnt = replace(learnt, predicted=next(both), covariance=next(both))

    def note_defect(self, less: Any = 0.0) -> None:
        """Later samples favour the points at which the space's last defect, `less` this, is large.

        Boundaries, inexact solves and a mesh's smallest cells leave defects where no mode is large.
        """
        rows = self.space.defects.rows - less
        if 0 < (norm := field_norms(self.space.system.comm, rows, 1)[0]) < math.inf:
            shares = np.square(rows / norm).reshape(len(self._salience), -1)
            self._salience += RECENT * (2 * shares.sum(axis=1) - self._salience)

    def rebuild(self, samples: Samples | None = None) -> None:
        """The surrogate for the basis as it is now, at these samples or at new ones."""
        space, basis = self.space, self.space.basis
        self.start, self.surrogate, space.ode, self.version = None, None, None, self.version + 1
        if not (self.learnt and self.rank):
            return
        if not samples:
            basis.compress()  # which makes the rows' norms the true leverage scores
            known, count = space.system.salience, max(space.method.samples, PER_MODE * self.rank)
            sampler = RowSampler(
                space.system.layout, self._salience + (0 if known is None else known)
            )
            samples = sampler.leverage(basis, basis.mix, count)
        self.surrogate = surrogate(space, samples.plus(self.learnt.spots))

    def backup(self) -> Backup:
        basis, samples = self.space.basis, self.surrogate.ode.samples if self.surrogate else None
        columns, units = basis.columns[: basis.width].copy(), self.space.scaling.units
        return Backup(columns, basis.frame, basis.modes, units, self.learnt, samples)

    def restore(self, old: Backup) -> None:
        basis, self.learnt = self.space.basis, old.learnt
        basis.reserve(len(old.columns) + self.space.method.spare)
        basis.columns[: len(old.columns)] = old.columns
        basis.width, basis.frame, basis.modes = len(old.columns), old.frame, old.modes
        basis.epoch += 1
        self.space.scaling.set_units(old.units)
        self.rebuild(old.samples)

    def _drop_unused(self, factor: np.ndarray, share: float) -> bool:
        least = share * self.space.tol * math.sqrt(SNAPSHOTS)
        count = self.space.system.comm.bcast(
            int(np.sum(np.linalg.svd(factor, compute_uv=False) > least))
        )
        if is_worth := 0 < count < 0.9 * self.rank:
            self._keep_leading(factor, count)
        return is_worth

    def _keep_leading(self, factor: np.ndarray, count: int) -> None:
        assert self.learnt
        vectors = self.space.system.comm.bcast(
            np.linalg.svd(factor, factor.shape[1] < count)[0][:, :count]
        )
        self.space.basis.turn(vectors)
        self.learnt = self.learnt.turned(vectors.T)

    def _carried(self, old: Backup) -> np.ndarray:
        """The predicted runs' covariance in the basis as it is now. It spoils the backup."""
        space, basis = self.space, self.space.basis
        if not old.learnt:
            return np.zeros((self.rank, 0))
        if ((ratios := old.units / space.scaling.units) != 1).any():
            space.scaling.rescale(old.columns, ratios / ratios.max())
        products = space.system.comm.allreduce(basis.columns[: basis.width] @ old.columns.T)
        return basis.mix.T @ products @ old.frame @ old.modes @ old.learnt.predicted

    def _fit_solver(self) -> None:
        system, (kind, stiffness) = self.space.system, self._solver_for
        is_near = stiffness / RESTIFFENED <= system.coupling <= stiffness * RESTIFFENED
        if kind == system.solver_kind and is_near:
            self.space.defects.rough.forget()
        else:
            self.space.close_defects()
            self._solver_for = system.solver_kind, system.coupling
