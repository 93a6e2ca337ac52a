"""SUNDIALS' CVODE on a system, as a yardstick of linear solves. It needs scikit-sundae."""

from contextlib import closing
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from spin_hpc.system import System


def cvode(system: System, tol: float) -> tuple[np.ndarray, int]:
    """The states at the clock's times, and the linear solves. On one rank.

    The absolute tolerance is `tol` times the initial rms. A sparse LU stands in as an exact
    preconditioner, so CVODE decides as ever when to renew it, and each solve can be counted.
    """
    from sksundae.cvode import CVODE, CVODEPrecond

    state, rows, clock = system.initial.copy(), system.initial.copy(), system.clock
    kept: dict[str, Any] = {"solves": 0}
    with closing(system.operator(assembled=True)) as operator:

        def rates(time: float, values: np.ndarray, out: np.ndarray) -> None:
            state.array[:] = values
            operator.evaluate(state, state, time, 1.0, rows, linearise=False)
            out[:] = -rows.array_r

        def factor(time: float, values: np.ndarray, _: Any, __: Any, new: list, h: float) -> None:
            state.array[:], new[0] = values, True
            operator.evaluate(state, state, time, h, rows, linearise=True)
            operator.assemble()
            matrix = scipy.sparse.csr_matrix(operator.matrix.getValuesCSR()[::-1])
            kept["factor"] = scipy.sparse.linalg.splu(matrix.tocsc())

        def solve(
            _: Any,
            __: Any,
            ___: Any,
            rhs: np.ndarray,
            out: np.ndarray,
            h: float,
            delta: float,
            side: int,
        ) -> None:
            out[:] = kept["factor"].solve(rhs)

        size = np.sqrt(np.mean(state.array_r**2)) or 1.0
        solver = CVODE(
            rates,
            rtol=tol,
            atol=tol * size,
            linsolver="gmres",
            precond=CVODEPrecond(factor, solve),
            max_num_steps=10**6,
        )
        times = np.array([clock.time(step) for step in range(clock.steps + 1)])
        found = solver.solve(times, system.initial.array_r.copy())
    state.destroy()
    rows.destroy()
    return found.y, found.nfev
