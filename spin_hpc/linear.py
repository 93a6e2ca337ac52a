"""The seam of a linear equation, M du/dt = A u + B w(t): its matrices, and not their products."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

KINDS = ("mass", "linear", "loads")


@dataclass(frozen=True)
class Part:
    """A summand of the matrix `kind`, with the number of its weight. Weight 0 is always 1."""

    kind: str
    weight: int
    matrix: Any


class Linear(Protocol):
    """The `parts` are this rank's rows in SciPy. Columns of M and A have PETSc's numbers.

    The other members say what a projection must keep apart, or together, to stay stable.
    """

    parts: list[Part]
    held: np.ndarray  # marks the unknowns here whose rows only fix their own value
    couplings: np.ndarray = np.zeros(
        (1, 1)
    )  # [a, b]: a row of a's largest slope in b, over that in a
    velocities: Any = None  # of a vibration: the matrix that puts each in its displacement's place

    @property
    def is_mixed(self) -> bool:
        """Whether a group feels another more than itself, as with other units, or in a wave."""
        return bool((self.couplings > 1).any())

    @property
    def input_count(self) -> int:
        return next(part.matrix.shape[1] for part in self.parts if part.kind == "loads")

    @property
    def weights(self) -> np.ndarray:
        """Under the system's present parameters."""
        return np.ones(1)

    @property
    def knots(self) -> np.ndarray:
        """The times at which the inputs have a kink, beside the clock's stops."""
        return np.zeros(0)

    @abstractmethod
    def inputs(self, times: np.ndarray) -> np.ndarray:
        """w as [time, input]. It is local, and may raise `ProblemError`."""

    @abstractmethod
    def configure(self, ksp: Any, shift: complex, is_symmetric: bool) -> dict[str, Any]:
        """Choose a solver for many solves with shift M - A. Returns defaults for its options."""
