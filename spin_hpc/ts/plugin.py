"""The context of a Python TS. PETSc calls its methods by their names."""

import atexit
import math
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from spin_hpc.errors import InputError, SolveError
from spin_hpc.runtime.parallel import warn
from spin_hpc.runtime.petsc import PETSc, Vec
from spin_hpc.ts import native
from spin_hpc.ts.equation import Equation, UsersError
from spin_hpc.ts.run import Run
from spin_hpc.ts.schedule import BY_HAND, Schedule, limits
from spin_hpc.ts.settings import Options, refuse_unsupported

PATIENCE = 5.0  # seconds for all ranks to meet the same exception
LAST, PASSING = 3.0, 10.0  # times rtol, for the estimate of the last state, and of any other
_living: list[int] = []  # the handles of the TSs, which a reference would keep alive


@atexit.register
def _leave() -> None:
    """PETSc 3.18 destroys a forgotten TS after Python has ended, and crashes if it is Python's."""
    while _living and not PETSc.Sys.isFinalized():
        native.leave_python(_living.pop())


class Spin:
    """SPIN as the type of a TS. Its methods are PETSc's to call."""

    def __init__(self) -> None:
        self._options = Options()
        self._equation: Equation | None = None
        self._run: Run | None = None
        self._comms: list[Any] = []  # for the run, and for its failure
        self._schedule: Schedule | None = None
        self._dt = self._left = math.nan  # the program's time step; the one that SPIN has left
        self._is_over = True  # whether the last step has ended a solve
        self._has_warned = False  # in this solve
        self._solves = self._steps = self._largest_rank = 0  # of the runs before this one

    def create(self, ts: Any) -> None:
        _living.append(ts.handle)
        native.claim_adapter(ts)

    def setFromOptions(self, ts: Any) -> None:
        self._options = Options.read(ts)
        if PETSc.Options().hasName("help"):
            PETSc.Sys.Print(self._options.help(ts), comm=ts.getComm())

    def reset(self, ts: Any) -> None:
        self._end_run(ts)
        while self._comms:
            self._comms.pop().Free()

    def destroy(self, ts: Any) -> None:
        self.reset(ts)
        if ts.handle in _living:
            _living.remove(ts.handle)

    def step(self, ts: Any) -> None:
        self._comms = self._comms or [ts.getComm().tompi4py().Dup() for _ in range(2)]
        with self._working(ts):
            schedule = self._schedule_of(ts)
            reach = schedule.reach(ts, is_set=ts.getTimeStep() != self._left)
            try:
                run = self._run_of(ts, reach.goal)
                run.step(ts, reach)
            except SolveError as error:
                time = self._run.time if self._run else ts.getTime()
                self._say(f"SPIN failed at t = {time:.6g}: {error}")
                self._end_run(ts)
                ts.setConvergedReason(PETSc.TS.ConvergedReason.DIVERGED_STEP_REJECTED)
                self._is_over = True
                return
            if not schedule.is_fixed:
                ts.setTimeStep(run.length)
            self._left = ts.getTimeStep()
            if len(native.output_times(ts)):
                native.note_step(ts)
            native.post_stage(ts, ts.getTime(), ts.getSolution())
        self._report(ts, run, schedule)

    def interpolate(self, ts: Any, time: float, state: Vec) -> None:
        run = self._running("interpolate in")
        with self._working(ts):
            run.interpolate(time, state)

    def rollback(self, ts: Any) -> None:
        self._running("take back").roll_back(ts)
        self._is_over = False

    def view(self, ts: Any, viewer: Any) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        lines = [f"SPIN with at most {self._options.max_rank} modes"]
        if run := self._run:
            model, equation = run.model, run.equation
            lines += [
                f"rank {model.rank}, largest {max(model.largest_rank, self._largest_rank)}",
                f"linear solves {self._solves + run.equation.solves}, "
                f"reduced steps {self._steps + model.counts.reduced_steps}, "
                f"full steps {model.counts.full_steps}",
                f"since the last start: function evaluations {equation.evaluations}, "
                f"linear iterations {equation.iterations}",
                "estimated error {:.2e} in the mean, {:.2e} now".format(*run.estimates),
            ]
        for line in lines:
            viewer.printfASCII(f"  {line}\n")

    def formSNESFunction(self, *arguments: Any) -> None:
        snes, state, rows, _ = _unpacked(arguments)
        self._stepping().step_function(snes, state, rows)

    def formSNESJacobian(self, *arguments: Any) -> None:
        snes, state, matrix, preconditioner, _ = _unpacked(arguments)
        self._stepping().step_jacobian(snes, state, matrix, preconditioner)

    def _stepping(self) -> Equation:
        if not (self._equation and self._equation.ts):
            raise InputError("the SNES of a SPIN TS has an equation only during a step")
        return self._equation

    def _running(self, purpose: str) -> Run:
        if not self._run:
            raise InputError(f"SPIN has no step to {purpose}")
        return self._run

    def _schedule_of(self, ts: Any) -> Schedule:
        is_first = not ts.getStepNumber() and not (self._run and self._run.is_rolled_back)
        if self._is_over or is_first or not self._schedule or self._schedule.limits != limits(ts):
            refuse_unsupported(ts)
            self._dt = self._dt if ts.getTimeStep() == self._left else ts.getTimeStep()
            self._schedule = Schedule(ts, self._dt)
            if is_first and self._schedule.may_count_steps and native.is_stepped_by_hand():
                warn(self._comms[0], BY_HAND.format(self._dt))
        return self._schedule

    def _run_of(self, ts: Any, goal: float) -> Run:
        if not (self._run and self._run.continues(ts, self._options)):
            self._end_run(ts)
            self._equation = Equation(ts)
            self._run = Run(self._equation, self._options, self._comms[0], self._dt, goal)
        if not ts.getStepNumber():
            self._solves = self._steps = self._largest_rank = 0
        return self._run

    def _end_run(self, ts: Any) -> None:
        if run := self._run:
            self._solves += run.equation.solves
            self._steps += run.model.counts.reduced_steps
            self._largest_rank = max(self._largest_rank, run.model.largest_rank)
            run.close()
        if self._equation:
            self._equation.count_in(ts)
            self._equation.close()
        self._run = self._equation = None

    def _report(self, ts: Any, run: Run, schedule: Schedule) -> None:
        mean, last = run.estimates
        if self._options.monitor:
            solves = self._solves + run.equation.solves
            text = f"rank {run.model.rank}, {solves} solves, estimated error {last:.2e}"
            PETSc.Sys.Print(f"  SPIN at t = {ts.getTime():.6g}: {text}", comm=ts.getComm())
        if doubt := schedule.doubt(ts):
            warn(self._comms[0], doubt)
        self._is_over = schedule.is_over(ts)
        is_news = run.is_under_way and not self._has_warned
        excess = max(mean, last / LAST) if self._is_over else is_news * last / PASSING
        if excess > run.rtol:
            text = f"SPIN's estimated error is {max(mean, last):.1e} at t = {ts.getTime():.6g}"
            warn(self._comms[0], f"{text}, above -ts_rtol {run.rtol:g}")
        self._has_warned = not self._is_over and (self._has_warned or excess > run.rtol)

    def _say(self, text: str) -> None:
        if self._comms[0].rank == 0:
            print(text, file=sys.stderr, flush=True)

    @contextmanager
    def _working(self, ts: Any) -> Iterator[None]:
        with self._failing_together(ts), np.errstate(all="ignore"):
            if self._equation:
                self._equation.enter(ts)
            try:
                yield
            finally:
                if self._equation:
                    self._equation.count_in(ts)
                    self._equation.enter(None)

    @contextmanager
    def _failing_together(self, ts: Any) -> Iterator[None]:
        """An exception that not all ranks meet ends them all: the others wait for this one."""
        try:
            yield
        except BaseException as error:
            comm, deadline = self._comms[1], time.monotonic() + PATIENCE
            meeting = comm.Ibarrier()
            while not meeting.Test():
                if time.monotonic() > deadline:
                    print(
                        f"rank {comm.rank} failed:\n{traceback.format_exc()}",
                        file=sys.stderr,
                        flush=True,
                    )
                    comm.Abort(1)
                time.sleep(0.005)
            self._end_run(ts)
            if isinstance(error, UsersError) and (cause := error.__cause__):
                raise (cause.__cause__ or cause) from None  # newer releases wrap Python's errors
            raise


def _unpacked(arguments: tuple) -> tuple:
    """Older releases of petsc4py pass them as one tuple."""
    return arguments[0] if len(arguments) == 1 else arguments
