"""What petsc4py does not tell of a TS in every release, through PETSc's C functions."""

import ctypes
from typing import Any

import numpy as np

from spin_hpc.runtime.petsc import PETSc, Vec, library

INTEGER = np.ctypeslib.as_ctypes_type(PETSc.IntType)
DECIDE = -1.0


def _call(name: str, ts: Any, *arguments: Any) -> None:
    if code := getattr(library(), name)(ctypes.c_void_p(ts.handle), *arguments):
        raise PETSc.Error(code)


def pre_stage(ts: Any, time: float) -> None:
    _call("TSPreStage", ts, ctypes.c_double(time))


def post_stage(ts: Any, time: float, state: Vec) -> None:
    states = ctypes.byref(ctypes.c_void_p(state.handle))
    _call("TSPostStage", ts, ctypes.c_double(time), INTEGER(0), states)


def is_in_domain(ts: Any, time: float, state: Vec) -> bool:
    accept, values = ctypes.c_int(0), ctypes.c_void_p(state.handle)
    _call("TSFunctionDomainError", ts, ctypes.c_double(time), values, ctypes.byref(accept))
    return bool(accept.value)


def has_events(ts: Any) -> bool:
    """Setting no tolerance is an error without events. Asking for their number may crash."""
    PETSc.Sys.pushErrorHandler("ignore")
    try:
        _call("TSSetEventTolerances", ts, ctypes.c_double(DECIDE), None)
    except PETSc.Error:
        return False
    finally:
        PETSc.Sys.popErrorHandler()
    return True


def has_sensitivities(ts: Any) -> bool:
    """Adjoint or forward ones, or an integral of a cost."""
    costs, matrix, quadrature = INTEGER(0), ctypes.c_void_p(), ctypes.c_void_p()
    _call("TSGetCostGradients", ts, ctypes.byref(costs), None, None)
    _call("TSForwardGetSensitivities", ts, None, ctypes.byref(matrix))
    _call("TSGetQuadratureTS", ts, None, ctypes.byref(quadrature))
    return bool(costs.value or matrix.value or quadrature.value)


def is_second_order(ts: Any) -> bool:
    function = ctypes.c_void_p()
    _call("TSGetI2Function", ts, None, ctypes.byref(function), None)
    return bool(function.value)


def is_implicit(ts: Any) -> bool:
    """Whether there is an IFunction. Without one, the mass is the identity."""
    function = ctypes.c_void_p()
    _call("TSGetIFunction", ts, None, ctypes.byref(function), None)
    return bool(function.value)


def share_context(ts: Any, other: Any) -> None:
    context = ctypes.c_void_p()
    _call("TSGetApplicationContext", ts, ctypes.byref(context))
    _call("TSSetApplicationContext", other, context)
    other.getDict().update(ts.getDict())


def leave_python(handle: int) -> None:
    """Give the TS with this handle a type of PETSc's own."""
    library().TSSetType(ctypes.c_void_p(handle), b"beuler")


def output_times(ts: Any) -> np.ndarray:
    return np.array(
        (ts.getEvaluationTimes if hasattr(ts, "getEvaluationTimes") else ts.getTimeSpan)()
    )
