"""`reduce` against pyMOR's balanced truncation, on one rank."""

from contextlib import closing
from importlib.util import find_spec
from time import perf_counter
from typing import Any

import numpy as np

from spin_hpc.description import Description
from spin_hpc.errors import InputError
from spin_hpc.fom.pencil import summed
from spin_hpc.linear import KINDS
from spin_hpc.rom.transfer.interpolate import full_response, reduce_linear
from spin_hpc.rom.transfer.response import Band, largest_gains
from spin_hpc.rom.transfer.truncate import Small
from spin_hpc.runs.ports import ports_of
from spin_hpc.runs.systems import lay_out
from spin_hpc.runtime.parallel import Comm

TOLERANCES = (1e-2, 1e-4, 1e-6)
POINTS = 24  # frequencies at which the full model is solved, for both errors


def against_truncation(problem: Description, band: Band, comm: Comm) -> list[dict[str, Any]]:
    """pyMOR's order is the least with our error. Its time is for its Gramians and that model."""
    if not find_spec("pymor"):
        raise InputError("the study reduce needs pyMOR: install the extra `bench`")
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})
    found, frequencies = list[dict[str, Any]](), np.geomspace(*band, POINTS)
    with closing(lay_out(problem, comm)) as system:
        linear, outputs = ports_of(system, None).linear, system.outputs
        assert outputs
        truth = full_response(system, linear, frequencies)
        matrices = [part.matrix for part in linear.parts]
        E, A, B = (summed(linear.parts, kind, linear.weights, matrices) for kind in KINDS)
        C = np.zeros((len(outputs.names), A.shape[0]))
        C[:, outputs.reads] = outputs.matrix.toarray()

    def error(model: Small) -> float:
        return float(
            largest_gains(model.gains(frequencies) - truth).max() / largest_gains(truth).max()
        )

    began, reductor = (
        perf_counter(),
        BTReductor(LTIModel.from_matrices(A.tocsc(), B.toarray(), C, E=E.tocsc())),
    )
    reductor.reduce(1)
    gramians = perf_counter() - began
    for tol in TOLERANCES:
        began = perf_counter()
        with closing(lay_out(problem, comm)) as system:
            ports = ports_of(system, None)
            ours = reduce_linear(system, ports.linear, 0 * ports.direct, band, tol).model
        found.append(
            {
                "tol": tol,
                "order": len(ours.linear),
                "seconds": perf_counter() - began,
                "error": error(ours),
            }
        )
        for order in range(max(len(ours.linear) // 2, 1), 4 * len(ours.linear)):
            began, (a, b, c, _, e) = perf_counter(), reductor.reduce(order).to_matrices()
            seconds, theirs = (
                gramians + perf_counter() - began,
                error(Small(a, b, c, 0 * truth[0].real, band, e)),
            )
            if theirs <= found[-1]["error"]:
                break
        found[-1]["pymor"] = {"order": order, "seconds": seconds, "error": theirs}
    return found
