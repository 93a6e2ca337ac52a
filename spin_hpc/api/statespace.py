"""What `reduce` returns."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from spin_hpc.errors import InputError, whole_number
from spin_hpc.formats import paths
from spin_hpc.formats.result import by_field
from spin_hpc.runtime.parallel import on_root

FORMAT_VERSION = 1
SUFFIXES = (".mat", ".npz")


class StateSpace:
    """dx/dt = A x + B w, y = C x + D w, from `reduce`. Every rank has the matrices.

    All ranks call `lift`, `save` and `plot` together.

    Attributes:
        A: a NumPy array, as are `B`, `C` and `D`.
        inputs: the names of the entries of w.
        outputs: those of y.
        band: (low, high) in rad/s.
        estimated_error: the largest error of the frequency response in the band, relative to the
            largest gain there.
        lift_error: the same for the state that `lift` gives. It is larger, since the states are
            chosen for the outputs.
        summary: these figures, the unknowns, the linear solves and the seconds, as JSON values.
    """

    def __init__(
        self,
        reduced: Any,
        inputs: Sequence[str],
        system: Any,
        full_response: Callable[[np.ndarray], np.ndarray],
        facts: Mapping[str, Any],
    ) -> None:
        self._small = small = reduced.model
        self.A, self.B, self.C, self.D = (
            np.array(one) for one in (small.linear, small.loads, small.outputs, small.direct)
        )
        self.inputs, self.outputs, self.band = tuple(inputs), system.outputs.names, small.band
        self.estimated_error, self.lift_error = float(reduced.error), reduced.lift_error
        self._modes, self._layout, self._full_response = reduced.modes, system.layout, full_response
        self._fields, self._unknowns = system.fields, system.unknowns
        self.summary: dict[str, Any] = {
            "problem": system.name,
            "unknowns": system.initial.getSize(),
        }
        self.summary |= {"order": self.order, "inputs": [*inputs], "outputs": [*self.outputs]}
        self.summary |= {"band": [*self.band], "estimated_error": self.estimated_error}
        self.summary |= {"lift_error": self.lift_error, "linear_solves": reduced.solves, **facts}

    def __repr__(self) -> str:
        return (
            f"<StateSpace of {self.summary['problem']}: order {self.order}, "
            f"from {', '.join(self.inputs)} to {', '.join(self.outputs)}; estimated error "
            f"{self.estimated_error:.1e} from {self.band[0]:g} to {self.band[1]:g} rad/s>"
        )

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def response(self, frequencies: Any) -> np.ndarray:
        """C (i ω - A)⁻¹ B + D, as [frequency, output, input].

        Args:
            frequencies: ω in rad/s.
        """
        return self._small.gains(np.array(frequencies, float, ndmin=1))

    def to_scipy(self) -> Any:
        """As a `scipy.signal.StateSpace`, which has no names."""
        import scipy.signal

        return scipy.signal.StateSpace(self.A, self.B, self.C, self.D)

    def to_control(self) -> Any:
        """As a `control.StateSpace`. That allows no full stop in a name, so it becomes `_`."""
        try:
            import control
        except ImportError:
            raise InputError("to_control needs python-control: pip install control") from None
        inputs, outputs = (
            [name.replace(".", "_") for name in names] for names in (self.inputs, self.outputs)
        )
        return control.ss(self.A, self.B, self.C, self.D, inputs=inputs, outputs=outputs)

    def lift(self, x: Any, w: Any = None, *, local: bool = False) -> dict[str, np.ndarray]:
        """The fields on the mesh by name, as `Solution.state` gives them.

        Args:
            x: the state of this model.
            w: its inputs at that time. They are needed where they act at once, as a prescribed
                value does.
            local: whether each rank gets only its own block.
        """
        known, layout = _vector("x", x, self.order), self._layout
        if len(self._modes) > self.order:
            if w is None:
                raise InputError(
                    "the inputs act on this state at once: give them too, as lift(x, w)"
                )
            known = np.append(known, _vector("w", w, len(self.inputs)))
        if not local:
            return by_field(self._whole(known @ self._modes), self._fields, self._unknowns)
        first = layout.positions()[0][0] if self._unknowns else 0
        return by_field(
            layout.users_block(known @ self._modes), self._fields, self._unknowns, first
        )

    def save(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, lift: bool = False
    ) -> None:
        """As a file that MATLAB, SciPy or NumPy reads.

        Args:
            path: it ends in .mat or .npz.
            overwrite: whether a file of that name may be replaced.
            lift: whether to add the matrix of `lift`, which has a row for each unknown.
        """
        target, comm = os.fspath(path), self._layout.comm
        on_root(comm, lambda: check_target("the model's file", target, overwrite))
        content: dict[str, Any] = {"format_version": FORMAT_VERSION}
        content |= {
            name: getattr(self, name) for name in ("A", "B", "C", "D", "band", "estimated_error")
        }
        kind: Any = object if target.lower().endswith(".mat") else str  # a cell array of texts
        content |= {
            "input_names": np.array(self.inputs, kind),
            "output_names": np.array(self.outputs, kind),
        }
        if lift:
            content["lift"] = np.transpose([self._whole(mode).ravel() for mode in self._modes])

        def write() -> None:
            import scipy.io

            with paths.whole_file(target) as name, open(name, "wb") as file:
                scipy.io.savemat(file, content) if kind is object else np.savez(file, **content)

        on_root(comm, write)

    def plot(
        self, folder: str | os.PathLike[str] | None = None, *, points: int = 7
    ) -> dict[str, Any]:
        """The Matplotlib figure "bode" on rank 0, which a notebook shows.

        Args:
            folder: where its PNG goes, if anywhere.
            points: the frequencies at which the full model is solved and drawn beside it.
        """
        from spin_hpc.plots.bode import bode_figure
        from spin_hpc.plots.style import Figures

        figures, frequencies = Figures(), self._small.frequencies()
        some = np.geomspace(frequencies[0], frequencies[-1], whole_number("points", points, 0))
        if folder is not None:
            on_root(self._layout.comm, lambda: paths.check_folder("the folder", os.fspath(folder)))
        full = self._full_response(some) if points else np.zeros((0, *self.D.shape))

        def draw() -> None:
            curves = (frequencies, self.response(frequencies)), (some, full)
            figures["bode"] = bode_figure(self.summary, *curves)
            if folder is not None:
                figures.save(os.fspath(folder))

        on_root(self._layout.comm, draw)
        return figures

    def _whole(self, values: np.ndarray) -> np.ndarray:
        layout = self._layout
        return layout.comm.bcast(layout.gather(values, tuple(slice(0, n) for n in layout.shape)))


def check_target(title: str, path: str, overwrite: bool) -> None:
    if not path.lower().endswith(SUFFIXES):
        raise InputError(f"{title} must end in .mat or .npz, unlike {path}")
    if os.path.exists(path) and not overwrite and not title.startswith("-"):
        raise InputError(f"{path} exists: give another name, or overwrite=True")
    paths.check_file(title, path, overwrite)


def _vector(name: str, given: Any, size: int) -> np.ndarray:
    try:
        found = np.array(given, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers") from None
    if len(found) != size:
        raise InputError(f"{name} has {len(found)} values, and the model needs {size}")
    return found
