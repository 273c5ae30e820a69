"""A sample that comes as a dict, read and pushed in one call from Python."""

from collections.abc import Sequence

import numpy as np
from numba import types

from hybridest.arrays import Ints
from hybridest.native.indirect import address_for, call_int_entry
from hybridest.native.kernels import inline, locked_entry
from hybridest.native.record import Record
from hybridest.smoothing.window import PUSH_SAMPLE, Window, solver_of

DECLINED = -1
_PLAIN_NUMBERS = float, int, bool, np.float64, np.float32, np.int64, np.int32, np.bool_

# CPython's own functions, with each object as its address.
_OBJECT = types.intp
_look_up = types.ExternalFunction("PyDict_GetItem", _OBJECT(_OBJECT, _OBJECT))
_as_float = types.ExternalFunction("PyFloat_AsDouble", types.float64(_OBJECT))
_type_of = types.ExternalFunction("PyObject_Type", _OBJECT(_OBJECT))
_let_go = types.ExternalFunction("Py_DecRef", types.void(_OBJECT))
_failure = types.ExternalFunction("PyErr_Occurred", _OBJECT())
_forget_failure = types.ExternalFunction("PyErr_Clear", types.void())
_unlock = types.ExternalFunction("PyEval_SaveThread", _OBJECT())
_lock = types.ExternalFunction("PyEval_RestoreThread", types.void(_OBJECT))


class Intake(Record):
    window: Window
    run_at: int
    names: Ints  # the addresses of the columns' names
    kinds: Ints
    least_found: int


def new_intake(window: Window, columns: Sequence[str], has_vectors: bool) -> Intake:
    """The caller keeps `columns` alive. A column that is absent may have come in a vector."""
    return Intake(
        window=window,
        run_at=address_for(solver_of(window), window, 0, 0, 0),
        names=np.array([id(name) for name in columns]),
        kinds=np.array([id(kind) for kind in _PLAIN_NUMBERS]),
        least_found=len(columns) if has_vectors else 1,
    )


@inline
def _is_plain_number(intake: Intake, value: int) -> bool:
    kind, known = _type_of(value), False
    _let_go(kind)
    for k in range(len(intake.kinds)):
        known |= intake.kinds[k] == kind
    return known


@locked_entry
def push_dict(intake: Intake, seconds: float, address: int) -> int:
    """The outcome of the push; or DECLINED, with nothing pushed, if the values need more care."""
    sample, found = intake.window.sample, 0
    for k in range(len(intake.names)):
        value, sample[1 + k] = _look_up(address, intake.names[k]), np.nan
        if value:
            if not _is_plain_number(intake, value):
                return DECLINED
            sample[1 + k], found = _as_float(value), found + 1
            if sample[1 + k] == -1.0 and _failure():  # a whole number past a double's range
                _forget_failure()
                return DECLINED
    if found < intake.least_found or not np.isfinite(seconds):
        return DECLINED
    sample[0], thread = seconds, _unlock()
    outcome = call_int_entry(intake.run_at, (intake.window, PUSH_SAMPLE, 0, 0))
    _lock(thread)
    return outcome
