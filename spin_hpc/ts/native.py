"""What petsc4py does not tell of a TS in every release, through PETSc's C functions."""

import ctypes
from typing import Any

import numpy as np

from spin_hpc.runtime.petsc import MPI, PETSc, Vec, library

INTEGER = np.ctypeslib.as_ctypes_type(PETSc.IntType)
DECIDE = -1.0


def _check(code: int) -> None:
    if code:
        raise PETSc.Error(code)


def _call(name: str, ts: Any, *arguments: Any) -> None:
    _check(getattr(library(), name)(ctypes.c_void_p(ts.handle), *arguments))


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
    library().PetscPushErrorHandler(library().PetscReturnErrorHandler, None)
    try:
        _call("TSSetEventTolerances", ts, ctypes.c_double(DECIDE), None)
    except PETSc.Error:
        return False
    finally:
        library().PetscPopErrorHandler()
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


def note_step(ts: Any) -> None:
    """Newer releases recognise the times of a span only after an adaptor has seen the step."""
    adapt, length, accept = ctypes.c_void_p(), ctypes.c_double(ts.getTimeStep()), ctypes.c_int(1)
    comm, native = PETSc.COMM_SELF.tompi4py(), library()
    handle = ctypes.c_int if MPI._sizeof(comm) == 4 else ctypes.c_void_p
    _check(native.TSAdaptCreate(handle(MPI._handleof(comm)), ctypes.byref(adapt)))
    _check(native.TSAdaptSetType(adapt, b"none"))
    results = None, ctypes.byref(ctypes.c_double()), ctypes.byref(accept)
    _check(native.TSAdaptChoose(adapt, ctypes.c_void_p(ts.handle), length, *results))
    _check(native.TSAdaptDestroy(ctypes.byref(adapt)))


def leave_python(handle: int) -> None:
    """Give the TS with this handle a type of PETSc's own."""
    library().TSSetType(ctypes.c_void_p(handle), b"beuler")


def output_times(ts: Any) -> np.ndarray:
    return np.array(
        (ts.getEvaluationTimes if hasattr(ts, "getEvaluationTimes") else ts.getTimeSpan)()
    )
