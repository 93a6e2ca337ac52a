"""The seam of a quadratic equation, M du/dt = A u + B w(t) + N(u), with linear constraints."""

from typing import Any, Protocol

import numpy as np


class Quadratic(Protocol):
    """The matrices are this rank's rows in SciPy, under the system's present parameters.

    A row reads the *extended* values: this rank's own, and then some of the other ranks'.
    N does not read the time or the multipliers, and is zero in the algebraic rows.
    """

    multipliers: np.ndarray  # marks this rank's unknowns that the constraints hardly read, or not

    @property
    def mass(self) -> Any: ...

    @property
    def linear(self) -> Any: ...

    @property
    def loads(self) -> Any: ...

    @property
    def shares(self) -> np.ndarray:
        """What brings each row to the units of du/dt. It is 0 in the algebraic rows."""

    def extended(self, block: np.ndarray) -> np.ndarray:
        """Of each row of this rank's values. Collective."""

    def inputs(self, times: np.ndarray) -> np.ndarray:
        """w as [time, input]. It may raise `ProblemError`."""

    def terms(self, values: np.ndarray) -> np.ndarray:
        """N, for [extended value, state], as [row, state]."""

    def slopes(self, values: np.ndarray) -> Any:
        """∂N/∂u at these extended values."""

    def is_quadratic(self) -> bool:
        """Whether it still is, after a change of the user's functions. Collective."""
