"""A case of a linear problem: one window of the exact projection, on the kept basis. Collective."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spin_hpc.errors import SolveError
from spin_hpc.rom.adaptive.control import Credit
from spin_hpc.rom.adaptive.exact import ExactSegment, segment_of
from spin_hpc.rom.adaptive.sizes import Sizes
from spin_hpc.rom.adaptive.space import Space
from spin_hpc.rom.adaptive.warm import first_state, warm_start
from spin_hpc.rom.linear.model import Window
from spin_hpc.rom.linear.rounds import Verdict
from spin_hpc.rom.readout import Readout
from spin_hpc.rom.study.nudges import NUDGE, TRIES, WEAK
from spin_hpc.system import Variant

STRICT = 100.0  # by so much closer do the inputs' polynomials fit, where runs are subtracted


@dataclass(frozen=True)
class LinearRun:
    """`nudged` has, by parameter, its nudge and the run with that."""

    variant: Variant
    segment: ExactSegment
    nudged: dict[str, tuple[float, "LinearRun"]]

    @property
    def estimate(self) -> float:
        return float(self.segment.errors[1:].mean())


class LinearCases:
    """It lasts as long as the space's projection."""

    def __init__(self, space: Space) -> None:
        assert space.projection
        self._space, self._projection, self._system = space, space.projection, space.system
        self._start: tuple[int, np.ndarray, Sizes] | None = None  # for one epoch of the basis
        outputs, self.has_solved = space.system.outputs, False
        self._readout = Readout(space.basis, space.scaling, outputs) if outputs else None

    def outputs(self, run: LinearRun) -> np.ndarray:
        """[step, output]"""
        system, clock = self._system, run.variant.clock
        times = np.append(0.0, clock.outputs_within(0.0, clock.end))
        if not (self._readout and system.outputs):
            return np.zeros((len(times), 0))
        system.recall(run.variant)
        self._readout.refresh()
        coordinates = np.vstack([run.segment.verdict.trial.start, run.segment.at(times[1:])])
        return self._readout(coordinates) + system.outputs.directs(times)

    def solve(self, variant: Variant, typical: Mapping[str, float]) -> LinearRun:
        """For the system's present parameters, with the slopes in those that have `typical` sizes.

        A slope that the basis cannot give is left out, and such a run raises `SolveError`.
        """
        projection, space = self._projection, self._space
        if space.method.basis and not space.basis.width:
            warm_start(space, first_state(space, Credit()))
            projection.adopt()
        window, nudged = self._window(variant, bool(typical)), {}
        while not (verdict := projection.advance(window)):
            pass
        projection.learn(verdict)
        self.has_solved = True
        rank, values = (space.basis.epoch, space.basis.width), variant.problem.values
        for name, size in typical.items():
            try:
                nudged[name] = self._nudged(
                    variant, window, verdict, name, abs(values[name]) or size
                )
            except SolveError:
                continue
        if rank != (space.basis.epoch, space.basis.width):  # the differences need one basis for all
            self._system.vary(values)
            return self.solve(variant, {name: nudge / NUDGE for name, (nudge, _) in nudged.items()})
        self._system.recall(variant)
        return LinearRun(variant, segment_of(projection, verdict, 0.0), nudged)

    def _window(self, variant: Variant, is_strict: bool) -> Window:
        space, projection = self._space, self._projection
        if variant.has_own_start or not self._start or self._start[0] != space.basis.epoch:
            (start,) = projection.enter(space.origin[None])
            self._start = space.basis.epoch, start, Sizes.at_start(space.norms(space.origin))
        drive = projection.drive(0.0, variant.clock.end, STRICT if is_strict else 1.0)
        return Window(drive, self._start[1], self._start[1], self._start[2])

    def _nudged(
        self, variant: Variant, base: Window, verdict: Verdict, name: str, size: float
    ) -> tuple[float, LinearRun]:
        """The difference of two runs has its own defect, and so its own estimate and queries."""
        projection, system, values = self._projection, self._system, variant.problem.values
        nudge, epoch = NUDGE * (size or 1.0), self._space.basis.epoch
        for _ in range(TRIES + 2):
            nudge = (values[name] + nudge) - values[name]
            if not (other := system.vary(values | {name: values[name] + nudge})):
                break
            window = self._window(other, True)
            window.has_truncated = True  # which the first run would not survive
            while epoch == self._space.basis.epoch:
                system.recall(variant)
                first = projection.run(base.start, base.drive)
                system.recall(other)
                second = projection.run(window.start, window.drive)
                sides = [(second, 1.0), (first, -1.0)]
                own = np.maximum.accumulate(projection.galerkin.norms(second.states - first.states))
                scales = np.maximum(own, WEAK * NUDGE * verdict.scales)
                found = projection.verdict(second, sides, verdict.sizes, scales)
                effect = (
                    np.maximum(own, found.seen).max(axis=0)
                    / verdict.scales.max(axis=0).clip(1e-300)
                ).max()
                effect = system.comm.bcast(float(effect))
                # A parameter that is 0 has no unit but that of its effect.
                if effect > 10 * NUDGE or (not size and 0 < effect < NUDGE / 100):
                    nudge *= NUDGE / min(effect, 1e8)
                    break
                if projection.settles(window, found, sides):
                    segment = segment_of(projection, found, 0.0)
                    return nudge, LinearRun(other, segment, {})
            else:
                break
        raise SolveError(f"the kept model has no slope in {name}")
