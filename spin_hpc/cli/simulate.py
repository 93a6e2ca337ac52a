"""The program of every PDE driver: compare the models, with files, figures and clean stops."""

from contextlib import ExitStack, closing
from functools import partial
from time import monotonic
from typing import Any

from spin_hpc.cli import flags as shared
from spin_hpc.cli import report
from spin_hpc.cli.launch import FAILED, OK, STOPPED, say
from spin_hpc.cli.loading import take_problem
from spin_hpc.cli.setup import Setup, check_outputs, find_output, fresh_setup, restored_setup
from spin_hpc.cli.stopping import Stopper, duration
from spin_hpc.cli.stored import filled
from spin_hpc.description import Description
from spin_hpc.errors import InputError, ProblemError
from spin_hpc.grid.box import BoxSystem
from spin_hpc.grid.problem import Problem
from spin_hpc.output.checkpoint import Checkpoint, write_checkpoint
from spin_hpc.output.export import write_outputs
from spin_hpc.output.writer import ResultWriter
from spin_hpc.plots.recorder import Recorder
from spin_hpc.runs.driver import QUIET_STEPS, Run
from spin_hpc.runs.report import summarise
from spin_hpc.runs.systems import check_size, lay_out, system_for
from spin_hpc.runtime.parallel import Comm, on_root
from spin_hpc.runtime.progress import Progress

COMMIT_EVERY = 60.0  # seconds
JACOBIAN_GAP = 1e-6


def run_file(words: list[str], comm: Comm) -> int:
    return simulate(take_problem("run", words, comm), words[1:], comm)


def run_matrices(words: list[str], comm: Comm) -> int:
    return simulate(take_problem("matrices", words, comm), words[1:], comm)


def simulate(problem: Description, words: list[str], comm: Comm) -> int:
    if not isinstance(problem, Description):
        kind = type(problem).__name__
        raise InputError(f"spin_hpc.main takes a Problem or a MatrixProblem, not {kind}")
    flags = vars(_parser(problem).read(words))
    if flags["check_jacobian"]:
        return _check_jacobian(fresh_setup(problem, flags).problem, comm)
    if flags["print_c"]:
        return _print_c(fresh_setup(filled(problem, flags, comm), flags).problem, comm)
    with Stopper(flags["walltime"]) as stopper, ExitStack() as stack:
        job = Job(problem, flags, comm, stack)
        reason = job.advance(stopper)
        summary = summarise(job.run) | {"stopped": reason or None}
        saved = job.setup.checkpoint or (flags["restart"] if reason else None)
        try:
            job.save(saved)
        finally:
            on_root(comm, partial(_tell, summary, flags["json"], flags["models"] or ["spin"]))
        if flags["csv"] is not None:
            table = summary["settings"], job.run.outputs()
            on_root(comm, partial(write_outputs, flags["csv"], *table))
        if flags["plot"] is not None and job.recorder and not reason:
            on_root(comm, partial(_draw, job.recorder.view(), flags["plot"]))
    if reason:
        advice = (
            f"continue with --restart {saved}" if saved else "--checkpoint would keep the state"
        )
        on_root(comm, lambda: say(f"stopped by {reason} at step {summary['steps']}: {advice}"))
        return STOPPED
    return FAILED if any(entry["status"] != "ok" for entry in summary["models"].values()) else OK


