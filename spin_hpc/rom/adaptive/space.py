"""The tall side of an adaptive rank: all that has the size of the problem. All is collective."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from spin_hpc.rom.adaptive.basis import GrowingBasis, RowSampler
from spin_hpc.rom.adaptive.defects import Defects
from spin_hpc.rom.adaptive.prices import is_large, typical_steps
from spin_hpc.rom.adaptive.project import ROUND_OFF, ReducedOde
from spin_hpc.rom.adaptive.sizes import RESOLUTION, Size, Sizes
from spin_hpc.rom.adaptive.state import State
from spin_hpc.rom.isvd import Update
from spin_hpc.rom.linear.model import Projection, Window
from spin_hpc.rom.method import FINEST, MAX_RANK, Method, capacity, default_cap, sampled
from spin_hpc.rom.quadratic.model import QuadraticProjection
from spin_hpc.rom.sampling import Samples
from spin_hpc.rom.scaling import Scaling
from spin_hpc.runtime.timing import phases
from spin_hpc.system import System

FIRST_REACH = 0.01  # of the run: by default, the first output
STALE = 1e-3
PER_MODE = 8  # samples; leverage sampling needs some r log r of them
FAR = 10.0  # times in which round-off could spend the tolerance; a shorter run stays reduced
# A multiplier follows the defect itself and not its integral, so as in IDA it hardly counts.
MULTIPLIERS = 1e8
MOST_INPUTS = 256  # of an exact projection, each of which widens its exponential by seven
HUGE = 4e6  # unknowns, from which on memory counts for more than solves


class Space:
    """`updates` collects the out-of-span updates, and `work` is any caller's scratch vector."""

    def __init__(self, system: System, method: Method) -> None:
        self.system, self.method, self.phases = system, sampled(system, method), phases()
        self.tol: float = method.tol or 0.0
        self.is_euler = method.scheme == "beuler"  # whether all steps have the clock's dt
        self.scaling = Scaling(system, np.zeros(system.layout.groups.count), system.given("scale"))
        self.origin = system.initial.array_r  # what a change is measured from
        self.work = np.empty(len(self.origin))
        self.updates: list[Update] = []
        self.basis = GrowingBasis(
            system.comm, system.initial, capacity(system, method), method.spare
        )
        is_other = ~system.multipliers if system.multipliers is not None else None
        self._slack = (
            1.0
            if is_other is None
            else np.where(system.layout.groups.peaks(1.0 * is_other), 1, MULTIPLIERS)
        )
        self.ode: ReducedOde | None = None  # the last one made
        # Of a linear equation, while it lasts: the exact projection, and the window that it is at.
        self.projection: Projection | None = None
        self.window: Window | None = None
        self.origin_at = -1, np.zeros(0)  # the basis's epoch, and the origin's coordinates in it
        self.quadratic: QuadraticProjection | None = None  # the same of a quadratic one
        self._exact_method, self.may_project = method, False  # whether that may yet begin

    def open_projection(self, is_due: bool = False) -> None:
        """If the equation has one, and its run is not so long that round-off would add up.

        A quadratic one's waits until it `is_due`, unless constraints bind its terms: samples
        follow those badly.
        """
        system, tol, given = self.system, self.tol, (self._exact_method, self.basis, self.phases)
        if tol < FINEST or ROUND_OFF * system.typical_coupling * system.clock.end > tol:
            return
        if (linear := system.linear()) and linear.input_count <= MOST_INPUTS:
            self.projection = Projection(system, linear, *given)
        self.may_project = system.is_quadratic
        if self.may_project and (is_due or (system.bound.any() and not system.is_linear)):
            self.may_project, quadratic = False, system.quadratic()
            self.quadratic = QuadraticProjection(system, quadratic, *given) if quadratic else None

    def close_projection(self) -> None:
        if exact := self.projection or self.quadratic:
            exact.close()
        self.projection = self.quadratic = self.window = None

    def close(self) -> None:
        self.close_projection()
        self.close_defects()
        self.basis.close()

    def follow(self) -> None:
        """The system has taken other parameters."""
        if self.ode:
            self.ode.renew()
        if defects := vars(self).get("defects"):
            defects.point = None
            if self.system.is_linear:  # else the Jacobian wears out anyway
                defects.rough.forget()

    @cached_property
    def defects(self) -> Defects:
        """Made when needed: a full model that takes over has its own solver."""
        return Defects(self.system, self.scaling, self.phases, is_large(self.system))

    def close_defects(self) -> None:
        if defects := vars(self).pop("defects", None):
            defects.close()

    @cached_property
    def _sampler(self) -> RowSampler:
        return RowSampler(self.system.layout, self.system.salience)

    def most_modes(self, solves: int) -> int:
        """Passes over a large basis cost seconds. So by default it has six modes a digit of tol,
        until the run has taken twice the usual solves, and if memory allows.
        """
        method, size = self.method, self.system.initial.getSize()
        is_long = solves > 2 * typical_steps(self.tol) and size < HUGE
        if method.max_rank != default_cap(method.basis) or not is_large(self.system) or is_long:
            return method.rank
        return min(max(round(-6 * math.log10(self.tol)), 20), method.rank)

    def columns(self, state: State) -> int:
        """Those modes, and the spare columns."""
        return self.columns_for(self.most_modes(state.counts.solves))

    def columns_for(self, modes: int) -> int:
        """Memory for a high cap is taken as it is needed."""
        needed = MAX_RANK * (self.basis.modes.shape[1] // MAX_RANK + 1)
        return min(modes, needed) + self.method.spare

    def project(self, samples: Samples | None, spots: np.ndarray) -> ReducedOde:
        """The reduced equation at these samples, or at new ones."""
        if self.ode and self.ode.samples is samples:
            return self.ode
        with self.phases["sampling"]:
            self.ode = ode = self._sampled(self.basis.mix, samples, spots)
            if not samples and not self.system.comm.bcast(ode.sees_all_modes()):
                self.basis.compress()  # which makes the rows' norms the true leverage scores
                self.ode = ode = self._sampled(self.basis.mix, None, spots)
        return ode

    def project_latest(self) -> ReducedOde:
        """The same on the latest whole state alone, at points that are spread evenly."""
        with self.phases["sampling"]:
            return self._sampled(np.eye(self.basis.width)[:, -1:], None, np.zeros(0, np.int64))

    def _sampled(self, mix: np.ndarray, samples: Samples | None, spots: np.ndarray) -> ReducedOde:
        count = max(self.method.samples, PER_MODE * mix.shape[1])
        samples = samples or self._sampler.leverage(self.basis, mix, count).plus(spots)
        ode = ReducedOde(self.system, self.scaling, self.basis, mix, samples)
        if self.ode:
            ode.patch.inherit(self.ode.patch)
        return ode

    def norms(self, values: np.ndarray) -> np.ndarray:
        """By field, over the problem's own scale if it gives one. It may use `work`."""
        if self.scaling.is_given:
            np.copyto(self.work, values)
            self.scaling.to_scaled(values := self.work)
        norms = self.system.layout.groups.norms(values)
        return norms * self.scaling.units if self.scaling.is_given else norms

    def sizes_with(self, sizes: Sizes, values: np.ndarray, span: float = 0.0) -> Sizes:
        """After this state, `span` later. It must not lie in `work`."""
        if self.system.has_peaks:
            sizes = replace(sizes, sharpness=self.system.sharpness(values, self.origin))
        norms = self.norms(values)
        return sizes.after(
            norms,
            self.norms(np.subtract(values, self.origin, out=self.work)),
            span / self.system.clock.end,
        )

    def scales(self, state: State) -> np.ndarray:
        clock = self.system.clock
        further = math.sqrt(clock.steps if self.is_euler else 1 / FIRST_REACH)
        found = state.sizes.scales(state.position.time, clock.sight, self.tol, further)
        return self.with_floors(found, state.sizes.peak)

    def with_floors(self, scales: np.ndarray, peak: np.ndarray) -> np.ndarray:
        """No finer than round-off in fields that have had these norms."""
        return np.maximum(scales, self._finest(peak)) * self._slack

    def resolution(self, state: State) -> float:
        """The least size that coordinates can tell, which the field of most round-off sets."""
        return float((self._finest(state.sizes.peak) / self.scaling.units).max())

    def _finest(self, peak: np.ndarray) -> np.ndarray:
        return RESOLUTION / self.tol * self.system.levels(peak)

    def aim(self, state: State) -> float:
        """The tolerance that new errors are held to."""
        return max(self.tol / state.sizes.sharpness, min(self.tol, FINEST))

    def longest_step(self, state: State) -> float:
        """Of reduced ones, in a run so long that their round-off would add up to the tolerance."""
        sizes, rate = state.sizes, ROUND_OFF * self.system.coupling
        if self.is_euler or self.system.is_opaque or not (rate and sizes.change.any()):
            return math.inf
        spent = self.tol / rate * min((self.scales(state) / sizes.now.clip(1e-300)).min(), 1)
        return spent / FAR**2 if self.system.clock.end > FAR * spent else math.inf

    def size_of(self, state: State) -> Size:
        """From this state on, by the field that asks for most. Not collective."""
        units, floors = self.scaling.units, state.sizes.floors(state.position.time)
        floors = np.maximum(floors, self._finest(state.sizes.peak))
        sizes, exists = self.scales(state) / units, state.sizes.peak + floors > 0
        return Size(
            float(sizes[exists].min() if exists.any() else 0), float((floors / units).max())
        )

    def has_stale_units(self, state: State) -> bool:
        """Whether a field's defect would go unseen, as that of one which has stayed at zero."""
        ratios = (self.scales(state) / self.scaling.units)[self.scaling.automatic]
        return bool(ratios.size and ratios.min() < STALE * ratios.max())
