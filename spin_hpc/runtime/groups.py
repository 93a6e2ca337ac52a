"""Which of a rank's values belong together, and so share a unit, a scale and an error."""

from collections.abc import Sequence

import numpy as np

from spin_hpc.runtime.parallel import Comm, part_norms


class Groups:
    """Interleaved fields of so many `points`; or else each value has one of the `labels`.

    `sizes` counts each group's unknowns on all ranks. With labels, creating it is collective.
    """

    def __init__(
        self, comm: Comm, count: int, points: int, labels: np.ndarray | None = None
    ) -> None:
        self.comm, self.count, self.labels = comm, count, labels if count > 1 else None
        self.sizes, self._members = np.full(count, points), list[np.ndarray]()
        if self.labels is not None:
            self._members = [np.flatnonzero(self.labels == group) for group in range(count)]
            self.sizes = comm.allreduce(np.array(list(map(len, self._members))))

    def parts(self, values: np.ndarray) -> Sequence[np.ndarray]:
        """To be read only: they may be copies."""
        if self.labels is None:
            return list(values.reshape(-1, self.count).T)
        return [values.take(members) for members in self._members]

    def table(self, entries: np.ndarray) -> np.ndarray:
        """An entry for each group, in a shape that broadcasts against [point, field]."""
        return entries if self.labels is None else entries[self.labels, None]

    def norms(self, values: np.ndarray) -> np.ndarray:
        """Collective."""
        return part_norms(self.comm, self.parts(values))

    def peaks(self, values: np.ndarray) -> np.ndarray:
        """Each group's largest value. Collective."""
        found = np.array([part.max(initial=-np.inf) for part in self.parts(values)])
        return self.comm.allreduce(found, op=np.maximum)
