"""Whether a run's functions are compiled, and telling the user once if they cannot be."""

import os
import warnings
from collections.abc import Mapping

from spin_hpc.equations.compiled import Compiled, Kernel, Pointwise, Trace
from spin_hpc.equations.tracing import Untraceable
from spin_hpc.errors import InputError, ProblemError, SpinError, SpinWarning
from spin_hpc.runtime.parallel import Comm, together, warn

VARIABLE = "SPIN_HPC_COMPILE"
LARGE = 20_000  # unknowns; a smaller run is usually over in the few seconds that compiling pays for
LONG = 100  # operations; NumPy's calls for so many cost as much on the smallest grid


class Compilation:
    """A system's `Compiled` functions. Those that are `main` decide whether it `is_compiled`."""

    def __init__(self, unknowns: int, comm: Comm, time: float = 0.0, is_long: bool = False) -> None:
        """The functions may be called at this `time` of the user's, in a run that `is_long`."""
        self._time = time
        with together(comm):
            if (word := os.environ.get(VARIABLE, "")) not in ("", "0", "1"):
                raise InputError(f"{VARIABLE} is {word!r}: it can be 0, 1 or unset")
        self.is_wanted = comm.bcast(word == "1" if word else unknowns >= LARGE)
        self._is_free, self._is_long = comm.bcast(not word), is_long
        self.functions, self._main = list[Compiled](), list[Compiled]()
        self._comm, self._has_told = comm, False

    def add(self, pointwise: Pointwise, is_main: bool = False, operations: int = 0) -> Compiled:
        """It will have so many `operations` more than it has now."""
        pays = self._is_free and not self.is_wanted and (is_main or self._is_long)
        pays = pays and _is_long(pointwise, self._time, operations + LONG * self._is_long)
        self.functions.append(compiled := Compiled(pointwise, self.is_wanted or pays))
        self._main += [compiled] * is_main
        return compiled

    @property
    def is_compiled(self) -> bool:
        main = self._main or self.functions
        return bool(main) and all(function.is_on for function in main)

    def agree(self) -> None:
        """Once each function has been tried: what fails on one rank is left to NumPy on all."""
        failures = [function.failure for function in self.functions]
        failures = self._comm.allreduce(failures, op=lambda a, b: list(map(max, a, b)))
        for function, failure in zip(self.functions, failures):
            if failure:
                function.give_up(failure)
        if text := self._news():
            warn(self._comm, text)

    def refresh(self) -> None:
        """The user's own code may have run, and changed what a function captures. It is local."""
        for function in self.functions:
            function.current.clear()
        if (text := self._news()) and self._comm.rank == 0:
            warnings.warn(text, SpinWarning, 1)

    def set_parameters(self, values: Mapping[str, float]) -> None:
        """For all the functions, compiled or not. It is local."""
        for function in self.functions:
            named = function.pointwise.parameters
            named.update({name: values[name] for name in named})
        self.refresh()

    def text(self, time: float) -> str:
        """The C of each function, with the branches that it takes at this time."""
        texts: list[str] = []
        for function in (one.pointwise for one in self.functions):
            try:
                source = Kernel(Trace(function, time), function.has_grid).source.text
            except Untraceable as error:
                if any(function is one.pointwise for one in self._main):
                    raise ProblemError(str(error)) from None
            else:
                texts.append(
                    f"/* Function {len(texts) + 1} of the problem: a file of its own. */\n{source}"
                )
        return "\n".join(texts)

    def _news(self) -> str:
        """A signal or a boundary function costs little, and is not worth a word."""
        failures = [function.failure for function in self._main if function.failure]
        if self._has_told or not (failures and self.is_wanted):
            return ""
        self._has_told = True
        return f"NumPy evaluates the equation, which is slower than C: {failures[0]}"


def _is_long(pointwise: Pointwise, time: float, more: int) -> bool:
    try:
        trace = Trace(pointwise, time)
    except (Untraceable, SpinError):
        return False
    return not trace.is_pinned and trace.graph.operations + more > LONG
