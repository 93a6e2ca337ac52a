"""What petsc4py does not tell of a TS in every release, through PETSc's C functions."""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from spin_hpc.runtime.petsc import MPI, PETSc, Vec, library

INTEGER = np.ctypeslib.as_ctypes_type(PETSc.IntType)
ADAPTER = "spin"  # the type of a TSAdapt that the program has left alone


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


def accepts_stage(ts: Any, time: float, state: Vec) -> bool:
    """The domain check and the adapter's own. A rejection shortens the TS's step: undo that."""
    accept, values, dt = ctypes.c_int(0), ctypes.c_void_p(state.handle), ts.getTimeStep()
    arguments = ctypes.c_void_p(ts.handle), ctypes.c_double(time), values, ctypes.byref(accept)
    _check(library().TSAdaptCheckStage(_adapter(ts), *arguments))
    ts.setTimeStep(dt)
    return bool(accept.value)


def _adapter(ts: Any) -> ctypes.c_void_p:
    _call("TSGetAdapt", ts, ctypes.byref(found := ctypes.c_void_p()))
    return found


def adapter(ts: Any) -> str | None:
    """The type of its TSAdapt."""
    _check(library().TSAdaptGetType(_adapter(ts), ctypes.byref(name := ctypes.c_char_p())))
    return name.value.decode() if name.value else None


def claim_adapter(ts: Any) -> None:
    """Unless it has a type. PETSc's default is none, which could not be told from the user's."""
    if not adapter(ts):
        _check(library().TSAdaptRegister(ADAPTER.encode(), library().TSAdaptCreate_None))
        _check(library().TSAdaptSetType(_adapter(ts), ADAPTER.encode()))


def run_steps(ts: Any) -> int:
    """The most steps of one solve, which newer releases can limit."""
    steps = INTEGER(np.iinfo(PETSc.IntType).max)
    if hasattr(library(), "TSGetRunSteps"):
        _call("TSGetRunSteps", ts, ctypes.byref(steps))
    return steps.value


def is_stepped_by_hand() -> bool:
    """Whether this TSStep was called from outside TSSolve. Only the C call stack tells."""
    system, frames = ctypes.CDLL(None), (ctypes.c_void_p * 256)()
    if not hasattr(system, "backtrace"):
        return False
    names = []
    for frame in frames[: system.backtrace(frames, len(frames))]:
        place = (ctypes.c_char_p * 4)()  # a Dl_info, whose third entry is the function's name
        names.append(system.dladdr(ctypes.c_void_p(frame), place) and place[2])
    return b"TSStep" in names and b"TSSolve" not in names


def add_to_total(ts: Any, getter: str, count: int) -> None:
    """Add to the total that this function of PETSc's returns. There is no setter."""
    INTEGER.from_address(ts.handle + _offset(getter, ts.getClassId())).value += count


@cache
def _offset(getter: str, class_id: int) -> int:
    """Of that total within a TS: the getter reads a stand-in, whose entries are their offsets."""
    width = ctypes.sizeof(INTEGER)
    stand_in = np.arange(0, 2**16, width, dtype=PETSc.IntType)
    stand_in.view(np.intc)[0] = class_id  # which a debugging build checks
    address, offset = ctypes.c_void_p(stand_in.ctypes.data), INTEGER(0)
    _check(getattr(library(), getter)(address, ctypes.byref(offset)))
    return offset.value


def has_transient_variable(ts: Any) -> bool:
    _call("TSHasTransientVariable", ts, ctypes.byref(found := ctypes.c_int(0)))
    return bool(found.value)


def has_splits_alone(ts: Any) -> bool:
    splits, whole = INTEGER(0), ctypes.c_void_p()
    _call("TSRHSSplitGetSubTSs", ts, ctypes.byref(splits), None)
    if splits.value:
        _call("TSGetRHSFunction", ts, None, ctypes.byref(whole), None)
    return bool(splits.value and not whole.value)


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


def has_jacobian(ts: Any, kind: str) -> bool:
    """Of the kind "I" or "RHS"."""
    function, dm = ctypes.c_void_p(), ts.getDM()
    _call(f"DMTSGet{kind}Jacobian", dm, ctypes.byref(function), None)
    return bool(function.value)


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
