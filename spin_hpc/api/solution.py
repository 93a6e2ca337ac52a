"""What `solve` and a `Study` return."""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from spin_hpc.api.states import MODEL, Filed, States, temporary_path
from spin_hpc.errors import InputError, finite_number
from spin_hpc.formats import paths
from spin_hpc.formats.journal import remove_journal
from spin_hpc.formats.result import by_field, times_of
from spin_hpc.runtime.layout import AXES


def _restored(content: bytes, *arguments: Any) -> Solution:
    """What a pickle calls. It needs neither MPI nor PETSc."""
    with ExitStack() as files:
        with paths.whole_file(path := temporary_path(files)) as name, open(name, "wb") as file:
            file.write(content)
        return Solution(Filed(path, files, None), *arguments)


class Solution:
    """One run, from `solve` or a `Study`. All ranks call its methods together.

    Its states wait in a temporary file of rank 0, at about one vector for each solve; `TMPDIR`
    moves that. The solution of a run on one rank can be pickled, and then opens without MPI.

    Attributes:
        times: the output times.
        outputs: the probes or outputs by name, each at `times`.
        axes: the coordinates of the points along x, y, z; for matrices, the unknowns' numbers.
        sensitivities: by output and then by parameter, the derivatives at `times`, if asked for.
        t_events: for each of the `events`, the times of its zeros.
        y_events: the outputs at those times.
        estimated_error: the estimate that `tol` is held against.
        linear_solves: those of the problem's full size. Like all counts, it includes repeated
            attempts.
        fom_solves: the queries and the full-order steps.
        full_steps: the full-order steps alone.
        reduced_steps: all that were tried.
        largest_rank: the most modes that the basis has had.
        seconds: the elapsed time.
        summary: all this and the settings, as in the JSON summary.
    """

    def __init__(
        self,
        states: States,
        summary: dict[str, Any],
        outputs: Any,
        slopes: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """`outputs`, and the `slopes` in each parameter, are [step, output]."""
        self._states, self._layout, self.summary = states, states.layout, summary
        self._slopes, report = slopes or {}, summary["models"][MODEL]
        self._settings = settings = summary["settings"]
        self._all_times, self._table = times_of(settings, np.arange(summary["steps"] + 1)), outputs
        self.times = np.array(settings.get("asked_times", self._all_times))
        names = settings.get("outputs", ())

        def at_times(table: np.ndarray, column: int) -> np.ndarray:
            return np.interp(self.times, self._all_times, table[:, column])

        self.outputs = {name: at_times(outputs, at) for at, name in enumerate(names)}
        self.sensitivities = {
            name: {parameter: at_times(table, at) for parameter, table in self._slopes.items()}
            for at, name in enumerate(names if slopes else ())
        }
        events = [np.reshape(rows, (-1, 1 + len(names))) for rows in report.get("events", ())]
        self.t_events, self.y_events = [one[:, 0] for one in events], [one[:, 1:] for one in events]
        self.estimated_error: float = report["estimated_error"]
        self.linear_solves: int = report["linear_solves"]
        self.fom_solves: int = report["fom_solves"]
        self.reduced_steps: int = report["reduced_steps"]
        self.full_steps: int = report.get("full_steps", 0)
        self.largest_rank: int = report["largest_rank"]
        self.seconds: float = report["seconds"]

    def __enter__(self) -> Solution:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def __fspath__(self) -> str:
        """So it can stand wherever a result file can."""
        return self._states.filed().path

    def __reduce__(self) -> tuple[Any, ...]:
        if self._layout:
            raise InputError("a Solution on several ranks cannot be pickled: save it as a file")
        with open(self, "rb") as file:
            return _restored, (file.read(), self.summary, self._table, self._slopes)

    def __repr__(self) -> str:
        end = self._all_times[-1]
        return (
            f"<Solution of {self.summary['problem']} to t = {end:g}: estimated error "
            f"{self.estimated_error:.1e}, {self.linear_solves} solves, "
            f"{f'{self.full_steps} full steps, ' * bool(self.full_steps)}{self.seconds:.2f} s>"
        )

    def close(self) -> None:
        """Delete its temporary file now. A `with` block does that too."""
        self._states.close()

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        return self._states.axes

    @property
    def local_x(self) -> tuple[np.ndarray, ...]:
        """The coordinates of this rank's points, each shaped like a field of a `local` state."""
        if self._layout:
            return self._layout.positions()
        if self._settings.get("kind") == "matrices":
            return (np.arange(len(self.axes[0])),)
        return tuple(np.meshgrid(*self.axes[::-1], indexing="ij", copy=False)[::-1])

    def state(self, t: float | None = None, *, local: bool = False) -> dict[str, np.ndarray]:
        """The fields by name, indexed [z, y, x]. A vector field of matrices is [node, component].

        Args:
            t: any time of the run; by default its end. Under "beuler" states are linear between
                steps.
            local: whether each rank gets only its own block, in which what another rank has of a
                node is masked. By default every rank gets the whole fields.
        """
        first, last = self._all_times[[0, -1]]
        time = last if t is None else finite_number("t", t)
        if not -1e-9 <= (time - first) / (last - first) <= 1 + 1e-9:
            raise InputError(f"t = {time:g} is outside the run, from {first:g} to {last:g}")
        block, unknowns = self._states.block(time - first, local), self._states.unknowns
        start = self.local_x[0][0] if local and unknowns else 0
        return by_field(block, self._settings["fields"], unknowns, start)

    def jacobian(self, outputs: Sequence[str] | str | None = None) -> np.ndarray:
        """The `sensitivities` as a matrix for `scipy.optimize`, with a column for each parameter.

        Args:
            outputs: the names of those whose rows are concatenated; by default all.
        """
        if not self.sensitivities:
            raise InputError("there are no sensitivities: ask for them with sensitivities=[…]")
        names = [outputs] if isinstance(outputs, str) else list(outputs or self.outputs)
        for name in (name for name in names if name not in self.outputs):
            raise InputError(f"there is no output {name!r}, only {', '.join(self.outputs)}")
        return np.vstack([np.transpose([*self.sensitivities[name].values()]) for name in names])

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a result file, for `Result`, `basis`, `spin-hpc plot` and `spin-hpc export`.

        Args:
            path: its name.
            overwrite: whether a file of that name may be replaced.
        """
        source, target = os.fspath(self), os.fspath(path)

        def copy() -> None:
            if os.path.exists(target) and not overwrite:
                raise InputError(f"{target} exists: give another name, or overwrite=True")
            with paths.whole_file(target) as name:
                shutil.copyfile(source, name)
            remove_journal(target)  # of a job that was killed while it wrote the old file

        self._states.filed().on_root(copy)

    def plot(self, folder: str | os.PathLike[str] | None = None) -> dict[str, Any]:
        """Matplotlib figures by name, on rank 0, which a notebook shows.

        Args:
            folder: where their PNGs go, if anywhere.
        """
        from spin_hpc.plots.run import run_figures
        from spin_hpc.plots.style import Figures
        from spin_hpc.plots.view import view_of

        figures, filed = Figures(), self._states.filed()

        def draw() -> None:
            figures.update(run_figures(view_of(filed.result)))
            if folder is not None:
                paths.check_folder("the folder", os.fspath(folder))
                figures.save(os.fspath(folder))

        filed.on_root(draw)
        return figures

    def to_xarray(self, times: Sequence[float] | None = None) -> Any:
        """An xarray Dataset of a grid's fields over (t, z, y, x).

        Args:
            times: by default the output times, and then it has the outputs too. One that is named
                like a field or an axis gets `_probe` after its name.
        """
        if self._settings.get("kind") == "matrices":
            raise InputError("to_xarray needs a grid: for matrices, use state and outputs")
        xarray = import_xarray()
        at = self.times if times is None else np.atleast_1d(times)
        states, fields = [self.state(t) for t in at.tolist()], self._settings["fields"]
        # Nothing may replace another thing of its name. The fields choose first.
        taken = set(fields)
        clock, *names = (unique(name, taken) for name in ("t", *AXES[: len(self.axes)]))
        tables: dict[str, tuple] = {
            name: ((clock, *names[::-1]), np.array([state[name] for state in states]))
            for name in fields
        }
        for name, values in self.outputs.items() if times is None else ():
            tables[unique(f"{name}_probe" if name in taken else name, taken)] = clock, values
        facts = {"problem": self.summary["problem"], "estimated_error": self.estimated_error}
        taken = set(facts)
        facts |= {unique(name, taken): one for name, one in self._settings["parameters"].items()}
        return xarray.Dataset(tables, {clock: at} | dict(zip(names, self.axes)), facts)


def import_xarray() -> Any:
    try:
        import xarray
    except ImportError:
        raise InputError("to_xarray needs the package xarray: pip install xarray") from None
    return xarray


def unique(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name