class Job:
    """A run with its files. `stack` closes what this opens. All methods are collective."""

    def __init__(
        self, problem: Description, flags: dict[str, Any], comm: Comm, stack: ExitStack
    ) -> None:
        self._comm, self._saving_time = comm, 0.0
        self._saved_at: int | None = None
        saved: dict[str, Any] = {"result": None, "recorder": None}
        with ExitStack() as loading:
            if flags["restart"] is None:
                self.setup = setup = fresh_setup(filled(problem, flags, comm), flags)
                checkpoint = None
            else:
                checkpoint = loading.enter_context(closing(Checkpoint(flags["restart"], comm)))
                saved = checkpoint.small
                problem = filled(problem, flags, comm, saved["setup"])
                self.setup = setup = restored_setup(problem, flags, saved)
                found = on_root(comm, lambda: find_output(flags, saved["setup"]))
                setup.output, setup.continues_output = found
            check_size(setup.problem, setup.methods, comm)
            on_root(comm, lambda: check_outputs(setup, flags))
            self.run = _start(setup, checkpoint, comm, stack)
        if flags["csv"] is not None and not self.run.system.outputs:
            raise InputError(f"--csv writes the outputs, and {problem.name} has none")
        self.writer = self.recorder = None
        if setup.output:
            continued = saved["result"] if setup.continues_output else None
            self.writer = ResultWriter(setup.output, self.run, setup.fom_every, continued)
            stack.callback(self.writer.close)
        if flags["plot"] is not None or saved["recorder"]:
            self.recorder = Recorder(self.run, saved["recorder"])
        if checkpoint is None:
            self.save(setup.checkpoint)
        sources = self.run.system.settings().get("sources")
        on_root(comm, lambda: report.tell_sources(setup.problem, sources, flags["json"]))

    def advance(self, stopper: Stopper) -> str:
        """Step to the end, or return the reason for a stop before it."""
        run, steps = self.run, self.setup.problem.steps
        run.observers += [one.record for one in (self.writer, self.recorder) if one]
        self._stopper, self._committed = stopper, monotonic()
        stopper.reserve = 2 * self._saving_time
        with closing(Progress("step", run.index, steps, self._comm.rank == 0)) as progress:
            run.observers += [self._save_if_due, lambda: progress.update(run.index)]
            reason = run.advance(steps, stopper)
        if run.is_between:
            self._saved_at = None
        return reason

    def _save_if_due(self) -> None:
        run, setup = self.run, self.setup
        if setup.checkpoint_every and run.index % setup.checkpoint_every == 0:
            self.save(setup.checkpoint)
            self._stopper.reserve = 2 * self._saving_time
        elif self.writer and (run.communicates or run.index % QUIET_STEPS == 0):
            if self._comm.bcast(monotonic() > self._committed + COMMIT_EVERY):
                self.writer.commit()
                self._committed = monotonic()

    def save(self, checkpoint: str | None) -> None:
        """The result first: a checkpoint must never be ahead of it."""
        start, run = monotonic(), self.run
        if self._saved_at == run.index:
            return
        result = self.writer and self.writer.commit()
        if checkpoint:
            small, tall = run.save()
            if not tall:
                return  # every model has failed: the last checkpoint is worth more than this one
            if data := run.system.vectors():
                tall["data"] = data
            setup, recorder = self.setup.save(checkpoint), self.recorder and self.recorder.save()
            parts = {"setup": setup, "run": small, "result": result, "recorder": recorder}
            write_checkpoint(checkpoint, run.system.layout, parts, tall)
            self._saved_at = run.index
        self._saving_time = max(self._saving_time, monotonic() - start)


def _start(setup: Setup, checkpoint: Checkpoint | None, comm: Comm, stack: ExitStack) -> Run:
    small = checkpoint.small["run"] if checkpoint else None
    system = system_for(setup.problem, setup.methods, comm, small, checkpoint and checkpoint.read)
    stack.callback(system.close)
    saved = (small, partial(checkpoint.read, system.layout)) if checkpoint and small else None
    return stack.enter_context(closing(Run(system, setup.methods, setup.diagnostics, saved)))


def _parser(problem: Description) -> shared.Parser:
    parser = shared.Parser(
        problem.name,
        f"Compare the full model of {problem.name} with its static, baseline and SPIN reduced "
        "models. Single-dash options go to PETSc, whose solver has the prefix -fom_.",
    )
    shared.add_run_flags(parser, problem)
    add = parser.add_argument_group("files").add_argument
    add("--output", metavar="FILE", help="write the trajectories as HDF5")
    parser.set_defaults(csv=None)
    if "csv" not in problem.parameters:
        add("--csv", metavar="FILE", help="write the probes or outputs over time")
    add("--fom-every", type=shared.count, metavar="K", help="store every K-th FOM state there")
    add("--checkpoint", metavar="FILE", help="save the run at its start, at a stop and at its end")
    add("--checkpoint-every", type=shared.count, metavar="K", help="and every K steps")
    add("--restart", metavar="FILE", help="continue a checkpoint, up to its own or a new --steps")
    times = "90s, 30m or 12:00:00"
    add("--walltime", type=duration, metavar="TIME", help=f"save and stop within {times}")
    add("--overwrite", action="store_true", help="replace an existing result or checkpoint")
    parser.add_argument("--check-jacobian", action="store_true", help="test a supplied Jacobian")
    parser.set_defaults(print_c=False)
    if "print_c" not in problem.parameters:
        parser.add_argument("--print-c", action="store_true", help="show the equation's C")
    shared.add_parameter_flags(parser, problem)
    return parser


def _check_jacobian(problem: Description, comm: Comm) -> int:
    if not isinstance(problem, Problem):
        raise InputError(f"{problem.name} supplies no Jacobian to check")
    check_size(problem, {}, comm)
    with closing(BoxSystem(problem, comm)) as system:
        gap, key = system.jacobian_mismatch()
    if not gap <= JACOBIAN_GAP:
        raise ProblemError(f"the Jacobian's entry {key} is off by {gap:.1e} of its size")
    on_root(comm, lambda: print(f"the Jacobian agrees with the derived one to {gap:.1e}"))
    return OK


def _print_c(problem: Description, comm: Comm) -> int:
    check_size(problem, {}, comm)
    system: Any = lay_out(problem, comm)
    with closing(system):
        on_root(comm, lambda: print(system.compilation.text(problem.t0), flush=True))
    return OK


def _tell(summary: dict[str, Any], json_path: str | None, named: list[str]) -> None:
    try:
        report.deliver(report.table(summary), summary, json_path)
    finally:
        for line in report.complaints(summary, named):
            say(line)


def _draw(view: Any, folder: str) -> None:
    from spin_hpc.plots.run import draw_run  # Matplotlib takes half a second to import

    draw_run(view, folder)
